from e2e.localcluster.node import LINGER
from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import GROUP
from workerscaler.api.conditions import condition

GPU = "nvidia.com/gpu"


def member(lab, name, priority=0, gpus=1, annotations=None, **spec):
    lab.deployment(name, 0, annotations=annotations, resources={"limits": {GPU: gpus}})
    lab.flood(name, 0)
    budget = {"name": "gpus", "priority": priority}
    lab.scaler(name, **{"tasksPerPod": 1, "minReplicas": 0, "budget": budget} | spec)


def wait_shares(lab, **shares):
    def reached():
        return all(lab.replicas(n) == pods == len(lab.pods(n)) for n, pods in shares.items())

    wait_for(reached, f"the shares {shares}", timeout=120, every=0.2)


def most_pods_at_once(events):
    alive, most = set(), 0
    for change, pod in events:
        ended = change == "DELETED" or pod["status"]["phase"] in ("Succeeded", "Failed")
        (alive.discard if ended else alive.add)(pod["metadata"]["uid"])
        most = max(most, len(alive))
    return most


def test_bursts_of_two_priorities_never_exceed_the_budget_through_a_change_of_leader(lab):
    lab.create("ScalingBudget", "gpus", {"limits": {GPU: 8}})
    for name, priority in (("high", 10), ("low-a", 0), ("low-b", 0)):
        member(lab, name, priority, annotations={LINGER: "2"})
    leader = lab.operator()
    leader.wait_log("leading")
    lab.operator()

    with lab.api.watch("Pod", lab.namespace) as watch:
        for name, entries in (("low-a", 20), ("low-b", 20), ("high", 2)):
            lab.flood(name, entries)
        wait_shares(lab, **{"high": 2, "low-a": 3, "low-b": 3})
        lab.flood("high", 4)
        wait_for(lambda: lab.replicas("low-a") < 3 or lab.replicas("low-b") < 3)
        leader.kill()
        wait_shares(lab, **{"high": 6, "low-a": 1, "low-b": 1})

        limited = lab.wait_condition("low-a", "ScalingLimited", "Budget")
        assert f"{GPU} of budget gpus" in limited["message"]
        waiting = [
            {"name": n, "priority": 0, "wanted": 20, "granted": 1, "resource": GPU}
            for n in ("low-a", "low-b")
        ]
        wait_for(lambda: lab.status("gpus", "ScalingBudget").get("waiting") == waiting)
        wait_for(lambda: lab.status("gpus", "ScalingBudget")["used"] == {GPU: "8"})

        lab.redis.delete("high")
        wait_shares(lab, **{"high": 0, "low-a": 4, "low-b": 4})
    assert most_pods_at_once(watch.events) == 8


def test_a_starved_scaler_gets_a_pod(lab):
    lab.create("ScalingBudget", "gpus", {"limits": {GPU: 4}, "starvationSeconds": 2})
    member(lab, "high", 10)
    member(lab, "low")
    lab.flood("high", 50)
    lab.operator()
    wait_shares(lab, high=4)
    lab.flood("low", 50)
    wait_shares(lab, high=3, low=1)

    # It keeps that pod through a restart, which would otherwise cut its job short.
    wait_for(lambda: lab.status("low").get("currentReplicas") == 1)
    lab.patch("ScalingBudget", "gpus", {"spec": {"starvationSeconds": 3600}})
    assert lab.operators[0].stop() == 0
    lab.operator().wait_reconciles(10)
    assert (lab.replicas("high"), lab.replicas("low")) == (3, 1)


def test_the_pods_of_a_deleted_target_count_until_they_have_gone(lab):
    lab.create("ScalingBudget", "gpus", {"limits": {GPU: 2}})
    lab.deployment(
        "old",
        2,
        pod={"terminationGracePeriodSeconds": 999},
        annotations={LINGER: "999"},
        resources={"limits": {GPU: 1}},
    )
    lab.scaler("old", minReplicas=2, budget={"name": "gpus"})
    member(lab, "new")
    lab.flood("new", 5)
    wait_for(lambda: [p["status"]["phase"] for p in lab.pods("old")] == ["Running"] * 2)
    operator = lab.operator()
    lab.wait_condition("new", "ScalingLimited", "Budget")

    lab.delete("Deployment", "old")
    lab.wait_condition("old", "Ready", "TargetNotFound")
    operator.wait_reconciles(10)
    assert lab.replicas("new") == 0
    wait_for(lambda: all("deletionTimestamp" in pod["metadata"] for pod in lab.pods("old")))
    lab.api.delete("Pod", lab.namespace, None, gracePeriodSeconds=0)
    wait_shares(lab, new=2)


