apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "workerscaler.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "workerscaler.operatorLabels" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "workerscaler.operatorLabels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "workerscaler.fullname" . }}
      terminationGracePeriodSeconds: 30
      {{- include "workerscaler.pod" . | nindent 6 }}
      topologySpreadConstraints:
        {{- with .Values.topologySpreadConstraints }}
        {{- toYaml . | nindent 8 }}
        {{- else }}
        {{- range list "kubernetes.io/hostname" "topology.kubernetes.io/zone" }}
        - topologyKey: {{ . }}
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "workerscaler.operatorLabels" $ | nindent 14 }}
        {{- end }}
        {{- end }}
      containers:
        - name: operator
          {{- include "workerscaler.container" . | nindent 10 }}
          args:
            - run
            - --listen=:8080 {{- /* IPv4 and IPv6 */}}
            - --lease-namespace={{ .Release.Namespace }}
            - --lease-name={{ include "workerscaler.fullname" . }}
            {{- range .Values.namespaces }}
            - --namespace={{ . }}
            {{- end }}
            {{- range $name, $value := .Values.settings }}
            {{- range ternary $value (list $value) (kindIs "slice" $value) }}
            {{- if not (kindIs "bool" .) }}
            - {{ printf "--%s=%s" (kebabcase $name) (ternary (toString .) (toJson .) (kindIs "string" .)) | quote }}
            {{- else if . }}
            - --{{ kebabcase $name }}
            {{- end }}
            {{- end }}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          startupProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 90
          livenessProbe:
            httpGet: {path: /health, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readiness, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
