# A raw volume, offered over iSCSI to whoever knows the password. It needs gateways, and the Secret:
#
#   kubectl patch storagecluster cuttle --type merge --patch 'spec: {gateways: {count: 2}}'
#   kubectl -n cuttle-system create secret generic hypervisor \
#     --from-literal username=hypervisor --from-literal password="$(openssl rand -hex 8)"
apiVersion: storage.cuttle.dev/v1alpha1
kind: Volume
metadata:
  name: datastore
  namespace: default
spec:
  size: 5Gi
  volumeMode: Block
---
apiVersion: storage.cuttle.dev/v1alpha1
kind: IscsiTarget
metadata:
  name: datastore
spec:
  targetName: iqn.2026-01.com.example:datastore
  luns:
    - {lun: 0, claim: {namespace: default, name: datastore}}
  accounts:
    - {secretName: hypervisor}
