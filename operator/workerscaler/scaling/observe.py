"""Reading one scaler's streams: the backlog, and who holds the pending part of it."""

import asyncio
import contextlib
import time
from dataclasses import dataclass, field

from workerscaler.api.conditions import Finding
from workerscaler.api.scaler import ScalerSpec, StreamRef
from workerscaler.kube.kinds import Key
from workerscaler.policy.decide import enough_to_count
from workerscaler.policy.holders import Holder
from workerscaler.policy.observation import Load
from workerscaler.runtime.text import some
from workerscaler.scaling.caches import Scaler
from workerscaler.scaling.connections import Connections
from workerscaler.streams import pending
from workerscaler.streams.backlog import MISSING_REASONS, Backlog, GroupReader
from workerscaler.streams.failures import ReadError, TooLarge
from workerscaler.streams.pool import Shared
from workerscaler.streams.replies import understood
from workerscaler.streams.server import Server

_UNLISTED = Holder("(unknown, as the consumers could not be listed)", 1, 0.0)
_READING = Finding(True, "BacklogRead", "the backlog is being read")
_DEMOTED = _READING._replace(
    message="the backlog is a lower bound: Redis has become a replica, and may be out of date"
)


@dataclass(slots=True)
class StreamReading:
    ref: StreamRef
    backlog: Backlog
    ignored: int = 0
    holders: list[Holder] = field(default_factory=list)
    ignored_holders: list[Holder] = field(default_factory=list)
    trimmed: str | None = None  # a pending id that is no longer in the stream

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


@dataclass(slots=True)
class Reading:
    ready: Finding
    load: Load | None = None
    streams: list[StreamReading] = field(default_factory=list)
    shared: Shared | None = None

    @property
    def oldest_waiting(self) -> float | None:
        """When the oldest undelivered entry was added, going by its id."""
        ids = (stream.backlog.oldest for stream in self.streams if stream.backlog.lag)
        return min((entry[0] / 1000 for entry in ids if entry), default=None)


class _Stream:
    __slots__ = ("finder", "idle_rest_until", "ignored", "probe", "reader", "ref")

    def __init__(self, ref: StreamRef) -> None:
        self.ref, self.ignored = ref, 0
        self.reader, self.probe = GroupReader(ref.name, ref.group), pending.TrimProbe()
        self.finder, self.idle_rest_until = pending.HolderFinder(), 0.0

    async def read(
        self, server: Server, spec: ScalerSpec, *, quick: bool, patience: float
    ) -> StreamReading:
        backlog = await self.reader.read(
            server, enough=enough_to_count(spec), quick=quick, counters=bool(spec.throughput)
        )
        reading = StreamReading(self.ref, backlog)
        if not backlog.pending:
            self.ignored = 0
        elif not quick:
            await self._look_at_pending(server, spec, reading, patience)
        reading.ignored = min(self.ignored, backlog.pending)
        return reading

    async def _look_at_pending(
        self, server: Server, spec: ScalerSpec, reading: StreamReading, patience: float
    ) -> None:
        where = (server, self.ref.name, self.ref.group)
        backlog, now = reading.backlog, time.monotonic()
        idle = await self._idle_entries(server, spec.ignore_pending_after_seconds, now)
        self.ignored = sum(idle.values())
        consumers = await self.finder.find(
            *where, consumers=backlog.consumers, pending=backlog.pending, now=now
        )
        if consumers is None and self.ignored < backlog.pending:
            reading.holders.append(_UNLISTED)  # it matches no pod, so any may be busy
        for consumer in consumers or ():
            counts = consumer.entries > idle.get(consumer.name, 0)
            (reading.holders if counts else reading.ignored_holders).append(Holder(*consumer))
        # It only explains, and decides nothing.
        with contextlib.suppress(ReadError), understood(server):
            lost = await self.probe.look(*where, now=now, every=patience / 2)
            reading.trimmed = lost.id if lost else None

    async def _idle_entries(
        self, server: Server, seconds: int | None, now: float
    ) -> dict[str, int]:
        if seconds and now >= self.idle_rest_until:
            try:
                with understood(server):
                    return await pending.idle_entries(
                        server, self.ref.name, self.ref.group, seconds
                    )
            except TooLarge:  # all of them count, which errs on the side of more pods
                self.idle_rest_until = now + pending.TOO_LARGE_REST
        return {}


@dataclass(slots=True)
class _Sensor:
    version: tuple[str, int]
    streams: list[_Stream]
    doubt: bool = True


class Observer:
    def __init__(self, connections: Connections, patience: float) -> None:
        self._connections, self._patience = connections, patience
        self._sensors: dict[Key, _Sensor] = {}

    def forget(self, key: Key) -> None:
        self._sensors.pop(key, None)
        self._connections.close(key)

    async def read(self, scaler: Scaler, *, quick: bool) -> Reading:
        """All streams or none: a sum with a part missing would be too low."""
        key, spec, version = scaler.key, scaler.spec, (scaler.uid, scaler.generation)
        sensor = self._sensors.get(key)
        if sensor is None or sensor.version != version:
            sensor = self._sensors[key] = _Sensor(version, [_Stream(ref) for ref in spec.streams])
        doubt, sensor.doubt = sensor.doubt, True
        try:
            shared = await self._connections.open(key, spec.redis, key.namespace, doubt=doubt)
            streams = await self._read_all(sensor, shared.server, spec, quick=quick)
        except ReadError as error:
            return Reading(Finding(False, error.reason, str(error)))
        sensor.doubt = False
        return Reading(_readiness(streams), _total(streams), streams, shared)

    async def _read_all(
        self, sensor: _Sensor, server: Server, spec: ScalerSpec, *, quick: bool
    ) -> list[StreamReading]:
        reads = [s.read(server, spec, quick=quick, patience=self._patience) for s in sensor.streams]
        if len(reads) == 1:
            return [await reads[0]]  # spares a task, in the common case
        readings = []
        for outcome in await asyncio.gather(*reads, return_exceptions=True):
            if isinstance(outcome, BaseException):
                raise outcome
            readings.append(outcome)
        return readings


def _readiness(streams: list[StreamReading]) -> Finding:
    if any(stream.backlog.demoted for stream in streams):
        return _DEMOTED
    for missing, reason in MISSING_REASONS.items():
        for stream in streams:
            if stream.backlog.missing == missing:
                return Finding(True, reason, stream.absence or "")
    return _READING


def _total(streams: list[StreamReading]) -> Load:
    backlogs = [stream.backlog for stream in streams]
    ignored = sum(stream.ignored for stream in streams)
    added = [backlog.added for backlog in backlogs if backlog.added is not None]
    return Load(
        lag=sum(backlog.lag for backlog in backlogs),
        pending=sum(backlog.pending for backlog in backlogs) - ignored,
        lower_bound=any(backlog.lower_bound for backlog in backlogs),
        ignored=ignored,
        added=sum(added) if len(added) == len(backlogs) else None,
        skipped=sum(backlog.skipped for backlog in backlogs),
    )
