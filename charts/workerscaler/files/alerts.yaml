# A plain Prometheus rule file. `by (namespace, name)` keeps an alert's clock running when the
# leader changes.
groups:
  - name: workerscaler
    rules:
      - alert: WorkerScalerRedisUnreadable
        expr: min by (namespace, name) (workerscaler_ready{reason=~"Redis.*|WrongKeyType|SecretNotFound"}) == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} can't read its backlog"
          description: "Run: workerscaler explain -n {{ $labels.namespace }} {{ $labels.name }}"
      - alert: WorkerScalerNotReady
        expr: min by (namespace, name) (workerscaler_ready{reason!~"Redis.*|WrongKeyType|SecretNotFound"}) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} can't scale its target"
          description: "Run: workerscaler explain -n {{ $labels.namespace }} {{ $labels.name }}"
      - alert: WorkerScalerStalled
        expr: max by (namespace, name) (workerscaler_stalled) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} has work that isn't getting done"
          description: "Run: workerscaler explain -n {{ $labels.namespace }} {{ $labels.name }}"
      - alert: WorkerScalerAtMaximum
        expr: |-
          max by (namespace, name) (workerscaler_replicas)
            >= max by (namespace, name) (workerscaler_max_replicas)
          and max by (namespace, name) (workerscaler_lag) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} is at maxReplicas, and entries wait"
          description: "Run: workerscaler explain -n {{ $labels.namespace }} {{ $labels.name }}"
      - alert: WorkerScalerOldEntries
        expr: max by (namespace, name) (workerscaler_oldest_waiting_seconds) > 900
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.name }} has an entry that has waited {{ $value | humanizeDuration }}"
          description: "Run: workerscaler explain -n {{ $labels.namespace }} {{ $labels.name }}"
      - alert: WorkerScalerNamespaceUnwatched
        expr: max by (namespace, job, served_namespace) (workerscaler_namespace_watched) == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The operator can't watch {{ or $labels.served_namespace \"the cluster\" }}, so nothing there scales down"
          description: Its log has the cause. Restore the namespace and its Role, or take it out of the chart's namespaces.
      - alert: WorkerScalerNoLeader
        expr: max by (namespace, job) (workerscaler_leader) == 0 or absent(workerscaler_leader)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No replica of the operator leads, so nothing is being scaled
          description: Check the operator's pods and their logs, and that Prometheus scrapes them.
