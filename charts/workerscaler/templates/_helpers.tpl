{{- define "workerscaler.fullname" -}}
{{- $name := ternary .Release.Name (printf "%s-workerscaler" .Release.Name) (contains "workerscaler" .Release.Name) -}}
{{- $name | trunc 53 | trimSuffix "-" -}}
{{- end }}

{{- define "workerscaler.selectorLabels" -}}
app.kubernetes.io/name: workerscaler
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "workerscaler.labels" -}}
{{ include "workerscaler.selectorLabels" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{/* The operator's pods, without that of `helm test`. */}}
{{- define "workerscaler.operatorLabels" -}}
{{ include "workerscaler.selectorLabels" . }}
app.kubernetes.io/component: operator
{{- end }}

{{- define "workerscaler.testLabels" -}}
{{ include "workerscaler.selectorLabels" . }}
app.kubernetes.io/component: test
{{- end }}

{{- define "workerscaler.metadata" -}}
name: {{ include "workerscaler.fullname" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "workerscaler.labels" . | nindent 2 }}
{{- end }}

{{/* What the operator and `helm test` share: container fields and pod fields. */}}
{{- define "workerscaler.container" -}}
{{- with .Values.image -}}
image: {{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
imagePullPolicy: {{ .pullPolicy }}
{{- end }}
{{ pick .Values "resources" "securityContext" | toYaml }}
volumeMounts:
  - {name: tmp, mountPath: /tmp}
env:
  - name: POD_NAME
    valueFrom: {fieldRef: {fieldPath: metadata.name}}
  {{- with .Values.env }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "workerscaler.pod" -}}
enableServiceLinks: false {{- /* their variables would start with WORKERSCALER_, like our settings */}}
securityContext:
  {{- toYaml .Values.podSecurityContext | nindent 2 }}
volumes:
  - name: tmp
    emptyDir: {medium: Memory, sizeLimit: 16Mi}
{{- range $field, $value := pick .Values "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{ dict $field $value | toYaml }}
{{- end }}
{{- end }}
{{- end }}

{{/*
A role and its binding to `account`: in each of `namespaces`, or cluster-wide if there are none.
*/}}
{{- define "workerscaler.grant" -}}
{{- $kind := ternary "ClusterRole" "Role" (empty .namespaces) }}
{{- range $namespace := .namespaces | default (list "") }}
{{- $metadata := dict "name" $.name "labels" (include "workerscaler.labels" $.root | fromYaml) }}
{{- with $namespace }}{{ $_ := set $metadata "namespace" . }}{{ end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- $.root.Files.Get $.rules | trim | nindent 2 }}
  {{- range $.targets }}
  - apiGroups: [{{ .apiGroup | quote }}]
    resources: [{{ .resource | quote }}]
    verbs: [list, watch]
  - apiGroups: [{{ .apiGroup | quote }}]
    resources: [{{ printf "%s/scale" .resource | quote }}]
    verbs: [get, patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ $.name }}
subjects:
  - kind: ServiceAccount
    name: {{ $.account }}
    namespace: {{ $.root.Release.Namespace | quote }}
{{- end }}
{{- end }}
