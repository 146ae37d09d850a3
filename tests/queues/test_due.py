import asyncio
import random
from datetime import UTC, datetime, timedelta

import pytest
from docket import Docket, Worker

from tests.queues.sources import Sources, pad, reasons
from workerscaler.queues.reader import KeyWatch
from workerscaler.redis.lane import Network

NOW = 1_800_000_000.0
LATER = {"type": "due", "name": "later"}
POCKET = (
    {"name": "docket:stream", "group": "docket-workers"},
    {"type": "due", "name": "docket:queue"},
)


@pytest.mark.parametrize(
    ("scores", "lag", "due_at", "hint"),
    [
        ([], 0, None, False),
        ([NOW - 1, NOW, NOW + 0.5, NOW + 9], 2, NOW + 0.5, False),
        ([NOW * 1000 - 1, NOW * 1000, NOW * 1000 + 250], 2, NOW + 0.25, False),
        ([NOW - 5, NOW + 60, (NOW - 5) * 1000, (NOW + 30) * 1000], 2, NOW + 30, False),
        ([0, -1, "-inf", "+inf"], 3, None, False),
        ([NOW * 1e6, NOW - 1], 1, None, True),
    ],
)
async def test_scores_are_seconds_or_milliseconds(any_redis, connect, scores, lag, due_at, hint):
    for member, score in enumerate(scores):
        any_redis.client().zadd("later", {member: score})
    later = Sources(connect(any_redis.url), LATER)
    reading = await later.read(now=NOW)
    assert (reading.lag, reading.pending, reading.due_at) == (lag, 0, due_at)
    assert ("ScoresNotTimes" in reasons(reading)) == hint and reading.traceless
    assert later.readers[0].watches(reading) == [KeyWatch(("ZCARD", "later"), len(scores))]


async def test_the_cost_does_not_grow_with_the_number_or_size_of_jobs(redis_server, connect):
    client = redis_server.client()
    pad(client, 100_000, "ZADD", "later", "18000#", "#")
    client.zadd("later", {"x" * 2**20: NOW + 0.5})
    due = client.zcount("later", 0, NOW)
    later = Sources(connect(redis_server.url), LATER)
    await later.read(now=NOW)
    client.config_resetstat()
    reading = await later.read(now=NOW + 0.1)
    assert (reading.lag, reading.due_at) == (due, NOW + 0.5)
    assert client.info("stats")["total_net_output_bytes"] < 1000

    small = connect(redis_server.url, Network(timeout=60, reply_limit=2**19))
    reading = await Sources(small, LATER).read(now=NOW)
    assert (reading.lag, reading.lower_bound) == (due, False)


async def test_pydocket_agrees_at_every_step(redis_server, connect):
    ran, dice, start = [], random.Random(3), datetime.now(UTC)

    async def job():
        ran.append(1)

    sources, times = Sources(connect(redis_server.url), *POCKET), {}
    async with Docket(url=redis_server.url) as docket:
        for _ in range(60):
            key, when = f"task{dice.randrange(25)}", start + timedelta(hours=dice.randint(1, 48))
            if dice.random() < 0.25:
                await docket.cancel(key)
                times.pop(key, None)
            else:
                await docket.replace(job, when, key)()
                times[key] = when
            now = start + timedelta(hours=dice.randint(0, 48), minutes=30)
            own = [each.when for each in (await docket.snapshot()).future]
            _, due = await sources.read_all(now=now.timestamp())
            assert len(own) == len(times) and due.lag == sum(when <= now for when in own)
            upcoming = [when.timestamp() for when in own if when > now]
            assert (due.due_at or 0) == pytest.approx(min(upcoming, default=0), abs=0.001, rel=0)


async def test_a_task_of_pydocket_counts_from_when_it_is_due_until_it_is_done(
    redis_server, connect, until
):
    started, finish = asyncio.Event(), asyncio.Event()
    sources = Sources(connect(redis_server.url), *POCKET)

    async def job():
        started.set()
        await finish.wait()

    async def counts(expected):
        stream, due = await sources.read_all()
        assert not due.traceless
        return (stream.lag + due.lag, stream.pending) == expected

    async with Docket(url=redis_server.url) as docket:
        await docket.add(job, datetime.now(UTC) + timedelta(days=7))()
        assert await counts((0, 0))
        await docket.add(job, datetime.now(UTC) + timedelta(seconds=0.5))()
        await until(lambda: counts((1, 0)))
        async with Worker(docket) as worker:
            running = asyncio.create_task(worker.run_forever())
            await started.wait()
            assert await counts((0, 1))
            finish.set()
            await until(lambda: counts((0, 0)))
            running.cancel()
            await asyncio.wait([running])
