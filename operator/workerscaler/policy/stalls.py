"""Why work is not getting done. A long job is not a stall."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from workerscaler.api.conditions import Finding
from workerscaler.policy.holders import Holdings
from workerscaler.runtime.renamed import also_takes
from workerscaler.runtime.text import duration, plural, some

NOT_STALLED = Finding(False, "Progressing")
Suspicions = Mapping[str, float]  # since when each has stood


class Suspect(NamedTuple):
    reason: str
    identity: str  # the wait starts again when this changes
    wait: float
    message: str


class Skip(NamedTuple):
    """Waiting jobs that the workers' position was put past, with no delivery."""

    jobs: int
    start: str
    position: str

    def describe(self, queue: str) -> str:
        jobs = plural(self.jobs, "waiting entry", "waiting entries")
        moved = f"was put from {self.start} to {self.position}"
        return f"{queue} {moved}, past {jobs} that no worker was given"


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
    skips: Mapping[str, Skip] = field(default_factory=dict)  # of queues that have not moved since


def _pods(problems: Mapping[str, str], what: str) -> str:
    name = min(problems)
    return f"{plural(len(problems), 'pod')} {what}; {name}: {problems[name]}"


def lasting(
    suspects: Sequence[tuple[str, str, float, str]], past: Suspicions, now: float
) -> tuple[list[tuple[str, str]], Suspicions]:
    """The reason and the message of each suspect that has stood for long enough."""
    since = {reason + key: past.get(reason + key, now) for reason, key, _, _ in suspects}
    found = [(why, text) for why, key, wait, text in suspects if now - since[why + key] >= wait]
    return found, since


@also_takes(patience="stall_seconds")
def diagnose(
    signs: Signs, past: Suspicions, *, now: float, stall_seconds: float
) -> tuple[Finding, Suspicions]:
    """The first cause that has lasted long enough. Causes come before their effects."""
    suspects: list[tuple[str, str, float, str]] = []  # the fields of a Suspect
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
    for queue, skip in signs.skips.items():  # last, as it lasts and would hide the others
        suspects.append(("EntriesSkipped", queue, 0, skip.describe(queue)))

    found, since = lasting(suspects, past, now)
    return Finding(True, *found[0]) if found else NOT_STALLED, since
