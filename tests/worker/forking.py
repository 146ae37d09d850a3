"""Handlers that start child processes. Each raises unless its children end as they would in a
plain script."""

import asyncio
import ctypes
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path

FORK = multiprocessing.get_context("fork")


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def linger(gate):
    """Sleep until the file exists, but not for ever, should the test fail first."""
    deadline = time.monotonic() + 120
    while not Path(gate).exists() and time.monotonic() < deadline:
        time.sleep(0.02)


def pool(method):
    with multiprocessing.get_context(method).Pool(2) as workers:
        assert workers.map(abs, [-1, -2]) == [1, 2]
        workers.apply_async(time.sleep, [100])  # leaving the block sends SIGTERM


def terminated_at_birth(_):
    for _ in range(10):
        child = FORK.Process(target=time.sleep, args=[100])
        child.start()
        child.terminate()
        child.join()
        assert child.exitcode == -signal.SIGTERM


def signals_itself(name):
    child = FORK.Process(target=signal.raise_signal, args=[signal.Signals[name]])
    child.start()
    child.join()
    assert child.exitcode == {"SIGTERM": -signal.SIGTERM, "SIGINT": 1}[name]


def native_fork(_):
    """As a C library does it, with none of Python's hooks."""
    libc = ctypes.PyDLL(None)
    if not (pid := libc.fork()):
        try:
            libc.kill(os.getpid(), signal.SIGTERM)
        finally:
            os._exit(0)
    exit_code(pid)


def program(how):
    options = {"plain": {}, "preexec": {"preexec_fn": os.getpid}}[how]
    with subprocess.Popen(["sleep", "100"], **options) as child:
        child.terminate()
    assert child.returncode == -signal.SIGTERM


def own_session(_):
    code = subprocess.run(["sh", "-c", "kill 0"], start_new_session=True).returncode
    assert code == -signal.SIGTERM


def lost(_):
    with ProcessPoolExecutor(1, FORK) as executor:
        error = executor.submit(signal.raise_signal, signal.SIGKILL).exception()
    assert isinstance(error, BrokenExecutor)


def own_loop(_):
    child = FORK.Process(target=lambda: asyncio.run(asyncio.sleep(0.01)))
    child.start()
    child.join()
    assert child.exitcode == 0


def leaves_the_handler(how):
    if pid := os.fork():
        assert exit_code(pid) == {"return": 0, "exit": 7, "raise": 1}[how]
    elif how == "exit":
        sys.exit(7)
    elif how == "raise":
        raise ValueError("in the child")


def plain(task):
    globals()[task.fields["case"]](task.fields["how"])


async def coroutine(task):
    plain(task)


async def awaits_in_the_child(_):
    if pid := os.fork():
        assert exit_code(pid) == 1
    else:
        await asyncio.sleep(0)


def orphan(task):
    if not os.fork():
        print("the orphan lives", flush=True)
        linger(task.fields["gate"])


def waits_for_a_child(task):
    with ProcessPoolExecutor(1, FORK) as executor:
        print(f"child {executor.submit(os.getpid).result()} began", flush=True)
        executor.submit(linger, task.fields["gate"]).result()


def hold_the_gil(seconds):
    ctypes.PyDLL(None).usleep(int(seconds * 1e6))


def holds_the_gil(_):
    hold_the_gil(0.6)
