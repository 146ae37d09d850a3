"""What holds for Celery, RQ, Dramatiq and arq alike."""

import fnmatch
import time

import pytest
from rq.suspension import suspend

from e2e.localcluster.processes import wait_for
from e2e.localcluster.redis_topologies import RedisCluster, SentinelGroup
from e2e.tests.job_libraries import LIBRARIES, pods_of
from tests.queues.python_queues import WEEK, Probe, add_to_rq, producer, read_only, workers
from workerscaler.redis.endpoint import Endpoint, parse_address
from workerscaler.redis.failures import ReadError

KINDS = ("celery", "rq", "dramatiq", "arq")
LATE = {"task_acks_late": True, "worker_prefetch_multiplier": 1}

# Our backlog and the length of the main list (for arq, of its sorted set) in each state.
COLUMNS = ("celery", "celery, acks late", "rq", "dramatiq", "arq")
STATES = {
    "5 waiting": [(5, 5), (5, 5), (5, 5), (5, 5), (5, 5)],
    "3 plain + 4 prioritised": [(7, 3), (7, 3), (7, 7), None, None],
    "3 due": [(3, 3), (3, 3), (3, 0), (3, 0), (3, 3)],
    "3 not yet due": [(0, 3), (0, 3), (0, 0), (0, 0), (0, 3)],
    "5 waiting, paused": [None, None, (0, 5), None, None],
    "2 running": [(0, 0), (2, 0), (2, 0), (2, 0), (2, 2)],
    "2 running + 6 waiting": [(6, 0), (8, 6), (8, 6), (8, 4), (8, 8)],
    "killed while running 2": [(0, 0), (2, 0), (2, 0), (2, 0), (2, 2)],
}
TWO_SLOTS = {
    "celery": {"worker_concurrency": 2},
    "celery, acks late": {"worker_concurrency": 2} | LATE,
    "rq": {"count": 2},
    "dramatiq": {"threads": 2},
}
# The commands and keys that the docs list.
RIGHTS = {
    "celery": "+llen +lindex +lrange +zcard +zrangebyscore +hmget +hexists +srandmember"
    " ~jobs* ~unacked* ~_kombu.binding.*",
    "rq": "+exists +llen +lrange +zcard +zcount +zrange +zrangebyscore +zscore +scard +hget ~rq:*",
    "dramatiq": "+llen +lindex +lrange +hlen +hscan +hmget +hexists +scard +zrevrangebyscore"
    " ~dramatiq:*",
    "arq": "+zcard +zcount +zrange +zrangebyscore +exists ~arq:queue ~arq:in-progress:*",
}


def fill(library):
    """Three that could start now, and one that can't."""
    for delay in (None, None, -5, WEEK):
        library.add(delay=delay)


@pytest.mark.parametrize("column", COLUMNS)
async def test_the_table_of_states(redis_server, connect, until, tmp_path, column):
    kind, url, client = column.partition(",")[0], redis_server.url, redis_server.client()
    probe = Probe(connect(read_only(redis_server, *RIGHTS[kind].split())), kind)
    expected = {state: row[COLUMNS.index(column)] for state, row in STATES.items()}

    async def figures():
        size = (
            client.zcard("arq:queue") if kind == "arq" else client.llen(LIBRARIES[kind].main_list)
        )
        return sum(await probe.counts()), size

    async def reach(state):
        async def reached():
            return await figures() == expected[state]

        await until(reached)

    async def hold_two(library, then):
        if kind == "arq":
            library.add(), library.add(), library.call("take", 2)
            return await then()
        gates = [tmp_path / f"{then.__name__}-{number}" for number in range(2)]
        with workers(kind, url, tmp_path, **TWO_SLOTS[column]):
            for gate in gates:
                library.add(gate)
            wait_for(lambda: all(map(pods_of, gates)), "both jobs to run")
            return await then()

    async def running():
        await reach("2 running")

    async def more():
        for _ in range(6):
            library.add()
        await reach("2 running + 6 waiting")

    with producer(kind, url) as library:
        for state, jobs in {
            "5 waiting": [{}] * 5,
            "3 plain + 4 prioritised": [{}] * 3 + [{"urgent": True}] * 4,
            "3 due": [{"delay": -5}] * 3,
            "3 not yet due": [{"delay": WEEK}] * 3,
            "5 waiting, paused": [{}] * 5,
        }.items():
            if expected[state]:
                for options in jobs:
                    library.add(**options)
                if "paused" in state:
                    suspend(client)
                assert await figures() == expected[state], state
                client.flushall()
                assert await figures() == (0, 0)
        await hold_two(library, running)
    assert await figures() == expected["killed while running 2"]

    client.flushall()
    with producer(kind, url) as library:
        await hold_two(library, more)


@pytest.mark.parametrize("kind", KINDS)
async def test_a_delayed_job_counts_from_its_time_on(any_redis, connect, kind):
    probe = Probe(connect(read_only(any_redis)), kind)
    with producer(kind, any_redis.url) as library:
        before = time.time()
        library.add(delay=3600), library.add(delay=WEEK)
    reading = await probe.read()
    assert (reading.lag, reading.pending, reading.lower_bound) == (0, 0, False)
    assert before + 3599 <= reading.due_at <= time.time() + 3600

    reading = await probe.read(after=3601, quick=True)
    assert (reading.lag, reading.lower_bound) == (1, False)
    assert before + WEEK - 1 <= reading.due_at <= time.time() + WEEK


