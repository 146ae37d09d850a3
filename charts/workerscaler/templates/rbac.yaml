{{- $name := include "workerscaler.fullname" . -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "workerscaler.metadata" . | nindent 2 }}
  {{- with .Values.serviceAccount.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- include "workerscaler.grant" (dict "root" . "account" $name "name" $name "rules" "rbac/operator.yaml" "namespaces" .Values.namespaces "targets" .Values.extraTargets) }}
{{- include "workerscaler.grant" (dict "root" . "account" $name "name" (printf "%s-lease" $name) "rules" "rbac/lease.yaml" "namespaces" (list .Release.Namespace)) }}
