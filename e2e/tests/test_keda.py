"""The migration of docs/keda.md. A plain HPA stands where KEDA's would."""

import yaml

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import GROUP, PATIENCE

MANIFEST = """
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {{name: orders}}
spec:
  scaleTargetRef: {{name: orders}}
  cooldownPeriod: 3600
  triggers:
    - type: redis-streams
      metadata: {{addressFromEnv: REDIS, stream: orders, consumerGroup: {group}, lagCount: "10"}}
      authenticationRef: {{name: login}}
---
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata: {{name: login}}
spec:
  secretTargetRef: [{{parameter: password, name: login, key: password}}]
---
"""


def test_from_a_dry_run_beside_the_hpa_to_the_switch_with_no_dip(lab):
    lab.flood("orders", 15)
    lab.redis.config_set("requirepass", "sesame")  # our own connection stays logged in
    lab.secret("login", password="sesame")
    lab.deployment("orders", 4, env=[{"name": "REDIS", "value": lab.redis_server.address}])
    target = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "orders"}
    lab.create("HorizontalPodAutoscaler", "keda", {"scaleTargetRef": target, "maxReplicas": 9})
    source = MANIFEST.format(group=GROUP) + yaml.safe_dump(lab.get("Deployment", "orders"))

    def apply(*flags):
        imported = lab.cli("import-keda", "-", *flags, input=source)
        assert imported.returncode == 0, imported.stderr
        lab.cluster.kubectl("apply", "-n", lab.namespace, "-f", "-", input=imported.stdout)

    def wait_status(**expected):
        wait_for(lambda: expected.items() <= lab.status("orders").items(), str(expected), PATIENCE)

    apply("--dry-run")
    lab.operator()
    with lab.api.watch("Deployment", lab.namespace) as watch:
        wait_status(backlog=15, currentReplicas=4)
        lab.flood("orders", 45)
        wait_status(desiredReplicas=6)
        assert lab.replicas("orders") == 4
        lab.redis.xtrim("orders", 15, approximate=False)
        wait_status(backlog=15)

        lab.delete("HorizontalPodAutoscaler", "keda")
        apply()
        wait_status(observedGeneration=2, backlog=15)
        lab.flood("orders", 55)
        lab.wait_replicas("orders", 7)
        wait_for(lambda: watch.events and watch.events[-1][1]["spec"]["replicas"] == 7, "the watch")
    assert min(seen["spec"]["replicas"] for _, seen in watch.events) >= 4
