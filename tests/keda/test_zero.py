"""Going to zero and back, judged by what the operator decides for the imported scaler."""

import pytest

from tests.keda.manifests import PAUSED, convert, cron, hpa, listed, scaled
from workerscaler.api.scaler import ScalerSpec
from workerscaler.keda.convert import convert_all
from workerscaler.policy.decide import History, decide
from workerscaler.policy.observation import Load, Observation

ABOVE_THREE = listed(activationListLength="3")


def replay(source, replicas, *steps):
    """The replicas after each step, which is a time and a backlog."""
    spec, history, seen = ScalerSpec.model_validate(convert(source)[0]), History(), []
    for now, backlog in steps:
        decision, history = decide(
            spec, Observation(replicas, Load(backlog, 0), calendar=now), history, now
        )
        seen.append(replicas := decision.replicas)
    return seen


def test_the_activation_value_must_be_passed_and_the_cooldown_delays_only_zero():
    source = scaled(ABOVE_THREE, cooldownPeriod=1000)
    steps = (0, 3), (1, 20), (2, 3), (400, 3), (1001, 3), (1003, 3)
    assert replay(source, 0, *steps) == [0, 4, 4, 1, 1, 0]


def test_a_short_cooldown_beats_the_window():
    assert replay(scaled(listed(), cooldownPeriod=10), 0, (0, 20), (1, 0), (12, 0)) == [4, 4, 0]


def test_idle_replicas_of_zero_wake_to_the_minimum():
    source = scaled(listed(), idleReplicaCount=0, minReplicaCount=3)
    assert replay(source, 0, (0, 0), (1, 1), (2, 0), (303, 0)) == [0, 3, 3, 0]


def test_behavior_does_not_govern_the_steps_from_and_to_zero():
    never = {"selectPolicy": "Disabled"}
    source = scaled(listed(), **hpa(scaleUp=never, scaleDown=never))
    assert replay(source, 0, (0, 50), (1, 0), (302, 0)) == [1, 1, 0]


@pytest.mark.parametrize(("way", "replicas", "backlog"), [("in", 2, 0), ("out", 0, 50)])
def test_a_pause_of_one_way_governs_them(way, replicas, backlog):
    source = scaled(ABOVE_THREE, annotations={f"{PAUSED}-scale-{way}": "true"})
    assert replay(source, replicas, (0, backlog), (9000, backlog)) == [replicas, replicas]
    assert "to do: when the pause ends, add scaleToZero" in convert(source)[1]


def test_the_cooldown_does_not_follow_a_schedule_and_a_note_says_so():
    source = scaled(listed(), cron("0 0 * * *", "0 1 * * *", timezone="UTC"), cooldownPeriod=600)
    assert replay(source, 0, (0, 0), (3599, 0), (3600, 0)) == [4, 4, 0]
    assert "not a cooldown later" in convert(source)[1]


def test_forced_activation_keeps_a_pod():
    source = scaled(ABOVE_THREE, annotations={"autoscaling.keda.sh/force-activation": "true"})
    assert replay(source, 0, (0, 0), (9000, 0)) == [1, 1]


def test_above_a_minimum_the_settings_for_zero_are_named():
    spec, notes = convert(scaled(ABOVE_THREE, minReplicaCount=1, cooldownPeriod=9))
    assert "scaleToZero" not in spec
    assert "dropped: cooldownPeriod" in notes
    assert "dropped: the activation value" in notes


def test_of_several_activation_values_the_lowest_holds_for_the_sum():
    spec, notes = convert(scaled(ABOVE_THREE, listed("more", activationListLength="8")))
    assert spec["scaleToZero"]["activationBacklog"] == 3
    assert "the sum must be above the lowest, 3" in notes


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"minReplicaCount": 2},
        {"minReplicaCount": 2, "idleReplicaCount": 0},
        {"maxReplicaCount": 3},
        {"annotations": {f"{PAUSED}-replicas": "2"}},
    ],
)
def test_one_plain_list_settles_where_it_did_in_keda(settings):
    source = scaled(ABOVE_THREE, **settings)
    [outcome] = convert_all([source])
    for backlog in range(25):
        settled = replay(source, 1, (0, backlog), (9000, backlog))[-1]
        assert settled == outcome.rule.replicas([backlog], now=0)
