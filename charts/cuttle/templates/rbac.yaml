{{- /* Only the operator talks to the API server; the daemons' pods get no token. */ -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cuttle-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cuttle.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cuttle-operator
  labels: {{- include "cuttle.labels" . | nindent 4 }}
rules:
  - apiGroups: [storage.cuttle.dev]
    resources: [storageclusters]
    verbs: [list, watch]
  - apiGroups: [storage.cuttle.dev]
    resources: [pools]
    verbs: [list, watch, create]
  - apiGroups: [storage.cuttle.dev]
    resources: [volumes]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [storage.cuttle.dev]
    resources: [iscsitargets]
    verbs: [list, watch, patch]
  - apiGroups: [storage.cuttle.dev]
    resources: [storageusers, buckets]
    verbs: [get, list, watch, patch]
  - apiGroups: [storage.cuttle.dev]
    resources: [storageclusters/status, pools/status, volumes/status, iscsitargets/status, storageusers/status, buckets/status]
    verbs: [patch]
  {{- if ne (toString .Values.tenantSecrets) "false" }}
  # For the credentials of StorageUsers and Buckets.
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, create, patch]
  {{- end }}
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get, list, watch]
  # To see which pods use volumes on a node that is drained or lost.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  {{- if ne (toString .Values.movePods) "false" }}
  # To delete the fenced pods of a lost node, and release their volumes.
  - apiGroups: [""]
    resources: [pods]
    verbs: [delete]
  - apiGroups: [""]
    resources: [nodes/status]
    verbs: [patch]
  {{- end }}
  - apiGroups: [""]
    resources: [persistentvolumes]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, watch, create, patch]
  - apiGroups: [""]
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [storage.k8s.io]
    resources: [csidrivers, volumeattributesclasses]
    verbs: [list, watch]
  # Setting an owner takes the right to delete.
  - apiGroups: [storage.k8s.io]
    resources: [csidrivers]
    resourceNames: [block.cuttle.dev, fs.cuttle.dev]
    verbs: [create, patch, delete]
  - apiGroups: [storage.k8s.io]
    resources: [volumeattachments]
    verbs: [list, watch, patch]
  - apiGroups: [storage.k8s.io]
    resources: [volumeattachments/status]
    verbs: [patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots]
    verbs: [list, watch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotclasses]
    verbs: [list, watch, create]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents]
    verbs: [get, list, watch, patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents/status]
    verbs: [patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cuttle-operator
  labels: {{- include "cuttle.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cuttle-operator}
subjects:
  - {kind: ServiceAccount, name: cuttle-operator, namespace: {{ .Release.Namespace | quote }}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cuttle-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cuttle.labels" . | nindent 4 }}
rules:
  - apiGroups: [apps]
    resources: [statefulsets, daemonsets, deployments]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps, secrets, services]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [ingresses]
    verbs: [list, watch, create, patch, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [list, watch, create, patch, delete]
  # To say why a pod cannot start.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [cuttle-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cuttle-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cuttle.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: cuttle-operator}
subjects:
  - {kind: ServiceAccount, name: cuttle-operator, namespace: {{ .Release.Namespace | quote }}}
---
# Whoever may view or edit a namespace may do the same to its Volumes, StorageUsers and Buckets.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cuttle-view-volumes
  labels:
    {{- include "cuttle.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [storage.cuttle.dev]
    resources: [volumes, storageusers, buckets]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cuttle-edit-volumes
  labels:
    {{- include "cuttle.labels" . | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [storage.cuttle.dev]
    resources: [volumes, storageusers, buckets]
    verbs: [create, update, patch, delete, deletecollection]