def test_busy_pods_under_keep_are_not_taken(lab):
    lab.create("ScalingBudget", "gpus", {"limits": {GPU: 3}})
    member(lab, "high", 10)
    member(lab, "low", busyPods="Keep")
    lab.flood("low", 10)
    operator = lab.operator()
    wait_shares(lab, low=3)
    busy = [pod["metadata"]["name"] for pod in lab.pods("low")][:2]
    for pod in busy:
        lab.redis.xreadgroup(GROUP, pod, {"low": ">"}, count=1)
    wait_for(
        lambda: all(
            condition(p["status"], "Ready").get("status") == "True" for p in lab.pods("low")
        )
    )
    operator.wait_reconciles(6)

    lab.flood("high", 10)
    wait_shares(lab, high=1, low=2)
    assert [pod["metadata"]["name"] for pod in lab.pods("low")] == busy


def test_a_missing_budget_and_minimums_that_do_not_fit_hold_still(lab):
    member(lab, "jobs", gpus=2, minReplicas=2)
    lab.flood("jobs", 10)
    lab.operator()
    assert lab.wait_condition("jobs", "Ready", "BudgetNotFound")["status"] == "False"

    lab.create("ScalingBudget", "gpus", {"limits": {GPU: 3}})
    message = lab.wait_condition("jobs", "Ready", "BudgetTooSmall")["message"]
    assert message.endswith(f"need 4 {GPU}, and it allows 3")
    lab.wait_condition("gpus", "Ready", "BudgetTooSmall", "ScalingBudget")
    assert lab.replicas("jobs") == 0

    lab.patch("ScalingBudget", "gpus", {"spec": {"limits": {GPU: 7}}})
    wait_shares(lab, jobs=3)


def test_a_misspelt_resource_is_reported(lab):
    member(lab, "jobs")
    lab.create("ScalingBudget", "gpus", {"limits": {f"{GPU}s": 3, "pods": 9}})
    operator = lab.operator()
    ready = lab.wait_condition("gpus", "Ready", "LimitUnused", "ScalingBudget")
    assert f"request {GPU}s, so" in ready["message"]
    operator.wait_log("LimitUnused")
    assert "LimitUnused" in lab.cli("status", "--lease-namespace", lab.namespace).stdout

    lab.patch("ScalingBudget", "gpus", {"spec": {"limits": {f"{GPU}s": None, GPU: 3}}})
    lab.wait_condition("gpus", "Ready", "MinimumsFit", "ScalingBudget")


def test_no_scale_down_is_promised_while_the_budget_is_missing(lab):
    lab.deployment("jobs", 3)
    lab.flood("jobs", 0)
    window = {"scaleDown": {"stabilizationWindowSeconds": 3600}}
    lab.scaler("jobs", budget={"name": "gpus"}, behavior=window)
    lab.operator()
    lab.wait_condition("jobs", "Ready", "BudgetNotFound")
    assert "scaleDownTime" not in lab.status("jobs")
    lab.create("ScalingBudget", "gpus", {"limits": {"pods": 9}})
    wait_for(lambda: "scaleDownTime" in lab.status("jobs"), "the scale-down's time", 120)


def test_a_request_that_admission_adds_is_charged(lab):
    default = {"type": "Container", "defaultRequest": {"cpu": "500m"}}
    lab.create("LimitRange", "defaults", {"limits": [default]})
    lab.create("ScalingBudget", "gpus", {"limits": {"cpu": 2}})
    member(lab, "w", minReplicas=1)
    lab.operator()
    wait_for(lambda: lab.status("gpus", "ScalingBudget").get("used") == {"cpu": "0.5"})
    lab.flood("w", 20)
    lab.wait_condition("w", "ScalingLimited", "Budget")
    wait_shares(lab, w=4)
