"""Keeping a handler's child processes apart from the worker.

A program that is executed, as by `subprocess` or the spawn and forkserver methods, starts clean.
A fork is a copy of the worker. It has the worker's signal handlers, so SIGTERM doesn't end it. It
shares the worker's sockets, and keeps them open after the worker's death. And if it returns from
the handler, it goes on as a second worker under the same name. Hooks on `fork` undo all three.
"""

import asyncio
import contextlib
import os
import signal
import stat
import sys
import threading
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

from workerscaler.runtime.tasks import TERMINATION

forked = False  # whether this process is a copy of a worker
_loops: list[asyncio.AbstractEventLoop | None] = []  # one for each open `isolated`
_forking = threading.local()


@contextlib.contextmanager
def isolated(loop: asyncio.AbstractEventLoop | None = None) -> Iterator[None]:
    """Forks made meanwhile get the default signal handling, and nothing of the loop."""
    global forked
    forked = False  # a fork may run a worker of its own
    _loops.append(loop)
    try:
        yield
    finally:
        if loop in _loops:
            _loops.remove(loop)


def exit_fork(error: BaseException | None) -> NoReturn:
    """End a fork that has left the handler as Python ends a script, but with no exit hooks."""
    code = 0 if error is None else 1
    try:
        if isinstance(error, SystemExit):
            if isinstance(error.code, int | None):
                code = (error.code or 0) % 256
            else:
                print(error.code, file=sys.stderr)
        elif error is not None:
            traceback.print_exception(error)
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(code)


def kill_joined() -> None:
    """Kill the children that Python would wait for at exit. It ends the daemonic ones itself."""
    if multiprocessing := sys.modules.get("multiprocessing"):
        for child in multiprocessing.active_children():
            if not child.daemon:
                child.kill()


def _hold_signals() -> None:
    """A child can be signalled before it has run a line. Blocked, the signal waits for it."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, TERMINATION) if _loops else None


def _release_signals() -> None:
    if (mask := getattr(_forking, "mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _enter_fork() -> None:
    global forked
    loops = set(_loops)
    _loops.clear()  # what the child sets up is for its own children to inherit
    try:
        if loops:
            forked = True
            signal.set_wakeup_fd(-1)
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.signal(signal.SIGINT, signal.default_int_handler)
        for loop in loops:
            if isinstance(loop, asyncio.SelectorEventLoop):
                _disconnect(loop)
    finally:
        _release_signals()


def _disconnect(loop: Any) -> None:
    """asyncio has no public way to a loop's sockets or to the head of its queue."""
    selector = loop._selector
    # Replaced and not closed: their objects live on, and would close the numbers' next owners.
    with open(os.devnull, "rb") as nothing:
        for key in selector.get_map().values():
            with contextlib.suppress(OSError):
                if stat.S_ISSOCK(os.fstat(key.fd).st_mode):
                    os.dup2(nothing.fileno(), key.fd, inheritable=False)
    if hasattr(selector, "fileno"):  # a change to a shared epoll set would deafen the worker
        with type(selector)() as empty:
            os.dup2(empty.fileno(), selector.fileno(), inheritable=False)
    complaint = SystemExit("a forked child can't await on the worker's event loop")
    loop._ready.appendleft(asyncio.Handle(exit_fork, (complaint,), loop))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_hold_signals, after_in_parent=_release_signals, after_in_child=_enter_fork
    )
