import pytest

from workerscaler.queues.streams import pending
from workerscaler.queues.streams.pending import LostEntry, TrimProbe, holders, idle_entries


async def test_only_consumers_with_entries_hold_work(any_redis, connect, fill):
    client, server = fill(any_redis.client(), 5, 3), connect(any_redis.url)
    client.xgroup_createconsumer("jobs", "crew", "idle")
    assert [held[:2] for held in await holders(server, "jobs", "crew")] == [("pod", 3)]
    assert await holders(server, "jobs", "typo") == await holders(server, "typo", "crew") == []


async def test_idle_entries_are_counted_for_each_consumer(any_redis, connect, fill):
    client, server = fill(any_redis.client(), 5, 5), connect(any_redis.url)
    client.xclaim("jobs", "crew", "dead", 0, ["2-0", "4-0"], idle=7_200_000)
    assert await idle_entries(server, "jobs", "crew", 3600) == {"dead": 2}
    assert await idle_entries(server, "typo", "crew", 3600) == {}


def held(reading):
    assert reading.ready.holds, reading.ready
    return sorted(holder[:2] for holder in reading.streams[0].holders)


def add_dead_consumers(client, count, prefix="dead"):
    script = """
        for i = 1, ARGV[1] do
            redis.call('XGROUP', 'CREATECONSUMER', KEYS[1], 'crew', ARGV[2] .. i)
        end
    """
    client.eval(script, 1, "jobs", count, prefix)


@pytest.mark.parametrize("mode", ["SILENT", "FAIL", "FATAL"])
@pytest.mark.parametrize(("dead", "entries"), [(0, 40), (2000, 40), (2000, 2000)])
async def test_released_entries_wait_for_a_pod(start_redis, observe, fill, mode, dead, entries):
    redis = start_redis(flavour="redis8")
    client = fill(redis.client(), entries, entries)
    add_dead_consumers(client, dead)
    client.execute_command("XNACK", "jobs", "crew", mode, "IDS", 30, *range(1, 31))
    client.xclaim("jobs", "crew", "", 0, ["31-0"], idle=7_200_000)  # a consumer with no name
    reading = await observe(redis.url, ignorePendingAfterSeconds=3600)()
    assert (reading.load.backlog, reading.load.ignored) == (entries - 1, 1)
    assert held(reading) == [("pod", entries - 31)]


@pytest.mark.parametrize("entries", [3, 3000])  # read entry by entry, and from the summary
async def test_dead_consumers_are_not_listed(any_redis, observe, fill, entries):
    client = fill(any_redis.client(), entries + 7, entries)
    add_dead_consumers(client, 15_000)
    client.xclaim("jobs", "crew", "dead7", 0, ["1-0"])
    tick = observe(any_redis.url)
    await tick()
    client.config_resetstat()
    reading = await tick()
    assert client.info("stats")["total_net_output_bytes"] < 5000
    assert held(reading) == [("dead7", 1), ("pod", entries - 1)]
    assert reading.load.backlog == entries + 7


async def test_the_server_never_walks_over_a_crowd_of_consumers(start_any, observe, fill):
    redis = start_any("slowlog-log-slower-than 0")
    client = fill(redis.client(), 3000, 3000)
    add_dead_consumers(client, pending.MOST_SCANNED)
    client.slowlog_reset()
    assert held(await observe(redis.url)()) == [("pod", 3000)]
    commands = {" ".join(entry[3]) for entry in client.execute_command("SLOWLOG", "GET", 100)}
    assert "XINFO GROUPS jobs" in commands
    assert not commands & {"XINFO CONSUMERS jobs crew", "XPENDING jobs crew"}


async def test_a_list_that_was_too_large_is_not_asked_for_again(any_redis, observe, fill):
    client = fill(any_redis.client(), 5, 3)
    add_dead_consumers(client, 100, prefix="x" * 2000)
    tick = observe(any_redis.url, reply_limit=100_000)
    assert held(await tick()) == [("pod", 3)]
    client.config_resetstat()
    assert held(await tick()) == [("pod", 3)]
    assert client.info("stats")["total_net_output_bytes"] < 5000


async def test_idle_entries_too_large_to_list_all_count(any_redis, observe, fill):
    client = fill(any_redis.client(), 100, 100)
    client.xclaim("jobs", "crew", "x" * 2000, 0, list(range(1, 101)), idle=7_200_000)
    reading = await observe(any_redis.url, reply_limit=100_000, ignorePendingAfterSeconds=60)()
    assert (reading.load.backlog, reading.load.ignored) == (100, 0)


async def test_too_many_holders_to_list_leave_the_backlog_known(
    any_redis, observe, fill, monkeypatch
):
    monkeypatch.setattr(pending, "MOST_LISTED", 2)
    monkeypatch.setattr(pending, "MOST_SCANNED", 4)
    add_dead_consumers(fill(any_redis.client(), 9, 5), 5)
    reading = await observe(any_redis.url)()
    ((name, _),) = held(reading)
    assert reading.load.backlog == 9 and name.startswith("(unknown")


@pytest.mark.parametrize(("rule", "name"), [("+xpending", "pod"), ("-xpending", "(unknown")])
async def test_holders_without_xinfo_consumers(any_redis, observe, fill, rule, name):
    rules = f"reset on nopass ~* +xinfo|groups +xinfo|stream +xlen +xrange {rule}"
    fill(any_redis.client(), 9, 5).execute_command("ACL", "SETUSER", "ada", *rules.split())
    reading = await observe({"url": any_redis.url, "username": "ada"})()
    assert reading.load.backlog == 9 and held(reading)[0][0].startswith(name)


async def test_a_pending_entry_that_was_trimmed_away_is_found(any_redis, connect, fill):
    client, server, probe = fill(any_redis.client(), 5, 2), connect(any_redis.url), TrimProbe()

    def look(now):
        return probe.look(server, "jobs", "crew", now=now, every=60)

    assert [await look(0), await look(60)] == [None, None]
    client.xtrim("jobs", 2, approximate=False)
    assert [await look(61), await look(120)] == [None, LostEntry("1-0", "pod", 1)]
    client.xack("jobs", "crew", "1-0", "2-0")
    assert await look(121) is None
