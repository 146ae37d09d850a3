"""The migration of docs/keda.md. A plain HPA stands where KEDA's would."""

import contextlib
import json
import shutil
import subprocess
from datetime import datetime, timedelta
from pathlib import Path
from string import Template
from zoneinfo import ZoneInfo

import yaml

from e2e.localcluster.npm_packages import node_path
from e2e.localcluster.processes import wait_for
from e2e.localcluster.redis_topologies import SentinelGroup
from e2e.localcluster.scenario import GROUP, PATIENCE
from e2e.tests import rollouts
from e2e.tests.job_libraries import Celery

HERE = Path(__file__).parent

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


def move_in(lab, shape, *beside, flags=(), **values):
    """Import and apply the manifest of that shape. Returns the notes."""
    text = (HERE / "keda" / f"{shape}.yaml").read_text()
    source = Template(text).substitute(address=lab.redis_server.address, **values)
    source += "---\n" + yaml.safe_dump_all(beside)
    imported = lab.cli("import-keda", "-", *flags, input=source)
    assert imported.returncode == 0, imported.stderr
    apply = ("apply", "--validate=strict", "-n", lab.namespace, "-f", "-")
    lab.cluster.kubectl(*apply, input=imported.stdout)
    return imported.stderr


def wait_backlog(lab, backlog):
    wait_for(lambda: lab.status("w").get("backlog") == backlog, f"a backlog of {backlog}", PATIENCE)


def test_a_bullmq_wait_list_with_an_activation_value(lab, require):
    env = {"NODE_PATH": require(node_path(), "Node with npm")}
    app = [shutil.which("node"), HERE / "bullmq_app.js", "bullmq6", str(lab.redis_server.port)]

    def add(**options):
        subprocess.run([*app, "video", "add", json.dumps(options)], env=env, check=True)

    lab.deployment("w", 0)
    move_in(lab, "bullmq")
    add()
    add()
    lab.operator()
    wait_backlog(lab, 2)
    assert lab.replicas("w") == 0
    add(priority=1)  # which is not in the wait list
    lab.wait_replicas("w", 3)
    lab.redis.flushall()
    lab.wait_replicas("w", 0)


def test_celery_with_two_queues_and_a_password_from_the_environment(lab):
    lab.redis.config_set("requirepass", "sesame")
    lab.secret("broker", password="sesame")
    login = {"secretKeyRef": {"name": "broker", "key": "password"}}
    args = ["celery", "-A", "shop", "worker", "-Q", "celery,mail"]
    lab.deployment("w", 1, args=args, env=[{"name": "BROKER_PASSWORD", "valueFrom": login}])
    with contextlib.closing(Celery(f"redis://:sesame@{lab.redis_server.address}/1")) as celery:
        for queue in ("celery", "mail"):
            for urgent in (False, False, True):
                celery.add(queue=queue, urgent=urgent)
    beside = lab.get("Deployment", "w"), lab.get("Secret", "broker")
    notes = move_in(lab, "celery", *beside, flags=["--check"])
    assert notes.split()[-3:] == ["replicas", "1", "3"]
    assert "to do:" not in notes
    lab.operator()
    lab.wait_replicas("w", 3)


def test_a_list_beside_a_cron_trigger(lab):
    now = datetime.now(ZoneInfo("Asia/Kolkata"))
    start, end = (f"{now + timedelta(hours=hours):%M %H} * * *" for hours in (-2, 2))
    lab.deployment("w", 0)
    move_in(lab, "cron", start=start, end=end)
    lab.operator()
    lab.wait_replicas("w", 3)
    lab.redis.rpush("reports", *range(50))
    lab.wait_replicas("w", 5)
    lab.redis.delete("reports")
    lab.wait_replicas("w", 3)
    move_in(lab, "cron", start=end, end=start)
    lab.wait_replicas("w", 0)


def test_a_sentinel_list_with_a_trigger_authentication(lab, start_redis):
    group = SentinelGroup(start_redis, password="sesame", sentinel_password="lookout")
    lab.secret("redis", master="sesame", sentinel="lookout")
    lab.deployment("w", 0)
    move_in(lab, "sentinel", port=group.sentinel.port, master=group.name)
    lab.operator()
    group.client().rpush("orders", "one")
    lab.wait_replicas("w", 2)
    group.client().rpush("orders", *range(19))
    lab.wait_replicas("w", 4)
    group.client().delete("orders")
    lab.wait_replicas("w", 0)


def test_a_rollout_like_target(lab):
    rollouts.install(lab.cluster)
    rollouts.grant(lab)
    with rollouts.rollout(lab, "w", env=[{"name": "REDIS", "value": lab.redis_server.address}]):
        target = lab.get(rollouts.KIND, "w")
        notes = move_in(lab, "rollout", target, api_version=rollouts.API_VERSION)
        assert f'{{apiGroup: "{rollouts.API_GROUP}", resource: rollouts}}' in notes
        lab.operator()
        lab.redis.rpush("thumbnails", *range(18))
        lab.wait_replicas("w", 4, rollouts.KIND)
        wait_for(lambda: len(lab.pods("w")) == 4, "its pods", PATIENCE)
