# Cheaper bytes, offered as the StorageClasses `cuttle-cold` and `cuttle-cold-fs`. It needs three nodes.
# With six or more, 4+2 takes the same space and survives two failures.
apiVersion: storage.cuttle.dev/v1alpha1
kind: Pool
metadata:
  name: cold
spec:
  erasure: 2+1
  compression: zstd
