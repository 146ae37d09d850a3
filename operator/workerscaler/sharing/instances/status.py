"""What an instance's status should say. No I/O, no clock."""

from collections.abc import Iterable

from workerscaler.api.base import Json
from workerscaler.api.conditions import Finding, as_conditions, condition
from workerscaler.api.sharing import DefinitionSpec
from workerscaler.kube.kinds import DEPLOYMENT, SCALER
from workerscaler.runtime.text import epoch_of, timestamp
from workerscaler.sharing.instances.children import Family
from workerscaler.sharing.naming import Unusable
from workerscaler.sharing.records import Instance

# An instance that could serve at zero pods still can while its first one starts, for this long.
WAKING_FOR = 600.0


def can_serve(family: Family, unusable: Finding | None, before: str, now: float) -> Finding:
    """`before` is the reason that was given last."""
    for kind, problem in family.problems.items():
        if kind not in family.children:
            return problem
    deployment, scaler = family.children.get(DEPLOYMENT), family.children.get(SCALER)
    if not deployment or deployment.deleting:
        return unusable or Finding(False, "Deploying", "waiting for its Deployment")
    if deployment.replicas == 0:
        if scaler and not scaler.trouble:
            return Finding(True, "ScaledToZero", "it has no pods, and gets one when work arrives")
        why = f"its WorkerScaler won't add one ({scaler.trouble})" if scaler else "no WorkerScaler"
        return Finding(False, "CannotWake", f"it has no pods, and {why}")
    if deployment.available:
        return Finding(True, "Available", "it has a ready pod")
    if deployment.trouble:
        return Finding(False, "PodsRefused", f"its pods were refused: {deployment.trouble}")
    waited = now - (deployment.unavailable_since or now)
    if before in ("ScaledToZero", "Waking") and waited < WAKING_FOR:
        return Finding(True, "Waking", "its first pod is starting")
    return Finding(False, "PodsNotReady", "none of its pods is ready yet")


def teardown_times(status: Json) -> tuple[float, float] | None:
    """When an unused instance starts to drain, and when it goes whatever its backlog."""
    if status.get("holders") or "unusedSince" not in status:
        return None
    drain_at = epoch_of(status["unusedSince"]) + status.get("teardownDelaySeconds", 0)
    return drain_at, drain_at + status.get("drainTimeoutSeconds", 0)


def describe(
    instance: Instance,
    *,
    holders: Iterable[str],
    definition: DefinitionSpec | None,
    unusable: Unusable | None,
    family: Family,
    now: float,
) -> Json:
    before, names = instance.status, sorted(holders)
    blocked = Finding(False, unusable.reason, str(unusable)) if unusable else None
    ready = can_serve(family, blocked, condition(before, "Ready").get("reason", ""), now)
    synced = blocked or next(iter(family.problems.values()), Finding(True, "UpToDate"))
    findings = {"Ready": ready, "Synced": synced}
    status: Json = {
        "usageRefcount": len(names),
        "holders": names,
        "phase": "Running" if ready.holds else "Pending",
        "applied": family.applied,
        "conditions": as_conditions(findings, before=before, generation=1, now=now),
    }
    if definition:
        status["teardownDelaySeconds"] = definition.teardown_delay_seconds
        status["drainTimeoutSeconds"] = definition.drain_timeout_seconds
    else:
        status |= {f: before.get(f, 0) for f in ("teardownDelaySeconds", "drainTimeoutSeconds")}
    if not names:
        status["unusedSince"] = before.get("unusedSince") or timestamp(now, micro=True)
        waited = now - epoch_of(status["unusedSince"])
        delay = status["teardownDelaySeconds"]
        status["phase"] = "Idle" if delay and waited < delay else "Draining"
    return status


def next_change(status: Json, now: float) -> float | None:
    """The seconds until time alone may change this status."""
    if status.get("phase") == "Idle" and (times := teardown_times(status)):
        return max(times[0] - now, 0.05)
    return WAKING_FOR / 20 if condition(status, "Ready").get("reason") == "Waking" else None
