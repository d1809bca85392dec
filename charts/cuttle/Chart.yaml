apiVersion: v2
name: cuttle
description: Distributed storage for Kubernetes. Installs the operator, which runs the rest.
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.30.0-0"
keywords: [storage, csi, block, operator]
