# A bucket, and a pod that lists it. It needs gateways that serve S3:
#
#   kubectl patch storagecluster cuttle --type merge --patch 'spec: {gateways: {count: 2, s3: true}}'
apiVersion: storage.cuttle.dev/v1alpha1
kind: Bucket
metadata:
  name: backups
spec:
  quota: 5Gi
  versioning: true
---
apiVersion: v1
kind: Pod
metadata:
  name: backups
spec:
  restartPolicy: Never
  containers:
    - name: main
      image: amazon/aws-cli
      command: [aws, s3, ls, "s3://$(BUCKET_NAME)"]
      envFrom:
        - secretRef: {name: backups}
      # AWS_CA_BUNDLE names ca.crt in this folder.
      volumeMounts:
        - {name: ca, mountPath: /etc/cuttle-ca}
  volumes:
    - name: ca
      secret: {secretName: backups}
