"""What the reader sees of workers that skip, hoard or lose entries."""

import asyncio
import types

import pytest

from workerscaler.api.consumers import RETRYING
from workerscaler.policy.stalls import Skip
from workerscaler.queues.streams import pending, skips
from workerscaler.scaling.fleet import Fleet
from workerscaler.worker.settings import consumer_name

HOURS = 7_200_000
FIVE = Skip(5, "0-0", "5-0")


async def skip_of(tick):
    return (await tick()).queues[0].skip


@pytest.fixture
async def woken(any_redis, observe, fill):
    """Five entries that were seen waiting for a group that does not exist."""
    client, tick = fill(any_redis.client(), 5), observe(any_redis.url)
    client.xgroup_destroy("jobs", "crew")
    assert (await tick()).load.lag == 5
    return client, tick


async def test_a_group_made_at_the_end_is_told_until_it_goes_back(woken):
    client, tick = woken
    client.xgroup_create("jobs", "crew", "$")
    client.xreadgroup("crew", "pod", {"jobs": ">"})
    assert [await skip_of(tick), await skip_of(tick)] == [FIVE, FIVE]
    client.xadd("jobs", {"n": 6})
    client.xreadgroup("crew", "pod", {"jobs": ">"})
    assert await skip_of(tick) == FIVE
    client.xgroup_setid("jobs", "crew", "0")
    assert await skip_of(tick) is None


async def test_a_skip_is_forgotten_in_the_end(woken, monkeypatch):
    client, tick = woken
    client.xgroup_create("jobs", "crew", "$")
    assert await skip_of(tick) == FIVE
    monkeypatch.setattr(skips, "REMEMBERED_FOR", 0)
    assert await skip_of(tick) is None


@pytest.mark.parametrize("way", ["ack", "noack", "delete", "some"])
async def test_entries_handled_between_two_reads_were_not_skipped(woken, way):
    client, tick = woken
    client.xgroup_create("jobs", "crew", "0")
    if way == "some":
        client.xdel("jobs", "4-0")  # the server's counters are nil from here on
    count = 2 if way == "some" else 5
    client.xreadgroup("crew", "pod", {"jobs": ">"}, count=count, noack=way == "noack")
    client.xack("jobs", "crew", *range(1, 6))
    if way == "delete":
        client.xdel("jobs", *range(1, 6))
    assert await skip_of(tick) is None


async def test_a_group_that_was_at_the_end_from_the_first_is_no_skip(any_redis, observe, fill):
    fill(any_redis.client(), 5).xgroup_setid("jobs", "crew", "$")
    tick = observe(any_redis.url)
    assert [await skip_of(tick), await skip_of(tick)] == [None, None]


async def test_a_group_that_is_set_to_the_end_skips_too(any_redis, observe, fill):
    client, tick = fill(any_redis.client(), 5, 2), observe(any_redis.url)
    await asyncio.sleep(0.1)  # so that the delivery is clearly before the read
    await tick()
    client.xgroup_setid("jobs", "crew", "$")
    assert await skip_of(tick) == (Skip(3, "2-0", "5-0") if any_redis.has_lag else None)


async def test_a_replica_that_keeps_no_counter_shows_no_skip(pair, observe, fill, until):
    master, replica = pair
    client, copy, tick = fill(master.client(), 5), replica.client(), observe(replica.url)
    await until(lambda: copy.exists("jobs") and copy.xinfo_groups("jobs"))
    await tick()
    client.xreadgroup("crew", "pod", {"jobs": ">"})
    await until(lambda: copy.xinfo_groups("jobs")[0]["last-delivered-id"] == "5-0")
    assert await skip_of(tick) is None


async def test_a_denied_look_at_the_consumers_stops_nothing(any_redis, observe, fill):
    client, rules = fill(any_redis.client(), 5), "reset on nopass ~* +@read -xinfo +xinfo|groups"
    client.execute_command("ACL", "SETUSER", "ada", *rules.split(), "+xinfo|stream")
    client.xgroup_destroy("jobs", "crew")
    tick = observe({"url": any_redis.url, "username": "ada"})
    await tick()
    client.xgroup_create("jobs", "crew", "$")
    reading = await tick()
    assert (reading.load.backlog, reading.queues[0].skip) == (0, None)


def age(client, consumer, entries):
    client.xclaim("jobs", "crew", consumer, 0, list(entries), idle=HOURS)


@pytest.mark.parametrize("most_scanned", [20_000, 70])
async def test_untouched_entries_are_sampled_seldom(
    any_redis, observe, fill, monkeypatch, most_scanned
):
    monkeypatch.setattr(pending, "MOST_SCANNED", most_scanned)
    client, tick = fill(any_redis.client(), 80, 80), observe(any_redis.url)
    age(client, "pod", range(1, 31))
    age(client, RETRYING, range(31, 41))
    age(client, consumer_name(), range(41, 61))
    queue = (await tick()).queues[0]
    assert (queue.untouched, queue.listening) == ({"pod": 30}, 2)
    client.config_resetstat()
    assert (await tick()).queues[0].untouched == {"pod": 30}
    assert client.info("commandstats")["cmdstat_xpending"]["calls"] == 1  # the oldest entry

    ignoring = observe(any_redis.url, ignorePendingAfterSeconds=3600)
    assert (await ignoring()).queues[0].untouched == {}


async def test_a_trimmed_entry_counts_while_our_worker_runs_it(any_redis, observe, fill, until):
    client, ours = fill(any_redis.client(), 3, 3), consumer_name()
    age(client, ours, [1])
    age(client, "pod#4194304", [2, 3])  # failed, under a consumer that is just as alive
    client.xtrim("jobs", 0, approximate=False)
    reading = await observe(any_redis.url, ignorePendingAfterSeconds=3600)()
    assert (reading.load.pending, reading.load.ignored) == (1, 2)
    assert [holder.name for holder in reading.queues[0].holders] == [ours]

    tick = observe(any_redis.url, ignorePendingAfterSeconds=1)

    async def silent():
        return (await tick()).load.ignored == 3

    await until(silent)


@pytest.mark.parametrize(
    ("pod", "stall_seconds", "lost"), [("pod", 60, False), ("other", 60, True), ("pod", 0, True)]
)
async def test_a_trimmed_entry_is_lost_unless_a_pod_that_speaks_has_it(
    redis_server, observe, fill, monkeypatch, pod, stall_seconds, lost
):
    look = pending.TrimProbe.look
    monkeypatch.setattr(
        pending.TrimProbe, "look", lambda *args, now, every: look(*args, now=now, every=0)
    )
    fill(redis_server.client(), 1, 1).xtrim("jobs", 0, approximate=False)
    tick = observe(redis_server.url)
    await tick()
    reading = await tick()
    assert reading.queues[0].trimmed == "1-0"
    facts = types.SimpleNamespace
    pods = [
        facts(name=pod, created=0, ready=True, terminating=False, crash=None, unschedulable=None)
    ]
    target = facts(kind="Deployment", key=facts(name="w"))
    fleet = Fleet.of(target, facts(refused=None), pods, reading)
    assert bool(fleet.signs(reading, 0, stall_seconds).trimmed) == lost
