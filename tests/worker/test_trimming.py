"""Entries that are trimmed from the stream while they are pending."""

import asyncio

import pytest

from e2e.localcluster.redis_servers import FLAVOURS
from workerscaler.api.consumers import PARKED
from workerscaler.worker import reclaim
from workerscaler.worker.group import Group

every_flavour = pytest.mark.parametrize("bench", FLAVOURS, indirect=True)
# Redis 6.2 leaves a trimmed entry in the pending list when it is claimed.
dropping_flavours = pytest.mark.parametrize("bench", ["redis7", "redis8", "valkey"], indirect=True)


def trim(bench):
    bench.redis.xtrim("jobs", 0, approximate=False)


async def running(bench, url=None, *, trimmed=False, **settings):
    """A worker with one task, which ends when the gate is set."""
    gate, began = asyncio.Event(), []

    async def handler(task):
        if trimmed:
            bench.redis.xclaim("jobs", "g", worker.consumer, 0, [task.id], idle=10**7, justid=True)
            trim(bench)
        began.append(task.id)
        await gate.wait()

    bench.add(picture="cat.png")
    worker = bench.start(handler, url, **settings)
    (entry,) = await bench.until(lambda: began)
    return worker, entry, gate


@pytest.fixture
def trim_after_look(bench, monkeypatch):
    """Trims the stream in the moment after a worker has seen that an entry exists."""
    call = Group.call

    async def call_and_trim(self, *commands, **options):
        replies = await call(self, *commands, **options)
        if commands and commands[0][0] == "XRANGE":
            trim(bench)
        return replies

    monkeypatch.setattr(Group, "call", call_and_trim)


@every_flavour
@pytest.mark.parametrize("lua", [True, False], ids=["with Lua", "without"])
async def test_a_running_task_stays_pending_under_heartbeats_and_peers(bench, monkeypatch, lua):
    monkeypatch.setattr(reclaim, "CONFIRM_AFTER", 0)
    url = None if lua else bench.login()
    worker, _, gate = await running(bench, url, trimmed=True, reclaim_after=0.2)
    peer = bench.start(print, url)
    await bench.until(lambda: bench.calls("xinfo") and peer.state == "online")
    looked = bench.calls("xrange")
    await bench.until(lambda: bench.calls("xrange") > looked + 2)
    assert [row["consumer"] for row in bench.pending()] == [worker.consumer]
    gate.set()
    await bench.until(lambda: worker.outcomes["succeeded"])
    assert (bench.pending(), bench.dead()) == ([], [])


@pytest.mark.parametrize(("timeout", "longest"), [(None, 3600), (600, 600)])
async def test_a_crowded_group_is_not_listed_and_its_trimmed_tasks_go_by_their_age(
    bench, monkeypatch, timeout, longest
):
    monkeypatch.setattr(reclaim, "CONFIRM_AFTER", 0)
    young, old = bench.abandon(2)
    for entry, idle in ((young, longest - 300), (old, longest + 1)):
        bench.redis.xclaim("jobs", "g", "killed", 0, [entry], idle=idle * 1000, justid=True)
    crowd = "for n = 1, 10000 do redis.call('XGROUP', 'CREATECONSUMER', KEYS[1], 'g', n) end"
    bench.redis.eval(crowd, 1, "jobs")
    trim(bench)
    bench.redis.config_resetstat()
    bench.start(print, reclaim_after=0.2, timeout=timeout)
    await bench.until(lambda: len(bench.pending()) < 2 and bench.calls("xinfo") > 2)
    assert [letter["workerscaler.id"] for letter in bench.dead()] == [old]
    assert [row["message_id"] for row in bench.pending()] == [young]
    assert "cmdstat_xinfo|consumers" not in bench.redis.info("commandstats")


@every_flavour
async def test_heartbeats_keep_the_consumer_of_a_trimmed_task_fresh(bench):
    await running(bench, trimmed=True, reclaim_after=0.2)
    readings = []

    def fell():
        readings.append(bench.redis.xinfo_consumers("jobs", "g")[0]["idle"])
        return readings[-1] < max(readings)

    assert await bench.until(fell)


