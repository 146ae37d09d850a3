"""Targets that are reached through /scale alone."""

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import GROUP, PATIENCE
from e2e.tests import rollouts
from e2e.tests.holding import hold, live, set_spec
from e2e.tests.rollouts import KIND, rollout, target

GPU = "nvidia.com/gpu"


def ready_pods(lab, name, count):
    def found():
        pods = lab.pods(name)
        ready = [pod for pod in pods if pod["status"].get("phase") == "Running"]
        return len(pods) == len(ready) == len(live(lab, name)) == count and [
            sorted(live(lab, name))
        ]

    return wait_for(found, f"{count} pods of {name}", PATIENCE)[0]


def scale_requests(lab, plural):
    """All that anyone has asked of this kind's /scale."""
    lines = lab.api.request("GET", "/metrics").splitlines()
    wanted = ("apiserver_request_total{", f'resource="{plural}"', 'subresource="scale"')
    return sum(float(line.split()[-1]) for line in lines if all(word in line for word in wanted))


def test_a_rollout_scales_spares_its_busy_pods_and_costs_nothing_at_rest(lab):
    rollouts.install(lab.cluster)
    rollouts.grant(lab)
    with rollout(lab, "w", 0):
        lab.scaler("w", scaleTargetRef=target("w"), minReplicas=0, busyPods="Keep")
        operator = lab.operator()
        lab.wait_condition("w", "Ready", "StreamNotFound")
        lab.flood("w", 57)
        pods = ready_pods(lab, "w", 6)
        operator.wait_log("Rollout/w 0 -> 6")

        set_spec(lab, "w", minReplicas=6)
        lab.redis.delete("w")
        busy = pods[1::2]
        entries = hold(lab, "w", *busy, "w-7d4b9c6f5-bcdfg")  # the last has died
        wait_for(lambda: lab.status("w").get("pods", {}).get("busy") == busy, "the busy pods", 90)
        assert busy[0] in lab.cli("explain", "w").stdout
        set_spec(lab, "w", minReplicas=0)
        assert ready_pods(lab, "w", 3) == busy

        def rests():
            asked = scale_requests(lab, "rollouts")
            operator.wait_reconciles(6)
            return asked and asked == scale_requests(lab, "rollouts")

        wait_for(rests, "ticks that ask nothing of /scale", 30)
        lab.patch(KIND, "w", {"spec": {"replicas": 9}})
        lab.wait_replicas("w", 3, KIND)
        lab.redis.xack("w", GROUP, *entries.values())
        lab.wait_replicas("w", 0, KIND)
        lab.delete(KIND, "w")
        lab.wait_condition("w", "Ready", "TargetNotFound")


def test_a_kind_that_is_missing_or_forbidden_is_named_and_taken_up_when_that_ends(lab):
    kind, entry = "Shard", '{apiGroup: "delivery.test", resource: shards}'
    lab.flood("w", 25)
    lab.scaler("w", scaleTargetRef=target("w", kind))
    lab.operator()
    missing = lab.wait_condition("w", "Ready", "TargetKindNotFound")["message"]
    assert "has no Shard in delivery.test/v1alpha1" in missing and "extraTargets" in missing
    assert "TargetKindNotFound" in lab.cli("explain", "w").stdout

    rollouts.install(lab.cluster, kind)
    assert entry in lab.wait_condition("w", "Ready", "TargetForbidden")["message"]
    rollouts.grant(lab, kind, scale_verbs=["get"])
    lab.wait_condition("w", "Ready", "TargetNotFound")
    with rollout(lab, "w", 1, kind):
        refused = lab.wait_condition("w", "Ready", "TargetForbidden")["message"]
        assert entry in refused and "cannot patch" in refused
        rollouts.grant(lab, kind)
        lab.wait_replicas("w", 3, kind)
        lab.wait_condition("w", "Ready", "BacklogRead")
    lab.api.delete("CustomResourceDefinition", None, "shards.delivery.test")
    lab.wait_condition("w", "Ready", "TargetKindNotFound")


def test_with_no_selector_keep_holds_while_any_work_is_held(lab):
    kind = "Pool"
    rollouts.install(lab.cluster, kind, scale=None)
    rollouts.grant(lab, kind)
    with rollout(lab, "w", 3, kind):
        entries = hold(lab, "w", ready_pods(lab, "w", 3)[0])
        lab.scaler("w", scaleTargetRef=target("w", kind), busyPods="Keep")
        lab.operator()
        assert "no /scale" in lab.wait_condition("w", "Ready", "TargetKindNotFound")["message"]
        counts = {"specReplicasPath": ".spec.replicas", "statusReplicasPath": ".status.HPAReplicas"}
        rollouts.install(lab.cluster, kind, scale=counts)
        assert "names no pods" in lab.wait_condition("w", "ScalingLimited", "BusyPods")["message"]
        assert lab.replicas("w", kind) == 3
        lab.redis.xack("w", GROUP, *entries.values())
        lab.wait_replicas("w", 1, kind)


def test_a_budget_holds_for_a_target_with_no_pod_template(lab):
    kind = "Fleet"
    rollouts.install(lab.cluster, kind)
    rollouts.grant(lab, kind)
    lab.create("ScalingBudget", "gpus", {"limits": {GPU: 6}})
    two = {"limits": {GPU: 2}}
    with rollout(lab, "w", 0, kind, template=False, resources=two):
        lab.flood("w", 200)
        lab.scaler("w", scaleTargetRef=target("w", kind), minReplicas=0, budget={"name": "gpus"})
        with lab.api.watch(kind, lab.namespace) as watch:
            lab.operator()
            ready_pods(lab, "w", 3)
            lab.wait_condition("w", "ScalingLimited", "Budget")
        assert max(found["spec"]["replicas"] for _, found in watch.events) == 3

        # A new leader that may not read it must not hand its GPUs to another scaler.
        lab.operators[0].stop()
        rollouts.grant(lab, kind, scale_verbs=["patch"])
        lab.deployment("other", 0, resources=two)
        lab.flood("other", 200)
        lab.scaler("other", minReplicas=0, budget={"name": "gpus"})
        lab.operator()
        lab.wait_condition("w", "Ready", "TargetForbidden")
        held = lab.wait_condition("other", "ScalingLimited", "Budget")["message"]
        assert "can't count the pods of Fleet/w" in held and lab.replicas("other") == 0


def test_an_autoscaler_is_a_rival_only_for_the_same_kind(lab):
    kind = "Wave"
    rollouts.install(lab.cluster, kind)
    rollouts.grant(lab, kind)
    with rollout(lab, "w", 1, kind):
        lab.flood("w", 25)
        other = target("w", kind) | {"apiVersion": "other.test/v1"}
        lab.create("HorizontalPodAutoscaler", "h", {"scaleTargetRef": other, "maxReplicas": 2})
        lab.scaler("w", scaleTargetRef=target("w", kind))
        lab.operator()
        lab.wait_replicas("w", 3, kind)
        lab.patch("HorizontalPodAutoscaler", "h", {"spec": {"scaleTargetRef": target("w", kind)}})
        lab.wait_condition("w", "Ready", "TargetConflict")
