{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "workerscaler.metadata" . | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "workerscaler.operatorLabels" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: http}]
      {{- with .Values.networkPolicy.ingressFrom }}
      from:
        {{- toYaml . | nindent 8 }}
        - podSelector:
            matchLabels:
              {{- include "workerscaler.testLabels" $ | nindent 14 }}
      {{- end }}
  egress:
    {{- toYaml .Values.networkPolicy.egress | nindent 4 }}
---
{{- /* For namespaces that deny all egress by default. */}}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- merge (dict "name" (printf "%s-test" (include "workerscaler.fullname" .))) (include "workerscaler.metadata" . | fromYaml) | toYaml | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "workerscaler.testLabels" . | nindent 6 }}
  policyTypes: [Egress]
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}, {port: 8080}]
{{- end }}
