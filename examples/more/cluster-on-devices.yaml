# Raw devices on dedicated nodes. A device that holds anything else is refused untouched.
apiVersion: storage.cuttle.dev/v1alpha1
kind: StorageCluster
metadata:
  name: cuttle
spec:
  nodeSelector: {example.com/role: storage}
  tolerations:
    - {key: example.com/role, value: storage, effect: NoSchedule}
  osds:
    - name: fast
      devices: [/dev/disk/by-partlabel/cuttle-fast]
      deviceClass: nvme
      resources:
        requests: {cpu: 1, memory: 2Gi}
        limits: {memory: 2Gi}
    - name: large
      nodes: [storage-1]
      devices: [/dev/disk/by-id/wwn-0x5000000000000001, /dev/disk/by-id/wwn-0x5000000000000002]
