"""Which pods a scale-down removes. The pods here are stand-ins; consumers are named after them."""

from e2e.localcluster.node import LINGER
from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import GROUP
from e2e.tests.holding import hold, live, set_spec, settled
from workerscaler.kube.pods import BUSY_COST, COST


def fleet(lab, count, kind="Deployment", costs=(), **spec):
    """`count` pods that only minReplicas keeps. The first have the user's own `costs`."""
    lab.deployment("w", count, kind)
    lab.scaler("w", minReplicas=count, scaleTargetRef={"kind": kind, "name": "w"}, **spec)
    pods = settled(lab, "w", count, kind)
    for pod, cost in zip(pods, costs, strict=False):
        lab.patch("Pod", pod, {"metadata": {"annotations": {COST: cost}}})
    lab.operator()  # last, so that it starts out knowing all of this
    return pods


def marked(lab):
    return {pod for pod, cost in live(lab, "w").items() if cost == BUSY_COST}


def test_idle_pods_go_first_and_the_costs_are_cleared_afterwards(lab):
    pods = fleet(lab, 10)
    busy = pods[1::3]
    forms = ("{}#4f2a", "{}-17.worker", "celery@{}")
    hold(lab, "w", *map(str.format, forms, busy))
    set_spec(lab, "w", minReplicas=5)
    assert set(settled(lab, "w", 5)) > set(busy)
    wait_for(lambda: not marked(lab), "the costs to be cleared")
    set_spec(lab, "w", minReplicas=3)
    assert settled(lab, "w", 3) == busy
    set_spec(lab, "w", minReplicas=1)
    assert set(settled(lab, "w", 1)) < set(busy), "RemoveLast does remove busy pods, last"


def test_a_cost_that_the_user_set_is_left_alone(lab):
    theirs, idle_favourite, busy, *_ = fleet(lab, 6, costs=("7", "5"))
    hold(lab, "w", theirs, busy)
    set_spec(lab, "w", minReplicas=3)
    settled(lab, "w", 3)
    wait_for(lambda: not marked(lab), "our cost to be cleared")
    assert live(lab, "w") == {theirs: "7", idle_favourite: "5", busy: None}


def test_keep_releases_idle_pods_and_yields_only_to_the_maximum(lab):
    busy = fleet(lab, 8, busyPods="Keep")[::2]
    entries = hold(lab, "w", *busy)
    set_spec(lab, "w", minReplicas=0)
    assert settled(lab, "w", 4) == busy
    assert "4 pods" in lab.wait_condition("w", "ScalingLimited", "BusyPods")["message"]
    lab.redis.xack("w", GROUP, entries[busy[0]])
    assert settled(lab, "w", 3) == busy[1:]
    set_spec(lab, "w", maxReplicas=2)
    assert set(settled(lab, "w", 2)) < set(busy)
    lab.redis.xack("w", GROUP, *entries.values())
    lab.wait_replicas("w", 0)


def test_keep_stops_a_statefulset_at_its_highest_busy_ordinal(lab):
    fleet(lab, 5, "StatefulSet", busyPods="Keep")
    entries = hold(lab, "w", "w-1#9", "w-3#9")
    set_spec(lab, "w", minReplicas=0)
    assert settled(lab, "w", 4, "StatefulSet") == ["w-0", "w-1", "w-2", "w-3"]
    assert "w-3 holds work" in lab.wait_condition("w", "ScalingLimited", "BusyPods")["message"]
    lab.redis.xack("w", GROUP, entries["w-3#9"])
    settled(lab, "w", 2, "StatefulSet")
    assert live(lab, "w") == {"w-0": None, "w-1": None}


def test_an_unmatched_consumer_is_reported_and_holds_every_pod_under_keep(lab):
    fleet(lab, 4, busyPods="Keep")
    hold(lab, "w", "5f0c1e2a-random")
    set_spec(lab, "w", minReplicas=1)
    limit = lab.wait_condition("w", "ScalingLimited", "BusyPods")
    assert "5f0c1e2a-random" in limit["message"]
    assert lab.status("w")["pods"]["unmatchedConsumers"] == ["5f0c1e2a-random"]
    assert lab.replicas("w") == 4
    set_spec(lab, "w", busyPods="RemoveLast")
    lab.wait_replicas("w", 1)


def test_a_rolling_update_takes_idle_pods_first_and_costs_follow_the_work(lab):
    def roll(unavailable, selector):
        spec = {"strategy": {"rollingUpdate": {"maxSurge": 1, "maxUnavailable": unavailable}}}
        spec["template"] = {"spec": {"nodeSelector": selector}}
        lab.patch("Deployment", "w", {"spec": spec})

    old = fleet(lab, 8)
    first, *others = busy = old[1::3]
    entries = hold(lab, "w", *busy)
    roll(0, {"node": "none"})  # new pods never come up, so the test sets the rollout's pace
    wait_for(lambda: marked(lab) == set(busy), "costs on the busy pods")
    versions = [lab.get("Pod", pod)["metadata"]["resourceVersion"] for pod in others]
    lab.redis.xack("w", GROUP, entries[first])
    wait_for(lambda: marked(lab) == set(others), "the stale cost to be cleared")
    assert [lab.get("Pod", pod)["metadata"]["resourceVersion"] for pod in others] == versions

    roll(6, {"node": "none"})
    wait_for(lambda: len(live(lab, "w").keys() & old) <= 2, "six old pods to go")
    assert live(lab, "w").keys() & old == set(others)
    roll(0, None)
    wait_for(lambda: not marked(lab), "the costs to be cleared after the rollback")


def test_a_dead_pod_of_a_deployment_with_a_long_name_holds_no_pod(lab):
    name = "w" * 53
    lab.deployment(name, 7)
    hold(lab, name, f"{(dead := settled(lab, name, 7)[0])}#1")
    lab.delete("Pod", dead)
    lab.scaler(name, busyPods="Keep")
    lab.operator()
    lab.wait_replicas(name, 1)


def test_keep_steps_a_statefulset_down_so_that_a_pod_that_takes_work_meanwhile_stays(lab):
    lab.deployment("w", 4, "StatefulSet", annotations={LINGER: "600"})
    settled(lab, "w", 4, "StatefulSet")
    lab.scaler("w", busyPods="Keep", scaleTargetRef={"kind": "StatefulSet", "name": "w"})
    operator = lab.operator()
    wait_for(lambda: "w-3" not in live(lab, "w"), "the last pod to drain")
    operator.wait_reconciles(3)
    assert lab.replicas("w", "StatefulSet") == 3

    (entry,) = hold(lab, "w", "w-2#1").values()
    for pod in ("w-3", "w-2", "w-1"):
        lab.patch("Pod", pod, {"metadata": {"annotations": {LINGER: "0"}}})
    wait_for(lambda: len(lab.pods("w")) == 3, "the last pod to go")
    operator.wait_reconciles(3)
    assert sorted(live(lab, "w")) == ["w-0", "w-1", "w-2"]
    lab.redis.xack("w", GROUP, entry)
    settled(lab, "w", 1, "StatefulSet")
