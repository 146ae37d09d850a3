image:
  # No image is published: build and push one with `make push`, and name it here.
  repository: workerscaler
  # Empty: the chart's appVersion.
  tag: ""
  # As sha256:..., and it wins over the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One replica scales, and the others stand by.
replicas: 2

# The namespaces to serve, each with a Role. Empty: all of them, with a ClusterRole.
namespaces: []

# Kinds with /scale that scalers may have as targets, beside Deployments and StatefulSets:
#   - {apiGroup: argoproj.io, resource: rollouts}
extraTargets: []

# Flags of `workerscaler run`, in camel case. For example:
#   syncPeriod: 5
#   logFormat: json
#   allowRedis: [10.0.0.0/8]
settings: {}
# More variables for the containers.
env: []

crds:
  # Only one release in a cluster can own the CRDs.
  install: true

rbac:
  # ClusterRoles that add the resources to Kubernetes' own view, edit and admin.
  userRoles: true

serviceAccount:
  annotations: {}

# Accepted, and without effect: uninstalling needs no Job.
uninstallHook:
  enabled: true

# The requests cover 1,000 scalers, and the limit 5,000.
resources:
  requests: {cpu: 100m, memory: 192Mi}
  limits: {memory: 512Mi}

# These two meet the restricted Pod Security level. The image sets the user.
podSecurityContext:
  runAsNonRoot: true
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
# Empty: spread over nodes and zones where there is room.
topologySpreadConstraints: []

podDisruptionBudget:
  # Left out with one replica.
  enabled: true

networkPolicy:
  enabled: false
  # The peers that may read /metrics. Empty: any.
  ingressFrom: []
  egress:
    - ports: [{port: 53, protocol: UDP}, {port: 53, protocol: TCP}]
    # The API server.
    - ports: [{port: 443}, {port: 6443}]
    # Redis, Redis with TLS, and Sentinel.
    - ports: [{port: 6379}, {port: 6380}, {port: 26379}]

monitoring:
  # A ServiceMonitor and a PrometheusRule, which need the Prometheus operator's CRDs.
  serviceMonitor: {enabled: false, labels: {}}
  alerts: {enabled: false, labels: {}}
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboard: {enabled: false, labels: {}}
