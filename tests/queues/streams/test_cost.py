"""What a read costs, by the server's own counts of commands and bytes."""

import math

import pytest

from workerscaler.queues.streams import backlog as backlog_module
from workerscaler.queues.streams.backlog import GroupReader
from workerscaler.queues.streams.counting import Limits
from workerscaler.redis.lane import Network

MIB = 2**20
BYTES_ONLY = Limits(seconds=math.inf)  # so that a slow machine gets the same counts


async def measured(client, read):
    """The result, the stream commands that it took, and the bytes that the server sent."""
    client.config_resetstat()
    backlog = await read
    sent = client.info("stats")["total_net_output_bytes"]
    stats = client.info("commandstats").items()
    return backlog, sum(s["calls"] for name, s in stats if name.startswith("cmdstat_x")), sent


@pytest.mark.parametrize("flavour", ["redis7", "redis8", "valkey"])
async def test_a_healthy_stream_costs_the_same_at_any_length(start_redis, connect, fill, flavour):
    redis = start_redis(flavour=flavour)
    client, server = fill(redis.client(), 20_000, 5000), connect(redis.url)
    reader = GroupReader("jobs", "crew", BYTES_ONLY)
    await reader.read(server)

    backlog, commands, sent = await measured(client, reader.read(server))
    assert (backlog.lag, commands) == (15_000, 2) and sent < 1000

    client.xreadgroup("crew", "pod", {"jobs": ">"}, 1000)
    client.xadd("jobs", {"n": 1})
    backlog, commands, sent = await measured(client, reader.read(server))
    assert (backlog.lag, commands) == (14_001, 3) and sent < 1000

    client.xreadgroup("crew", "pod", {"jobs": ">"}, 1000)
    client.xtrim("jobs", 17_000, approximate=False)
    backlog, commands, sent = await measured(client, reader.read(server))
    assert (backlog.lag, commands) == (13_001, 5) and sent < 2000


@pytest.mark.parametrize("flavour", ["redis7", "redis8", "valkey"])
async def test_a_new_connection_costs_only_what_was_delivered_meanwhile(
    start_redis, connect, fill, flavour
):
    redis = start_redis(flavour=flavour)
    client, server = fill(redis.client(), 20_000, 5000), connect(redis.url)
    reader = GroupReader("jobs", "crew", BYTES_ONLY)
    await reader.read(server)
    server.close()
    backlog, commands, _ = await measured(client, reader.read(server))
    assert (backlog.lag, commands) == (15_000, 2)

    server.close()
    client.xreadgroup("crew", "pod", {"jobs": ">"}, 100)
    backlog, _, sent = await measured(client, reader.read(server))
    assert (backlog.lag, backlog.lower_bound) == (14_900, False) and sent < 10_000


@pytest.mark.parametrize("flavour", ["redis7", "redis8", "valkey"])
async def test_a_proven_stream_stays_exact_when_it_outgrows_the_limits(
    start_redis, connect, fill, monkeypatch, flavour
):
    redis = start_redis(flavour=flavour)
    client, server = fill(redis.client(), 1000, 990), connect(redis.url)
    reader, hurried = (GroupReader("jobs", "crew", Limits(seconds=0)) for _ in range(2))
    assert (await reader.read(server)).lag == 10
    client.eval("for i = 1, 2000 do redis.call('XADD', KEYS[1], '*', 'n', i) end", 1, "jobs")
    monkeypatch.setattr(backlog_module, "RECHECK_AFTER", 0)
    backlog = await reader.read(server)
    assert (backlog.lag, backlog.lower_bound) == (2010, False)
    assert (await hurried.read(server)).lower_bound  # it never saw a count agree


@pytest.mark.parametrize("flavour", ["redis7", "redis8", "valkey"])
@pytest.mark.parametrize("taken", [3000, 7000], ids=["fewer than wait", "more than wait"])
async def test_a_proven_lag_outlasts_a_new_connection_whose_check_takes_several_ticks(
    start_redis, connect, fill, flavour, taken
):
    redis = start_redis(flavour=flavour)
    client, server = fill(redis.client(), 12_000, 10), connect(redis.url)
    reader = GroupReader("jobs", "crew", Limits(math.inf, 10_000))
    await reader.read(server)
    client.xreadgroup("crew", "pod", {"jobs": ">"}, taken)
    server.close()
    costs = []
    for tick in range(1, 31):
        client.xreadgroup("crew", "pod", {"jobs": ">"}, 5)
        if tick == 2:
            server.close()
        backlog, commands, _ = await measured(client, reader.read(server))
        assert (backlog.lag, backlog.lower_bound) == (11_990 - taken - 5 * tick, False)
        costs.append(commands)
    assert costs[1] > costs[-1] == 3


