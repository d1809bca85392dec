# Monitors and OSDs on the volumes of another StorageClass, such as a cloud's disks.
apiVersion: storage.cuttle.dev/v1alpha1
kind: StorageCluster
metadata:
  name: cuttle
spec:
  monitors:
    claimTemplate: {storageClassName: standard, size: 2Gi}
  osds:
    - name: cloud
      count: 3
      claimTemplate: {storageClassName: standard, size: 100Gi, volumeMode: Block}
