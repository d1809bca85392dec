apiVersion: apps/v1
kind: Deployment
metadata:
  name: cuttle-operator
  namespace: {{ .Release.Namespace }}
  labels: {{- include "cuttle.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels: {{- include "cuttle.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "cuttle.labels" . | nindent 8 }}
      {{- with .Values.operator.podAnnotations }}
      annotations: {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: cuttle-operator
      enableServiceLinks: false
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ quote . }}
      {{- end }}
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets: {{- toYaml . | nindent 8 }}
      {{- end }}
      nodeSelector: {{- merge (dict "kubernetes.io/os" "linux") (.Values.operator.nodeSelector | default dict) | toYaml | nindent 8 }}
      tolerations:
        {{- with .Values.operator.tolerations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
        # It must leave a lost node at once, to move the other pods.
        - {key: node.kubernetes.io/unreachable, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
        - {key: node.kubernetes.io/not-ready, operator: Exists, effect: NoExecute, tolerationSeconds: 5}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "cuttle.selector" . | nindent 20 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: {{ include "cuttle.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [cuttle-operator, run]
          args:
            - --namespace={{ .Release.Namespace }}
            - --pod=$(POD_NAME)
            - {{ printf "--image=%s" (include "cuttle.image" .) | quote }}
            - --image-pull-policy={{ .Values.image.pullPolicy }}
            {{- range .Values.imagePullSecrets }}
            - {{ printf "--image-pull-secret=%s" .name | quote }}
            {{- end }}
            {{- with .Values.priorityClassName }}
            - {{ printf "--priority-class=%s" . | quote }}
            {{- end }}
            - {{ printf "--kubelet-dir=%s" .Values.kubeletDir | quote }}
            - --log-level={{ .Values.logLevel }}
            {{- if eq (.Values.logFormat | default "text") "json" }}
            - --log-format=json
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            # The operator writes an administrator's configuration here, which `cuttle` then finds.
            - name: CUTTLE_CONFIG
              value: /run/cuttle/config.yaml
          ports:
            - {name: health, containerPort: 7480}
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 2
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: health}
            periodSeconds: 20
            timeoutSeconds: 10
          resources: {{- toYaml (.Values.operator.resources | default dict) | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: credentials, mountPath: /run/cuttle}
      volumes:
        - name: credentials
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
