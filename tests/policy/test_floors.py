"""scaleToZero, schedules and holdReplicas as steps of the decision."""

from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from workerscaler.policy.decide import enough_to_count
from workerscaler.policy.observation import Floor, Load

ZERO = {"afterSeconds": 60, "activationBacklog": 5}
OFFICE = {"start": "0 8 * * *", "end": "0 18 * * *", "minReplicas": 6}
NOON, NIGHT = (datetime.fromisoformat(f"2026-06-01T{h}:00Z").timestamp() for h in (12, 23))
SLOW = {"policies": [{"type": "Pods", "value": 1, "periodSeconds": 600}]}


def rules(decision):
    return [step.rule for step in decision.steps]


@pytest.mark.parametrize(
    ("least", "seen", "replicas"),
    [
        (2, [0, 5, 0], [2, 2, 0]),
        (0, [0, 0, 0], [1, 1, 0]),
        (2, [0, 6, 0, 0, 0], [2, 2, 2, 2, 0]),
        (2, [0, None, 0, 0, 0], [2, 2, 2, 2, 0]),
        (2, [0, 0, None, None, None], [2] * 5),
        (2, [0, 0, Load(0, 0, lower_bound=True), 0], [2] * 4),
        (2, [0, 0, Load(0, 1), Load(0, 1), 0], [2, 2, 2, 2, 0]),
        (2, [0, 0, 0, 5, None, Load(0, 1), 6, 0], [2, 2, 0, 0, 0, 0, 2, 2]),
        (0, [0, 0, 0, 6, 70], [1, 1, 0, 1, 7]),
    ],
)
def test_scale_to_zero_with_a_look_every_30_s(make, least, seen, replicas):
    at_once = {"scaleDown": {"stabilizationWindowSeconds": 0}}
    scaler = make(2, minReplicas=least, scaleToZero=ZERO, behavior=at_once)
    assert [scaler.see(load, 30 * n).replicas for n, load in enumerate(seen)] == replicas


def test_zero_and_waking_wait_for_no_window_or_rate_limit(make):
    slow = {"scaleUp": SLOW | {"stabilizationWindowSeconds": 600}, "scaleDown": SLOW}
    scaler = make(9, minReplicas=3, scaleToZero=ZERO, behavior=slow)
    assert scaler.see(0, 0).scale_down_at == 60
    assert scaler.see(0, 60).explanation.endswith("has been at most 5 for 60 s")
    assert scaler.replicas == 0
    assert scaler.see(200, 61, up_only=True).replicas == 3


def test_an_arrival_neither_wakes_below_the_activation_nor_goes_to_zero(make):
    assert make(0, scaleToZero=ZERO).see(5, up_only=True).replicas == 0
    scaler = make(2, scaleToZero=ZERO)
    scaler.see(0, 0)
    assert scaler.see(0, 100, up_only=True).replicas == 2


def test_jobs_that_come_and_go_between_looks_keep_it_awake(make):
    scaler = make(1, scaleToZero={"afterSeconds": 60})
    added = [1, 2, 3, 3, 3]
    replicas = [scaler.see(Load(0, 0, added=a), 30 * n).replicas for n, a in enumerate(added)]
    assert replicas == [1, 1, 1, 1, 0]


def test_writes_to_a_queue_that_hides_its_running_jobs_keep_it_awake(make):
    scaler = make(1, scaleToZero=ZERO)
    scaler.see(0, 0)
    scaler.see(0, 50, up_only=True, stirred=True)
    assert [scaler.see(0, at).replicas for at in (109, 110)] == [1, 0]


@pytest.mark.parametrize(("fields", "replicas"), [({}, 1), ({"scaleToZero": ZERO}, 0)])
def test_quick_reads_that_skip_part_of_the_count_restart_no_wait(make, fields, replicas):
    scaler = make(20, **fields)
    for at in range(0, 320, 10):
        scaler.see(0, at)
        scaler.see(Load(0, 0, lower_bound=True), at + 5, up_only=True)
    assert scaler.replicas == replicas


