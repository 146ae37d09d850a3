"""A consumer group of a stream, as a kind of queue."""

import contextlib
import math
import sys
import time
from collections.abc import Sequence

from workerscaler.api.consumers import PARKED
from workerscaler.api.queues import StreamRef
from workerscaler.policy.hoarding import just_spoke
from workerscaler.policy.holders import Holder
from workerscaler.queues.reader import Hint, QueueReading, Request, StreamWatch, Watch
from workerscaler.queues.streams import pending
from workerscaler.queues.streams.backlog import MISSING_REASONS, Backlog, GroupReader
from workerscaler.queues.streams.counting import Limits
from workerscaler.queues.streams.skips import SkipDetector
from workerscaler.redis.failures import ReadError, TooLarge
from workerscaler.redis.replies import id_text, understood
from workerscaler.redis.server import Server
from workerscaler.runtime.text import some

_UNLISTED = Holder("(unknown, as the consumers could not be listed)", 1, 0.0)


class StreamReading(QueueReading):
    __slots__ = ("backlog", "ref")

    def __init__(
        self,
        ref: StreamRef,
        backlog: Backlog,
        ignored: int = 0,
        holders: Sequence[Holder] = (),
        ignored_holders: Sequence[Holder] = (),
        trimmed: str | None = None,
    ) -> None:
        self.ref, self.backlog = ref, backlog
        missing, added = backlog.missing, backlog.added
        super().__init__(
            label=f"group {ref.group!r} of {ref.name!r}",
            lag=backlog.lag,
            pending=backlog.pending,
            lower_bound=backlog.lower_bound,
            ignored=ignored,
            oldest=backlog.oldest[0] / 1000 if backlog.lag and backlog.oldest else None,
            added=added,
            skipped=backlog.skipped,
            state=Hint(MISSING_REASONS[missing], self.absence or "") if missing else None,
            progress=(backlog.cursor, backlog.length) if added is None else added,
            holders=list(holders),
            ignored_holders=list(ignored_holders),
            position=id_text(backlog.cursor),
            trimmed=trimmed,
        )

    @property
    def absence(self) -> str | None:
        name, group = self.ref.name, self.ref.group
        if self.backlog.missing == "stream":
            return f"stream {name!r} does not exist yet, so its backlog is 0"
        if self.backlog.missing == "group":
            others = self.backlog.other_groups
            beside = f"; its groups are {some(map(repr, others), 5)}" if others else ""
            return f"stream {name!r} has no group {group!r} yet, so all its entries count{beside}"
        return None


class StreamReader:
    __slots__ = (
        "_backlog",
        "_finder",
        "_group",
        "_idle_rest_until",
        "_ignored",
        "_probe",
        "_ref",
        "_sample",
        "_sample_due",
        "_skips",
    )

    def __init__(self, ref: StreamRef) -> None:
        self._ref, self._ignored, self._backlog = ref, 0, Backlog()
        self._group, self._probe = GroupReader(ref.name, ref.group), pending.TrimProbe()
        self._finder, self._idle_rest_until = pending.HolderFinder(), 0.0
        self._skips, self._sample_due = SkipDetector(), 0.0
        self._sample: dict[str, int] = {}

    async def read(self, server: Server, request: Request) -> QueueReading:
        names, began = (self._ref.name, self._ref.group), time.monotonic()
        if request.exact:
            self._group = GroupReader(*names, Limits(math.inf, sys.maxsize))
        backlog = self._backlog = await self._group.read(
            server, enough=request.enough, quick=request.quick, counters=request.counters
        )
        self._ignored = min(self._ignored, backlog.pending)
        reading = StreamReading(self._ref, backlog, self._ignored)
        reading.skip = await self._skips.look(server, names, backlog, self._group.seen, began)
        return reading

    async def find_holders(self, server: Server, reading: QueueReading, request: Request) -> None:
        if not reading.pending:
            self._sample.clear()
            return
        where, now = (server, self._ref.name, self._ref.group), time.monotonic()
        idle = await self._idle_entries(server, request.ignore_after, now)
        found = await self._finder.find(
            *where, consumers=self._backlog.consumers, pending=reading.pending, now=now
        )
        consumers = [consumer for consumer in found or () if consumer.entries]
        for consumer in consumers:
            if consumer.vouches(request.ignore_after or 0):
                idle.pop(consumer.name, None)
            counts = consumer.entries > idle.get(consumer.name, 0)
            (reading.holders if counts else reading.ignored_holders).append(Holder(*consumer))
        reading.ignored = self._ignored = min(sum(idle.values()), reading.pending)
        if found is None and reading.ignored < reading.pending:
            reading.holders.append(_UNLISTED)  # it matches no pod, so any may be busy

        # The rest only explains, and decides nothing.
        seconds = request.stall_seconds
        reading.listening = sum(
            just_spoke(each.idle, seconds) for each in found or () if each.name not in PARKED
        )
        with contextlib.suppress(ReadError), understood(server):
            if lost := await self._probe.look(*where, now=now, every=seconds / 2):
                owners = (Holder(*each) for each in consumers if each.name == lost.consumer)
                reading.trimmed, reading.trimmed_holder = lost.id, next(owners, None)
        others = [consumer for consumer in consumers if not consumer.vouches(seconds)]
        await self._resample(server, request, others, now)
        for name, entries, _ in others:
            if (untouched := min(self._sample.get(name, 0), entries) - idle.get(name, 0)) > 0:
                reading.untouched[name] = untouched

    async def _resample(
        self, server: Server, request: Request, consumers: list[pending.Consumer], now: float
    ) -> None:
        most, seconds = request.plausible_load, request.stall_seconds
        held = sum(each.entries for each in consumers if each.name not in PARKED)
        if most is None or held <= most:
            self._sample.clear()
        elif now >= self._sample_due:
            self._sample, self._sample_due = {}, now + seconds / 2
            where, total = (server, self._ref.name, self._ref.group), self._backlog.pending
            try:
                with understood(server):
                    self._sample = await pending.sample_idle(
                        *where, seconds, pending=total, wanted=2 * most
                    )
            except ReadError:
                self._sample_due = now + pending.TOO_LARGE_REST

    def watches(self, reading: QueueReading) -> Sequence[Watch]:
        # From the cursor, an entry that came since the read is not missed.
        after = None if reading.lag or reading.lower_bound else self._backlog.cursor
        return [StreamWatch(self._ref.name, after, self._backlog.length)]

    async def _idle_entries(
        self, server: Server, seconds: int | None, now: float
    ) -> dict[str, int]:
        if seconds and now >= self._idle_rest_until:
            try:
                return await pending.idle_entries(server, self._ref.name, self._ref.group, seconds)
            except TooLarge:  # all of them count, which errs on the side of more pods
                self._idle_rest_until = now + pending.TOO_LARGE_REST
        return {}
