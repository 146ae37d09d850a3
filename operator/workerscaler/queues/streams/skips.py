"""Noticing that a group was put past entries that were waiting for it.

Many libraries create a missing group at `$`, and so skip the very entries that woke their pod.
Afterwards the stream looks drained, so only two reads in a row can tell: entries waited, the
cursor has passed them, and nothing was delivered in between. A cursor that was set leaves
`entries-read` nil until the next delivery. Redis 6.2 has no such counter, and a replica on 7.0
doesn't keep it, so the consumers' own clocks must agree.
"""

import contextlib

from workerscaler.policy.stalls import Skip
from workerscaler.queues.streams import pending
from workerscaler.queues.streams.backlog import Backlog
from workerscaler.queues.streams.group import Group
from workerscaler.redis.failures import ReadError
from workerscaler.redis.replies import EntryId, id_text, understood
from workerscaler.redis.server import Server

REMEMBERED_FOR = 86_400.0
_CLOCK_SLACK = 0.05


def passed_over(before: Backlog, after: Backlog, group: Group) -> int:
    """How many waiting entries the group may have been put past, going by its counters alone."""
    if group.read is not None or after.cursor <= before.cursor or after.lower_bound:
        return 0
    if before.missing != "group" and group.lag != 0:
        return 0  # deletions make the counter nil too, and then `lag` with it
    return max(0, min(before.lag, after.length) - after.lag)


class SkipDetector:
    __slots__ = ("_before", "_before_at", "_cursor", "_found", "_found_at")

    def __init__(self) -> None:
        self._before, self._before_at = Backlog(), 0.0
        self._found: Skip | None = None
        self._found_at = 0.0
        self._cursor: EntryId = (0, 0)

    async def look(
        self,
        server: Server,
        names: tuple[str, str],
        backlog: Backlog,
        group: Group | None,
        at: float,
    ) -> Skip | None:
        """`at` is when the read began. A skip stands for a day, or until the group goes back."""
        before, since = self._before, self._before_at
        self._before, self._before_at = backlog, at
        if group is None:
            self._found = None
            return None
        if self._found:
            read_again = group.cursor == self._cursor and group.read is not None
            if group.cursor < self._cursor or read_again or at - self._found_at > REMEMBERED_FOR:
                self._found = None
        entries = passed_over(before, backlog, group)
        if entries and group.consumers <= pending.MOST_LISTED:
            with contextlib.suppress(ReadError), understood(server):  # it only explains
                if not await pending.delivered_since(server, *names, since - _CLOCK_SLACK):
                    self._found = Skip(entries, id_text(before.cursor), id_text(backlog.cursor))
                    self._found_at, self._cursor = at, backlog.cursor
        return self._found