@pytest.mark.parametrize("kind", KINDS)
async def test_each_arrival_changes_a_watch(redis_server, connect, kind):
    probe, client = Probe(connect(redis_server.url), kind), redis_server.client()
    urgent = [{"urgent": True}] if kind in ("celery", "rq") else []
    with producer(kind, redis_server.url) as library:
        for options in [{"delay": WEEK}, {}, {"delay": -5}, *urgent]:
            watches = probe.reader.watches(before := await probe.read())
            assert all(client.execute_command(*command) == seen for command, seen in watches)
            library.add(**options)
            assert any(client.execute_command(*command) != seen for command, seen in watches)
            after = await probe.read(quick=True)
            assert after.lag == before.lag + (options != {"delay": WEEK})
            assert after.progress != before.progress


@pytest.mark.parametrize(("kind", "commands"), [*zip(KINDS, (5, 7, 3, 3), strict=True)])
async def test_an_idle_queue_costs_one_small_pipeline(redis_server, connect, kind, commands):
    probe = Probe(connect(redis_server.url), kind)
    await probe.read()
    reading, calls, sent = await probe.cost(redis_server.client())
    assert (reading.lag, reading.pending, calls) == (0, 0, commands) and sent < 1000


async def test_behind_sentinel(start_redis, connect):
    group = SentinelGroup(start_redis)
    sentinel = parse_address(group.sentinel.address, 0)
    server = connect(Endpoint((sentinel,), mode="sentinel", master_name=group.name))
    for kind in KINDS:
        with producer(kind, group.master.url) as library:
            fill(library)
        assert await Probe(server, kind).counts() == (3, 0), kind


async def test_on_a_cluster(start_redis, connect):
    """None of these libraries can write to a Cluster by default, so their keys are moved there."""
    cluster, alone = RedisCluster(start_redis), start_redis()
    for kind in KINDS:
        with producer(kind, alone.url) as library:
            fill(library)
    source = alone.client(decode_responses=False)
    keys = [key.decode() for key in source.keys()]  # noqa: SIM118
    for key in keys:
        cluster.client(key).restore(key, 0, source.dump(key))
    assert {cluster.owner(key) for key in keys} == set(cluster.masters)
    server = connect(cluster.masters[0].url, mode="cluster")
    assert [await Probe(server, kind).counts() for kind in KINDS] == [(3, 0)] * 4

    # With a hash tag for a prefix, all but arq can write to the node that has its slot.
    tag, url = "{shop}", cluster.owner("{shop}").url
    for kind, settings in {
        "celery": {"broker_transport_options": {"global_keyprefix": tag}},
        "dramatiq": {"namespace": tag},
    }.items():
        with producer(kind, url, **settings) as library:
            fill(library)
        assert await Probe(server, kind, prefix=tag).counts() == (3, 0), kind
    add_to_rq(url, tag)
    assert await Probe(server, "rq", prefix=tag).counts() == (1, 0)


@pytest.mark.parametrize("kind", KINDS)
async def test_the_key_forms_lead_to_the_queue_and_to_no_other(redis_server, connect, kind):
    probe, client = Probe(connect(redis_server.url), kind), redis_server.client()

    def names():
        found = {
            key.removeprefix(before).removesuffix(after)
            for before, after in probe.reader.key_forms(probe.ref)
            for key in fnmatch.filter(client.scan_iter(), f"{before}*{after}")
        }
        return {probe.reader.queue_name(probe.ref, name) for name in found} - {None}

    with producer(kind, redis_server.url) as library:
        library.add(delay=WEEK)
        assert names() == {probe.ref.name}
        library.add(**{"urgent": True} if kind == "celery" else {})
        assert names() == {probe.ref.name}


@pytest.mark.parametrize("kind", KINDS)
async def test_a_glob_adds_up_its_matches_and_no_other_queue(redis_server, connect, kind):
    url, client = redis_server.url, redis_server.client()
    probe = Probe(connect(read_only(redis_server)), kind, "m-*", glob=True)

    def add(queue, *delays):
        with producer(kind, url, **{"queue": queue} if kind == "rq" else {}) as library:
            if kind == "dramatiq":
                library.actor.queue_name = queue
            for delay in delays:
                library.add(delay=delay, **{"queue": queue} if kind == "celery" else {})
        if kind == "arq":  # a queue is nothing but this key
            client.rename("arq:queue", queue)

    add("other", None, -5)
    assert (await probe.read(exact=True)).state.reason == "NoMatches"
    add("m-1", None, None), add("m-2", -5), add("m-3", WEEK)
    reading = await probe.read(exact=True)
    assert (reading.lag, reading.pending, reading.lower_bound, reading.state) == (3, 0, False, None)
    assert reading.due_at == pytest.approx(time.time() + WEEK, abs=300)
    assert await probe.counts(after=WEEK + 1) == (4, 0)


@pytest.mark.parametrize(
    ("kind", "key"),
    [*zip(KINDS, ("jobs", "rq:queue:jobs", "dramatiq:jobs", "arq:queue"), strict=True)],
)
async def test_a_key_of_the_wrong_type_is_no_zero(redis_server, connect, kind, key):
    redis_server.client().set(key, "text")
    with pytest.raises(ReadError, match=key) as caught:
        await Probe(connect(redis_server.url), kind).read()
    assert caught.value.reason == "WrongKeyType"
