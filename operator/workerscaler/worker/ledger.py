"""What this worker holds, and telling Redis what became of it.

One loop makes all these writes, so a heartbeat can never take back an entry that was just parked.
A slot is free only once Redis has been told, or has refused a dead letter.

A task that did not succeed is parked for a peer, or dead-lettered if it failed for good. It is
also dead-lettered if its entry was trimmed, since the copy in this worker is then the last.
"""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from workerscaler.api.consumers import FAILED, PARKED, RETRYING, RETURNED
from workerscaler.redis.failures import ReadError
from workerscaler.runtime.text import plural
from workerscaler.worker.dead_letters import DeadLetters, Letter
from workerscaler.worker.group import Group, Standing
from workerscaler.worker.heartbeat import BEATS_PER_RECLAIM, Heartbeat
from workerscaler.worker.outage import Outage
from workerscaler.worker.task import Task

__all__ = ["BEATS_PER_RECLAIM", "Ledger"]

log = logging.getLogger(__name__)

RETRY_LETTERS_EVERY = 1.0
_OUTCOMES = {RETRYING: "retried", RETURNED: "returned", FAILED: "postponed"}
_MISCONFIGURED = ("WrongKeyType", "RedisPermissionDenied")
_STOPPED = "its entry was trimmed from the stream, and its worker stopped before it was done"


class _Unfinished(NamedTuple):
    letter: Letter  # should it come to that
    bound_for: str  # one of PARKED


