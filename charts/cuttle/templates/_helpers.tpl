{{/* Names are fixed, not taken from the release: a Kubernetes cluster has one Cuttle. */}}
{{- define "cuttle.selector" -}}
app.kubernetes.io/name: cuttle
app.kubernetes.io/component: operator
{{- end }}

{{- define "cuttle.labels" -}}
{{ include "cuttle.selector" . }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "cuttle.image" -}}
{{ .Values.image.repository }}:{{ .Values.image.tag | default .Chart.AppVersion }}
{{- end }}
