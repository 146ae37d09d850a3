"""Workers that keep pods running by holding jobs on which nobody works.

From outside, a job that was prefetched, one that failed and was never acknowledged, and one whose
worker died all look like a long job. What tells them apart is their number: a pod is meant to run
`tasksPerPod` jobs, so one that leaves over twice as many untouched is not running them all. That
is strong evidence but no proof, so these are hints and not stalls.
"""

import collections
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from workerscaler.api.consumers import PARKED
from workerscaler.policy.holders import Holder, Holdings, pod_of
from workerscaler.policy.stalls import Suspect, Suspicions, lasting
from workerscaler.runtime.text import duration, plural, some

_RANDOM = re.compile(r"(?<![0-9a-z])[0-9a-f]{8,}(?![0-9a-z])", re.IGNORECASE)


class Held(NamedTuple):
    """Who holds the jobs of one queue."""

    label: str
    holders: Sequence[Holder]
    untouched: Mapping[str, int]  # by holder, its jobs with no sign of life for the stall time
    listening: int = 0  # workers that have just spoken to Redis, with or without a job


class Crew(NamedTuple):
    pods: Collection[str]
    idle_pods: int
    holdings: Holdings
    tasks_per_pod: int


def plausible_load(tasks_per_pod: int) -> int:
    """The most that a pod may be running. Some set `tasksPerPod` below its slots, for headroom."""
    return 2 * tasks_per_pod


def just_spoke(idle: float, stall_seconds: float) -> bool:
    return idle < stall_seconds / 2


def advise(
    queues: Sequence[Held], crew: Crew, past: Suspicions, *, now: float, stall_seconds: float
) -> tuple[list[tuple[str, str]], Suspicions]:
    """The reason and the message of each hint, and what to pass as `past` next time."""
    suspects: list[Suspect] = []
    for queue in queues:
        suspects += _of_pods(queue, crew, stall_seconds)
        suspects += _of_strangers(queue, crew, stall_seconds)
    return lasting(suspects, past, now)


def _unacknowledged(who: str, jobs: int, queue: Held, stall_seconds: float) -> Suspect:
    message = (
        f"{who} still asks for work, but has left {plural(jobs, 'entry', 'entries')} of"
        f" {queue.label} unacknowledged for over {duration(stall_seconds)}, and they count as"
        " backlog"
    )
    return Suspect("NotAcknowledging", queue.label, 0, message)


def _of_pods(queue: Held, crew: Crew, stall_seconds: float) -> Iterator[Suspect]:
    untouched, left_behind = collections.Counter[str](), collections.Counter[str]()
    for holder in queue.holders:
        if (jobs := queue.untouched.get(holder.name)) and (pod := pod_of(holder.name, crew.pods)):
            untouched[pod] += jobs
            left_behind[pod] += jobs * just_spoke(holder.idle, stall_seconds)
    most = plausible_load(crew.tasks_per_pod)
    for pod, jobs in left_behind.most_common(1):
        if jobs > most:
            yield _unacknowledged(f"pod {pod}", jobs, queue, stall_seconds)
            return
    for pod, jobs in untouched.most_common(1):
        if jobs > most and crew.idle_pods and not crew.holdings.uncertain:
            message = (
                f"pod {pod} has held {jobs} entries of {queue.label} for over"
                f" {duration(stall_seconds)} beside {plural(crew.idle_pods, 'idle pod')},"
                f" and tasksPerPod is {crew.tasks_per_pod}"
            )
            yield Suspect("Prefetching", queue.label, 0, message)


def _of_strangers(queue: Held, crew: Crew, stall_seconds: float) -> Iterator[Suspect]:
    """Consumers that match no pod. One of them may be a single process, or all the pods."""
    pods, most = len(crew.pods), plausible_load(crew.tasks_per_pod)
    holders = [holder for holder in queue.holders if holder.name not in PARKED]
    strangers = [holder for holder in holders if holder.name in crew.holdings.unmatched]
    hoards: dict[str, int] = {}
    for holder in strangers:
        jobs, speaks = queue.untouched.get(holder.name, 0), just_spoke(holder.idle, stall_seconds)
        one_process = queue.listening > speaks or _RANDOM.search(holder.name[:400])
        if jobs <= most:
            continue
        if speaks and (one_process or jobs >= pods * crew.tasks_per_pod):
            yield _unacknowledged(f"consumer {some([holder.name])}", jobs, queue, stall_seconds)
            return
        if one_process:
            hoards[holder.name] = holder.entries

    # Each pod runs as many consumers as the next. Those that are left over belong to none.
    quiet = sum(not just_spoke(holder.idle, stall_seconds) for holder in holders)
    left_over = pods and queue.listening and not queue.listening % pods and quiet % pods
    silent = {each.name: each.entries for each in strangers if each.idle >= stall_seconds}
    if found := hoards or (silent if left_over else {}):
        message = (
            f"{plural(sum(found.values()), 'entry', 'entries')} of {queue.label} stay with"
            f" consumers that match no pod and have fallen silent: {some(found)}"
        )
        # While pods come and go, their number and that of the consumers disagree.
        yield Suspect("ConsumersSilent", queue.label, 0 if hoards else stall_seconds, message)
