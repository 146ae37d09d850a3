"""The backlog equals a plain count, whatever was done to the stream."""

import contextlib
import math
import random

import pytest
import redis

from e2e.localcluster.redis_topologies import wait_replicated
from workerscaler.queues.streams.backlog import GroupReader
from workerscaler.queues.streams.counting import Limits
from workerscaler.redis import lane
from workerscaler.redis.failures import ReadError
from workerscaler.redis.lane import Network


class Stream:
    """Things that users do to a stream. Entry n has the id n-0."""

    def __init__(self, client):
        self.client, self.newest = client, 0

    def add(self, count, cap=None):
        for self.newest in range(self.newest + 1, self.newest + count + 1):  # noqa: B020
            self.client.xadd("jobs", {"n": 1}, f"{self.newest}-0", maxlen=cap, approximate=False)

    def group(self, at):
        self.client.xgroup_create("jobs", "crew", at, mkstream=True)

    def take(self, count, **options):
        found = self.client.xreadgroup("crew", "pod", {"jobs": ">"}, count, **options)
        return [entry for entry, _ in found[0][1]] if found else []

    def finish(self, count, delete=False):
        for entry in self.take(count):
            self.client.xack("jobs", "crew", entry)
            if delete:
                self.client.xdel("jobs", entry)

    def delete(self, *entries):
        self.client.xdel("jobs", *(f"{entry}-0" for entry in entries))

    def trim(self, length):
        self.client.xtrim("jobs", length, approximate=False)

    def rewind(self, to):
        self.client.xgroup_setid("jobs", "crew", to)

    def regroup(self, at):
        self.client.xgroup_destroy("jobs", "crew")
        self.group(at)

    def recreate(self, count):
        self.client.delete("jobs")
        self.group("0")
        self.add(count)

    def truth(self):
        (group,) = self.client.xinfo_groups("jobs")
        waiting = self.client.xrange("jobs", f"({group['last-delivered-id']}")
        return len(waiting), group["pending"]


class Redis8Stream(Stream):
    """Removes entries with the commands that know of groups, which may also clear `pending`."""

    def __init__(self, client, references):
        super().__init__(client)
        self.references = references

    def finish(self, count, delete=False):
        if not delete:
            super().finish(count)
        elif entries := self.take(count):
            self.client.xackdel("jobs", "crew", *entries, ref_policy=self.references)

    def delete(self, *entries):
        self.client.xdelex("jobs", *(f"{n}-0" for n in entries), ref_policy=self.references)

    def trim(self, length):
        self.client.xtrim("jobs", length, approximate=False, ref_policy=self.references)


CASES = {
    "some taken": ([("take", 5)], 7, 5),
    "all finished": ([("finish", 12)], 0, 0),
    "a waiting entry deleted": ([("finish", 4), ("delete", 9)], 7, 0),
    "the next entry deleted, then passed": ([("finish", 4), ("delete", 5), ("finish", 2)], 5, 0),
    "the last entries deleted": ([("finish", 10), ("delete", 11, 12)], 0, 0),
    "a held entry deleted": ([("take", 4), ("delete", 4)], 8, 4),
    "workers delete what they finish": ([("take", 1), ("finish", 5, True)], 6, 1),
    "trimmed up to the group": ([("finish", 6), ("trim", 6)], 6, 0),
    "trimmed past the group": ([("take", 3), ("trim", 4)], 4, 3),
    "overrun, then busy": ([("finish", 1), ("add", 30, 5), ("add", 40), ("finish", 41)], 4, 0),
    "emptied and refilled": ([("finish", 3), ("trim", 0), ("add", 6), ("finish", 1)], 5, 0),
    "rewound": ([("finish", 9), ("rewind", "2-0")], 10, 0),
    "skipped ahead": ([("finish", 1), ("rewind", "$"), ("add", 4)], 4, 0),
    "a group that starts in the middle": ([("regroup", "7-5")], 5, 0),
    "a group that starts in the future": ([("regroup", "500-0"), ("add", 3)], 0, 0),
    "a group at the last possible id": ([("regroup", f"{2**64 - 1}-{2**64 - 1}")], 0, 0),
    "deleted and made again": ([("finish", 8), ("recreate", 20), ("take", 9)], 11, 9),
}


