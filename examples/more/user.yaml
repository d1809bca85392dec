# An account for the drive, S3 and Swift, with its credentials in the Secret `reports`. It needs gateways:
#
#   kubectl patch storagecluster cuttle --type merge --patch 'spec: {gateways: {count: 2, drive: true, s3: true}}'
apiVersion: storage.cuttle.dev/v1alpha1
kind: StorageUser
metadata:
  name: reports
spec:
  quota: 10Gi