def test_a_pod_that_holds_work_is_never_taken_to_zero(make):
    scaler = make(1, scaleToZero={"afterSeconds": 0})
    assert scaler.see(0, busy=1).replicas == 1
    assert scaler.see(0, busy=0).replicas == 0


def test_the_fallback_wakes_it(make):
    scaler = make(0, scaleToZero=ZERO, fallback={"replicas": 2})
    assert [scaler.see(None, failures=n).replicas for n in (2, 3)] == [0, 2]


def test_counting_goes_past_the_activation(make):
    spec = make(scaleToZero={"activationBacklog": 5000}).spec
    assert enough_to_count(spec) == 5001


@pytest.mark.parametrize(
    ("fields", "load", "calendar", "replicas", "last"),
    [
        ({}, 0, NOON, 6, "Schedule"),
        ({}, None, NOON, 6, "Schedule"),
        ({}, 90, NOON, 9, "Formula"),
        ({"maxReplicas": 4}, 0, NOON, 4, "MaxReplicas"),
        ({"minReplicas": 7}, 0, NOON, 7, "MinReplicas"),
        ({"behavior": {"scaleUp": {"selectPolicy": "Disabled"}}}, 0, NOON, 6, "Schedule"),
        ({"scaleToZero": ZERO}, 0, NOON, 6, "Schedule"),
        ({"scaleToZero": ZERO}, 0, NIGHT, 0, "ScaleToZero"),
        ({}, 0, NIGHT, 1, "MinReplicas"),
    ],
)
def test_a_schedule_is_a_floor(make, fields, load, calendar, replicas, last):
    decision = make(0, schedules=[OFFICE], **fields).see(load, calendar=calendar)
    assert (decision.replicas, rules(decision)[-1]) == (replicas, last)


def test_a_schedule_is_left_through_the_window_and_only_on_a_known_backlog(make):
    scaler = make(schedules=[OFFICE])
    assert "until Mon 01 Jun 18:00 UTC" in scaler.see(0, 0, calendar=NOON).explanation
    later = [scaler.see(load, at, calendar=NIGHT).replicas for load, at in ((0, 10), (None, 400))]
    assert later == [6, 6]
    assert scaler.see(0, 701, calendar=NIGHT).replicas == 1


@given(
    hold=st.integers(0, 30),
    current=st.integers(0, 30),
    load=st.none() | st.integers(0, 500),
    up_only=st.booleans(),
)
def test_a_hold_beats_all_but_the_maximum(make, hold, current, load, up_only):
    scaler = make(
        current,
        holdReplicas=hold,
        minReplicas=3,
        schedules=[OFFICE],
        scaleToZero=ZERO,
        busyPods="Keep",
        fallback={"replicas": 9},
        behavior={"scaleUp": SLOW, "scaleDown": SLOW},
    )
    facts = {"calendar": NOON, "failures": 9, "keep": Floor(current, "busy"), "up_only": up_only}
    decision = scaler.see(load, **facts)
    assert decision.replicas == min(hold, 20)
    assert "HoldReplicas" in rules(decision)


def test_after_a_hold_the_windows_start_anew(make):
    scaler = make(1, holdReplicas=8, scaleToZero=ZERO)
    scaler.see(0, 0)
    scaler.spec = scaler.spec.model_copy(update={"hold_replicas": None})
    assert [scaler.see(0, at).replicas for at in (1000, 1059, 1060)] == [8, 8, 0]


@given(st.lists(st.none() | st.builds(Load, st.integers(0, 9), st.integers(0, 1), st.booleans())))
def test_zero_is_reached_only_after_a_whole_wait_of_known_low_backlogs(make, loads):
    scaler = make(3, minReplicas=0, scaleToZero=ZERO)
    for n, load in enumerate(loads):
        before, after = scaler.replicas, scaler.see(load, 30 * n).replicas
        if before and not after:
            assert n >= 2 and not load.pending
            assert all(x and not x.lower_bound and x.backlog <= 5 for x in loads[n - 2 : n + 1])
        if load and load.backlog > 5:
            assert after
