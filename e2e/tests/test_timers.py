"""Each scaler gets its ticks, with no finalizer."""

import json

from e2e.localcluster.processes import wait_for
from e2e.localcluster.relay import Relay
from e2e.localcluster.scenario import Scenario
from e2e.tests.holding import rise_and_fall
from workerscaler.api.base import FINALIZER

TIMERS = "workerscaler_timers"
SILENT = "whose timer is silent"


def finalizers(lab):
    scalers = lab.api.list("WorkerScaler", lab.namespace)
    return [name for scaler in scalers for name in scaler["metadata"].get("finalizers", [])]


def test_kopf_ticks_with_no_finalizer_and_a_deleted_scalers_timer_ends(lab):
    operator = lab.operator()
    rise_and_fall(lab)
    lab.scaler("other")
    wait_for(lambda: operator.metric(TIMERS) == 2, "two timers")
    operator.wait_reconciles(4)
    assert finalizers(lab) == []

    for name in ("jobs", "other"):
        lab.delete("WorkerScaler", name)
        assert lab.get("WorkerScaler", name) is None
    lab.scaler("jobs")
    lab.wait_condition("jobs", "Ready", "StreamNotFound")
    wait_for(lambda: operator.metric(TIMERS) == 1, "the old timers to end")
    operator.wait_reconciles(4)
    assert operator.metric(TIMERS) == 1


def test_a_policy_that_refuses_updates_in_one_namespace_stops_nothing(lab):
    with Scenario(lab.cluster, lab.redis_server) as frozen:
        for number in range(17):
            frozen.scaler(f"s{number}")
            frozen.patch("WorkerScaler", f"s{number}", {"metadata": {"finalizers": [FINALIZER]}})
        rule = {"apiGroups": ["workerscaler.io"], "apiVersions": ["*"], "operations": ["UPDATE"]}
        hook = {
            "name": "frozen.workerscaler.test",
            "clientConfig": {"url": "https://127.0.0.1:1"},
            "rules": [rule | {"resources": ["workerscalers"]}],
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": frozen.namespace}},
            "sideEffects": "None",
            "admissionReviewVersions": ["v1"],
        }
        policy = json.dumps(
            {
                "apiVersion": "admissionregistration.k8s.io/v1",
                "kind": "ValidatingWebhookConfiguration",
                "metadata": {"name": frozen.namespace},
                "webhooks": [hook],
            }
        )
        lab.cluster.kubectl("create", "-f", "-", input=policy)
        try:
            label = ("label", "ws", "s0", "a=b", "-n", frozen.namespace, "--dry-run=server")
            wait_for(lambda: lab.cluster.kubectl(*label, check=False).returncode, "the policy")
            operator = lab.operator("--namespace", frozen.namespace)
            operator.wait_log(f"can't remove the finalizer {FINALIZER} from {frozen.namespace}/")
            rise_and_fall(lab)
            wait_for(lambda: operator.metric(TIMERS) == 18, "every timer")
        finally:
            lab.cluster.kubectl("delete", "-f", "-", input=policy)
        wait_for(lambda: not finalizers(frozen), "the finalizers to go", 120)


def test_kopf_reaches_a_server_that_needs_its_tls_server_name(lab):
    with Relay(lab.cluster.port, "http") as proxy:
        place = {"server": "https://api.cluster.test", "tls-server-name": "kubernetes"}
        operator = lab.operator(place=place | {"proxy-url": f"http://127.0.0.1:{proxy.port}"})
        rise_and_fall(lab)
        wait_for(lambda: operator.metric(TIMERS) == 1, "the timer")


def test_a_scaler_whose_timer_never_starts_gets_its_ticks_and_the_log_says_why(
    own_cluster, redis_server
):
    # Kopf needs discovery to find its resource, and our own client does not.
    for name in ("system:discovery", "system:public-info-viewer"):
        own_cluster.api.delete("ClusterRoleBinding", None, name)
    with Scenario(own_cluster, redis_server) as lab:
        operator = lab.operator()
        rise_and_fall(lab)
        operator.wait_log(SILENT)
        assert "got 403 Forbidden" in operator.logs()
        assert (operator.metric(TIMERS), operator.http("/health")[0]) == (0, 200)
