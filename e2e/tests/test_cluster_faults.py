import contextlib
import time
from pathlib import Path

from e2e.localcluster import tools
from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import ACCOUNT, Scenario


def restart_api_server(cluster):
    cluster.apiserver.kill()
    cluster.apiserver.start()
    cluster.wait_ready()


def test_the_api_server_is_away_for_a_minute(own_cluster, redis_server):
    with Scenario(own_cluster, redis_server) as lab:
        lab.deployment("jobs")
        lab.flood("jobs", 30)
        lab.scaler("jobs", maxReplicas=6)
        operator = lab.operator()
        operator.wait_log("1 -> 3")
        # An answer that is read only after the kill would end the outage, and so make two of it.
        wait_for(lambda: lab.status("jobs").get("currentReplicas") == 3, "the status")
        wait_for(lambda: any(e["reason"] == "ScaledUp" for e in lab.events("jobs")), "the Event")
        operator.wait_reconciles(2)
        earlier = len(operator.logs())

        own_cluster.apiserver.kill()
        back_at = time.monotonic() + 60
        wait_for(lambda: operator.http("/readiness")[0] == 503)
        lab.flood("jobs", 500)
        operator.wait_log("no longer leading")
        time.sleep(max(0, back_at - time.monotonic()))
        assert operator.http("/health")[0] == 200
        assert operator.logs()[earlier:].count("holding still: the API server is unreachable") == 1

        own_cluster.apiserver.start()
        own_cluster.wait_ready()
        lab.wait_replicas("jobs", 6)
        operator.wait_ready()
        lab.redis.delete("jobs")
        lab.wait_replicas("jobs", 1)  # only a tick scales down, so the timers are back too


def test_deletions_hidden_by_an_expired_watch_are_noticed(own_cluster, redis_server):
    with Scenario(own_cluster, redis_server) as lab:
        for name in ("target", "scaler"):
            lab.deployment(name)
            lab.scaler(name)
        operator = lab.operator()
        for name in ("target", "scaler"):
            lab.wait_condition(name, "Ready", "StreamNotFound")

        # A restarted server has no history, so watches from before the deletions get 410.
        operator.freeze()
        restart_api_server(own_cluster)
        lab.delete("Deployment", "target")
        lab.delete("WorkerScaler", "scaler")
        restart_api_server(own_cluster)
        operator.thaw()

        lab.wait_condition("target", "Ready", "TargetNotFound")
        wait_for(lambda: operator.metric("workerscaler_ready", name="target") == 0)
        wait_for(lambda: operator.metric("workerscaler_ready", name="scaler") is None)
        lab.flood("scaler", 50)
        operator.wait_reconciles(4)
        assert lab.replicas("scaler") == 1


def test_a_rotated_service_account_token_is_picked_up(lab):
    operator = lab.operator()
    operator.wait_log("leading")
    path = Path(operator.env["KUBECONFIG"])
    old = path.with_suffix(".old")
    old.write_text(path.read_text())

    lab.delete("ServiceAccount", ACCOUNT)
    metadata = {"name": ACCOUNT, "namespace": lab.namespace}
    lab.api.create({"kind": "ServiceAccount", "metadata": metadata})
    lab.cluster.service_account_kubeconfig(lab.namespace, ACCOUNT).replace(path)
    ask = (tools.kubectl(), "get", "pods")
    wait_for(lambda: lab.cluster.run(*ask, check=False, kubeconfig=old).returncode, every=1)

    lab.deployment("jobs")
    lab.flood("jobs", 30)
    lab.scaler("jobs")
    lab.wait_replicas("jobs", 3)
    wait_for(lambda: operator.metric("workerscaler_timers"), timeout=120)
    lab.redis.delete("jobs")
    lab.wait_replicas("jobs", 1)


@contextlib.contextmanager
def without_right(lab, resource, keeping=()):
    rules = lab.get("Role", lab.namespace)["rules"]
    fewer = [r | {"resources": [x for x in r["resources"] if x != resource]} for r in rules]
    if keeping:
        fewer.append({"apiGroups": ["apps"], "resources": [resource], "verbs": keeping})
    lab.patch("Role", lab.namespace, {"rules": [rule for rule in fewer if rule["resources"]]})
    yield
    lab.patch("Role", lab.namespace, {"rules": rules})


def test_a_denied_write_is_reported_and_made_once_it_is_allowed(lab):
    lab.grant(lab.namespace)
    with without_right(lab, "deployments/scale"):
        operator = lab.operator()
        lab.deployment("jobs")
        lab.flood("jobs", 30)
        lab.scaler("jobs")
        assert "forbidden" in lab.wait_condition("jobs", "Ready", "ScaleFailed")["message"]
        assert " scaled " + lab.namespace not in operator.logs()
    lab.wait_replicas("jobs", 3)
    operator.wait_log("is ready again (ScaleFailed is over)")


def test_it_is_not_ready_until_it_can_fill_its_caches(lab):
    lab.grant(lab.namespace)
    with without_right(lab, "statefulsets", keeping=["list"]):
        operator = lab.operator(wait=False)
        operator.wait_log("can't watch statefulsets", timeout=120)
        assert operator.http("/readiness") == (503, "the caches are not filled yet\n")
        assert operator.http("/health")[0] == 200
    operator.wait_ready()
    assert operator.logs().count("can't watch statefulsets") == 1


def test_things_deleted_in_the_middle_of_a_reconcile(lab):
    names = ("scaler", "target", "secret")
    lab.secret("url", url=lab.redis_server.url)
    for name in names:
        lab.deployment(name)
        redis = {"urlSecretRef": {"name": "url", "key": "url"}}
        lab.scaler(name, redis=redis, wakeOnArrival=False)
    operator = lab.operator("--redis-timeout", 300, "--lease-duration", 300)
    for name in names:
        lab.wait_condition(name, "Ready", "StreamNotFound")

    # The reads of the next tick hang, and are answered with this backlog after the deletions.
    operator.freeze()
    for name in names:
        lab.flood(name, 50)
    lab.redis_server.freeze()
    operator.thaw()
    lab.scaler("clock")
    operator.wait_reconciles(4)
    lab.delete("WorkerScaler", "scaler")
    lab.delete("Deployment", "target")
    lab.delete("Secret", "url")
    lab.scaler("marker")
    lab.wait_condition("marker", "Ready", "TargetNotFound")
    lab.redis_server.thaw()

    lab.wait_condition("target", "Ready", "TargetNotFound")
    lab.wait_replicas("secret", 5)
    lab.redis_server.kill()
    lab.wait_condition("secret", "Ready", "SecretNotFound")
    assert (lab.replicas("scaler"), lab.replicas("secret")) == (1, 5)
    assert "Traceback" not in operator.logs()

    lab.redis_server.start()
    lab.secret("url", url=lab.redis_server.url)
    lab.wait_replicas("secret", 1)


def test_one_namespace_that_is_throttled_does_not_hold_up_another(lab):
    with Scenario(lab.cluster, lab.redis_server) as other:
        for number in range(12):
            lab.deployment(f"noisy-{number}", replicas=0)
            lab.flood(f"noisy-{number}", 1)
            lab.scaler(f"noisy-{number}")
        limit = ("--write-rate", 0.001, "--write-burst", 6)
        operator = lab.operator("--namespace", other.namespace, *limit)
        operator.wait_log(f"scaled {lab.namespace}/", times=3)

        other.deployment("calm")
        other.flood("calm", 30)
        other.scaler("calm")
        other.wait_replicas("calm", 3)
        assert sum(lab.replicas(f"noisy-{number}") for number in range(12)) <= 6
