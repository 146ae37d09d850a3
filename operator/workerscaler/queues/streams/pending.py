"""Who holds a group's pending entries, and for how long.

Dead consumers are rarely deleted, so a group can have hundreds of thousands. XINFO GROUPS tells
how many there are, and how many entries are pending, before anything lists them.
"""

import collections
import re
import time
from typing import Any, NamedTuple

from workerscaler.api.consumers import PARKED
from workerscaler.redis.failures import ReadError, TooLarge
from workerscaler.redis.replies import checked, fields, is_missing, text, understood
from workerscaler.redis.server import Server
from workerscaler.redis.wire import Command

MOST_IGNORED = 50_000
MOST_LISTED = 1000  # rows of XINFO CONSUMERS that are worth a tick
MOST_SCANNED = 20_000  # consumers or entries that XPENDING may walk over in one
TOO_LARGE_REST = 600.0
LEAST_SAMPLED = 1000
_OUR_WORKER = re.compile(r"#[0-9a-f]{8}\Z")  # longer than any process id, which others put here


class Consumer(NamedTuple):
    name: str
    entries: int
    idle: float

    def vouches(self, within: float) -> bool:
        """Whether it is running all that it holds, whatever the entries' idle times say.

        Our worker keeps nothing else under its name, and can't reset a trimmed entry's idle time.
        """
        return self.idle < within and _OUR_WORKER.search(self.name) is not None


class LostEntry(NamedTuple):
    id: str
    consumer: str
    deliveries: int


async def _rows(server: Server, stream: str, command: Command, *, heavy: bool) -> list[Any]:
    (reply,) = (await server.call(stream, command, heavy=heavy)).replies
    return [] if is_missing(reply) else list(checked(reply, server, str(command[0]), stream))


async def _consumers(server: Server, stream: str, group: str) -> list[Consumer]:
    rows = await _rows(server, stream, ("XINFO", "CONSUMERS", stream, group), heavy=False)
    return [
        Consumer(text(info[b"name"]), info[b"pending"], info[b"idle"] / 1000)
        for info in map(fields, rows)
    ]


async def holders(server: Server, stream: str, group: str) -> list[Consumer]:
    return [each for each in await _consumers(server, stream, group) if each.entries]


async def delivered_since(server: Server, stream: str, group: str, since: float) -> bool:
    """Whether any consumer may have been given an entry since then, by the monotonic clock."""
    rows = await _rows(server, stream, ("XINFO", "CONSUMERS", stream, group), heavy=False)
    # Before `inactive` was added, `idle` had its meaning. It is -1 until the first delivery.
    ages = (info.get(b"inactive", info[b"idle"]) for info in map(fields, rows))
    return any(0 <= age / 1000 <= time.monotonic() - since for age in ages)


def _is_released(row: list[Any]) -> bool:
    """XNACK leaves an entry pending with no consumer and an idle time of -1: it waits for one."""
    return bool(row[2] < 0)


async def _holders_by_entry(server: Server, stream: str, group: str) -> list[Consumer] | None:
    command = ("XPENDING", stream, group, "-", "+", MOST_SCANNED + 1)
    rows = await _rows(server, stream, command, heavy=True)
    if len(rows) > MOST_SCANNED:
        return None  # more were taken since they were counted
    held = collections.Counter(text(row[1]) for row in rows if not _is_released(row))
    return [Consumer(name, entries, 0.0) for name, entries in held.items()]


async def _holders_by_summary(server: Server, stream: str, group: str) -> list[Consumer]:
    summary = await _rows(server, stream, ("XPENDING", stream, group), heavy=True)
    held = summary[3] if summary else None
    return [Consumer(text(name), int(entries), 0.0) for name, entries in held or ()]


class HolderFinder:
    """Asks who holds work, in the most telling way that the group's size allows."""

    def __init__(self) -> None:
        self._rest_until: dict[object, float] = {}

    async def find(
        self, server: Server, stream: str, group: str, *, consumers: int, pending: int, now: float
    ) -> list[Consumer] | None:
        """None if that can't be learned. Only XINFO CONSUMERS knows idle times, and it also
        gives the consumers that hold nothing."""
        ways = (
            (_consumers, consumers <= MOST_LISTED),
            # The summary's reply is small, but the server walks over every consumer to make it:
            # with 400,000 it serves nobody else for a good part of a second.
            (_holders_by_summary, consumers <= min(MOST_SCANNED, 10 * pending)),
            (_holders_by_entry, pending <= MOST_SCANNED),
        )
        for way, affordable in ways:
            if affordable and now >= self._rest_until.get(way, now):
                try:
                    with understood(server):
                        return await way(server, stream, group)
                except TooLarge:
                    self._rest_until[way] = now + TOO_LARGE_REST
                except ReadError as error:
                    if error.reason != "RedisPermissionDenied":
                        return None
        return None


async def idle_entries(
    server: Server, stream: str, group: str, seconds: int
) -> collections.Counter[str]:
    """For each consumer, how many of its entries have been idle for this long."""
    command = ("XPENDING", stream, group, "IDLE", seconds * 1000, "-", "+", MOST_IGNORED)
    return _count_idle(await _rows(server, stream, command, heavy=True), seconds)


def _count_idle(rows: list[Any], seconds: float) -> collections.Counter[str]:
    # A parked or released entry is idle by design, and needs a pod to run it again.
    names = (text(row[1]) for row in rows if row[2] >= seconds * 1000)
    return collections.Counter(name for name in names if name not in PARKED)


async def sample_idle(
    server: Server, stream: str, group: str, seconds: float, *, pending: int, wanted: int
) -> collections.Counter[str]:
    """As `idle_entries`, among the oldest few."""
    count = min(max(wanted, LEAST_SAMPLED), MOST_SCANNED)
    # With IDLE a healthy group's reply is empty, but the server walks over all its entries.
    only_idle = ("IDLE", int(seconds * 1000)) if pending <= MOST_SCANNED else ()
    command = ("XPENDING", stream, group, *only_idle, "-", "+", count)
    return _count_idle(await _rows(server, stream, command, heavy=True), seconds)


class TrimProbe:
    """Notices when the oldest pending entry stays the same and is no longer in the stream."""

    def __init__(self) -> None:
        self._id = b""
        self._since = 0.0
        self._gone = False

    async def look(
        self, server: Server, stream: str, group: str, *, now: float, every: float
    ) -> LostEntry | None:
        rows = await _rows(server, stream, ("XPENDING", stream, group, "-", "+", 1), heavy=False)
        if not rows:
            return None
        entry, consumer, _, deliveries = rows[0]
        if entry != self._id:
            self._id, self._since, self._gone = entry, now, False
        elif not self._gone and now - self._since >= every:
            self._since = now  # the answer carries the payload, so it is seldom asked for
            try:
                found = await _rows(server, stream, ("XRANGE", stream, entry, entry), heavy=True)
                self._gone = not found
            except TooLarge:
                self._gone = False
        return LostEntry(text(entry), text(consumer), deliveries) if self._gone else None
