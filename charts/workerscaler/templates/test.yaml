{{- /* `helm test`. It asks the operator itself, and so needs no rights in the cluster. */}}
{{- $name := printf "%s-test" (include "workerscaler.fullname" .) }}
{{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded" }}
{{- $metadata := merge (dict "name" $name "annotations" $hook) (include "workerscaler.metadata" . | fromYaml) }}
{{- $labels := include "workerscaler.testLabels" . | fromYaml }}
apiVersion: v1
kind: Pod
metadata:
  {{- merge (dict "labels" (deepCopy $labels)) (deepCopy $metadata) (dict "labels" .Values.podLabels "annotations" .Values.podAnnotations) | toYaml | nindent 2 }}
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "workerscaler.pod" . | nindent 2 }}
  containers:
    - name: test
      {{- include "workerscaler.container" . | nindent 6 }}
      args: [check, "http://{{ include "workerscaler.fullname" . }}.{{ .Release.Namespace }}.svc:8080"]
