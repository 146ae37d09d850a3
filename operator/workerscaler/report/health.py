"""What a scaler's conditions amount to."""

from typing import NamedTuple

from workerscaler.api.base import Json
from workerscaler.api.conditions import condition
from workerscaler.report.advice import ADVICE


class Fault(NamedTuple):
    reason: str
    message: str
    since: str | None = None


def stall(status: Json) -> Json:
    """The condition, under either name: an operator of release 0.1.0 calls it Stalled."""
    return condition(status, "WorkStalled") or condition(status, "Stalled")


def faults(status: Json) -> list[Fault]:
    """Causes before their effects."""
    found = []
    for kind in ("Ready", "WorkStalled", "Fallback", "Contested"):
        seen = stall(status) if kind == "WorkStalled" else condition(status, kind)
        if seen.get("status") == ("False" if kind == "Ready" else "True"):
            found.append(Fault(seen["reason"], seen.get("message", ""), seen["lastTransitionTime"]))
    ready = condition(status, "Ready")
    if ready.get("status") == "True" and ready["reason"] in ADVICE:
        # A missing stream or group leaves a scaler ready, but may be a typing mistake.
        found.append(Fault(ready["reason"], ready.get("message", "")))
    return found


def is_current(body: Json) -> bool:
    """Whether the status describes the spec as it is now."""
    observed = (body.get("status") or {}).get("observedGeneration")
    return bool(observed == body["metadata"]["generation"])


def backlog_text(backlog: int | None, lower_bound: bool | None) -> str:
    return "-" if backlog is None else f"{backlog}{'+' if lower_bound else ''}"