@pytest.mark.parametrize(("steps", "lag", "pending"), CASES.values(), ids=CASES)
async def test_known_states(any_redis, connect, steps, lag, pending):
    stream, server = Stream(any_redis.client()), connect(any_redis.url)
    kept = GroupReader("jobs", "crew")
    for action, *values in [("group", "0"), ("add", 12), *steps]:
        getattr(stream, action)(*values)
        await kept.read(server)
    for reader in (kept, GroupReader("jobs", "crew")):
        backlog = await reader.read(server)
        assert (backlog.lag, backlog.pending, backlog.lower_bound) == (lag, pending, False)


def random_step(stream, dice):
    few, near = dice.randint(1, 5), max(1, stream.newest - dice.randint(0, 12))
    place = dice.choice(["0", "$", f"{near}-0", f"{near}-1", f"{stream.newest + 2}-0"])
    weighted = {
        ("add", few): 8,
        ("add", few, dice.randint(1, 15)): 2,
        ("take", few): 3,
        ("finish", few): 5,
        ("finish", few, True): 2,
        ("delete", near): 3,
        ("trim", dice.randint(0, 12)): 2,
        ("rewind", place): 1,
        ("regroup", place): 0.5,
        ("recreate", few): 0.3,
    }
    return dice.choices(list(weighted), list(weighted.values()))[0]


async def compare_random_history(stream, server, seed):
    stream.client.flushall()
    dice, history = random.Random(seed), []
    stream.group("0")
    # A reader that misses steps must not be fooled by changes that cancel out.
    readers = [(GroupReader("jobs", "crew"), chance) for chance in (1, 0.5, 0.2)]
    for _ in range(30):
        history.append(step := random_step(stream, dice))
        getattr(stream, step[0])(*step[1:])
        truth = stream.truth()
        for reader, chance in [*readers, (GroupReader("jobs", "crew"), 0.3)]:
            if dice.random() < chance:
                options = {"quick": dice.random() < 0.3, "counters": dice.random() < 0.3}
                backlog = await reader.read(server, **options)
                assert (backlog.lag, backlog.pending) == truth, (seed, chance, history)
                assert not backlog.lower_bound


async def test_random_histories_agree_with_a_plain_count(any_redis, connect):
    client, server = any_redis.client(), connect(any_redis.url)
    for seed in range(40):
        await compare_random_history(Stream(client), server, seed)


@pytest.mark.parametrize("references", ["KEEPREF", "DELREF", "ACKED"])
async def test_random_histories_with_the_removals_of_redis_8(start_redis, connect, references):
    server = start_redis(flavour="redis8")
    client, connected = server.client(), connect(server.url)
    for seed in range(15):
        await compare_random_history(Redis8Stream(client, references), connected, seed)


def catch_up(master, replica):
    """WAIT has the master ask at once how far the replica is."""
    master.set("marker", 1)
    assert master.wait(1, 60_000) == 1
    return replica


async def test_random_histories_with_replicas_and_promotions(pair, connect, monkeypatch):
    monkeypatch.setattr(lane, "ROLE_FRESH_FOR", 0)
    master, replica = (each.client(single_connection_client=True) for each in pair)
    servers = [connect(each.url) for each in pair]  # the master's first
    for seed in range(6):
        dice, stream, history = random.Random(seed), Stream(master), []
        stream.recreate(40)
        stream.take(1, noack=True)  # gives a replica on Redis 7.0 a counter, which then drifts
        # Readers that follow the master, that stay with each server, and that land on either.
        places = [lambda: servers[0], lambda d=dice: d.choice(servers)]
        places += [lambda kept=kept: kept for kept in servers]
        readers = [(GroupReader("jobs", "crew"), place, p) for place in places for p in (1, 0.3)]
        for turn in range(30):
            if turn == 15:
                replica.replicaof("NO", "ONE")
                master.replicaof("127.0.0.1", replica.config_get("port")["port"])
                master, replica = replica, master
                wait_replicated(master, replica)
                stream.client = master
                servers.reverse()
            step = random_step(stream, dice) if seed % 2 else (dice.choice(["add", "take"]), 2)
            history.append(step)
            getattr(stream, step[0])(*step[1:])
            truths = [stream.truth(), Stream(catch_up(master, replica)).truth()]
            for reader, place, chance in readers:
                if dice.random() < chance:
                    backlog = await reader.read(server := place(), quick=dice.random() < 0.3)
                    truth = truths[servers.index(server)]
                    assert (backlog.lag, backlog.pending) == truth, (seed, chance, history)
                    assert backlog.lower_bound == backlog.demoted
                    assert not (backlog.demoted and server is servers[0])


