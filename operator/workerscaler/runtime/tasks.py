"""Background tasks with an owner."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Callable, Coroutine
from typing import Any

log = logging.getLogger(__name__)

TERMINATION = (signal.SIGTERM, signal.SIGINT)


class Tasks:
    """Keeps tasks alive, logs the ones that fail, and ends them together."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._done)
        return task

    def _done(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("a background task failed", exc_info=error)

    async def close(self, grace: float = 0) -> None:
        """Give the tasks `grace` seconds to finish, then cancel the rest."""
        if self._running and grace > 0:
            await asyncio.wait(self._running, timeout=grace)
        # A library can swallow a cancellation that coincides with its own result: repeat it.
        while running := {task for task in self._running if not task.done()}:
            for task in running:
                task.cancel()
            await asyncio.wait(running, timeout=1)


async def wait(event: asyncio.Event, seconds: float) -> bool:
    """Wait for the event for at most this long, and say whether it is set."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


def on_termination(stop: Callable[[], None]) -> None:
    """asyncio hears of signals through a socket, to which a forked child writes its own as well.
    So that socket only wakes the loop, and a handler in this process decides."""
    loop = asyncio.get_running_loop()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, TERMINATION)  # or one could fall in between
    for number in TERMINATION:
        loop.add_signal_handler(number, lambda: None)
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop))
        signal.siginterrupt(number, False)  # as asyncio had it
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
