# A shared filesystem, and two pods that append to one file in it from any nodes.
# A ReadWriteMany claim with `storageClassName: cuttle-fs` does the same as this Volume.
apiVersion: storage.cuttle.dev/v1alpha1
kind: Volume
metadata:
  name: site
spec:
  type: filesystem
  size: 5Gi
  deletionPolicy: Delete
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: site
spec:
  replicas: 2
  selector:
    matchLabels: {app: site}
  template:
    metadata:
      labels: {app: site}
    spec:
      containers:
        - name: site
          image: busybox
          imagePullPolicy: IfNotPresent
          command: [sh, -c, "hostname >> /data/started; trap exit TERM; sleep infinity & wait"]
          volumeMounts:
            - {name: data, mountPath: /data}
      volumes:
        - name: data
          persistentVolumeClaim: {claimName: site}
