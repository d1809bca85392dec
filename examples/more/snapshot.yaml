# A snapshot of the claim `notes`, and a larger claim that starts from it.
# The cluster needs Kubernetes' snapshot controller and its definitions.
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata:
  name: notes-monday
spec:
  source: {persistentVolumeClaimName: notes}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: notes-restored
spec:
  storageClassName: cuttle
  accessModes: [ReadWriteOnce]
  dataSource: {apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: notes-monday}
  resources:
    requests: {storage: 2Gi}