class Ledger:
    def __init__(self, group: Group, outage: Outage, settled: Callable[[str, int], None]) -> None:
        """`settled` is told each outcome and how many tasks had it, as their slots come free."""
        self._group, self._outage, self._settled = group, outage, settled
        self.held: dict[str, Task] = {}
        self.letters = DeadLetters(group)
        self._heartbeat = Heartbeat(group)
        self._succeeded: list[str] = []
        self._unfinished: dict[str, _Unfinished] = {}
        self._work = asyncio.Event()
        self._retry_at = 0.0
        self._lost_to_peer = self._draining = False

    def succeeded(self, task: Task) -> None:
        self._succeeded.append(task.id)
        self._work.set()

    def failed(self, task: Task, error: str, *, final: bool, shared: bool = False) -> None:
        self._note(Letter(task, error, shared), FAILED if final else RETRYING)

    def returned(self, task: Task) -> None:
        """Offer it to the peers at once, without using up an attempt."""
        self._note(Letter(task, _STOPPED), RETURNED)

    def drain(self) -> None:
        """From now on, leave to the peers any dead letter that Redis refuses."""
        self._draining, self._retry_at = True, 0.0
        self._work.set()

    async def keep(self) -> None:
        """Write outcomes and heartbeats until cancelled."""
        loop, heartbeat = asyncio.get_running_loop(), self._heartbeat
        while True:
            due = min(heartbeat.due_at, self._retry_at if self.letters.waiting else float("inf"))
            alarm = loop.call_later(due - time.monotonic(), self._work.set)
            await self._work.wait()
            alarm.cancel()
            self._work.clear()
            try:
                if time.monotonic() >= heartbeat.due_at:
                    await self._beat()
                await self._flush()
            except ReadError as error:
                # Once Redis is back, peers wait only so long for a heartbeat.
                await asyncio.sleep(min(self._outage.met(error, "writing"), heartbeat.every))
                self._work.set()
            else:
                self._outage.over("writing")

    async def close(self) -> None:
        """Write the last outcomes, hand back the rest, and remove the consumer."""
        self.drain()
        await self._flush()
        await self.hand_back(self.held.keys() | {entry.id for entry in await self._group.owned()})
        for entry in self.held:
            log.error("task %s is lost: it was trimmed, and Redis refuses its dead letter", entry)
        if not self._lost_to_peer:  # who may undo its claim just as the consumer is deleted
            await self._group.leave()

    async def hand_back(self, ids: set[str]) -> None:
        """Return these entries now. Those whose delivery never arrived here are among them."""
        if not (ids := ids - self.letters.waiting.keys()):
            return
        unseen = {e.id: Task(e.id, [], e.deliveries) for e in await self._group.owned()}
        for entry in ids:
            if task := self.held.get(entry) or unseen.get(entry):
                self.returned(task)
        await self._flush()

    def _note(self, letter: Letter, bound_for: str) -> None:
        self.held[letter.task.id] = letter.task
        self._unfinished[letter.task.id] = _Unfinished(letter, bound_for)
        self._work.set()

    async def _beat(self) -> None:
        if self.held and not self._outage.cause:
            self._heartbeat.warn_if_late()
        lost = await self._heartbeat.beat(self.held)
        running = list(lost.difference(self._succeeded, self._unfinished, self.letters.waiting))
        for entry, standing in zip(running, await self._group.inspect(running), strict=True):
            if not standing.exists and not standing.pending:
                await self.letters.write_provisional(self.held[entry])

    async def _flush(self) -> None:
        """Outcomes are forgotten only once written, so this can be repeated after an error."""
        if ids := self._succeeded[:]:
            await self._group.acknowledge(ids)
            del self._succeeded[: len(ids)]
            self._release(ids, "succeeded")
            if self.letters.provisional:
                await self.letters.withdraw(ids)
        if self._unfinished:
            await self._write(list(self._unfinished.values()))
        if self.letters.waiting and (started := time.monotonic()) >= self._retry_at:
            first, *rest = (_Unfinished(each, FAILED) for each in self.letters.waiting.values())
            await self._write([first])
            if self._draining or first.letter.task.id not in self.letters.waiting:
                await self._write(rest)
            # A node that hangs must not take most of this loop's time.
            now = time.monotonic()
            self._retry_at = now + max(RETRY_LETTERS_EVERY, 2 * (now - started))

    async def _write(self, batch: list[_Unfinished]) -> None:
        standings = await self._group.inspect([each.letter.task.id for each in batch])
        results = await asyncio.gather(*map(self._settle, batch, standings), return_exceptions=True)
        if returned := results.count("returned"):
            log.info("handed back %s", plural(returned, "task"))
        for result in results:
            if isinstance(result, BaseException):
                raise result

    async def _settle(self, unfinished: _Unfinished, standing: Standing) -> str | None:
        letter, bound_for = unfinished
        task = letter.task
        outcome: str | None
        if self._is_anothers(letter, standing):
            outcome, self._lost_to_peer = "taken_over", True
        elif bound_for != FAILED and standing.exists and await self._park(task, bound_for):
            outcome = _OUTCOMES[bound_for]
        else:
            outcome = await self._bury(letter, exists=standing.exists)
        self._unfinished.pop(task.id, None)
        if outcome:
            self.letters.forget(task.id)
            self._release([task.id], outcome)
        else:
            self._settled(_OUTCOMES[FAILED], 0)  # no outcome yet, but its slot may be free
        return outcome

    def _is_anothers(self, letter: Letter, standing: Standing) -> bool:
        holder = standing.pending.consumer if standing.pending else None
        if standing.exists:
            return holder != self._group.consumer
        if letter.shared:
            return holder is None  # a peer has reported it
        return holder not in (None, self._group.consumer, *PARKED)

    async def _park(self, task: Task, consumer: str) -> bool:
        """False if the entry was trimmed at the last moment."""
        group = self._group
        attempts = task.attempt - (consumer == RETURNED)
        return all(await group.call(group.move(task.id, consumer, attempts), group.fetch(task.id)))

    async def _bury(self, letter: Letter, *, exists: bool) -> str | None:
        """Copy first and acknowledge second: a crash between the two loses nothing."""
        task, waiting = letter.task, self.letters.waiting
        if waiting and task.id not in waiting and not self._draining:
            return await self._postpone(letter, exists=exists)
        try:
            await self.letters.write(letter)
        except ReadError as error:
            if error.reason in _MISCONFIGURED and exists and await self._park(task, RETRYING):
                log.error("task %s stays pending, as it can't be dead-lettered: %s", task.id, error)
                return _OUTCOMES[RETRYING]
            return await self._postpone(letter, exists=exists)
        await self._group.acknowledge([task.id])
        await self.letters.withdraw([task.id])
        key, attempts = self._group.settings.dead_letter_stream, plural(task.attempt, "attempt")
        log.error("task %s went to %r after %s", task.id, key, attempts)
        return "dead"

    async def _postpone(self, letter: Letter, *, exists: bool) -> str | None:
        """Only this worker knows the error, so it keeps the letter for as long as it can."""
        if self.letters.postpone(letter) and not self._draining:
            return None
        let_go = await self._park(letter.task, FAILED) if exists else letter.shared
        return _OUTCOMES[FAILED] if let_go else None

    def _release(self, ids: list[str], outcome: str) -> None:
        held = self.held
        for entry in ids:
            held.pop(entry, None)
        self._settled(outcome, len(ids))
