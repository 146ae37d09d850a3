import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from workerscaler.api.scaler import ScalingSettings
from workerscaler.runtime.errors import UserError
from workerscaler.simulation.control import Operator
from workerscaler.simulation.pods import Fleet, Workload
from workerscaler.simulation.replay import Outcome, compare, run
from workerscaler.simulation.series import curves
from workerscaler.simulation.trace import generate, service_times

AT_ONCE = {"scaleDown": {"stabilizationWindowSeconds": 0}}


def spec(**fields):
    usual = {"redis": {"url": "redis://r"}, "tasksPerPod": 1, "minReplicas": 0, "maxReplicas": 50}
    return ScalingSettings.model_validate(usual | fields)


def replay(workload, replicas=0, **fields):
    operator = Operator(spec(**fields), period=10, first_tick=10)
    return Outcome.of(run(operator, Fleet(workload, replicas)))


def generated(pattern, *, slots=1, startup=5, seconds=1200):
    times = generate(pattern, rate=8, seconds=seconds, seed=3).times
    return Workload(times, service_times(len(times), mean=2, spread=0.5, seed=3), slots, startup)


def test_a_replay_worked_out_by_hand():
    # Two pods from the tick at 10 s, reading at 14 s. The third task waits for the first.
    workload = Workload([0, 1, 2], [3, 20, 3], startup=4)
    outcome = replay(workload, maxReplicas=2, wakeOnArrival=False, behavior=AT_ONCE)
    assert outcome.waits == [13, 14, 15]
    assert outcome.changes == [(0, 0), (10, 2), (20, 1), (40, 0)]
    assert (outcome.pod_seconds, outcome.scale_ups, outcome.scale_downs) == (40, 1, 2)
    assert (outcome.wait(50), outcome.wait(99), outcome.mean_wait) == (14, 15, 14)


def test_an_arrival_wakes_the_scaler_at_once_and_the_rest_of_a_burst_at_the_next_look():
    outcome = replay(Workload([1, 1.001, 1.002], [30] * 3, startup=4))
    assert outcome.changes[:3] == [(0, 0), (1, 1), (1.005, 3)]
    assert outcome.changes[-1] == (330, 0)


@pytest.mark.parametrize(("mode", "replicas"), [("RemoveLast", 1), ("Keep", 2)])
def test_a_busy_pod_is_paid_for_until_its_task_ends(mode, replicas):
    workload = Workload([0, 0], [100, 100])
    outcome = replay(workload, 3, tasksPerPod=5, busyPods=mode, behavior=AT_ONCE)
    assert outcome.changes[1] == (10, replicas)
    assert outcome.pod_seconds == 210


@pytest.mark.parametrize(("pods", "slots"), [(4, 1), (2, 2), (1, 4)])
def test_fixed_pods_wait_as_queueing_theory_says(pods, slots):
    # Erlang C for M/M/4 at a load of 2.5 gives a mean wait of 0.2132 service times.
    chance = random.Random(1)
    times = generate("steady", rate=2.5, seconds=30_000, seed=1).times
    fleet = Fleet(Workload(times, [chance.expovariate(1) for _ in times], slots), pods)
    fleet.advance(40_000)
    assert Outcome.of(fleet).mean_wait == pytest.approx(0.2132, rel=0.08)


tasks = st.lists(st.tuples(st.floats(0, 100), st.floats(0, 30)), min_size=1, max_size=30)


@given(tasks, st.integers(1, 3), st.floats(0, 20), st.integers(1, 4), st.booleans())
def test_every_task_is_done_once_and_no_work_is_free(tasks, slots, startup, most, learning):
    times, services = map(list, zip(*sorted(tasks), strict=True))
    fields = {"maxReplicas": most, "behavior": AT_ONCE, "throughput": {} if learning else None}
    outcome = replay(Workload(times, services, slots, startup), **fields)
    assert len(outcome.completions) == len(times)
    assert min(outcome.waits) >= 0
    assert sum(outcome.completions) == pytest.approx(sum([*times, *outcome.waits, *services]))
    assert outcome.pod_seconds >= sum(services) / slots + startup - 1e-6
    assert outcome.peak <= most


def test_all_scalers_are_charged_for_the_same_time():
    specs = {"one": spec(minReplicas=1, maxReplicas=1), "slow": spec()}
    outcomes = compare(specs, Workload([0], [1]))
    assert outcomes["one"].pod_seconds == outcomes["slow"].seconds > 300


def test_scalers_that_never_move_still_end():
    up = replay(Workload([0], [1]), behavior={"scaleUp": {"selectPolicy": "Disabled"}})
    down = replay(Workload([0], [1]), behavior={"scaleDown": {"selectPolicy": "Disabled"}})
    assert (up.waits, down.changes[-1][1]) == ([math.inf], 1)


@pytest.mark.parametrize(
    ("workload", "cause"),
    [(Workload([0, 1.7e9], [1, 1]), "the arrivals span"), (Workload([0], [1e12]), "work takes")],
)
def test_a_replay_that_would_take_for_ever_is_refused(workload, cause):
    with pytest.raises(UserError, match=cause):
        compare({"a": spec()}, workload)


@pytest.mark.parametrize("slots", [1, 4, 16])
@pytest.mark.parametrize("tasks_per_pod", [2, 50])
def test_throughput_finds_the_pods_for_a_steady_load_whatever_tasks_per_pod_says(
    slots, tasks_per_pod
):
    workload = generated("steady", slots=slots, seconds=2400)
    outcome = replay(workload, tasksPerPod=tasks_per_pod, throughput={})
    needed = 8 * 2 / slots / 0.8
    late = [n for at, n in outcome.changes if at < 2390][-1]
    assert needed * 0.95 <= late <= math.ceil(needed * 1.1) + 1


@pytest.mark.parametrize(
    ("pattern", "share"), [("steady", 1), ("ramp", 0.55), ("spike", 0.19), ("bursts", 0.1)]
)
def test_patterns_are_seeded_and_have_their_mean_rate(pattern, share):
    first, again, other = (generate(pattern, rate=20, seconds=1000, seed=n) for n in (1, 1, 2))
    assert first == again != other
    assert len(first.times) == pytest.approx(20_000 * share, rel=0.06)


def test_service_times_have_the_mean_and_spread_asked_for():
    times = service_times(20_000, mean=3, spread=0.5, seed=1)
    assert sum(times) / len(times) == pytest.approx(3, rel=0.02)
    assert math.dist(times, [3] * len(times)) / len(times) ** 0.5 == pytest.approx(1.5, rel=0.05)
    assert service_times(2, mean=3, spread=0, seed=1) == [3, 3]


def test_a_short_peak_survives_in_the_plot():
    times = [0, 150, 150, 150]
    outcome = replay(Workload(times, [0.1] * 4), 1, minReplicas=1, wakeOnArrival=False)
    plotted = curves(times, {"a": outcome}, 4)
    assert plotted.backlog == {"a": [1, 3, 0, 0]}
