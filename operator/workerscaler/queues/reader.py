"""What every kind of queue tells the operator.

A kind is a class with three methods: read the load, say who holds work, and say what to watch.
`kinds.py` lists them. Nothing outside this package asks which kind a queue is, so all that the
reconcile, the status and `explain` know of one is in its `QueueReading`.

A reader only reads, uses neither Lua nor INFO, and has a cost that is bounded whatever the size of
the queue. What it can't count in full it marks as a lower bound, which never scales down. What it
can't read at all raises ReadError.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from workerscaler.policy.holders import Holder
from workerscaler.policy.stalls import Skip
from workerscaler.redis.replies import EntryId
from workerscaler.redis.server import Server

# The reasons that `QueueReading.state` may have, the more telling first.
STATES = ("GroupNotFound", "QueuePaused", "StreamNotFound", "NoMatches")


class Request(NamedTuple):
    now: float  # by the calendar, for jobs that fall due
    enough: int | None = None  # counting may stop at this backlog
    quick: bool = False  # after an arrival, many times a second: skip or reuse what costs much
    counters: bool = False  # find out `added`, even if that takes another command
    exact: bool = False  # count to the end, however long it takes
    ignore_after: int | None = None  # pending work that was idle for longer does not count
    stall_seconds: float = 60.0
    plausible_load: int | None = None  # with no more jobs pending, `untouched` is of no use


class Hint(NamedTuple):
    reason: str  # report/advice.py has the remedy for each
    message: str


class KeyWatch(NamedTuple):
    """Wake when the key is written, or when this command gives another number than `seen`."""

    command: tuple[str | bytes, ...]  # such as ("LLEN", key); its reply must be an integer
    seen: int


class StreamWatch(NamedTuple):
    stream: str
    after: EntryId | None
    length: int


Watch = KeyWatch | StreamWatch


@dataclass(slots=True, kw_only=True)
class QueueReading:
    label: str  # the queue in a sentence, as in "rq queue 'emails'"
    lag: int = 0  # jobs that could start now
    pending: int = 0  # jobs that a worker holds, or that a dead one left for the next
    lower_bound: bool = False
    demoted: bool = False  # read from a former master, so more may be waiting elsewhere
    ignored: int = 0  # of the pending ones
    oldest: float | None = None  # since when the oldest job has waited, by the calendar
    due_at: float | None = None  # when the next delayed job falls due
    added: int | None = None  # jobs ever added, only where that is exact
    skipped: int = 0  # jobs that were removed before any worker had them
    state: Hint | None = None  # missing or paused: no fault, but it becomes the reason of Ready
    hints: list[Hint] = field(default_factory=list)
    progress: Hashable = None  # changes with each arrival, where the counts alone may not
    skip: Skip | None = None  # the latest, for as long as it is worth telling

    # Who holds work. `Reader.find_holders` fills these in.
    holders: list[Holder] = field(default_factory=list)  # by names that contain their hosts'
    ignored_holders: list[Holder] = field(default_factory=list)
    anonymous: str | None = None  # why some running job can't be traced to a host
    traceless: bool = False  # a job may run and leave no trace, so no pod is known to be idle
    position: str | None = None  # changes whenever a worker takes a job, where anything does
    trimmed: str | None = None  # a pending job that is no longer there to be run
    trimmed_holder: Holder | None = None  # who may be running it all the same
    # By holder, its jobs that have shown no sign of life for `stall_seconds`.
    untouched: dict[str, int] = field(default_factory=dict)
    listening: int = 0  # workers that have just spoken to Redis, with or without a job


class Reader(Protocol):
    """One for each queue of each scaler, so it may remember what makes its next read cheap."""

    async def read(self, server: Server, request: Request) -> QueueReading:
        """The load."""

    async def find_holders(self, server: Server, reading: QueueReading, request: Request) -> None:
        """Add who holds work to the reading that `read` has just given. Arrivals skip this."""

    def watches(self, reading: QueueReading) -> Sequence[Watch]:
        """What changes when a job arrives after that reading."""
