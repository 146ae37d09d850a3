"""A Redis at maxmemory, which refuses dead letters."""

import asyncio

import pytest

from e2e.localcluster.processes import free_port, http_get, wait_for
from e2e.localcluster.redis_servers import FLAVOURS
from workerscaler.api.consumers import FAILED
from workerscaler.worker import Reject, dead_letters, ledger

every_flavour = pytest.mark.parametrize("bench", FLAVOURS, indirect=True)


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(ledger, "RETRY_LETTERS_EVERY", 0.05)


def queue(bench, bad, good=0):
    """Tasks to reject, then others, on a server that is full."""
    bench.redis.xgroup_create("jobs", "g", "0", mkstream=True)
    ids = bench.add(bad, bad="yes")
    bench.add(good)
    bench.fill()
    return ids


async def judge(task):
    if "bad" in task.fields:
        raise Reject(f"number {task.fields['n']}")


@every_flavour
async def test_the_queue_drains_and_dead_letters_follow_once_there_is_room(bench, caplog):
    ids, runs = queue(bench, 3, 20), []

    async def handler(task):
        runs.append(task.id)
        await judge(task)

    worker = bench.start(handler, bench.login(), delete=True)
    await bench.until(lambda: worker.outcomes == {"succeeded": 20})
    assert (worker.waiting_letters, bench.consumers()) == (3, {worker.consumer: 3})
    assert caplog.text.count("dead letters must wait") == 1
    assert "maxmemory" in caplog.text
    bench.free()
    await bench.until(lambda: worker.outcomes["dead"] == 3)
    errors = {letter["workerscaler.id"]: letter["workerscaler.error"] for letter in bench.dead()}
    assert errors == {entry: f"rejected: number {n}" for n, entry in enumerate(ids)}
    assert (len(runs), len(bench.dead()), bench.pending(), worker.held) == (23, 3, [], 0)


async def test_deleting_finished_tasks_frees_the_memory_for_the_dead_letter(bench):
    bench.redis.xgroup_create("jobs", "g", "0", mkstream=True)
    bench.add(bad="yes")
    bench.add(200, padding="x" * 50_000)
    bench.redis.config_set("maxmemory", bench.redis.info("memory")["used_memory"] - 5_000_000)
    worker = bench.start(judge, delete=True)
    await bench.until(lambda: worker.outcomes == {"succeeded": 200, "dead": 1})
    assert "errorstat_OOM" in bench.redis.info("errorstats")


@every_flavour
async def test_a_worker_that_stops_leaves_its_letters_to_a_peer(bench, caplog):
    (entry,), seen = queue(bench, 1), []
    worker = bench.start(judge)
    await bench.until(lambda: worker.waiting_letters)
    await bench.stop(worker)
    assert [row["consumer"] for row in bench.pending()] == [FAILED]
    assert "pending for a peer" not in caplog.text
    peer = bench.start(seen.append)
    await bench.until(lambda: peer.waiting_letters)
    bench.free()
    await bench.until(lambda: peer.outcomes["dead"])
    (letter,) = bench.dead()
    assert (letter["workerscaler.id"], letter["workerscaler.attempts"]) == (entry, "1")
    assert (letter["bad"], seen, bench.pending()) == ("yes", [], [])


@pytest.mark.parametrize(("limit", "value"), [("MOST_WAITING", 2), ("MOST_WAITING_BYTES", 16)])
async def test_letters_beyond_the_limit_wait_in_redis(bench, monkeypatch, limit, value):
    monkeypatch.setattr(dead_letters, limit, value)
    ids = queue(bench, 10, 5)
    worker = bench.start(judge)
    await bench.until(lambda: worker.outcomes == {"postponed": 8, "succeeded": 5})
    assert bench.consumers() == {worker.consumer: 2, FAILED: 8}
    bench.free()
    await bench.until(lambda: not bench.pending())
    assert sorted(letter["workerscaler.id"] for letter in bench.dead()) == sorted(ids)


@every_flavour
async def test_a_draining_worker_stays_while_it_has_the_last_copy_of_a_task(bench):
    queue(bench, 1)
    worker = bench.start(judge)
    await bench.until(lambda: worker.waiting_letters)
    bench.redis.xtrim("jobs", 0, approximate=False)
    worker.stop()

    def refusals():
        return bench.redis.info("errorstats")["errorstat_OOM"]["count"]

    before = refusals()
    await bench.until(lambda: refusals() > before + 2)
    assert (worker.held, bench.runs[worker].done()) == (1, False)
    bench.free()
    await asyncio.wait_for(bench.runs[worker], 60)
    assert ([letter["bad"] for letter in bench.dead()], bench.pending()) == (["yes"], [])


@every_flavour
async def test_retries_and_heartbeats_need_no_memory(bench):
    async def handler(task):
        if task.attempt == 1:
            raise ValueError
        bench.redis.xclaim("jobs", "g", worker.consumer, 0, [task.id], idle=10**6, justid=True)
        await bench.until(lambda: bench.pending()[0]["time_since_delivered"] < 10**6)

    queue(bench, 0, 1)
    worker = bench.start(handler, reclaim_after=0.2)
    await bench.until(lambda: worker.outcomes["succeeded"])
    assert (worker.outcomes["retried"], bench.pending()) == (1, [])


def test_the_probes_and_metrics_tell_a_full_server_from_one_that_takes_no_writes(
    launch, redis_server, source, metrics
):
    client, port = redis_server.client(), free_port()
    client.xgroup_create("jobs", "g", "0", mkstream=True)
    client.xadd("jobs", {"duration": "never"})
    client.xadd("jobs", {"duration": 0})
    client.config_set("maxmemory", 1)
    launch("worker", "workerscaler.worker.samples:sleep", *source, "--listen", f"127.0.0.1:{port}")
    wait_for(lambda: metrics(port).get(("tasks_total", "succeeded")))
    assert (metrics(port)["waiting_letters",], metrics(port)["outage",]) == (1, 0)
    assert http_get(port, "/readiness")[0] == 200

    client.config_set("min-replicas-to-write", 1)
    wait_for(lambda: "NOREPLICAS" in http_get(port, "/readiness")[1])
    assert (http_get(port, "/readiness")[0], http_get(port, "/health")[0]) == (503, 200)
    assert metrics(port)["outage",] == 1

    client.config_set("min-replicas-to-write", 0, "maxmemory", 0)
    wait_for(lambda: http_get(port, "/readiness")[0] == 200)
    wait_for(lambda: metrics(port)["tasks_total", "dead"] == 1)
    assert metrics(port)["waiting_letters",] == 0
