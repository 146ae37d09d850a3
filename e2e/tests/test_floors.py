"""scaleToZero, schedules and holdReplicas on a cluster. tests/policy has their arithmetic."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from e2e.localcluster.processes import free_port, wait_for
from e2e.localcluster.scenario import GROUP
from e2e.tests.holding import hold, set_spec, settled


def window(replicas, opens=-1, closes=1, zone="Asia/Kolkata"):
    """From so many hours after now to so many."""
    now = datetime.now(UTC).astimezone(ZoneInfo(zone))
    start, end = (f"{now + timedelta(hours=hours):%M %H} * * *" for hours in (opens, closes))
    return {"start": start, "end": end, "timezone": zone, "minReplicas": replicas}


def test_it_goes_to_zero_once_nothing_is_held_and_wakes_above_the_activation(lab):
    lab.deployment("w", 2)
    entries = hold(lab, "w", settled(lab, "w", 2)[0])
    zero = {"afterSeconds": 1, "activationBacklog": 3}
    lab.scaler("w", minReplicas=2, scaleToZero=zero, behavior=None)
    operator = lab.operator()
    lab.wait_condition("w", "ScalingLimited", "MinReplicas")
    operator.wait_reconciles(6)
    assert lab.replicas("w") == 2
    lab.redis.xack("w", GROUP, *entries.values())
    operator.wait_log("2 -> 0")
    lab.flood("w", 3)
    lab.wait_condition("w", "ScalingLimited", "ScaleToZero")
    assert lab.replicas("w") == 0
    assert "Lower scaleToZero.activationBacklog" in lab.cli("explain", "w").stdout
    lab.flood("w", 1)
    operator.wait_log("0 -> 2")


def test_schedules_and_holds_work_while_redis_is_unreadable_and_through_a_restart(lab):
    lab.deployment("w")
    nowhere = {"url": f"redis://127.0.0.1:{free_port()}"}
    schedules = [window(3), window(4, -2, 2), window(9, 1, 2)]
    lab.scaler("w", redis=nowhere, schedules=schedules, scaleToZero={"afterSeconds": 0})
    first = lab.operator()
    lab.wait_replicas("w", 4)
    first.wait_log("by a schedule, until")
    first.stop()
    lab.patch("Deployment", "w", {"spec": {"replicas": 1}})
    lab.operator()
    lab.wait_replicas("w", 4)

    set_spec(lab, "w", holdReplicas=0)
    lab.wait_replicas("w", 0)
    set_spec(lab, "w", holdReplicas=2, schedules=None)
    lab.wait_replicas("w", 2)
    set_spec(lab, "w", holdReplicas=None)
    lab.wait_condition("w", "Ready", "RedisUnreachable")
    assert (lab.replicas("w"), lab.status("w")["desiredReplicas"]) == (2, 2)


def test_a_dry_run_only_tells_of_them(lab):
    lab.deployment("w", 2)
    lab.scaler("w", dryRun=True, schedules=[window(5)])
    operator = lab.operator()
    operator.wait_log("would scale")
    assert lab.wait_condition("w", "ScalingLimited", "Schedule")
    set_spec(lab, "w", holdReplicas=7)
    operator.wait_log("2 -> 7")
    assert lab.replicas("w") == 2


def test_floors_that_overdraw_a_budget_share_it_and_a_hold_keeps_its_pods(lab):
    lab.create("ScalingBudget", "few", {"limits": {"pods": 4}})
    for name, priority in (("a", 1), ("b", 0)):
        lab.deployment(name, 0)
        lab.flood(name, 0)
        budget = {"name": "few", "priority": priority}
        lab.scaler(name, budget=budget, minReplicas=3, scaleToZero={"afterSeconds": 0})
    lab.operator()

    def shares(a, b):
        wait_for(lambda: (lab.replicas("a"), lab.replicas("b")) == (a, b), f"{a} and {b} pods", 90)

    set_spec(lab, "b", schedules=[window(4)])
    shares(0, 4)
    lab.flood("a", 1)
    shares(3, 1)
    set_spec(lab, "a", holdReplicas=0)
    shares(0, 4)
    set_spec(lab, "b", holdReplicas=2)
    set_spec(lab, "a", holdReplicas=None)
    shares(2, 2)


def test_a_cron_time_that_only_the_operator_can_fault_stops_a_scaler_but_its_pods_count(lab):
    lab.create("ScalingBudget", "few", {"limits": {"pods": 4}})
    for name, replicas in (("w", 3), ("other", 0)):
        lab.deployment(name, replicas)
    lab.flood("other", 100)
    wrong = window(2) | {"start": "0 8 * * fri-mon"}
    lab.scaler("w", schedules=[wrong], budget={"name": "few"})
    lab.scaler("other", budget={"name": "few"})
    lab.operator()
    message = lab.wait_condition("w", "Ready", "InvalidSpec")["message"]
    assert message == "spec.schedules.0.start: is no cron time: bad day-of-week"
    lab.wait_condition("other", "ScalingLimited", "Budget")
    assert (lab.replicas("w"), lab.replicas("other")) == (3, 1)
