"""Learn the arrival rate and a pod's capacity from a stream's counters, and size by them.

Completions are arrivals less the growth of the backlog. They are divided by the time that tasks
were held, not by the time that pods ran, so that idle pods don't lower the capacity.
"""

import math
from typing import NamedTuple

from workerscaler.api.scaler import Throughput
from workerscaler.policy import arrival_rate
from workerscaler.policy.behavior import Marks
from workerscaler.policy.decision import Rates
from workerscaler.policy.observation import Load, Observation

CAPACITY_MEMORY = 300.0  # seconds of work over which the capacity is averaged
LONGEST_GAP = 120.0  # samples further apart say nothing of the time between them
ENOUGH_TASKS = 10
ENOUGH_BUSY_SECONDS = 10.0
HUNG_AFTER_SECONDS = 60.0
HUNG_AFTER_TASK_TIMES = 10


class Work(NamedTuple):
    """What pods were seen to do. The sums fade as newer work is added."""

    completed: float = 0.0
    task_seconds: float = 0.0  # the integral of the entries held
    slots: float = 0.0  # entries that a full pod holds
    seen_full: bool = False  # until then `slots` is only a lower bound

    @property
    def capacity(self) -> float | None:
        """Entries that one full pod completes in a second."""
        if self.completed < ENOUGH_TASKS or not self.slots:
            return None
        busy_seconds = self.task_seconds / self.slots
        return self.completed / busy_seconds if busy_seconds >= ENOUGH_BUSY_SECONDS else None

    def with_slots(self, load: Load, seen: Observation, lag_before: int) -> "Work":
        if not seen.busy or not load.pending:
            return self
        held = max(1.0, load.pending / seen.busy)
        # Under a lasting queue those who hold work have no room. One sight of it may be an
        # entry on its way.
        if min(load.lag, lag_before) >= seen.busy:
            return self._replace(slots=held, seen_full=True)
        return self._replace(slots=max(self.slots, held, 0 if self.seen_full else seen.fullest))

    def with_tasks(self, done: int, task_seconds: float, seconds: float) -> "Work":
        # Old work fades only while there is plenty, so that a long lull unlearns nothing.
        plenty = min(
            self.completed / ENOUGH_TASKS,
            self.task_seconds / ENOUGH_BUSY_SECONDS / (self.slots or 1),
        )
        fade = math.exp(-min(seconds / CAPACITY_MEMORY, 0.5)) if plenty > 4 else 1.0
        return self._replace(
            completed=self.completed * fade + done,
            task_seconds=self.task_seconds * fade + task_seconds,
        )


class Learned(NamedTuple):
    at: float
    load: Load | None  # at that time; None if its counters could not be used
    held: int = 0
    quiet_seconds: float = 0.0  # for which work has been held and none completed
    unbooked: float = 0.0  # the task-seconds of that time
    work: Work = Work()
    samples: Marks = ()

    @property
    def hung_for(self) -> float:
        """`quiet_seconds`, if that is far beyond the usual time of a task."""
        if not self.work.completed:
            return 0.0  # nothing tells a hang from a long first job
        usual = self.work.task_seconds / self.work.completed
        hung_after = max(HUNG_AFTER_SECONDS, HUNG_AFTER_TASK_TIMES * usual)
        return self.quiet_seconds if self.quiet_seconds > hung_after else 0.0


def unreliable(past: Learned | None, load: Load) -> str | None:
    """Why the counters can't be used now, if they can't."""
    if load.added is None:
        return "this server or kind of queue does not count the entries added"
    if load.lower_bound:
        return "the backlog is only a lower bound"
    if past and past.load:
        newest = max(past.load.added or 0, past.samples[-1][1])
        if load.added < newest or load.skipped != past.load.skipped:
            return "entries were trimmed unread, or the stream was replaced"
        if _completed(past.load, load) < 0:
            return "the group was moved back"
    return None


def _completed(before: Load, after: Load) -> int:
    growth = after.backlog + after.ignored - before.backlog - before.ignored
    return (after.added or 0) - (before.added or 0) - growth


def glance(past: Learned | None, load: Load, now: float) -> Learned | None:
    """Note only the count: arrivals come when pods are busiest, so they are no fair samples."""
    if not past or not past.load:
        return past
    samples = arrival_rate.note(past.samples, load.added or 0, now)
    return past if samples is past.samples else past._replace(samples=samples)


def learn(past: Learned | None, load: Load, seen: Observation, now: float) -> Learned:
    work = past.work if past else Work()
    if load.added is None or load.lower_bound:
        return Learned(now, None, work=work)
    work = work.with_slots(load, seen, past.load.lag if past and past.load else 0)
    held = 0 if seen.busy == 0 else load.pending  # what dead consumers hold is not at work
    if not past or not past.load or now - past.at > LONGEST_GAP or unreliable(past, load):
        return Learned(now, load, held, work=work, samples=((now, load.added),))

    elapsed = now - past.at
    quiet, unbooked = past.quiet_seconds + elapsed, past.unbooked + (past.held + held) / 2 * elapsed
    if done := _completed(past.load, load):
        # Time without completions is booked when it ends, so that a hang teaches nothing.
        work = work if past.hung_for else work.with_tasks(done, unbooked, quiet)
        quiet = unbooked = 0.0
    elif not held:
        quiet = unbooked = 0.0
    elif not past.held:
        quiet = 0.0
    samples = arrival_rate.note(past.samples, load.added, now)
    return Learned(now, load, held, quiet, unbooked, work, samples)


def rates(learned: Learned, load: Load, now: float) -> Rates | None:
    arrivals = arrival_rate.estimate(learned.samples, load.added or 0, now)
    return None if arrivals is None else Rates(arrivals, learned.work.capacity, learned.hung_for)


def pods_for(settings: Throughput, load: Load, arrivals: float, capacity: float) -> int:
    """The pods to have in all, so that those still starting are not asked for twice."""
    carry = arrivals / (settings.target_utilization_percent / 100)
    needed = (carry + load.lag / settings.drain_seconds) / capacity
    return max(math.ceil(needed - 1e-9), 1 if load.backlog else 0)
