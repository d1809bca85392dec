{{- $policy := .Values.networkPolicy | default dict }}
{{- if $policy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cuttle-daemons
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cuttle.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: cuttle}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: cuttle}
        {{- with $policy.clusterFrom }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    - ports: [{port: health}]
      {{- with $policy.metricsFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: cuttle-gateways
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cuttle.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: cuttle, app.kubernetes.io/component: gateway}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: iscsi}, {port: web}, {port: drive}, {port: s3}]
      {{- with $policy.gatewaysFrom }}
      from: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}
