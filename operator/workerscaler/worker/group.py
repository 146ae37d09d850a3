"""One consumer's commands on its group. None needs Lua or a transaction."""

import itertools
import logging
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from redis import exceptions

from workerscaler.redis.blocking import BlockingLink
from workerscaler.redis.endpoint import Endpoint
from workerscaler.redis.failures import ReadError, command_failure
from workerscaler.redis.lane import Network
from workerscaler.redis.replies import fields, is_missing, text
from workerscaler.redis.server import Server
from workerscaler.redis.wire import Command
from workerscaler.worker.settings import Settings
from workerscaler.worker.task import Task

log = logging.getLogger(__name__)

# Claims the entries that still exist, with no moment in between at which one could be trimmed.
_TOUCH = """
for i = 3, #ARGV do
  if #redis.call('XRANGE', KEYS[1], ARGV[i], ARGV[i]) > 0 then
    redis.call('XCLAIM', KEYS[1], ARGV[1], ARGV[2], 0, ARGV[i], 'JUSTID')
  end
end
"""
_TOUCH_BATCH = 200  # a script keeps all other clients waiting
_AFTER_ALL = f"{2**64 - 2}-0"
_OWNED_PAGE = 2000
MOST_CONSUMERS = 10_000  # XINFO CONSUMERS has no pages, and lists the dead ones too


class Pending(NamedTuple):
    id: str
    consumer: str
    idle: int  # milliseconds
    deliveries: int


class Standing(NamedTuple):
    exists: bool  # in the stream
    pending: Pending | None


def connect(endpoint: Endpoint, timeout: float) -> Server:
    """The reply limit and the breaker protect a shared operator. Here the payloads are the job."""
    return Server(endpoint, Network(timeout=timeout, reply_limit=math.inf, breaker_threshold=0))


def rows(reply: list[Any], consumer: str = "") -> list[Pending]:
    """Asked for a consumer that it doesn't know, Dragonfly lists the whole group's entries."""
    entries = (Pending(text(row[0]), text(row[1]), row[2], row[3]) for row in reply)
    return [entry for entry in entries if not consumer or entry.consumer == consumer]


