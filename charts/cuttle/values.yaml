# The one image of the operator and of every daemon.
image:
  repository: cuttle
  # Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
# Secrets with which to pull it, as [{name: registry}].
imagePullSecrets: []

# The kubelet's root directory on the nodes. k0s has /var/lib/k0s/kubelet, and MicroK8s
# /var/snap/microk8s/common/var/lib/kubelet.
kubeletDir: /var/lib/kubelet

# For every pod. Storage should outlast the pods that use it: consider system-node-critical.
priorityClassName: ""

# error, warn, info, debug or trace.
logLevel: info
# text, or json for a log collector.
logFormat: text

monitoring:
  # For the three below, such as the label by which your Prometheus selects what it reads.
  labels: {}
  # This and the rules need the Prometheus Operator.
  podMonitor:
    enabled: false
    interval: 30s
  rules:
    enabled: false
  # A ConfigMap for Grafana's sidecar.
  dashboard:
    enabled: false

# Lets the operator get, create and patch Secrets in every namespace, which StorageUsers and Buckets need.
tenantSecrets: true

# Lets the operator delete pods in every namespace and patch nodes' status, which a lost node's volumes need.
movePods: true

networkPolicy:
  # Admit only Cuttle's own pods to the daemons, but for the gateways' public ports and the metrics.
  enabled: false
  # More peers that may reach the daemons, as in a NetworkPolicy's `from`. With OSDs on the host network,
  # list the nodes here, as [{ipBlock: {cidr: 10.0.0.0/24}}].
  clusterFrom: []
  # Who may reach iSCSI, the drive and buckets, and who may read metrics. Empty means anyone.
  gatewaysFrom: []
  metricsFrom: []

crds:
  # Install and upgrade the CustomResourceDefinitions. They stay after an uninstall.
  install: true

operator:
  # One leads, and the others stand by.
  replicas: 1
  resources:
    requests:
      cpu: 10m
      memory: 32Mi
  nodeSelector: {}
  tolerations: []
  podAnnotations: {}
