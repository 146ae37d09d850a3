from types import SimpleNamespace

import pytest

from workerscaler.policy.holders import Holder, Holdings, keep_floor, match, pod_of, step_floor


def pod(name, **facts):
    usual = {"created": 0.0, "ready": True, "terminating": False, "foreign_cost": False}
    return SimpleNamespace(name=name, **usual | facts)


@pytest.mark.parametrize(
    ("consumer", "owner"),
    [
        ("w-1", "w-1"),
        ("w-10", "w-10"),
        ("w-100", None),
        ("w-1#4242", "w-1"),
        ("w-1-4242.service", "w-1"),
        ("worker@w-10:7", "w-10"),
        ("neww-1", None),
        ("w-1-extra-0", "w-1-extra-0"),
        ("3f2a9c1e-77aa", None),
        ("", None),
    ],
)
def test_consumers_match_pod_names_at_delimiters(consumer, owner):
    assert pod_of(consumer, {"w-1", "w-10", "w-1-extra-0"}) == owner


@pytest.mark.parametrize(
    ("kind", "holder", "holdings"),
    [
        ("StatefulSet", Holder("w-0#1", 2, 0), Holdings(busy={"w-0"})),
        ("StatefulSet", Holder("w-7#1", 2, 0), Holdings(gone={"w-7#1": 2})),
        ("Deployment", Holder("w-5d8f7c-x2x4z", 2, 0), Holdings(gone={"w-5d8f7c-x2x4z": 2})),
        ("StatefulSet", Holder("other-w-7", 2, 0), Holdings(unmatched={"other-w-7"})),
        ("Deployment", Holder("random", 2, 90), Holdings(unmatched={"random"})),
        ("Deployment", Holder("random", 2, 500), Holdings(gone={"random": 2})),
    ],
)
def test_a_consumer_is_gone_only_if_it_can_be_no_present_pod(kind, holder, holdings):
    assert match([holder], [pod("w-0")], kind=kind, workload="w", now=100) == holdings


@pytest.mark.parametrize(
    ("holdings", "second", "workload", "floor"),
    [
        pytest.param(Holdings(), {}, {}, 0, id="all idle"),
        pytest.param(Holdings({"w-2"}), {}, {}, 1, id="one busy"),
        pytest.param(Holdings(gone={"x": 1}), {}, {}, 0, id="the dead hold nothing up"),
        pytest.param(Holdings(unmatched={"x"}), {}, {}, 11, id="unknown is not idle"),
        pytest.param(Holdings({"w-2"}), {"terminating": True}, {}, 0, id="already leaving"),
        pytest.param(Holdings({"w-2"}), {"ready": False}, {}, 11, id="unready go first"),
        pytest.param(Holdings({"w-2"}), {"foreign_cost": True}, {}, 11, id="another's cost"),
        pytest.param(Holdings({"w-2"}), {}, {"rolling": True}, 11, id="two ReplicaSets"),
        pytest.param(Holdings({"w-2"}), {}, {"first_ordinal": 0}, 3, id="StatefulSet"),
        pytest.param(Holdings({"w-2", "w-10"}), {}, {"first_ordinal": 2}, 9, id="from ordinal 2"),
    ],
)
def test_the_floor_that_spares_busy_pods(holdings, second, workload, floor):
    pods = [pod(f"w-{n}", **(second if n == 2 else {})) for n in range(11)]
    options = {"replicas": 11, "rolling": False, "first_ordinal": None} | workload
    assert keep_floor(holdings, pods, **options).replicas == floor


@pytest.mark.parametrize("length", range(44, 66))
@pytest.mark.parametrize("revision", ["5d8f7c9b4d", "5d8f7c9b"])
def test_a_pod_is_known_by_its_name_however_that_was_cut(length, revision):
    workload = "w" * length
    name = f"{workload}-{revision}-"[:58] + "x2x4z"
    holders = [Holder(f"{name}#1", 1, 0), Holder(f"v{name[1:]}", 1, 0)]
    holdings = match(holders, [pod("other")], kind="Deployment", workload=workload, now=100)
    assert holdings == Holdings(gone={holders[0].name: 1}, unmatched={holders[1].name})


@pytest.mark.parametrize(
    ("pods", "replicas", "floor"),
    [
        pytest.param({0: {}, 1: {}, 2: {}}, 3, 2, id="one at a time"),
        pytest.param({0: {}, 1: {}, 2: {"terminating": True}}, 2, 2, id="one is draining"),
        pytest.param({0: {"ready": False}, 1: {}, 2: {}}, 3, 3, id="an unready pod delays it"),
        pytest.param({0: {}, 2: {}}, 3, 3, id="so does a missing one"),
        pytest.param({0: {}, 1: {"ready": False}}, 9, 1, id="pods not yet made"),
        pytest.param({}, 3, 0, id="none"),
    ],
)
@pytest.mark.parametrize("first", [0, 5])
def test_an_ordered_statefulset_lets_only_its_next_pod_go(pods, replicas, floor, first):
    found = [pod(f"w-{first + n}", **facts) for n, facts in pods.items()]
    assert step_floor(found, replicas=replicas, first_ordinal=first).replicas == floor
