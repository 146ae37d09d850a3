"""The dead-letter stream, and the letters that wait until Redis takes them.

A Redis at maxmemory refuses XADD, but still lets workers read, acknowledge and delete, which is
what frees its memory. So a letter that was refused waits here without a slot.
"""

import contextlib
import logging
from typing import NamedTuple

from workerscaler.redis.failures import ReadError
from workerscaler.redis.wire import Command
from workerscaler.runtime.logs import Episode
from workerscaler.worker.group import Group
from workerscaler.worker.task import Task

log = logging.getLogger(__name__)

MOST_WAITING = 1000
MOST_WAITING_BYTES = 32 * 2**20


class Letter(NamedTuple):
    task: Task
    error: str
    shared: bool = False  # it reports a trimmed entry that is still pending, as any peer could


class DeadLetters:
    def __init__(self, group: Group) -> None:
        self._group, self._key = group, group.settings.dead_letter_stream
        self.waiting: dict[str, Letter] = {}  # by entry, the next to try first
        self.provisional: dict[str, bytes] = {}  # entry: the id of its letter
        self._sizes: dict[str, int] = {}  # of the waiting letters that are within the limits
        self._bytes = 0
        self._refusal = Episode(log)

    @property
    def slotless(self) -> int:
        return len(self._sizes)

    async def write(self, letter: Letter) -> bytes:
        settings, task = self._group.settings, letter.task
        notes = {
            "error": letter.error,
            "id": task.id,
            "stream": settings.stream,
            "group": settings.group,
            "attempts": str(task.attempt),
        }
        words = [
            word
            for name, value in notes.items()
            for word in (f"workerscaler.{name}".encode(), value.encode(errors="backslashreplace"))
        ]
        add: Command = ("XADD", self._key, "*", *task.pairs, *words)
        try:
            (written,) = await self._group.call(add, key=self._key)
        except ReadError as error:
            self._refusal.begin(f"dead letters must wait, and their tasks stay pending: {error}")
            raise
        self._refusal.end("dead letters can be written again")
        return bytes(written)

    async def write_provisional(self, task: Task) -> None:
        """For a running task of which Redis has no trace left, in case the worker is killed."""
        if task.id not in self.provisional:
            why = "its entry left the stream and the pending list while it ran; it may still finish"
            with contextlib.suppress(ReadError):  # the next heartbeat tries again
                self.provisional[task.id] = await self.write(Letter(task, why))
                log.warning("task %s has a provisional dead letter, as %s", task.id, why)

    async def withdraw(self, entries: list[str]) -> None:
        """Delete the provisional letters of tasks that have come to an end."""
        if letters := [self.provisional.pop(e) for e in entries if e in self.provisional]:
            try:
                await self._group.call(("XDEL", self._key, *letters), key=self._key)
            except ReadError as error:
                log.warning("a provisional dead letter stays in %r: %s", self._key, error)

    def postpone(self, letter: Letter) -> bool:
        """Put it last in line. False if it is beyond the limits, and so goes on using its slot."""
        entry, size = letter.task.id, sum(map(len, letter.task.pairs))
        self.forget(entry)
        self.waiting[entry] = letter
        if len(self._sizes) >= MOST_WAITING or self._bytes >= MOST_WAITING_BYTES:
            return False
        self._sizes[entry] = size
        self._bytes += size
        return True

    def forget(self, entry: str) -> None:
        self.waiting.pop(entry, None)
        self._bytes -= self._sizes.pop(entry, 0)