class Group:
    def __init__(self, endpoint: Endpoint, settings: Settings, consumer: str) -> None:
        self.server = connect(endpoint, settings.redis_timeout)
        self.settings, self.consumer = settings, consumer
        self._names = (settings.stream, settings.group)
        self._link, self._link_server = BlockingLink(self.server), self.server
        self._read_open = False
        self._may_script = True

    def close(self) -> None:
        self._link.drop()
        self.server.close()

    async def call(self, *commands: Command, key: str = "") -> list[Any]:
        """One pipeline. Where the group has gone, nothing is pending: such replies are empty."""
        key = key or self.settings.stream
        if not commands:
            return []
        replies = (await self.server.call(key, *commands)).replies
        for command, reply in zip(commands, replies, strict=True):
            if isinstance(reply, Exception) and not is_missing(reply):
                raise self._failure(reply, str(command[0]), key)
        return [[] if isinstance(reply, Exception) else reply for reply in replies]

    def _failure(self, error: Exception, command: str, key: str) -> ReadError:
        if isinstance(error, exceptions.ReadOnlyError):
            # After a failover the same name leads to another server, so connect afresh.
            self.server.close()
            self.server = connect(self.server.endpoint, self.settings.redis_timeout)
        if isinstance(error, exceptions.AskError):
            if self.server.endpoint.mode == "cluster":
                return ReadError("RedisUnreachable", f"{key!r} is moving to another node")
            return ReadError("InvalidSpec", f"Redis at {self.server} is a Cluster: use --cluster")
        return command_failure(error, self.server, command, key)

    async def join(self) -> None:
        """Create the group if need be, at the start of the stream, so that nothing is skipped."""
        stream = self.settings.stream
        (reply,) = await self.call(("XPENDING", *self._names))
        if not reply:
            create = ("XGROUP", "CREATE", *self._names, "0", "MKSTREAM")
            (reply,) = (await self.server.call(stream, create)).replies
            if isinstance(reply, Exception) and "BUSYGROUP" not in str(reply):
                raise self._failure(reply, "XGROUP CREATE", stream)

    async def read(self, count: int, block: float) -> list[Task]:
        stream, config = self.settings.stream, self.settings.config
        command: Command = ("XREADGROUP", "GROUP", self.settings.group, self.consumer)
        command += ("COUNT", count, "BLOCK", int(block * 1000), "STREAMS", stream, ">")
        if self._link_server is not self.server:
            self._link.drop()
            self._link, self._link_server = BlockingLink(self.server), self.server
        self._read_open = True
        reply = await self._link.exchange(stream, command, block)
        self._read_open = False
        if isinstance(reply, Exception):
            raise self._failure(reply, "XREADGROUP", stream)
        entries = reply[0][1] if reply else ()
        return [Task(entry.decode(), pairs, 1, config) for entry, pairs in entries]

    def pending(
        self, *consumer: str, idle: int = 0, start: str = "-", end: str = "+", count: int
    ) -> Command:
        return ("XPENDING", *self._names, "IDLE", idle, start, end, count, *consumer)

    def claim(self, entry: Pending) -> Command:
        """Takes the entry only if nobody has touched it since it was seen."""
        return ("XCLAIM", *self._names, self.consumer, entry.idle, entry.id)

    def move(self, entry: str, consumer: str, deliveries: int) -> Command:
        return ("XCLAIM", *self._names, consumer, 0, entry, "RETRYCOUNT", deliveries, "JUSTID")

    def fetch(self, entry: str) -> Command:
        return ("XRANGE", self.settings.stream, entry, entry)

    async def inspect(self, ids: list[str]) -> list[Standing]:
        """In this order, an entry that a peer acknowledges and deletes never looks trimmed."""
        commands: list[Command] = []
        for entry in ids:
            commands += [self.fetch(entry), self.pending(start=entry, end=entry, count=1)]
        replies = await self.call(*commands)
        return [
            Standing(bool(found), next(iter(rows(pending)), None))
            for found, pending in zip(replies[::2], replies[1::2], strict=True)
        ]

    async def owned(self) -> list[Pending]:
        entries: list[Pending] = []
        while True:
            start = f"({entries[-1].id}" if entries else "-"
            (reply,) = await self.call(self.pending(self.consumer, start=start, count=_OWNED_PAGE))
            entries += (page := rows(reply, self.consumer))
            if len(page) < _OWNED_PAGE:
                return entries

    async def consumers_idle(self) -> dict[str, float] | None:
        """The seconds since each consumer that holds entries last read or claimed. None if the
        group has too many consumers to list."""
        (groups,) = await self.call(("XINFO", "GROUPS", self.settings.stream))
        sizes = {info[b"name"]: info[b"consumers"] for info in map(fields, groups)}
        if sizes.get(self.settings.group.encode(), 0) > MOST_CONSUMERS:
            return None
        (reply,) = await self.call(("XINFO", "CONSUMERS", *self._names))
        return {text(c[b"name"]): c[b"idle"] / 1000 for c in map(fields, reply) if c[b"pending"]}

    async def touch(self, entries: Iterable[str]) -> list[str]:
        """Reset the idle time of the consumer, and of the entries that are still in the stream.

        JUSTID leaves the count of deliveries as it is. Returns the entries that Redis dropped
        from the pending list, which takes a trim between two commands where there is no Lua.
        """
        if not (ids := list(entries)):
            return []
        # Reading an empty stretch of its own history is a sign of life that changes nothing else.
        pulse: Command = ("XREADGROUP", "GROUP", self.settings.group, self.consumer)
        await self.call((*pulse, "COUNT", 1, "STREAMS", self.settings.stream, _AFTER_ALL))
        dropped: list[str] = []
        for start in range(0, len(ids), _TOUCH_BATCH):
            batch = ids[start : start + _TOUCH_BATCH]
            if not (self._may_script and await self._touch_by_script(batch)):
                dropped += await self._touch_in_two_steps(batch)
        return dropped

    async def _touch_by_script(self, ids: list[str]) -> bool:
        script: Command = ("EVAL", _TOUCH, 1, *self._names, self.consumer, *ids)
        (reply,) = (await self.server.call(self.settings.stream, script)).replies
        if not isinstance(reply, Exception):
            return True
        failure = command_failure(reply, self.server, "EVAL", self.settings.stream)
        self._may_script = failure.reason != "RedisPermissionDenied"
        return False

    async def _touch_in_two_steps(self, ids: list[str]) -> set[str]:
        found = await self.call(*map(self.fetch, ids))
        if not (ids := list(itertools.compress(ids, found))):
            return set()
        (kept,) = await self.call(("XCLAIM", *self._names, self.consumer, 0, *ids, "JUSTID"))
        return set(ids).difference(map(text, kept))

    async def acknowledge(self, ids: list[str]) -> None:
        commands: list[Command] = [("XACK", *self._names, *ids)]
        if self.settings.delete:
            commands.append(("XDEL", self.settings.stream, *ids))
        await self.call(*commands)

    async def leave(self) -> None:
        """Deleting a consumer drops its pending entries for good, so be sure that it has none,
        and that no read which was cut short can still bring it one."""
        if not self._read_open and not await self.owned():
            try:
                await self.call(("XGROUP", "DELCONSUMER", *self._names, self.consumer))
            except ReadError as error:  # as from Redis 6.2 at maxmemory
                log.info("the empty consumer %s stays in the group: %s", self.consumer, error)