@pytest.mark.parametrize("flavour", ["redis7", "redis8", "valkey"])
async def test_a_check_that_takes_several_ticks_still_finds_a_false_lag(
    start_redis, connect, fill, flavour
):
    redis = start_redis(flavour=flavour)
    client, server = fill(redis.client(), 12_000, 10), connect(redis.url)
    reader = GroupReader("jobs", "crew", Limits(math.inf, 10_000))
    await reader.read(server)
    client.xgroup_setid("jobs", "crew", "4000-0", entries_read=3000)  # as a replica may have it
    server.close()
    first, *_, last = [await reader.read(server) for _ in range(15)]
    assert (first.lag, first.lower_bound) == (9000, False)
    assert last.lower_bound and last.lag <= 8000


async def test_a_million_entries(any_redis, connect, fill):
    client, server = fill(any_redis.client(), 1_000_000, 10), connect(any_redis.url)
    client.xdel("jobs", "900000-0")

    def read(**options):
        limits = Limits(math.inf, 2 * MIB)
        return measured(client, GroupReader("jobs", "crew", limits).read(server, **options))

    backlog, _, sent = await read()
    assert (backlog.lag, backlog.lower_bound) == (999_989, False) and sent < 20_000

    client.xgroup_setid("jobs", "crew", "500000-0")
    backlog, _, sent = await read()
    assert backlog.lower_bound and 10_000 < backlog.lag < 499_999 and sent < 3 * MIB

    backlog, _, sent = await read(enough=200)
    assert backlog.lower_bound and backlog.lag >= 200 and sent < 100_000

    hurried = await GroupReader("jobs", "crew", Limits(seconds=0)).read(server)
    assert (hurried.lag, hurried.lower_bound) == (64, True)


async def test_a_count_of_large_entries_goes_on_over_several_reads(any_redis, connect, fill):
    client, server = fill(any_redis.client(), 60, size=MIB), connect(any_redis.url)
    client.xgroup_setid("jobs", "crew", "30-0")
    reader, seen = GroupReader("jobs", "crew", BYTES_ONLY), []
    for turn in range(5):
        if turn < 4:
            server.close()  # a count outlives its connection
        backlog, _, sent = await measured(client, reader.read(server))
        seen.append((backlog.lag, backlog.lower_bound))
        assert sent < 20 * MIB
    (first, first_is_bound), (second, second_is_bound), *_, last = seen
    assert 0 < first < second < 30 and first_is_bound and second_is_bound
    assert last == (30, False) and sent < 3 * MIB

    client.xdel("jobs", "40-0")
    for _ in range(4):
        backlog = await reader.read(server)
    assert (backlog.lag, backlog.lower_bound) == (29, False)


async def test_quick_reads_rest_after_fetching_large_entries(
    redis_server, connect, fill, monkeypatch
):
    monkeypatch.setattr(backlog_module, "QUICK_BYTES_PER_SECOND", 1)
    client, server = fill(redis_server.client(), 4, size=MIB), connect(redis_server.url)
    client.xgroup_setid("jobs", "crew", "2-0")
    reader = GroupReader("jobs", "crew", BYTES_ONLY)
    await reader.read(server)
    client.xadd("jobs", {"n": 1})
    backlog, _, sent = await measured(client, reader.read(server, quick=True))
    assert (backlog.lag, backlog.length) == (2, 5) and sent < 1000
    assert (await reader.read(server)).lag == 3


async def test_entries_too_large_to_fetch_give_a_lower_bound(any_redis, connect, fill):
    client = fill(any_redis.client(), 4, size=MIB)
    server = connect(any_redis.url, Network(timeout=60, reply_limit=MIB // 2))
    reader = GroupReader("jobs", "crew")
    backlog = await reader.read(server)
    assert (backlog.lag, backlog.lower_bound) == (4, False)
    client.xgroup_setid("jobs", "crew", "2-0")
    backlog = await reader.read(server)
    assert backlog.lower_bound and backlog.lag <= 2
