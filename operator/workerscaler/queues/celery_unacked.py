"""Finding one queue's jobs among those that Celery's workers hold.

All queues share the hash `unacked`, and the sorted set `unacked_index` lists its tags by the time
at which each was fetched. The index is walked once, and each job is read once, to learn its queue
and its ETA. Later reads go on from a frontier. That stays a little behind, because the times come
from the workers' clocks, so a new tag can land before older ones.
"""

import fnmatch
import math
from typing import NamedTuple

from workerscaler.queues.celery_lists import eta_of
from workerscaler.queues.job_times import Allowance, DueTimes, decoded, jobs_of
from workerscaler.queues.keys import fetch
from workerscaler.queues.reader import Request
from workerscaler.redis.replies import text
from workerscaler.redis.server import Server

LISTED = 4000  # tags at a time
_BEHIND_TAGS, _BEHIND_SECONDS = 200, 60.0
_QUICK_UP_TO = 500
_MOST_BINDINGS = 1000
_LONGEST_NAME = 512


class Names(NamedTuple):
    queue: str
    prefix: str
    separator: str

    @property
    def unacked(self) -> str:
        return f"{self.prefix}unacked"

    @property
    def unacked_index(self) -> str:
        return f"{self.prefix}unacked_index"


class Held(NamedTuple):
    since: list[float]  # for each job that is running, prefetched or due
    complete: bool = True
    due_at: float = math.inf


class UnackedCounter:
    __slots__ = ("_caught_up", "_frontier", "_names", "_seen", "_times")

    def __init__(self, names: Names) -> None:
        self._names, self._times = names, DueTimes()
        self._frontier, self._caught_up = -math.inf, False
        self._seen: set[int] = set()  # digests of the tags from the frontier on

    async def count(self, server: Server, size: int, request: Request) -> Held:
        times, now = self._times, request.now
        await times.forget_finished(server, self._names.unacked, request)
        if size <= _QUICK_UP_TO or not request.quick:
            if self._caught_up and not times.complete(now):
                self._frontier, self._seen = -math.inf, set()
                times.begin_pass()
            self._caught_up = await self._walk(server, request)
            if self._caught_up:
                times.end_pass()
        complete = self._caught_up and times.complete(now)
        return Held(times.due(now), complete, times.next_after(now))

    async def _walk(self, server: Server, request: Request) -> bool:
        """Whether it got to the end."""
        allowance, router = Allowance(request), _Router(self._names)
        while not allowance.spent:
            onward = (repr(self._frontier), "+inf", "WITHSCORES", "LIMIT", 0, LISTED)
            listing = ("ZRANGEBYSCORE", self._names.unacked_index, *onward)
            (reply,) = await fetch(server, [listing], heavy=True)
            fetched_at = dict(zip(reply[::2], map(float, reply[1::2]), strict=True))
            unread = [pair[0] for pair in fetched_at.items() if hash(pair) not in self._seen]
            async for tag, job in jobs_of(server, self._names.unacked, unread, allowance):
                if job is not None:
                    eta = await router.eta_if_ours(server, job, allowance)
                    if eta is not None:
                        self._times.note(tag, max(eta, min(fetched_at[tag], request.now)))
                self._seen.add(hash((tag, fetched_at[tag])))
            listed, before = list(fetched_at.items()), self._frontier
            read = next((i for i, p in enumerate(listed) if hash(p) not in self._seen), len(listed))
            self._advance(listed, read, request.now)
            if len(listed) < LISTED or self._frontier == before:
                return read == len(listed) < LISTED
        return False

    def _advance(self, listed: list[tuple[bytes, float]], read: int, now: float) -> None:
        passable = [at for _, at in listed[: max(0, min(read, len(listed) - _BEHIND_TAGS))]]
        if len(listed) < LISTED:
            passable = [at for at in passable if at < now - _BEHIND_SECONDS]
        self._frontier = max(passable, default=self._frontier)
        self._seen &= {hash(pair) for pair in listed if pair[1] >= self._frontier}


class _Router:
    """Tells which queue a held job would go back to, by the bindings that kombu keeps."""

    def __init__(self, names: Names) -> None:
        self._names = names
        self._bindings: dict[str, list[list[str]]] = {}

    async def eta_if_ours(self, server: Server, job: bytes, allowance: Allowance) -> float | None:
        if not job:
            return 0.0  # too large to read, so it may be ours
        match decoded(job):
            case [message, str() | None as exchange, str(routing_key)]:
                ours = routing_key == self._names.queue
                if exchange and (bindings := await self._bound(server, exchange, allowance)):
                    ours = any(self._leads_here(each, routing_key) for each in bindings)
                return eta_of(message) if ours else None
        return None  # no worker could restore it either

    async def _bound(self, server: Server, exchange: str, allowance: Allowance) -> list[list[str]]:
        if exchange not in self._bindings:
            key = f"{self._names.prefix}_kombu.binding.{exchange[:_LONGEST_NAME]}"
            command = ("SRANDMEMBER", key.encode(errors="replace"), _MOST_BINDINGS)
            (members,) = await fetch(server, [command], heavy=True)
            allowance.charge(members)
            self._bindings[exchange] = [text(m).split(self._names.separator) for m in members]
        return self._bindings[exchange]

    def _leads_here(self, binding: list[str], routing_key: str) -> bool:
        if len(binding) != 3 or binding[2] != self._names.queue:
            return False
        bound_key, is_topic = binding[0], bool(binding[1])
        if not is_topic:
            return bound_key == routing_key
        # In kombu `*` crosses dots as `#` does. Its stored regex is a tenant's, so is never run.
        glob = bound_key[:_LONGEST_NAME].replace("[", "[[]").replace("#", "*")
        return fnmatch.fnmatchcase(routing_key[:_LONGEST_NAME], glob)
