# A cluster that also serves the cloud drive and S3, to pods and through an Ingress.
# Leave out `ingress` and `trustedProxies` to keep both inside the cluster.
apiVersion: storage.cuttle.dev/v1alpha1
kind: StorageCluster
metadata:
  name: cuttle
spec:
  osds:
    - name: main
      hostDirectory: {path: /var/lib/cuttle, size: 10Gi}
  gateways:
    count: 2
    drive: true
    s3: true
    s3Domains: [s3.example.com]
    # Where the ingress controller connects from. Whoever is in this range can claim any address.
    trustedProxies: [192.0.2.0/24]
    ingress:
      className: nginx
      webHost: files.example.com
      s3Host: s3.example.com
      tlsSecretName: example-com
      annotations:
        nginx.ingress.kubernetes.io/backend-protocol: HTTPS
        nginx.ingress.kubernetes.io/proxy-body-size: "0"
        nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
