"""Waking on a write to a list, by client tracking and by polling."""

import logging

import pytest

from e2e.localcluster.redis_topologies import RedisCluster, SentinelGroup
from workerscaler.queues import key_changes
from workerscaler.queues.key_changes import KeyChanges
from workerscaler.queues.keys import fetch
from workerscaler.queues.reader import KeyWatch
from workerscaler.redis.endpoint import Address, Endpoint

RIGHTS = {"tracking": ["+@read", "+client|tracking"], "polling": ["+@read"]}


@pytest.fixture
async def watching(connect):
    """Makes KeyChanges with a `list(key)` that watches it, and `woken` for who was told."""
    made = []

    def make(where, **changes):
        made.append(found := KeyChanges(server := connect(where, **changes)))
        found.server, found.woken = server, []

        def watch_list(key, seen=0, who=None):
            who = who or key
            found.watch(who, [KeyWatch(("LLEN", key), seen)], lambda: found.woken.append(who))

        found.list = watch_list
        return found

    yield make
    for each in made:
        await each.close()


@pytest.fixture(params=RIGHTS)
def scene(request, any_redis, watching):
    client = any_redis.client()
    rights = RIGHTS[request.param]
    client.execute_command("ACL", "SETUSER", "reader", "reset", "on", ">word", "~*", *rights)
    client.config_resetstat()
    return client, watching(any_redis.url, username="reader", password="word"), request.param


def reads(client):
    return client.info("commandstats").get("cmdstat_llen", {}).get("calls", 0)


async def test_a_push_wakes_only_its_own_watchers_once_and_takes_nothing(scene, until):
    client, changes, mode = scene
    for key, who in (("a", "first"), ("a", "second"), ("b\x06\x169", "other")):
        changes.list(key, who=who)
    await until(lambda: reads(client) >= 2)
    assert client.info("clients")["tracking_clients"] == (mode == "tracking")
    client.rpush("a", "job")
    await until(lambda: len(changes.woken) == 2)
    client.rpush("a", "job")
    client.rpush("b\x06\x169", "job")
    await until(lambda: "other" in changes.woken)
    assert (changes.woken, client.llen("a")) == (["first", "second", "other"], 2)


async def test_a_push_before_the_watch_is_not_missed_and_a_forgotten_one_is_not_told(scene, until):
    client, changes, _ = scene
    client.rpush("early", "job")
    client.rpush("known", "job")
    changes.list("known", seen=1)
    changes.list("forgotten")
    changes.forget("forgotten")
    client.rpush("forgotten", "job")
    changes.list("early")
    await until(lambda: changes.woken)
    client.flushall()
    await until(lambda: len(changes.woken) > 1)
    assert changes.woken == ["early", "known"]


async def test_tracking_sees_a_job_that_is_taken_at_once_and_asks_nothing_meanwhile(
    any_redis, watching, until, monkeypatch
):
    monkeypatch.setattr(key_changes, "CHECK_EVERY", 3600)
    client, changes = any_redis.client(), watching(any_redis.url)
    client.config_resetstat()
    changes.list("jobs")
    await until(lambda: reads(client))
    client.pipeline(transaction=True).rpush("jobs", "job").lpop("jobs").execute()
    await until(lambda: changes.woken)
    assert reads(client) == 1


async def test_it_says_once_that_the_server_is_away_and_then_watches_again(
    redis_server, watching, until, monkeypatch, caplog
):
    monkeypatch.setattr(key_changes, "RETRY_AFTER", 0.05)
    caplog.set_level(logging.INFO)
    changes = watching(redis_server.url)
    changes.list("jobs")
    await until(lambda: reads(redis_server.client()))
    redis_server.kill()
    await until(lambda: caplog.messages)
    redis_server.start()
    await until(lambda: len(caplog.messages) == 2)
    redis_server.client().rpush("jobs", "job")
    await until(lambda: changes.woken)
    assert [message.split()[0] for message in caplog.messages] == ["can't", "watching"]


async def test_each_node_of_a_cluster_is_watched(start_redis, watching, until):
    cluster = RedisCluster(start_redis)
    seed = Address("127.0.0.1", cluster.masters[0].port)
    changes = watching(Endpoint(mode="cluster", addresses=(seed,)))
    assert cluster.owner("a") is not cluster.owner("b")
    await fetch(changes.server, [("LLEN", "a"), ("LLEN", "b")])
    for key in "ab":
        changes.list(key)
    await until(lambda: all(reads(node.client()) >= 2 for node in cluster.masters))
    assert changes.woken == []
    for key in "ab":
        cluster.client(key).rpush(key, "job")
        await until(lambda key=key: key in changes.woken)


async def test_it_follows_the_master_that_sentinel_names(start_redis, watching, until, monkeypatch):
    monkeypatch.setattr(key_changes, "CHECK_EVERY", 0.1)
    monkeypatch.setattr(key_changes, "RETRY_AFTER", 0.1)
    group = SentinelGroup(start_redis)
    sentinel = Address("127.0.0.1", group.sentinel.port)
    changes = watching(Endpoint(mode="sentinel", addresses=(sentinel,), master_name=group.name))
    changes.list("jobs")
    await until(lambda: reads(group.client()))
    group.master.kill()
    group.fail_over()
    group.client().rpush("jobs", "job")
    await until(lambda: changes.woken)
    assert changes.woken == ["jobs"]
