"""Our counts beside those of the real Bull, BullMQ, Sidekiq and Laravel."""

import random
import time

import pytest

from e2e.localcluster.redis_topologies import RedisCluster, SentinelGroup
from tests.queues.foreign.drivers import LIBRARIES, WEEK, read
from workerscaler.api.queues import QueueRef
from workerscaler.queues.kinds import reader_for
from workerscaler.redis.failures import ReadError

each_library = pytest.mark.parametrize("name", LIBRARIES)

# Our backlog and the length of the main list, in the order of LIBRARIES. The docs show these.
STATES = {
    "5 waiting": [(5, 5), (5, 5), (5, 5), (5, 5), (5, 5)],
    "3 plain + 4 prioritised": [(7, 3), (7, 3), (7, 7), None, None],
    "3 due, no worker": [(3, 0), (3, 0), (3, 0), (3, 0), (3, 0)],
    "3 not yet due, no worker": [(0, 0), (0, 0), (0, 0), (0, 0), (0, 0)],
    "5 waiting, paused": [(0, 5), (0, 0), (0, 0), None, None],
    "2 running": [(2, 0), (2, 0), (2, 0), (2, 0), (2, 0)],
    "2 running + 6 waiting": [(8, 6), (8, 6), (8, 6), (8, 6), (8, 6)],
    "killed while running 2": [(2, 0), (2, 0), (2, 0), (0, 0), (2, 0)],
}


def enter(library, state):
    """Returns the worker, if one is left running."""
    producer, words = library.producer, state.split()
    if "running" in state:
        producer("add", count=8 if "waiting" in state else 2)
        worker = library.worker(takes=2)
        return library.kill(worker) if "killed" in state else worker
    delay = {"delay": WEEK if "not" in words else 0} if "due," in words else {}
    producer("add", count=int(words[0]), **delay)
    if "prioritised" in words:
        producer("add", count=4, priority=3)
    if "paused" in words:
        producer("pause")
    return None


@each_library
async def test_the_named_states(drive, server, name):
    library, column = drive(name), list(LIBRARIES).index(name)
    expected = {state: row[column] for state, row in STATES.items() if row[column]}
    found = {}
    for state in expected:
        worker = enter(library, state)
        reading = await read(library.reader(), server)
        found[state] = (reading.lag + reading.pending, library.client.llen(library.main_list))
        assert not reading.lower_bound
        assert (reading.state and reading.state.reason) == (
            "QueuePaused" if "paused" in state else None
        )
        if worker:
            worker.kill()
        library.client.flushall()
    assert found == expected


@each_library
async def test_our_count_is_the_librarys_at_every_step(drive, server, name):
    library, rng = drive(name), random.Random(name)
    producer, reader, hosts = library.producer, library.reader(), ["pod-a", "pod-b"]
    workers = [library.worker(host) for host in hosts]
    additions = {
        "add": {},
        "add due": {"delay": 0},
        "add for next week": {"delay": WEEK},
        "prioritize": {"priority": 2},
        "add to another queue": {"queue": "other", "delay": 0},
    }
    orders = ["add", "add due", "add for next week", "take", "finish", *library.orders] * 12
    orders += ["kill"] * 3 + ["resume"] * 24 * ("resume" in orders)
    rng.shuffle(orders)
    seen = set()
    for step, order in enumerate(orders):
        which = rng.randrange(2)
        if order in additions:
            producer("add", count=rng.randint(1, 2), **additions[order])
        elif order == "kill":
            library.kill(workers[which])
            workers[which] = library.worker(hosts[which])
        else:
            (workers[which] if order in ("take", "finish", "fail") else producer)(order)
        while True:  # Sidekiq's workers move by themselves, so compare in a quiet moment
            now = time.time()
            theirs = producer("counts", now=now)
            reading = await read(reader, server, now=now)
            if theirs == producer("counts", now=now):
                break
        pending = reading.pending
        if name == "sidekiq" and reading.anonymous:  # its own count lacks unheard jobs too
            pending = sum(holder.entries for holder in reading.holders)
        ours = {"backlog": reading.lag + pending, "pending": pending}
        assert ours == ours | theirs, f"at step {step}, {order}"
        seen.add((reading.lag, reading.pending))
    assert len({lag for lag, _ in seen}) > 5 and len({pending for _, pending in seen}) > 2