@every_flavour
async def test_the_operator_does_not_ignore_a_trimmed_task_that_runs(bench, observe, until):
    await running(bench, trimmed=True, reclaim_after=0.2)
    streams = [{"name": "jobs", "group": "g"}]
    tick = observe(bench.server.url, streams=streams, ignorePendingAfterSeconds=1)
    await bench.until(lambda: bench.pending()[0]["time_since_delivered"] > 1000)

    async def busy():
        reading = await tick()
        return (reading.load.pending, len(reading.queues[0].holders)) == (1, 1)

    await until(busy)


@every_flavour
async def test_a_killed_workers_trimmed_task_gets_a_dead_letter(bench):
    trimmed, *kept = bench.abandon(4)
    bench.redis.xdel("jobs", trimmed)
    seen = []
    bench.start(lambda task: seen.append((task.id, task.attempt)), bench.login(), reclaim_after=0.2)
    await bench.until(lambda: not bench.pending())
    assert seen == [(entry, 2) for entry in kept]
    why = "its entry was trimmed from the stream while pending under killed"
    assert bench.dead() == [
        {
            "workerscaler.error": why,
            "workerscaler.id": trimmed,
            "workerscaler.stream": "jobs",
            "workerscaler.group": "g",
            "workerscaler.attempts": "1",
        }
    ]


@every_flavour
async def test_parked_tasks_that_were_trimmed_stay_pending_until_they_have_dead_letters(bench):
    ids, seen = bench.abandon(len(PARKED)), []
    for entry, consumer in zip(ids, PARKED, strict=True):
        bench.redis.xclaim("jobs", "g", consumer, 0, [entry], idle=10**6, justid=True)
    trim(bench)
    bench.fill()
    worker = bench.start(seen.append, concurrency=10)
    await bench.until(lambda: worker.waiting_letters == len(ids))
    await bench.stop(worker)
    assert len(bench.pending()) == len(ids)
    bench.free()
    bench.start(seen.append)
    await bench.until(lambda: not bench.pending())
    assert (sorted(letter["workerscaler.id"] for letter in bench.dead()), seen) == (ids, [])


@every_flavour
async def test_a_trimmed_task_that_cannot_finish_is_dead_lettered_whole(bench):
    worker, entry, _ = await running(bench, trimmed=True, grace=0)
    await bench.stop(worker)
    (letter,) = bench.dead()
    assert (letter["workerscaler.id"], letter["picture"]) == (entry, "cat.png")
    assert "its worker stopped" in letter["workerscaler.error"]
    assert (bench.pending(), worker.outcomes) == ([], {"dead": 1})


@dropping_flavours
@pytest.mark.parametrize("finishes", [True, False], ids=["finishes", "is given up"])
async def test_a_task_that_another_client_drops_has_a_provisional_letter(bench, finishes):
    worker, entry, gate = await running(bench, trimmed=True, reclaim_after=0.2, grace=0)
    bench.redis.xautoclaim("jobs", "g", "other", 0)
    (letter,) = await bench.until(bench.dead)
    assert (letter["workerscaler.id"], letter["picture"]) == (entry, "cat.png")
    if finishes:
        gate.set()
        await bench.until(lambda: not bench.dead())
    await bench.stop(worker)
    assert ["its worker stopped" in each["workerscaler.error"] for each in bench.dead()] == (
        [] if finishes else [True]
    )


@dropping_flavours
@pytest.mark.usefixtures("trim_after_look")
async def test_a_trim_in_the_middle_of_a_heartbeat_without_lua_leaves_a_letter(bench):
    await running(bench, bench.login(), reclaim_after=0.2)
    assert (await bench.until(bench.dead))[0]["picture"] == "cat.png"


@every_flavour
@pytest.mark.usefixtures("trim_after_look")
async def test_a_trim_in_the_middle_of_a_claim_leaves_a_letter(bench):
    (entry,) = bench.abandon()
    worker = bench.start(print, reclaim_after=0.2)
    await bench.until(lambda: worker.outcomes["dead"])
    assert ([letter["workerscaler.id"] for letter in bench.dead()], bench.pending()) == (
        [entry],
        [],
    )


@every_flavour
@pytest.mark.usefixtures("trim_after_look")
async def test_a_trim_in_the_middle_of_a_hand_back_leaves_a_letter(bench):
    worker, _, _ = await running(bench, grace=0)
    await bench.stop(worker)
    assert ([letter["picture"] for letter in bench.dead()], bench.pending()) == (["cat.png"], [])
