# A volume that gets a bound claim named `archive`. Its data outlives both the claim and this object.
apiVersion: storage.cuttle.dev/v1alpha1
kind: Volume
metadata:
  name: archive
spec:
  size: 5Gi
