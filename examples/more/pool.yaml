# A second pool, offered as the StorageClass `cuttle-scratch`. It needs two nodes.
apiVersion: storage.cuttle.dev/v1alpha1
kind: Pool
metadata:
  name: scratch
spec:
  replicas: 2
  failureDomain: host
  quota: 4Gi
  storageClass:
    fsType: xfs
    mountOptions: [noatime]
