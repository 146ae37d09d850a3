"""Why work is not getting done. A long job is not a stall."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from workerscaler.api.conditions import Finding
from workerscaler.policy.holders import Holdings
from workerscaler.runtime.renamed import also_takes
from workerscaler.runtime.text import duration, plural, some

NOT_STALLED = Finding(False, "Progressing")
Suspicions = Mapping[str, float]  # since when each has stood


@dataclass(frozen=True, slots=True)
class Signs:
    holdings: Holdings
    idle_pods: int = 0
    crashing: Mapping[str, str] = field(default_factory=dict)  # pod: why
    unschedulable: Mapping[str, str] = field(default_factory=dict)
    refused: str | None = None  # why pods can't be created
    unread: Mapping[str, str] = field(default_factory=dict)  # group with lag: where it stands
    missing_group: str | None = None
    trimmed: Mapping[str, str] = field(default_factory=dict)  # stream: a pending id that is gone
    hung_for: float = 0.0


def _pods(problems: Mapping[str, str], what: str) -> str:
    name = min(problems)
    return f"{plural(len(problems), 'pod')} {what}; {name}: {problems[name]}"


@also_takes(patience="stall_seconds")
def diagnose(
    signs: Signs, past: Suspicions, *, now: float, stall_seconds: float
) -> tuple[Finding, Suspicions]:
    """The first cause that has lasted long enough. Causes come before their effects."""
    suspects: list[tuple[str, str, float, str]] = []  # reason, identity, seconds, message
    if signs.crashing:
        suspects.append(("PodsCrashing", "", 0, _pods(signs.crashing, "can't run")))
    if signs.refused:
        suspects.append(("PodsRefused", "", 0, signs.refused))
    if signs.unschedulable:
        message = _pods(signs.unschedulable, "can't be scheduled")
        suspects.append(("PodsUnschedulable", "", stall_seconds, message))
    for stream, entry in signs.trimmed.items():
        message = f"entry {entry} is pending in {stream}, but was trimmed or deleted"
        suspects.append(("PendingTrimmed", stream + entry, stall_seconds, message))
    if gone := signs.holdings.gone:
        entries = plural(sum(gone.values()), "entry is", "entries are")
        message = f"{entries} held by consumers that no longer exist: {some(gone)}"
        suspects += [("ConsumersGone", name, stall_seconds, message) for name in sorted(gone)[:10]]
    if signs.hung_for:
        message = f"pods hold work, but none has completed a task for {duration(signs.hung_for)}"
        suspects.append(("NoProgress", "", 0, message))
    if signs.idle_pods and not signs.holdings.uncertain:
        for group, position in signs.unread.items():
            message = f"entries wait for {group} beside {plural(signs.idle_pods, 'idle pod')}"
            message += f": {signs.missing_group}" if signs.missing_group else ""
            suspects.append(("NotReading", group + position, stall_seconds, message))

    since = {reason + key: past.get(reason + key, now) for reason, key, _, _ in suspects}
    for reason, key, wait, message in suspects:
        if now - since[reason + key] >= wait:
            return Finding(True, reason, message), since
    return NOT_STALLED, since
