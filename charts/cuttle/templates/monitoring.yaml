{{- /* `helm upgrade --reuse-values` from a release without these values leaves them all unset. */}}
{{- $monitoring := .Values.monitoring | default dict }}
{{- $labels := merge dict ($monitoring.labels | default dict) (omit (include "cuttle.labels" . | fromYaml) "app.kubernetes.io/component") }}
{{- if dig "podMonitor" "enabled" false $monitoring }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: cuttle
  namespace: {{ .Release.Namespace }}
  labels: {{- toYaml $labels | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: cuttle
  podMetricsEndpoints:
    - port: health
      path: /metrics
      interval: {{ dig "podMonitor" "interval" "30s" $monitoring | quote }}
      relabelings:
        - {action: replace, targetLabel: job, replacement: cuttle}
        - {action: replace, targetLabel: component, sourceLabels: [__meta_kubernetes_pod_label_app_kubernetes_io_component]}
        - {action: replace, targetLabel: node, sourceLabels: [__meta_kubernetes_pod_node_name]}
{{- end }}
{{- if dig "rules" "enabled" false $monitoring }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: cuttle
  namespace: {{ .Release.Namespace }}
  labels: {{- toYaml $labels | nindent 4 }}
spec: {{- .Files.Get "monitoring/rules.yaml" | nindent 2 }}
{{- end }}
{{- if dig "dashboard" "enabled" false $monitoring }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: cuttle-dashboard
  namespace: {{ .Release.Namespace }}
  labels: {{- merge dict $labels (dict "grafana_dashboard" "1") | toYaml | nindent 4 }}
data:
  cuttle.json: | {{- .Files.Get "monitoring/dashboard.json" | nindent 4 }}
{{- end }}
