"""Heartbeats, and the entries of dead workers."""

import asyncio
import collections

import pytest

from e2e.localcluster.redis_servers import FLAVOURS
from workerscaler.worker import reclaim
from workerscaler.worker.group import Group, rows

every_flavour = pytest.mark.parametrize("bench", FLAVOURS, indirect=True)


async def hang(_):
    await asyncio.Event().wait()


async def looks(bench, count):
    """Wait until workers have looked for abandoned entries, and then read, this often."""
    reads = bench.calls("xreadgroup")
    await bench.until(lambda: bench.calls("xreadgroup") >= reads + count)


async def test_workers_that_race_for_abandoned_entries_run_each_once(bench):
    ids, runs = bench.abandon(600), collections.Counter()

    async def handler(task):
        runs[task.id] += 1
        await asyncio.sleep(0.001)

    workers = [bench.start(handler, concurrency=20) for _ in range(4)]
    await bench.until(lambda: sum(worker.outcomes["succeeded"] for worker in workers) >= 600)
    assert runs == dict.fromkeys(ids, 1)


async def test_a_task_that_keeps_killing_its_workers_is_dead_lettered_unrun(bench):
    bench.abandon(deliveries=3)
    seen = []
    worker = bench.start(seen.append, retries=2)
    await bench.until(lambda: worker.outcomes["dead"])
    (letter,) = bench.dead()
    assert letter["workerscaler.error"] == "its worker killed fell silent"
    assert (letter["workerscaler.attempts"], seen, bench.pending()) == ("3", [], [])


@every_flavour
@pytest.mark.parametrize("draining", [False, True], ids=["online", "draining"])
async def test_heartbeats_keep_a_long_job_fresh(bench, draining):
    ids, worker = bench.add(), bench.start(hang, reclaim_after=0.2)
    await bench.until(lambda: worker.held)
    if draining:
        worker.stop()
    for _ in range(2):
        bench.redis.xclaim("jobs", "g", worker.consumer, 0, ids, idle=3_600_000, justid=True)
        await bench.until(lambda: bench.pending()[0]["time_since_delivered"] < 3_600_000)
    assert bench.pending()[0]["times_delivered"] == 1


async def test_a_task_that_a_peer_took_over_is_left_to_it(bench):
    async def lose_and_fail(task):
        bench.redis.xclaim("jobs", "g", "peer", 0, [task.id])
        raise ValueError

    bench.add()
    worker = bench.start(lose_and_fail, retries=0)
    await bench.until(lambda: worker.outcomes["taken_over"])
    assert (bench.pending()[0]["consumer"], bench.dead()) == ("peer", [])


async def test_a_worker_that_starts_during_an_outage_leaves_its_peers_their_tasks(
    bench, caplog, monkeypatch
):
    monkeypatch.setattr(reclaim, "CONFIRM_AFTER", 0)  # which would spare them for a while too
    bench.abandon()
    bench.redis.save()
    bench.server.kill()
    worker = bench.start(hang)
    await bench.until(lambda: "is unreachable" in caplog.text)
    bench.server.start()
    bench.redis.close()
    await bench.until(lambda: worker.state != "starting")
    assert not worker.held
    await looks(bench, 2)
    assert [row["consumer"] for row in bench.pending()] == ["killed"]


async def test_so_does_a_worker_that_had_no_free_slot_during_the_outage(bench, monkeypatch):
    monkeypatch.setattr(reclaim, "CONFIRM_AFTER", 0)
    gate, seen = asyncio.Event(), []

    async def handler(task):
        seen.append(task.id)
        await gate.wait()

    ids, worker = bench.add(), bench.start(handler)
    await bench.until(lambda: seen)
    theirs = bench.add()
    bench.redis.xreadgroup("g", "peer", {"jobs": ">"})
    bench.redis.xclaim("jobs", "g", "peer", 0, theirs, idle=3_600_000)
    bench.redis.save()
    bench.server.kill()
    gate.set()
    await bench.until(lambda: worker.outage)
    bench.server.start()
    bench.redis.close()
    await looks(bench, 2)
    assert (seen, worker.outage) == (ids, None)


async def test_a_worker_that_starts_after_an_outage_waits_for_a_heartbeat(bench, monkeypatch):
    monkeypatch.setattr(reclaim, "CONFIRM_AFTER", 600)
    bench.abandon()
    bench.start(hang)
    await looks(bench, 2)
    assert [row["consumer"] for row in bench.pending()] == ["killed"]


@pytest.mark.parametrize("bench", ["redis8"], indirect=True)
async def test_an_entry_released_with_xnack_is_taken_at_once(bench, monkeypatch):
    monkeypatch.setattr(reclaim, "CONFIRM_AFTER", 600)
    (entry,), seen = bench.abandon(), []
    if "xnack" not in bench.redis.command_list():
        pytest.skip("XNACK came with Redis 8.8")
    bench.redis.execute_command("XNACK", "jobs", "g", "FAIL", "IDS", 1, entry)
    bench.start(lambda task: seen.append(task.id))
    assert await bench.until(lambda: seen) == [entry]


@pytest.mark.parametrize(
    ("consumer", "ids"), [("", ["1-0", "2-0"]), ("b", ["2-0"]), ("unknown", [])]
)
def test_only_the_rows_of_the_consumer_that_was_asked_for_count(consumer, ids):
    reply = [[b"1-0", b"a", 5, 1], [b"2-0", b"b", 5, 1]]
    assert [entry.id for entry in rows(reply, consumer)] == ids


async def test_a_server_that_lists_the_whole_group_for_any_consumer_costs_no_peer_its_task(
    bench, monkeypatch
):
    """Dragonfly does so for a consumer that it doesn't know."""
    pending = Group.pending
    monkeypatch.setattr(Group, "pending", lambda self, *_, **options: pending(self, **options))
    ids, seen = bench.abandon(), []
    bench.redis.xclaim("jobs", "g", "peer", 0, ids, idle=60_000, justid=True)
    worker = bench.start(seen.append)
    await looks(bench, 2)
    await bench.stop(worker)
    assert (seen, [row["consumer"] for row in bench.pending()]) == ([], ["peer"])
