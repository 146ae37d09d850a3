"""Connections to the API server that stay open, and carry nothing any more."""

import pytest

from e2e.localcluster.processes import wait_for
from e2e.localcluster.relay import Relay
from e2e.localcluster.scenario import GROUP
from e2e.tests.holding import hold, live, settled


@pytest.fixture
def relay(lab):
    with Relay(lab.cluster.port) as running:
        yield running


def operator_behind(relay, lab):
    return lab.operator(place={"server": f"https://127.0.0.1:{relay.port}"})


def test_what_changed_during_the_silence_is_acted_on(lab, relay):
    for name in ("old", "new"):
        lab.deployment(name)
        lab.flood(name, 50)
    lab.scaler("old")
    operator = operator_behind(relay, lab)
    lab.wait_replicas("old", 5)
    wait_for(lambda: operator.metric("workerscaler_timers") == 1, "Kopf's watch")

    relay.silence()
    lab.patch("WorkerScaler", "old", {"spec": {"maxReplicas": 2}})
    lab.scaler("new")
    lab.wait_replicas("old", 2)
    lab.wait_replicas("new", 5)
    operator.wait_log(f"renewing the watch on workerscalers in {lab.namespace}: its connection was")
    wait_for(lambda: operator.metric("workerscaler_timers") == 2, "the new timer")


def test_busy_pods_that_the_cache_has_never_seen_are_kept(lab, relay):
    lab.deployment("w", 5)
    first = settled(lab, "w", 5)
    entries = hold(lab, "w", *[f"{first[0]}#{slot}" for slot in range(50)])
    lab.scaler("w", busyPods="Keep", maxReplicas=5)
    operator_behind(relay, lab).wait_reconciles(2)

    relay.silence()
    for pod in first[1:]:
        lab.delete("Pod", pod)
    wait_for(lambda: live(lab, "w").keys() & first == {first[0]}, "the pods to be replaced")
    busy = sorted(set(settled(lab, "w", 5)) - {first[0]})
    hold(lab, "w", *busy)
    lab.redis.xack("w", GROUP, *entries.values())
    assert settled(lab, "w", 4) == busy
