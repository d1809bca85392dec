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

# Lets the operator get, create and patch Secrets in every namespace, which StorageUsers and Buckets need.
tenantSecrets: true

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