@pytest.mark.parametrize("reply_limit", [Network.reply_limit, 15_000])  # or too small for the ends
async def test_an_unfinished_count_does_not_vouch_for_a_promoted_replica(
    pair, connect, fill, reply_limit
):
    master, replica = (each.client(single_connection_client=True) for each in pair)
    fill(master, 605, size=10_000)
    Stream(master).take(1, noack=True)  # the only kind of read whose counter Redis 7.0 replicates
    Stream(master).take(299)
    catch_up(master, replica).replicaof("NO", "ONE")
    server = connect(pair[1].url, Network(timeout=60, reply_limit=reply_limit))
    reader = GroupReader("jobs", "crew", Limits(math.inf, 2**19))
    backlog = await reader.read(server)
    assert backlog.lower_bound and 0 < backlog.lag <= 305

    Stream(replica).take(300)
    backlog = await reader.read(server)
    assert (backlog.lag, backlog.lower_bound) == (5, False)


async def test_a_false_entries_read_is_not_believed(any_redis, connect, fill):
    client = fill(any_redis.client(), 12)
    for claimed in (1, 9, 99):
        client.xgroup_setid("jobs", "crew", "5-0")
        with contextlib.suppress(redis.ResponseError):  # Redis 6.2 has no such option
            client.xgroup_setid("jobs", "crew", "5-0", entries_read=claimed)
        assert (await GroupReader("jobs", "crew").read(connect(any_redis.url))).lag == 7


async def test_a_missing_stream_has_no_backlog(any_redis, connect):
    backlog = await GroupReader("jobs", "crew").read(connect(any_redis.url))
    assert (backlog.lag, backlog.missing) == (0, "stream")


async def test_a_missing_group_has_the_whole_stream_ahead(any_redis, connect, fill):
    fill(any_redis.client(), 9, 4)
    backlog = await GroupReader("jobs", "typo").read(connect(any_redis.url))
    assert (backlog.lag, backlog.missing, backlog.other_groups) == (9, "group", ("crew",))


async def test_a_key_of_another_type_is_an_error(any_redis, connect):
    any_redis.client().rpush("jobs", "one")
    with pytest.raises(ReadError, match="not a stream") as raised:
        await GroupReader("jobs", "crew").read(connect(any_redis.url))
    assert raised.value.reason == "WrongKeyType"


async def test_names_and_payloads_can_be_any_text(any_redis, connect):
    stream, group, client = "zadania é {x}\r\n*1", "équipe 一", any_redis.client()
    client.xadd(stream, {b"\xff": b"\x00\xfe"})
    client.xgroup_create(stream, b"\xff", "$")
    client.xgroup_create(stream, group, "0")
    assert (await GroupReader(stream, group).read(connect(any_redis.url))).lag == 1


async def test_the_oldest_waiting_entry_follows_the_group(any_redis, connect, fill):
    stream, server = Stream(fill(any_redis.client(), 9)), connect(any_redis.url)
    reader = GroupReader("jobs", "crew")
    assert (await reader.read(server)).oldest == (1, 0)
    stream.newest = 9
    stream.add(2, cap=9)
    assert (await reader.read(server)).oldest == (3, 0)
    stream.take(4)
    assert (await reader.read(server)).oldest == (7, 0)
    stream.take(9)
    assert (await reader.read(server)).oldest is None
