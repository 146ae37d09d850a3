"""The worker: fill the free slots, run the handler, and drain when told to stop."""

import asyncio
import collections
import inspect
import logging
import time
import traceback
from collections.abc import Awaitable, Callable
from typing import Literal, cast

from workerscaler.api.consumers import FAILED, PARKED
from workerscaler.redis.endpoint import Endpoint, parse_url
from workerscaler.redis.failures import ReadError
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.tasks import Tasks, wait
from workerscaler.runtime.text import clip, plural
from workerscaler.worker import children
from workerscaler.worker.group import Group
from workerscaler.worker.ledger import Ledger
from workerscaler.worker.outage import Outage
from workerscaler.worker.reclaim import LOOK_EVERY, Claimed, Reclaimer
from workerscaler.worker.settings import Settings, consumer_name
from workerscaler.worker.task import Handler, Reject, Task
from workerscaler.worker.threads import Threads

log = logging.getLogger(__name__)

State = Literal["starting", "online", "busy", "draining"]
LONGEST_ERROR = 4000


class Worker:
    def __init__(self, handler: Handler, redis: str | Endpoint, settings: Settings) -> None:
        try:
            endpoint = parse_url(redis) if isinstance(redis, str) else redis
        except ReadError as error:
            raise UserError(str(error)) from None
        self.settings, self.consumer = settings, consumer_name()
        self.outcomes: collections.Counter[str] = collections.Counter()
        self.on_timing: Callable[[Task, float], None] | None = None  # given each run's seconds
        self._freed, self._stopping = asyncio.Event(), asyncio.Event()
        self._online = self._giving_up = False
        self.left_running = False  # whether it stopped with a handler still at work
        self._group = Group(endpoint, settings, self.consumer)
        self._outage = Outage(lambda: self._reclaimer.pause_reclaiming())
        self._ledger = Ledger(self._group, self._outage, self._settled)
        self._reclaimer: Reclaimer = Reclaimer(
            self._group, self._ledger.held, lambda: self.waiting_letters > 0
        )
        self._running = Tasks()
        self._threads = Threads(handler, self._freed.set)
        is_async = any(map(inspect.iscoroutinefunction, (handler, type(handler).__call__)))
        call = handler if is_async else self._threads.call
        self._call = cast(Callable[[Task], Awaitable[object]], call)

    @property
    def held(self) -> int:
        return len(self._ledger.held)

    @property
    def stuck(self) -> int:
        """Slots whose thread is still in a handler that timed out."""
        return len(self._threads.stuck)

    @property
    def waiting_letters(self) -> int:
        """Held tasks whose dead letter Redis has refused so far."""
        return len(self._ledger.letters.waiting)

    @property
    def outage(self) -> str | None:
        """Why the worker can't read tasks or record their outcomes at present."""
        return self._outage.cause

    @property
    def state(self) -> State:
        if self._stopping.is_set():
            return "draining"
        if not self._online:
            return "starting"
        return "busy" if self.held else "online"

    def stop(self) -> None:
        """Stop reading and finish what is held. A second call hands it back instead."""
        if self._stopping.is_set():
            self._give_up()
            return
        log.info("draining: %s to finish", plural(self.held, "task"))
        self._stopping.set()
        self._freed.set()
        self._ledger.drain()
        if self.settings.grace is not None:
            asyncio.get_running_loop().call_later(self.settings.grace, self._give_up)

    def _give_up(self) -> None:
        self._giving_up = True
        self._freed.set()

    async def run(self) -> None:
        """Work until stopped and drained. Raises UserError if Redis refuses us at the start."""
        loops = Tasks()
        jobs = [loops.spawn(self._work()), loops.spawn(self._ledger.keep())]
        with children.isolated(asyncio.get_running_loop()):
            try:
                done, _ = await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            finally:
                self._stopping.set()
                self._give_up()
                await loops.close()
                self.left_running = bool(self._running or self.stuck)
                await self._running.close()
                await self._leave()
        for job in done:
            if isinstance(refusal := job.result(), ReadError):
                raise UserError(str(refusal))
        counts = ", ".join(f"{count} {name}" for name, count in sorted(self.outcomes.items()))
        log.info("stopped: %s", counts or "no tasks")

    async def _work(self) -> ReadError | None:
        """Returns what is wrong with the settings, if they never worked."""
        while not self._stopping.is_set():
            try:
                await self._group.join()
                if self.outage:
                    self._reclaimer.pause_reclaiming()
                await self._fill_slots()
            except ReadError as error:
                if not self._online and error.reason != "RedisUnreachable":
                    return error
                await wait(self._stopping, self._outage.met(error))
        while self.held and not self._giving_up:
            await self._next_free_slot()
        return None

    async def _fill_slots(self) -> None:
        while not self._stopping.is_set():
            free = self.settings.concurrency - self.held - self.stuck
            free += self._ledger.letters.slotless
            if free <= 0:
                await self._next_free_slot()
                continue
            claimed = await self._reclaimer.take(free) if self._reclaimer.due else []
            tasks = [claim.task for claim in claimed if self._may_run(claim)]
            if not claimed and not self._stopping.is_set():
                # A blocked read is waited out, never cut off: its reply could be on the way.
                brief = self._reclaimer.due or not self._online
                tasks = await self._group.read(free, 0.001 if brief else LOOK_EVERY)
            self._note_success()
            if self._stopping.is_set():
                for task in tasks:
                    if task.id not in self._ledger.held:
                        self._ledger.returned(task)
            else:
                self._start(tasks)

    async def _next_free_slot(self) -> None:
        self._freed.clear()
        await self._freed.wait()

    def _note_success(self) -> None:
        self._outage.over()
        if not self._online:
            self._online, settings = True, self.settings
            where = f"{settings.stream!r} at {self._group.server} for group {settings.group!r}"
            slots = plural(settings.concurrency, "slot")
            log.info("online: reading %s as %s, with %s", where, self.consumer, slots)

    def _may_run(self, claim: Claimed) -> bool:
        """Otherwise it is dead-lettered."""
        task, previous = claim.task, claim.previous
        if not task.pairs:
            why = f"its entry was trimmed from the stream while pending under {previous}"
        elif previous == FAILED:
            task.attempt -= 1
            why = "it failed while Redis refused dead letters; that worker's log has the error"
        elif previous in PARKED:
            return True
        else:
            if previous:  # an entry that was released with XNACK has no consumer
                log.warning("took over task %s from %s, which fell silent", task.id, previous)
            if task.attempt <= self.settings.retries + 1:
                return True
            # A task whose last attempt ended in silence may be what kills its workers.
            task.attempt -= 1
            why = f"its worker {previous} fell silent" if previous else "it was released by XNACK"
        self._ledger.failed(task, why, final=True, shared=claim.shared)
        return False

    def _start(self, tasks: list[Task]) -> None:
        held = self._ledger.held
        for task in tasks:
            if task.id not in held:  # XGROUP SETID or a failover can deliver it a second time
                held[task.id] = task
                self._running.spawn(self._run(task))

    async def _run(self, task: Task) -> None:
        started, deadline = time.monotonic(), None
        try:
            if self.settings.timeout is None:
                await self._call(task)
            else:
                async with asyncio.timeout(self.settings.timeout) as deadline:
                    await self._call(task)
        except BaseException as error:  # a handler's sys.exit() ends its task, not the others
            if children.forked:
                children.exit_fork(error)
            if self._giving_up:
                return
            self._fail(task, error, timed_out=bool(deadline and deadline.expired()))
        else:
            if children.forked:
                children.exit_fork(None)
            self._ledger.succeeded(task)
        if self.on_timing:
            self.on_timing(task, time.monotonic() - started)

    def _fail(self, task: Task, error: BaseException, *, timed_out: bool) -> None:
        rejected = isinstance(error, Reject)
        attempts = task.attempt if rejected else self.settings.retries + 1
        if timed_out:
            why = f"timed out after {self.settings.timeout:g} s"
        elif rejected:
            why = clip(f"rejected: {error}", LONGEST_ERROR)
        else:
            why = clip("".join(traceback.format_exception_only(error)).strip(), LONGEST_ERROR)
        trace = None if timed_out or rejected else error
        message = "task %s failed on attempt %d of %d: %s"
        log.warning(message, task.id, task.attempt, attempts, why, exc_info=trace)
        self._ledger.failed(task, why, final=task.attempt >= attempts)

    def _settled(self, outcome: str, count: int) -> None:
        if count:
            self.outcomes[outcome] += count
        self._freed.set()

    async def _leave(self) -> None:
        try:
            if self._online:
                await self._ledger.close()
        except ReadError as error:
            log.warning("leaving %s pending for a peer: %s", plural(self.held, "task"), error)
        finally:
            self._group.close()
            self._threads.close()
