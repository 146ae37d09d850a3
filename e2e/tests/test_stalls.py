"""Scaling to zero, entries that stop counting, and each cause of a stall."""

import uuid

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import GROUP
from e2e.tests.holding import hold, set_spec, settled
from workerscaler.api.conditions import condition
from workerscaler.api.consumers import RETRYING

HOUR = 3_600_000


def test_one_entry_wakes_the_workers_and_pending_work_keeps_one(lab):
    lab.worker("w", replicas=0)
    lab.scaler("w", minReplicas=0)
    lab.operator()
    lab.wait_condition("w", "Ready", "StreamNotFound")
    assert lab.replicas("w") == 0
    lab.redis.xadd("w", {"duration": 0})  # there is no group yet: the worker makes it
    wait_for(lambda: [g for g in lab.redis.xinfo_groups("w") if g["entries-read"]], "a worker")
    lab.wait_replicas("w", 0)
    wait_for(lambda: not lab.pods("w"), "the pod to go")
    assert lab.redis.xpending("w", GROUP)["pending"] == 0

    lab.flood("w", 1, duration=3600)
    wait_for(lambda: lab.redis.xpending("w", GROUP)["pending"], "the task to be taken")
    set_spec(lab, "w", tasksPerPod=100)
    status = lab.status("w")
    assert (status["lag"], status["pending"], status["desiredReplicas"]) == (0, 1, 1)


def test_long_idle_entries_stop_counting_but_a_parked_retry_does_not(lab):
    entries = hold(lab, "w", "dead-1", "dead-2", "slow", RETRYING)
    for consumer in ("dead-1", "dead-2", RETRYING):
        lab.redis.xclaim("w", GROUP, consumer, 0, [entries[consumer]], idle=2 * HOUR)
    lab.deployment("w", 0)
    lab.scaler("w", minReplicas=0, tasksPerPod=1)
    lab.operator()
    lab.wait_replicas("w", 4)
    set_spec(lab, "w", ignorePendingAfterSeconds=3600)
    lab.wait_replicas("w", 2)
    wait_for(lambda: "2 more ignored as idle" in lab.status("w")["explanation"], "the reason")
    lab.redis.xack("w", GROUP, entries["slow"], entries[RETRYING])
    lab.wait_replicas("w", 0)


def test_each_stall_names_its_cause_and_a_long_job_is_none(lab):
    for name in ("long", "gone", "trimmed", "deaf"):
        lab.deployment(name)
    lab.deployment("homeless", pod={"nodeSelector": {"gpu": "none"}})
    lab.worker("crashing", "no_such_module:run")
    pod = {name: settled(lab, name, 1)[0] for name in ("long", "gone", "trimmed")}

    long_job = hold(lab, "long", pod["long"], RETRYING)[pod["long"]]
    lab.redis.xclaim("long", GROUP, pod["long"], 0, [long_job], idle=HOUR)
    lab.flood("long", 5)  # these wait, but only because the pod is at work
    departed = pod["gone"][:-5] + ("bbbbb" if pod["gone"].endswith("ccccc") else "ccccc")
    left_behind = hold(lab, "gone", f"{departed}#1").values()
    (lost,) = hold(lab, "trimmed", pod["trimmed"]).values()
    lab.redis.xtrim("trimmed", 0, approximate=False)
    lab.flood("deaf", 5)

    lab.scaler("long", maxReplicas=1, busyPods="Keep")
    lab.operator("--stall-seconds", 2)
    lab.wait_condition("long", "Ready", "BacklogRead")
    causes = {
        "gone": ("ConsumersGone", departed),
        "trimmed": ("PendingTrimmed", lost),
        "deaf": ("NotReading", "1 idle pod"),
        "homeless": ("PodsUnschedulable", "node affinity/selector"),
        "crashing": ("PodsCrashing", "CrashLoopBackOff"),
    }
    for name in causes:
        lab.scaler(name, maxReplicas=1)
    for name, (reason, words) in causes.items():
        stalled = lab.wait_condition(name, "WorkStalled", reason)
        assert (stalled["status"], words in stalled["message"]) == ("True", True), stalled

    # `long` has been watched for longer than all of those took to be called stalled.
    status = lab.status("long")
    assert condition(status, "WorkStalled")["status"] == "False"
    assert (status["pods"]["busy"], status["pods"]["unmatchedConsumers"]) == ([pod["long"]], [])
    lab.redis.xack("gone", GROUP, *left_behind)
    lab.wait_condition("gone", "WorkStalled", "Progressing")


def test_a_quota_that_refuses_pods_is_named(lab):
    quota = {"metadata": {"name": "none", "namespace": lab.namespace}}
    lab.api.create({"kind": "ResourceQuota", **quota, "spec": {"hard": {"pods": "0"}}})
    wait_for(lambda: lab.api.get("ResourceQuota", lab.namespace, "none").get("status"), "its use")
    lab.deployment("w", 0)
    lab.flood("w", 5)
    lab.scaler("w", minReplicas=0)
    lab.operator()
    stalled = lab.wait_condition("w", "WorkStalled", "PodsRefused")
    assert (stalled["status"], "quota: none" in stalled["message"]) == ("True", True), stalled


def test_a_dead_worker_with_a_random_name_is_named_and_a_long_job_is_not(lab):
    dead, slow = str(uuid.UUID(int=2**127)), str(uuid.UUID(int=2**126))
    lab.deployment("w")
    settled(lab, "w", 1)
    lab.flood("w", 16)
    lab.redis.xreadgroup(GROUP, slow, {"w": ">"}, count=1)
    lab.redis.xreadgroup(GROUP, dead, {"w": ">"})
    lab.scaler("w", tasksPerPod=5)
    lab.operator("--stall-seconds", 1)
    (hint,) = wait_for(lambda: lab.status("w").get("hints"), "a hint")
    assert hint["reason"] == "ConsumersSilent"
    assert dead in hint["message"] and slow not in hint["message"]
    explanation = lab.cli("explain", "w").stdout
    assert "ConsumersSilent: 15 entries" in explanation and "XAUTOCLAIM" in explanation


def test_skipping_old_entries_is_a_fault_only_if_they_started_pods(lab):
    for name, entries in (("quiet", 5), ("woken", 25)):
        for number in range(entries):
            lab.redis.xadd(name, {"n": number})
        lab.deployment(name)
        lab.scaler(name)
    lab.operator()
    for name, pods in (("quiet", 1), ("woken", 3)):
        lab.wait_condition(name, "Ready", "GroupNotFound")
        lab.wait_replicas(name, pods)
        lab.redis.xgroup_create(name, GROUP, "$")
        lab.wait_condition(name, "Ready", "BacklogRead")
    lab.wait_condition("woken", "WorkStalled", "EntriesSkipped")
    assert "EntriesSkipped" not in [event["reason"] for event in lab.events("quiet")]
    assert condition(lab.status("quiet"), "WorkStalled")["status"] == "False"