@each_library
async def test_a_delayed_job_counts_from_its_time_on(drive, server, name):
    library = drive(name)
    reader = library.reader()
    assert (await read(reader, server)).due_at is None
    for delay in (WEEK, 3600):  # the second comes before the one that the reader knows
        began = time.time()
        library.producer("add", delay=delay)
        for _ in range(2):
            reading = await read(reader, server)
            assert reading.lag == 0 and began - 1 <= reading.due_at - delay <= time.time()

    assert (await read(reader, server, now=reading.due_at - 0.01)).lag == 0
    then = await read(reader, server, now=reading.due_at + 0.001)
    assert then.lag == 1 and then.due_at > began + WEEK - 1


@each_library
async def test_each_kind_of_arrival_changes_a_watched_number(drive, server, name):
    library = drive(name)
    reader, arrivals = library.reader(), [("add", {}), ("add", {"delay": 60})]
    if "pause" in library.orders:
        arrivals += [("add", {"priority": 1}), ("pause", None), ("resume", {})]
    for order, arguments in arrivals:
        watches = reader.watches(await read(reader, server))

        def changed(watches=watches):
            return any(library.client.execute_command(*w.command) != w.seen for w in watches)

        assert not changed()
        library.producer(order, **arguments or {})
        assert changed() or arguments is None


@pytest.mark.parametrize("name", ["bullmq6", "sidekiq", "laravel"])
async def test_a_glob_finds_queues_in_which_nothing_waits(drive, server, name):
    running, due, later, other = (drive(name, queue=q) for q in ("m-1", "m-2", "m-3", "other"))
    reader = running.reader(name="m-*", glob=True)
    other.producer("add")
    assert (await read(reader, server)).state.reason == "NoMatches"

    enter(running, "2 running")
    due.producer("add", count=3, delay=0)
    later.producer("add", delay=WEEK)
    reading = await read(reader, server)
    assert (reading.lag, reading.pending, reading.lower_bound) == (3, 2, False)
    assert reading.due_at > time.time() + WEEK / 2


@pytest.mark.parametrize("name", ["bullmq6", "bullmq5"])
async def test_a_flows_parent_counts_once_its_children_are_done(drive, server, name):
    library = drive(name)
    library.producer("addFlow", children=2)
    worker, lags = library.worker(), []
    for _ in range(4):
        lags.append((await read(library.reader(), server)).lag)
        worker("take")
        worker("finish")
    assert lags == [2, 1, 1, 0]


@each_library
async def test_a_prefix_behind_sentinel(drive, start_redis, connect, name):
    group = SentinelGroup(start_redis)
    library = drive(name, group.master, prefix="shop")
    server = connect(group.sentinel.url, mode="sentinel", master_name=group.name)
    enter(library, "2 running + 6 waiting")
    library.producer("add", delay=0)
    reading = await read(library.reader(), server)
    assert (reading.lag, reading.pending) == (7, 2)
    assert (await read(library.reader(prefix=None), server)).lag == 0
    reading = await read(library.reader(name="j*", glob=True), server)
    assert (reading.lag, reading.pending) == (7, 2)


@each_library
async def test_on_a_cluster(drive, start_redis, connect, name):
    cluster = RedisCluster(start_redis)
    if name == "sidekiq":  # it can't use a Cluster itself, so its keys are moved into one
        library = drive(name)
    else:
        tagged = {"queue": "{jobs}"} if name == "laravel" else {"prefix": "{shop}"}
        library = drive(name, cluster.masters[0], cluster=True, **tagged)
    enter(library, "2 running + 6 waiting").kill()
    library.producer("add", delay=0)
    for key in library.client.keys() if name == "sidekiq" else ():
        cluster.client(key).restore(key, 0, library.client.dump(key))

    server = connect(cluster.masters[1].url, mode="cluster")
    for queue in {library.ref.name, "jobs"}:  # Laravel 13 adds the braces by itself
        reading = await read(library.reader(name=queue), server)
        assert (reading.lag, reading.pending) == (7, 2)
    reading = await read(library.reader(name="*", glob=True), server)
    assert (reading.lag, reading.pending) == (7, 2)


@each_library
async def test_on_every_server(drive, any_redis, connect, name):
    library = drive(name, any_redis)
    library.producer("add", count=2, delay=0)
    library.producer("add", delay=WEEK)
    library.producer("add")
    reading = await read(library.reader(), connect(any_redis.url))
    assert reading.lag == 3 and reading.due_at > time.time() + WEEK / 2


@pytest.mark.parametrize("name", ["bullmq6", "sidekiq", "laravel"])
async def test_a_key_of_another_type_is_an_error_and_not_zero(redis_server, server, name):
    redis_server.client().set(LIBRARIES[name].main_list, "text")
    with pytest.raises(ReadError) as caught:
        await read(reader_for(QueueRef(type=name.rstrip("6"), name="jobs")), server)
    assert caught.value.reason == "WrongKeyType"
