import pytest
from hypothesis import given
from hypothesis import strategies as st

from workerscaler.policy.decide import enough_to_count
from workerscaler.policy.observation import Floor, Load

AT_ONCE = {"scaleDown": {"stabilizationWindowSeconds": 0}}


@pytest.mark.parametrize(
    ("lag", "pending", "least", "replicas", "limit"),
    [
        (0, 0, 0, 0, None),
        (0, 0, 2, 2, "MinReplicas"),
        (1, 0, 0, 1, None),
        (0, 1, 0, 1, None),
        (5, 5, 0, 1, None),
        (5, 6, 0, 2, None),
        (200, 0, 0, 20, None),
        (201, 0, 0, 20, "MaxReplicas"),
        (10**30, 0, 0, 20, "MaxReplicas"),
    ],
)
def test_the_formula(make, lag, pending, least, replicas, limit):
    decision = make(7, minReplicas=least, behavior=AT_ONCE).see(Load(lag, pending))
    assert decision.replicas == replicas
    assert (decision.limit and decision.limit.rule) == limit


@pytest.mark.parametrize(
    ("load", "explanation"),
    [
        (Load(40, 7), "backlog 47 = lag 40 + pending 7, 10 per pod, bounds 1..20"),
        (
            Load(300, 0, lower_bound=True),
            "backlog at least 300 = lag 300 + pending 0, 10 per pod, bounds 1..20;"
            " capped at maxReplicas 20",
        ),
        (
            Load(0, 1, ignored=2),
            "backlog 1 = lag 0 + pending 1 (2 more ignored as idle), 10 per pod, bounds 1..20",
        ),
        (None, "backlog unknown, holding at 1"),
    ],
)
def test_the_explanation_gives_the_arithmetic(make, load, explanation):
    assert make().see(load).explanation == explanation


def test_a_count_that_stopped_early_raises_but_never_lowers(make):
    scaler = make(5, behavior=AT_ONCE)
    assert scaler.see(Load(10, 0, lower_bound=True)).limit.rule == "LowerBound"
    assert scaler.replicas == 5
    assert scaler.see(Load(90, 0, lower_bound=True)).replicas == 9


def test_a_lower_bound_says_why_it_is_one(make):
    for demoted, why in ((False, "counting stopped early"), (True, "Redis has become a replica")):
        decision = make(5, behavior=AT_ONCE).see(Load(1, 0, lower_bound=True, demoted=demoted))
        assert decision.limit.detail == f"held at 5 because {why}"


def test_time_without_data_does_not_run_the_window_down(make):
    scaler = make(5)
    for at in range(0, 1000, 10):
        scaler.see(None, at)
    assert scaler.see(0, 1000).replicas == 5
    assert scaler.see(0, 1290).replicas == 1


@pytest.mark.parametrize(
    ("current", "floor", "failures", "replicas", "active"),
    [(2, 6, 2, 2, False), (2, 6, 3, 6, True), (9, 6, 3, 9, True), (2, 50, 3, 20, True)],
)
def test_the_fallback_is_a_floor(make, current, floor, failures, replicas, active):
    decision = make(current, fallback={"replicas": floor}).see(None, failures=failures)
    assert (decision.replicas, decision.in_fallback) == (replicas, active)


def test_a_fallback_is_left_through_the_scale_down_window(make):
    scaler = make(2, fallback={"replicas": 6})
    scaler.see(None, 0, failures=3)
    assert scaler.see(0, 10).replicas == 6
    assert scaler.see(0, 300).replicas == 1


@pytest.mark.parametrize(
    ("mode", "current", "floor", "replicas"),
    [("Keep", 8, 5, 5), ("Keep", 3, 5, 3), ("Keep", 30, 25, 20), ("RemoveLast", 8, 5, 1)],
)
def test_keep_spares_busy_pods_but_adds_none(make, mode, current, floor, replicas):
    scaler = make(current, busyPods=mode, behavior=AT_ONCE)
    assert scaler.see(5, keep=Floor(floor, "they work")).replicas == replicas


def test_an_arrival_only_hastens_a_scale_up(make):
    scaler = make(5, behavior=AT_ONCE)
    assert scaler.see(1, up_only=True).replicas == 5
    assert scaler.see(80, up_only=True).replicas == 8


def test_counting_may_stop_where_the_decision_is_settled(make):
    assert make().see(enough_to_count(make().spec)).replicas == 20
    assert enough_to_count(make(throughput={}).spec) is None


policies = st.fixed_dictionaries(
    {
        "type": st.sampled_from(["Pods", "Percent"]),
        "value": st.integers(1, 150),
        "periodSeconds": st.integers(1, 90),
    }
)
directions = st.fixed_dictionaries(
    {},
    optional={
        "stabilizationWindowSeconds": st.integers(0, 90),
        "policies": st.lists(policies, max_size=2),
        "selectPolicy": st.sampled_from(["Max", "Min", "Disabled"]),
    },
)
specs = st.fixed_dictionaries(
    {"replicas": st.integers(0, 40), "minReplicas": st.integers(0, 5)},
    optional={
        "maxReplicas": st.integers(5, 30),
        "behavior": st.fixed_dictionaries({"scaleUp": directions, "scaleDown": directions}),
        "fallback": st.fixed_dictionaries({"replicas": st.integers(0, 50)}),
        "throughput": st.just({}),
        "busyPods": st.just("Keep"),
    },
)
counts = st.integers(0, 400)
loads = st.builds(Load, counts, counts, st.booleans(), counts, st.none() | counts)
facts = st.fixed_dictionaries(
    {
        "failures": st.integers(0, 5),
        "busy": st.none() | st.integers(0, 40),
        "keep": st.none() | st.builds(Floor, st.integers(0, 50), st.just("busy")),
        "up_only": st.booleans(),
    }
)


@given(specs, st.lists(st.tuples(st.integers(0, 130), st.none() | loads, facts), max_size=15))
def test_the_rules_that_hold_everywhere(make, fields, moments):
    scaler, now = make(**fields), 0
    spec = scaler.spec
    for gap, load, seen in moments:
        now += gap
        before = min(scaler.replicas, spec.max_replicas)
        decision = scaler.see(load, now, **seen)
        assert spec.min_replicas <= decision.replicas <= spec.max_replicas
        if load is None or load.lower_bound or seen["up_only"]:
            assert decision.replicas >= before
        if spec.busy_pods == "Keep" and seen["keep"]:
            assert decision.replicas >= min(before, seen["keep"].replicas)
        assert decision.scale_down_at is None or decision.scale_down_at > now
