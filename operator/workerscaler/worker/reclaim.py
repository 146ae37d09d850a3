"""Finding pending entries that are up for taking: parked by a peer, or abandoned.

An idle time alone doesn't show that a worker is dead. After an outage every entry looks abandoned,
also to a worker that never noticed the outage. So an entry must be seen silent twice, far enough
apart for a heartbeat to come between. A trimmed entry gets no heartbeats at all, and is judged by
its consumer's idle time. It is never claimed, as that would drop it without a dead letter.
"""

import time
from collections.abc import Callable, Container
from typing import NamedTuple

from workerscaler.api.consumers import FAILED, PARKED, RETRYING, RETURNED
from workerscaler.worker.group import Group, Pending, rows
from workerscaler.worker.outage import LONGEST_PAUSE
from workerscaler.worker.task import Task

LOOK_EVERY = 0.5
PAGE = 500
LEAST_IDLE = 100  # ms. Workers that go for the same entry are told apart by its idle time.
CONFIRM_AFTER = LONGEST_PAUSE + 0.5  # by then a worker that was cut off has tried again
LONGEST_TASK = 3600.0  # with no timeout, and only where consumers can't be listed
_ANYONE = ""


class Claimed(NamedTuple):
    task: Task  # with no fields, and not claimed, if its entry was trimmed
    previous: str  # the consumer that had it
    shared: bool = False  # whether peers can still find it too


def _trimmed(entry: Pending, *, shared: bool = True) -> Claimed:
    return Claimed(Task(entry.id, [], entry.deliveries), entry.consumer, shared)


class Reclaimer:
    def __init__(
        self, group: Group, held: Container[str], letters_wait: Callable[[], bool] = lambda: False
    ) -> None:
        """While `letters_wait`, entries that only need a dead letter are left where they are."""
        self._group, self._settings, self._held = group, group.settings, held
        self._letters_wait = letters_wait
        self._starts = dict.fromkeys((*PARKED, _ANYONE), "-")
        self._next_look = 0.0
        self._paused_until = 0.0
        self._confirm_after = min(CONFIRM_AFTER, self._settings.reclaim_after)
        # When each entry was first seen silent, from the last pass over the list and from this.
        self._silent_before: dict[str, float] = {}
        self._silent: dict[str, float] = {}
        self._spared: dict[str, float] = {}  # trimmed entries, and when to look at them again
        self._alive_until: dict[str, float] = {}  # by consumer, when it could count as silent

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next_look

    def pause_reclaiming(self) -> None:
        """After an outage, peers may still wait on dead connections. Give them longer."""
        self._paused_until = time.monotonic() + self._settings.reclaim_after

    call_truce = pause_reclaiming  # its name in release 0.1.0

    async def take(self, count: int) -> list[Claimed]:
        found = await self._look()
        more = len(found) > count or any(start != "-" for start in self._starts.values())
        self._next_look = 0 if more else time.monotonic() + LOOK_EVERY
        found, present, trimmed = found[:count], [], []
        standings = await self._group.inspect([entry.id for entry in found])
        for seen, (exists, pending) in zip(found, standings, strict=True):
            if exists:
                present.append(seen)
            elif pending and pending.consumer == seen.consumer:
                trimmed.append(pending)
        return [*map(_trimmed, await self._orphans(trimmed)), *await self._claim(present)]

    async def _look(self) -> list[Pending]:
        group, settings = self._group, self._settings
        waits = {
            RETURNED: 0.0,
            RETRYING: min(settings.backoff, settings.max_backoff),
            FAILED: 0.0,
            _ANYONE: settings.reclaim_after,
        }
        if self._letters_wait():
            del waits[FAILED]
            self._starts[FAILED] = "-"
        commands = [
            group.pending(
                *filter(None, [consumer]),
                idle=max(LEAST_IDLE, int(wait * 1000)),
                start=self._starts[consumer],
                count=PAGE,
            )
            for consumer, wait in waits.items()
        ]
        replies, now = await group.call(*commands), time.monotonic()
        self._spared = {entry: until for entry, until in self._spared.items() if until > now}
        found: list[Pending] = []
        for consumer, reply in zip(waits, replies, strict=True):
            page = rows(reply, consumer)
            ready = [entry for entry in page if self._is_ready(entry, consumer, now)]
            if not ready:  # otherwise this page is looked at again
                self._starts[consumer] = f"({page[-1].id}" if len(page) == PAGE else "-"
                if consumer == _ANYONE and len(page) < PAGE:
                    self._silent_before, self._silent = self._silent, {}
            found += ready
        return found

    def _is_ready(self, entry: Pending, listed_under: str, now: float) -> bool:
        if entry.id in self._held or entry.id in self._spared:
            return False
        if listed_under == _ANYONE:
            return entry.consumer not in PARKED and self._is_abandoned(entry, now)
        if listed_under == RETRYING:
            return entry.idle >= self._settings.delay(entry.id, entry.deliveries) * 1000
        return True

    def _is_abandoned(self, entry: Pending, now: float) -> bool:
        if not entry.consumer:  # released with XNACK
            return True
        since = self._silent.get(entry.id) or self._silent_before.get(entry.id, now)
        if entry.idle < (now - since) * 1000:  # it has had a heartbeat since
            since = now
        self._silent[entry.id] = since
        return now >= max(since + self._confirm_after, self._paused_until)

    async def _orphans(self, trimmed: list[Pending]) -> list[Pending]:
        """Those of the trimmed entries that no live worker is running."""
        now, orphans, crowded = time.monotonic(), [], False
        limit = self._settings.reclaim_after
        owners = {entry.consumer for entry in trimmed} - {"", self._group.consumer, *PARKED}
        if any(self._alive_until.get(owner, 0) <= now for owner in owners):
            idle = await self._group.consumers_idle()
            crowded = idle is None
            self._alive_until = {name: now + limit - quiet for name, quiet in (idle or {}).items()}
        for entry in trimmed:
            until = self._alive_until.get(entry.consumer, 0)
            if crowded:  # no task runs for longer than this
                until = now + limit + (self._settings.timeout or LONGEST_TASK) - entry.idle / 1000
            if entry.consumer in owners and until > now:
                # It must then be seen silent twice again.
                self._spared[entry.id] = min(until, now + limit)
                self._silent.pop(entry.id, None)
                self._silent_before.pop(entry.id, None)
            elif self._letters_wait():
                self._spared[entry.id] = now + self._confirm_after
            else:
                orphans.append(entry)
        return orphans

    async def _claim(self, entries: list[Pending]) -> list[Claimed]:
        group, commands = self._group, []
        for entry in entries:
            look = group.pending(start=entry.id, end=entry.id, count=1)
            commands += [look, group.claim(entry), look]
        replies = iter(await group.call(*commands))
        claimed, undo = [], []
        for seen, before, reply, after in zip(entries, replies, replies, replies, strict=True):
            if not before or (after and not reply):
                continue  # a peer was quicker
            (entry,) = rows(before)
            unchanged = (entry.consumer, entry.deliveries) == (seen.consumer, seen.deliveries)
            if not reply or reply[0] is None:
                if unchanged:  # trimmed at the last moment, and from Redis 7 on dropped
                    claimed.append(_trimmed(entry, shared=False))
            elif unchanged:
                task = Task(entry.id, reply[0][1], entry.deliveries + 1, self._settings.config)
                claimed.append(Claimed(task, entry.consumer))
            else:
                # We were held up for so long that a peer's fresh claim passed for idle.
                undo.append(group.move(entry.id, entry.consumer, entry.deliveries))
        await group.call(*undo)
        return claimed
