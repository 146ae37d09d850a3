import pytest

from workerscaler.api.conditions import Finding
from workerscaler.api.sharing import DefinitionSpec, InstanceStatus
from workerscaler.kube.kinds import DEPLOYMENT, SCALER, SERVICE, Key
from workerscaler.sharing.instances.children import Family
from workerscaler.sharing.instances.status import can_serve, describe, next_change, teardown_times
from workerscaler.sharing.records import Child, Instance

NOW = 1_000_000.0
DEFINITION = DefinitionSpec(template={}, teardown_delay_seconds=60, drain_timeout_seconds=30)


def family(scaler=None, problems=None, **deployment):
    children = {DEPLOYMENT: Child("d", "i", "", False)._replace(**{"replicas": 1} | deployment)}
    if scaler is not None:
        children[SCALER] = Child("s", "i", "", False, trouble=scaler)
    return Family(children, {}, problems or {})


def step(before, holders, now, definition=DEFINITION):
    instance = Instance(Key("team", "a"), "i", "1", None, False, before)
    running = family(available=True)
    status = describe(
        instance, holders=holders, definition=definition, unusable=None, family=running, now=now
    )
    assert InstanceStatus.model_validate(status).manifest() == status  # or it would be pruned
    return status


REFUSED = Finding(False, "Refused")


@pytest.mark.parametrize(
    ("found", "before", "serves", "reason"),
    [
        (Family(), "", False, "Deploying"),
        (family(), "", False, "PodsNotReady"),
        (family(), "Available", False, "PodsNotReady"),
        (family(available=True), "", True, "Available"),
        (family(available=True, deleting=True), "Available", False, "Deploying"),
        (family(trouble="quota"), "Waking", False, "PodsRefused"),
        (family(trouble="quota", available=True), "", True, "Available"),
        (family(scaler="", replicas=0), "", True, "ScaledToZero"),
        (family(scaler="RedisUnreachable", replicas=0), "", False, "CannotWake"),
        (family(replicas=0), "", False, "CannotWake"),
        (family(unavailable_since=NOW - 5), "ScaledToZero", True, "Waking"),
        (family(unavailable_since=NOW - 601), "Waking", False, "PodsNotReady"),
        (family(available=True, problems={DEPLOYMENT: REFUSED}), "", True, "Available"),
        (family(available=True, problems={SERVICE: REFUSED}), "", False, "Refused"),
    ],
)
def test_when_an_instance_can_serve(found, before, serves, reason):
    assert can_serve(found, None, before, NOW)[:2] == (serves, reason)


def test_an_unused_instance_idles_and_then_drains():
    used = step({}, ["b", "a"], NOW)
    assert (used["holders"], used["usageRefcount"], used["phase"]) == (["a", "b"], 2, "Running")
    assert teardown_times(used) is next_change(used, NOW) is None
    idle = step(used, [], NOW)
    assert (idle["phase"], teardown_times(idle)) == ("Idle", (NOW + 60, NOW + 90))
    assert step(idle, [], NOW + 59) == idle
    assert next_change(idle, NOW + 59) == 1
    assert step(idle, [], NOW + 60)["phase"] == "Draining"


def test_a_new_user_starts_the_wait_afresh():
    again = step(step(step({}, [], NOW), ["a"], NOW + 70), [], NOW + 80)
    assert teardown_times(again) == (NOW + 140, NOW + 170)


def test_the_waits_outlive_the_definition():
    status = step(step({}, ["a"], NOW), [], NOW, definition=None)
    assert teardown_times(status) == (NOW + 60, NOW + 90)
