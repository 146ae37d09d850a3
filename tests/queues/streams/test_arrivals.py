import logging

import pytest

from e2e.localcluster.processes import free_port
from workerscaler.queues.streams import arrivals as arrivals_module
from workerscaler.queues.streams.arrivals import Arrivals
from workerscaler.redis.lane import Network


class Watchers(Arrivals):
    def __init__(self, server):
        super().__init__(server)
        self.woken = []

    def on(self, stream, after=(0, 0), who="me", **options):
        self.watch(stream, after, who, lambda: self.woken.append((stream, who)), **options)


@pytest.fixture
async def watchers(connect):
    made = []

    def make(*where, **changes):
        made.append(Watchers(connect(*where, **changes)))
        return made[-1]

    yield make
    for arrivals in made:
        await arrivals.close()


def blocked(client):
    return client.info("clients")["blocked_clients"]


async def test_one_read_watches_many_streams_and_consumes_nothing(any_redis, watchers, until):
    client, arrivals = any_redis.client(), watchers(any_redis.url)
    client.xgroup_create("jobs-321", "crew", "0", mkstream=True)
    client.config_resetstat()
    for n in range(1000):
        arrivals.on(f"jobs-{n}")
    await until(lambda: blocked(client))
    client.xadd("jobs-321", {"n": 1})
    await until(lambda: arrivals.woken)
    assert arrivals.woken == [("jobs-321", "me")]
    assert client.info("stats")["total_connections_received"] == 1
    assert client.xinfo_groups("jobs-321")[0]["last-delivered-id"] == "0-0"


async def test_each_watcher_is_woken_once_unless_it_left(redis_server, watchers, until):
    client, arrivals = redis_server.client(), watchers(redis_server.url)
    for who in ("a", "b", "gone"):
        arrivals.on("jobs", who=who)
    arrivals.on("marker")
    arrivals.forget("jobs", "gone")
    client.xadd("jobs", {"n": 1})
    await until(lambda: arrivals.woken)
    client.xadd("jobs", {"n": 2})
    client.xadd("marker", {"n": 1})
    await until(lambda: ("marker", "me") in arrivals.woken)
    assert arrivals.woken == [("jobs", "a"), ("jobs", "b"), ("marker", "me")]
    await until(lambda: len(client.client_list()) == 1)


async def test_a_newcomer_need_not_wait_for_the_open_read(
    redis_server, watchers, until, monkeypatch
):
    monkeypatch.setattr(arrivals_module, "LONG_BLOCK", 3600)
    client, arrivals = redis_server.client(), watchers(redis_server.url)
    arrivals.on("quiet")
    await until(lambda: blocked(client))
    for count, stream in enumerate(("new", "newer"), 1):
        arrivals.on(stream)
        client.xadd(stream, {"n": 1})
        await until(lambda count=count: len(arrivals.woken) == count)
    assert arrivals.woken == [("new", "me"), ("newer", "me")]


async def test_an_entry_that_came_before_the_read_is_noticed(any_redis, watchers, until, fill):
    client, arrivals = fill(any_redis.client(), 3), watchers(any_redis.url)
    fill(client, 3, stream="unchanged")
    arrivals.on("unchanged", after=None, length=3)
    arrivals.on("jobs", after=None, length=2)
    await until(lambda: arrivals.woken)
    assert arrivals.woken == [("jobs", "me")]


async def test_an_entry_too_large_to_fetch_still_wakes(redis_server, watchers, until, fill):
    arrivals = watchers(redis_server.url, Network(timeout=60, reply_limit=2**18))
    arrivals.on("jobs")
    fill(redis_server.client(), 1, size=2**20)
    await until(lambda: arrivals.woken)
    assert arrivals.woken == [("jobs", "me")]


async def test_denied_watching_is_reported_once_and_resumes(
    redis_server, watchers, until, monkeypatch, caplog
):
    monkeypatch.setattr(arrivals_module, "RETRY_AFTER", 0.01)
    caplog.set_level(logging.INFO, "workerscaler")
    client = redis_server.client()
    client.execute_command("ACL", "SETUSER", "ada", "on", "nopass", "~*", "+xlen")
    arrivals = watchers(redis_server.url, username=b"ada")
    arrivals.on("jobs")
    await until(lambda: client.info("stats")["total_error_replies"] >= 5)

    client.execute_command("ACL", "SETUSER", "ada", "+xread")
    client.xadd("jobs", {"n": 1})
    await until(lambda: arrivals.woken)
    begun, ended = (r.getMessage() for r in caplog.records if r.name.startswith("workerscaler"))
    assert "denies XREAD" in begun and ended.endswith("again")


@pytest.mark.parametrize("flavour", ["redis7", "redis8", "valkey"])
async def test_one_url_that_hides_a_cluster_is_watched_slot_by_slot(
    start_redis, watchers, until, caplog, flavour
):
    redis = start_redis("cluster-enabled yes", f"cluster-port {free_port()}", flavour=flavour)
    client, arrivals = redis.client(), watchers(redis.url)
    client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    await until(lambda: "cluster_state:ok" in client.execute_command("CLUSTER", "INFO"))
    streams = [f"jobs-{n}" for n in range(arrivals_module.MOST_BLOCKED_SLOTS + 2)]
    for stream in streams:
        arrivals.on(stream)
    await until(lambda: blocked(client) == arrivals_module.MOST_BLOCKED_SLOTS)
    for count, stream in enumerate(reversed(streams), 1):
        client.xadd(stream, {"n": 1})
        await until(lambda count=count: len(arrivals.woken) >= count)
    assert arrivals.woken == [(stream, "me") for stream in reversed(streams)]
    assert "can't watch" not in caplog.text


async def test_watching_outlives_a_restart(redis_server, watchers, until, monkeypatch):
    monkeypatch.setattr(arrivals_module, "RETRY_AFTER", 0.01)
    client, arrivals = redis_server.client(), watchers(redis_server.url)
    arrivals.on("jobs")
    await until(lambda: blocked(client))
    redis_server.kill()
    redis_server.start().client().xadd("jobs", {"n": 1})
    await until(lambda: arrivals.woken)
    assert arrivals.woken == [("jobs", "me")]
