# Limits for any claim that sets `volumeAttributesClassName: modest`, even while it is in use.
apiVersion: storage.k8s.io/v1
kind: VolumeAttributesClass
metadata:
  name: modest
driverName: block.cuttle.dev
parameters:
  iops: "500"
  bandwidth: 50Mi
