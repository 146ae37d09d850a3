"""Showing the peers that this worker's tasks are still being worked on.

XCLAIM resets an entry's idle time. From Redis 7 on it also drops a trimmed entry from the pending
list, and its pod would then pass for idle. So only entries that still exist are claimed. A trimmed
one grows idle, and peers go by its consumer's idle time instead, which each beat resets too.
"""

import logging
import time
from collections.abc import Iterable

from workerscaler.runtime.text import duration
from workerscaler.worker.group import Group

log = logging.getLogger(__name__)

BEATS_PER_RECLAIM = 4


class Heartbeat:
    def __init__(self, group: Group) -> None:
        self._group = group
        self.every = group.settings.reclaim_after / BEATS_PER_RECLAIM
        self.due_at = 0.0

    async def beat(self, held: Iterable[str]) -> set[str]:
        """Returns the entries that are no longer pending under this consumer."""
        now, group, ids = time.monotonic(), self._group, set(held)
        if ids:
            # XCLAIM would also take back what a peer reclaimed while we were cut off.
            owned = [entry for entry in await group.owned() if entry.id in ids]
            ids.difference_update(entry.id for entry in owned)
            # What was just delivered can wait for the next beat, so short tasks cost nothing.
            aged = (entry.id for entry in owned if entry.idle >= self.every * 1000 / 4)
            ids.update(await group.touch(aged))
        self.due_at = now + self.every
        return ids

    def warn_if_late(self) -> None:
        silence = time.monotonic() - self.due_at + self.every
        if self.due_at and silence > self._group.settings.reclaim_after:
            log.warning(
                "no heartbeat for %s, so peers may run this worker's tasks again. If a handler"
                " holds the GIL or blocks the event loop, move that work to a child process or"
                " raise --reclaim-after",
                duration(silence),
            )
