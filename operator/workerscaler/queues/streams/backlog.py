"""The backlog of one consumer group, right in every state that a stream can be in.

The `lag` of XINFO GROUPS is absent on Redis 6.2, nil after deletions, and too high after trimming
or a failover. It is believed only once a finished count has agreed with it, and only while nothing
has happened since that could have spoilt it. docs/backlog.md has the reasoning.
"""

import time
from dataclasses import dataclass, replace
from typing import Any, Literal

from workerscaler.queues.streams.counting import PAGE_BYTES, Counter, Limits, Stretch
from workerscaler.queues.streams.group import Ends, Group
from workerscaler.redis.failures import TooLarge
from workerscaler.redis.lane import Answer
from workerscaler.redis.replies import (
    LAST_POSSIBLE_ID,
    EntryId,
    checked,
    entry_id,
    fields,
    id_text,
    is_missing,
    text,
    understood,
)
from workerscaler.redis.server import Server

RECHECK_AFTER = 600.0
FULL_COUNT_EVERY = 60.0
MOST_UNCHECKED = 16  # changes of connection that may wait to be checked
# Quick reads can come many times a second. After one that fetched much, they rest.
QUICK_BYTES_FREE = 2**18
QUICK_BYTES_PER_SECOND = 2**19
# The reason for each value of `Backlog.missing`, the more telling first.
MISSING_REASONS = {"group": "GroupNotFound", "stream": "StreamNotFound"}


@dataclass(frozen=True, slots=True)
class Backlog:
    lag: int = 0
    pending: int = 0
    lower_bound: bool = False
    missing: Literal["stream", "group"] | None = None
    other_groups: tuple[str, ...] = ()
    cursor: EntryId = (0, 0)  # the last delivered id
    length: int = 0
    oldest: EntryId | None = None  # the first entry that waits, where known
    added: int | None = None
    skipped: int = 0
    consumers: int = 0  # dead ones too
    demoted: bool = False  # read from a former master, so more may be waiting elsewhere


