"""Handlers that start, signal and lose child processes."""

import re

import psutil
import pytest

from e2e.localcluster.processes import free_port, http_get, wait_for
from workerscaler.api.consumers import RETURNED

CASES = [
    *(("pool", method) for method in ("fork", "spawn", "forkserver")),
    *(("signals_itself", name) for name in ("SIGTERM", "SIGINT")),
    *(("program", how) for how in ("plain", "preexec")),
    *(("leaves_the_handler", how) for how in ("return", "exit", "raise")),
    *((case, "") for case in ("terminated_at_birth", "native_fork", "own_session", "lost")),
    ("own_loop", ""),
]


@pytest.fixture
def gate(tmp_path):
    """Children that outlive their worker end once this file exists."""
    yield tmp_path / "gate"
    (tmp_path / "gate").touch()


@pytest.mark.parametrize("handler", ["plain", "coroutine"])
def test_children_end_as_in_a_script_and_the_worker_goes_on(launch, redis_server, source, handler):
    client = redis_server.client()
    for case, how in CASES:
        client.xadd("jobs", {"case": case, "how": how})
    worker = launch("worker", f"forking:{handler}", *source, "--retries", "0", "--delete")
    wait_for(lambda: not client.xlen("jobs") or not worker.alive, timeout=180)
    assert client.xrange("jobs:dead") == []
    assert "draining" not in worker.logs()
    assert worker.stop(grace=60) == 0
    assert f"stopped: {len(CASES)} succeeded" in worker.logs()
    assert "trying again" not in worker.logs()


def test_a_fork_that_awaits_does_not_become_a_second_worker(launch, redis_server, source):
    client = redis_server.client()
    for _ in range(3):
        client.xadd("jobs", {"n": 1})
    worker = launch("worker", "forking:awaits_in_the_child", *source, "--concurrency=3", "--delete")
    wait_for(lambda: not client.xlen("jobs"))
    assert worker.stop(grace=60) == 0
    assert "stopped: 3 succeeded" in worker.logs()
    assert worker.logs().count("a forked child can't await") == 3


def test_a_pool_that_is_started_on_import_can_be_signalled(launch, source, tmp_path):
    module = """
import multiprocessing, time
child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[100])
child.start(), child.terminate(), child.join()
print("exit code", child.exitcode, flush=True)
run = print
"""
    (tmp_path / "eager.py").write_text(module)
    worker = launch("worker", "eager:run", *source, PYTHONPATH=tmp_path)
    worker.wait_log("online")
    assert "exit code -15" in worker.logs()


def test_an_orphan_keeps_neither_the_port_nor_the_connections(launch, redis_server, source, gate):
    client, port = redis_server.client(), free_port()
    client.xadd("jobs", {"gate": str(gate)})
    words = ("worker", "forking:orphan", *source, "--listen", f"127.0.0.1:{port}")
    worker = launch(*words)
    worker.wait_log("the orphan lives")
    worker.kill()
    wait_for(lambda: not [row for row in client.client_list() if row["cmd"].startswith("x")])
    launch(*words)
    wait_for(lambda: http_get(port, "/readiness")[0] == 200)


def test_a_child_does_not_outlast_the_grace_period(launch, redis_server, source, gate):
    client = redis_server.client()
    client.xadd("jobs", {"gate": str(gate)})
    worker = launch("worker", "forking:waits_for_a_child", *source, "--grace", "0.1")
    worker.wait_log("began")
    assert worker.stop(grace=60) == 0
    assert not psutil.pid_exists(int(re.search(r"child (\d+) began", worker.logs())[1]))
    assert client.xpending("jobs", "g")["consumers"] == [{"name": RETURNED, "pending": 1}]


def test_a_handler_that_holds_the_gil_is_told_of_the_missed_heartbeats(
    launch, redis_server, source
):
    client = redis_server.client()
    worker = launch("worker", "forking:holds_the_gil", *source, "--reclaim-after", "0.2")
    worker.wait_log("online")
    client.xadd("jobs", {"n": 1})
    assert worker.wait_log("If a handler holds the GIL")
