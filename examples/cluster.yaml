# One OSD on every node, in a sparse file under /var/lib/cuttle. Works on one node too.
# It brings the Pool `default` and the StorageClass `cuttle`.
apiVersion: storage.cuttle.dev/v1alpha1
kind: StorageCluster
metadata:
  name: cuttle
spec:
  osds:
    - name: main
      hostDirectory: {path: /var/lib/cuttle, size: 10Gi}