class GroupReader:
    """Reads one group again and again, and remembers what makes the next read cheap."""

    def __init__(self, stream: str, group: str, limits: Limits | None = None) -> None:
        self.stream, self.group = stream, group
        self._counter = Counter(stream, limits or Limits())
        self._trusted: Group | None = None  # the last state in which `lag` was right
        self._unchecked: list[Stretch] = []  # where it may have passed to another server
        self._last = Backlog()
        self.seen: Group | None = None  # what the server last said of the group, if it exists
        self._checked_at = self._full_count_at = self._rest_until = float("-inf")

    async def read(
        self,
        server: Server,
        *,
        enough: int | None = None,
        quick: bool = False,
        counters: bool = False,
    ) -> Backlog:
        """`enough`: counting may stop here. `counters`: find out `added` even if that takes
        another command. `quick`: skip the look at the oldest entry, and repeat the last counts
        if new ones would fetch large entries again so soon."""
        await server.confirm()
        stream, demoted_before = self.stream, server.demoted_answers
        answer = await server.call(stream, ("XINFO", "GROUPS", stream), ("XLEN", stream))
        with understood(server):
            group = self._look(server, answer)
            if isinstance(group, Backlog):
                backlog = self._last = group
            else:
                backlog = await self._measure(server, group, enough, quick=quick, counters=counters)
        if server.demoted_answers > demoted_before:
            return replace(backlog, lower_bound=True, demoted=True)
        return backlog

    async def _measure(
        self, server: Server, group: Group, enough: int | None, *, quick: bool, counters: bool
    ) -> Backlog:
        backlog = None
        if not (counters and group.added is None):
            backlog = await self._from_counters(server, group, quick=quick)
        if backlog is None and quick and time.monotonic() < self._rest_until:
            return replace(self._last, cursor=group.cursor, length=group.length, added=group.added)
        self._last = backlog or await self._from_entries(server, group, enough)
        return self._last

    def _look(self, server: Server, answer: Answer) -> Group | Backlog:
        stream, (groups, length) = self.stream, answer.replies
        if is_missing(groups):
            return self._absent(Backlog(missing="stream", added=0))
        checked(groups, server, "XINFO", stream)
        return self._find(groups, checked(length, server, "XLEN", stream), answer.connection)

    def _find(self, groups: Any, length: int, connection: int) -> Group | Backlog:
        found = {info[b"name"]: info for info in map(fields, groups)}
        if (info := found.get(self.group.encode())) is not None:
            self.seen = Group.parse(info, length, connection)
            return self.seen
        others, length = tuple(map(text, found))[:20], int(length)
        return self._absent(Backlog(length, length=length, missing="group", other_groups=others))

    def _absent(self, backlog: Backlog) -> Backlog:
        self._trusted = self.seen = None
        self._counter.forget()
        return backlog

    def _recently_trusted(self) -> Group | None:
        return self._trusted if time.monotonic() - self._checked_at < RECHECK_AFTER else None

    def _carry_trust(self, group: Group, ends: Ends) -> bool:
        """Whether `lag` was right before, and nothing but delivered entries was removed since."""
        past = self._trusted
        if past is None or not group.could_follow(past):
            return False
        if group.removed != past.removed and max(ends.first, ends.deleted or (0, 0)) > past.cursor:
            return False
        if not group.follows(past):
            # This may be another server. Its `read` is right if it grew by what was delivered.
            if len(self._unchecked) >= MOST_UNCHECKED:
                return False
            self._unchecked.append(Stretch(past, group))
        self._trusted = group
        return True

    async def _still_right(
        self, server: Server, group: Group, ends: Ends, *, entry_size: int
    ) -> bool:
        """Whether nothing disproves `lag`. A check that can't finish goes on at the next tick."""
        unchecked, resumed = self._unchecked, bool(self._unchecked)
        if not self._carry_trust(group, ends):
            return False
        if not unchecked:
            return True
        if not resumed and unchecked[0].grown >= (group.lag or 0):
            return False  # the waiting entries are fewer, so try counting those
        verdict = await self._counter.bears_out(server, unchecked[0], entry_size=entry_size)
        if verdict:
            del unchecked[0]
        elif verdict is False:
            self._trusted = None
        return verdict is not False

    async def _from_counters(self, server: Server, group: Group, *, quick: bool) -> Backlog | None:
        """The answer at a constant cost, where there is one."""
        plain = Backlog(
            pending=group.pending,
            cursor=group.cursor,
            length=group.length,
            added=group.added,
            skipped=self._last.skipped,
            consumers=group.consumers,
        )
        if not group.length:
            self._unchecked.clear()
            self._trusted, self._checked_at = group if group.lag == 0 else None, time.monotonic()
            skipped = group.lag or 0
            return plain if skipped == plain.skipped else replace(plain, skipped=skipped)
        if group.read is None and group.plausible:
            past = None  # with no counter to go wrong, the server went by the stream's ends
        else:
            past = self._recently_trusted()
            if past is None or not group.follows(past) or group.removed != past.removed:
                return None
            if self._unchecked and not quick:
                return None

        lag, oldest = group.lag or 0, None
        if lag and past and past.cursor == group.cursor:
            oldest = self._last.oldest  # nothing was read or removed
        if lag and not oldest and not quick:
            oldest = await self._first_after(server, group.cursor)
            if oldest is None:  # read since, or `lag` is wrong after all
                self._trusted = None
                return None
        self._trusted = group
        return replace(plain, lag=lag, oldest=oldest)

    async def _first_after(self, server: Server, cursor: EntryId) -> EntryId | None:
        if cursor == LAST_POSSIBLE_ID:
            return None  # XRANGE refuses to start after it
        command = ("XRANGE", self.stream, f"({id_text(cursor)}", "+", "COUNT", 1)
        try:
            (reply,) = (await server.call(self.stream, command, heavy=True)).replies
        except TooLarge:
            return cursor  # there is one, and it is no older than this
        entries = checked(reply, server, "XRANGE", self.stream)
        return entry_id(entries[0][0]) if entries else None

    async def _from_entries(self, server: Server, seen: Group, enough: int | None) -> Backlog:
        """Look at the ends of the stream, and count if they don't settle it."""
        stream = self.stream
        try:
            answer = await server.call(
                stream, ("XINFO", "GROUPS", stream), ("XINFO", "STREAM", stream), heavy=True
            )
        except TooLarge:
            self._rest(server.network.reply_limit)
            return await self._without_ends(server, seen, enough)
        groups, summary = answer.replies
        if is_missing(groups) or is_missing(summary):
            return self._absent(Backlog(missing="stream", added=0))
        ends = Ends.parse(fields(checked(summary, server, "XINFO STREAM", stream)))
        group = self._find(checked(groups, server, "XINFO", stream), ends.length, seen.connection)
        if isinstance(group, Backlog):
            return group

        complete, oldest, size, checked_at = True, None, 0, time.monotonic()
        due, entry_size = self._recently_trusted() is None, answer.size // 2
        carried = False
        if group.cursor >= ends.last:
            lag = 0
        elif group.cursor < ends.first:
            lag, oldest = group.length, ends.first
        elif not due and await self._still_right(server, group, ends, entry_size=entry_size):
            lag, checked_at, carried = group.lag or 0, self._checked_at, True
            oldest = await self._first_after(server, group.cursor)
        else:
            if group.plausible and checked_at - self._full_count_at > FULL_COUNT_EVERY:
                enough, self._full_count_at = None, checked_at  # to agree with `lag`, and be done
            lag, complete, oldest, size = await self._counter.count(
                server, group, ends, entry_size=entry_size, enough=enough
            )
            # A count that could not finish takes nothing from what an earlier one proved.
            if not complete and lag <= (group.lag or 0) and self._carry_trust(group, ends):
                lag, complete, carried = group.lag or 0, True, True

        right = complete and group.lag == lag and group.added in (ends.added, None)
        self._trusted, self._checked_at = group if right else None, checked_at
        if not (right and carried):
            self._unchecked.clear()
        self._rest(answer.size + size + (PAGE_BYTES if self._unchecked else 0))
        return Backlog(
            lag=lag,
            pending=group.pending,
            lower_bound=not complete,
            cursor=group.cursor,
            length=group.length,
            oldest=oldest,
            added=ends.added,
            skipped=self._last.skipped if group.lag is None or not complete else group.lag - lag,
            consumers=group.consumers,
        )

    def _rest(self, fetched: float) -> None:
        owed = (fetched - QUICK_BYTES_FREE) / QUICK_BYTES_PER_SECOND
        self._rest_until = time.monotonic() + owed

    async def _without_ends(self, server: Server, group: Group, enough: int | None) -> Backlog:
        """An entry at one end is too large to fetch, so count as far as the entries allow."""
        self._trusted = None
        if group.cursor == (0, 0):
            lag, complete = group.length, True
        elif group.read is None and group.plausible:
            lag, complete = group.lag or 0, True  # the server went by the stream's ends
        else:
            ends = Ends((0, 0), LAST_POSSIBLE_ID, group.length, group.added, LAST_POSSIBLE_ID)
            lag, complete, *_ = await self._counter.count(
                server, group, ends, entry_size=PAGE_BYTES, enough=enough
            )
        return Backlog(
            lag=lag,
            pending=group.pending,
            lower_bound=not complete,
            cursor=group.cursor,
            length=group.length,
            consumers=group.consumers,
        )
