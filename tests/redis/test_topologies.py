"""Finding the right node through Sentinel and in a Cluster."""

import asyncio
import functools
from dataclasses import replace

import pytest
from redis import exceptions

from e2e.localcluster.certificates import Authority
from e2e.localcluster.processes import free_port
from e2e.localcluster.redis_topologies import RedisCluster, SentinelGroup
from workerscaler.queues.streams.arrivals import MOST_BLOCKED_SLOTS, Arrivals
from workerscaler.queues.streams.backlog import GroupReader
from workerscaler.redis import sentinels, slots
from workerscaler.redis.blocking import BlockingLink
from workerscaler.redis.endpoint import Address, Endpoint
from workerscaler.redis.failures import ReadError
from workerscaler.redis.lane import Network


def at(*ports, **options):
    return Endpoint(tuple(Address("127.0.0.1", port) for port in ports), **options)


async def lag(server, stream="jobs"):
    return (await GroupReader(stream, "crew").read(server)).lag


def behind(*sentinels):
    return at(*(each.port for each in sentinels), mode="sentinel", master_name="jobs")


async def add(server):
    return (await server.call("jobs", ("XADD", "jobs", "*", "n", 1))).replies[0]


async def take(link, block=0.05):
    """The id of the next entry, as a worker reads it."""
    read = ("XREADGROUP", "GROUP", "crew", "pod", "COUNT", 1, "BLOCK", int(block * 1000))
    reply = await link.exchange("jobs", (*read, "STREAMS", "jobs", ">"), block)
    return reply[0][1][0][0] if isinstance(reply, list) else reply


async def test_sentinel(start_redis, connect, fill):
    group = SentinelGroup(start_redis, password="for-data", sentinel_password="for-sentinel")
    fill(group.client(), 9, 2)
    logins = {"password": b"for-data", "sentinel_password": b"for-sentinel"}
    endpoint = at(free_port(), group.sentinel.port, mode="sentinel", master_name="jobs", **logins)
    assert await lag(connect(endpoint)) == 7  # past a first sentinel that is down

    for change, reason, words in (
        ({"master_name": "typo"}, "InvalidSpec", "names no master 'typo'"),
        ({"sentinel_password": b"wrong"}, "RedisAuthFailed", "Sentinel at"),
        ({"password": b"wrong"}, "RedisAuthFailed", "Redis at"),
    ):
        with pytest.raises(ReadError, match=words) as raised:
            await lag(connect(endpoint, **change))
        assert raised.value.reason == reason


async def test_a_deposed_master_that_still_answers_is_left(start_redis, connect, fill):
    group = SentinelGroup(start_redis)
    fill(group.client(), 3)
    group.wait_replicated()
    server = connect(at(group.sentinel.port, mode="sentinel", master_name="jobs"))
    assert await lag(server) == 3
    group.fail_over()
    async with asyncio.timeout(60):
        while (await server.locate("jobs")).port != group.master.port:
            await asyncio.sleep(0.1)
    group.client().xadd("jobs", {"n": 1})
    assert await lag(server) == 4


async def test_an_elected_failover_is_followed(start_redis, connect, fill, until):
    group = SentinelGroup(start_redis, sentinels=3)
    fill(group.client(), 9, 2)
    group.wait_replicated()
    server, reader = connect(behind(*group.sentinels)), GroupReader("jobs", "crew")
    link = BlockingLink(server)
    assert await take(link) == b"3-0"
    group.wait_replicated()

    election, seen = asyncio.create_task(asyncio.to_thread(group.elect)), set()
    while not election.done():
        try:
            seen.add((await reader.read(server)).lag)
        except ReadError as error:
            seen.add(error.reason)
        await asyncio.sleep(0.05)
    await election
    assert seen == {6, "RedisUnreachable"}
    assert any("+elected-leader" in sentinel.logs() for sentinel in group.sentinels)
    assert (await reader.read(server)).lag == 6 and await take(link) == b"4-0"
    link.drop()
    group.revive()
    assert group.replica.client().xpending("jobs", "crew")["pending"] == 4


@pytest.mark.parametrize("loss", ["kill", "freeze"])
async def test_work_goes_on_without_sentinels_but_no_count_is_believed(
    start_any, connect, fill, monkeypatch, loss
):
    monkeypatch.setattr(sentinels, "MASTER_FRESH_FOR", 0)
    master, network = start_any(), Network(timeout=600)
    client = fill(master.client(), 3)
    sentinel = start_any(f"sentinel monitor jobs 127.0.0.1 {master.port} 2", sentinel=True)
    server = connect(behind(sentinel), network)
    link = BlockingLink(server)
    assert await lag(server) == 3

    getattr(sentinel, loss)()
    assert await take(link) == b"1-0" and isinstance(await add(server), bytes)
    counting = asyncio.create_task(lag(server))
    assert await take(link) == b"2-0"
    sentinel.kill()
    with pytest.raises(ReadError, match="Sentinel at"):
        await counting

    client.replicaof("127.0.0.1", free_port())
    assert isinstance(await take(link), exceptions.ReadOnlyError)
    with pytest.raises(ReadError, match="Sentinel at"):
        await add(server)
    link.drop()


async def test_a_replica_that_a_sentinel_names_gives_a_lower_bound(start_any, connect):
    stale = start_any(f"replicaof 127.0.0.1 {free_port()}")
    sentinel = start_any(f"sentinel monitor jobs 127.0.0.1 {stale.port} 2", sentinel=True)
    assert (await GroupReader("jobs", "crew").read(connect(behind(sentinel)))).lower_bound


async def test_sentinels_with_an_acl_user(start_any, connect, fill, observe):
    master = start_any()
    fill(master.client(), 3)
    sentinel = start_any(
        f"sentinel monitor jobs 127.0.0.1 {master.port} 2",
        "user default off",
        "user ada on >hers +sentinel|get-master-addr-by-name",
        "user open on nopass +sentinel|get-master-addr-by-name",
        sentinel=True,
    )
    endpoint = replace(behind(sentinel), sentinel_password=b"hers")
    assert await lag(connect(endpoint, sentinel_username=b"ada")) == 3
    with pytest.raises(ReadError, match=r"Sentinel at .* refused the username or password"):
        await lag(connect(endpoint))
    spec = {"addresses": [sentinel.address], "masterName": "jobs", "username": "open"}
    assert (await observe({"sentinel": spec})()).load.lag == 3


async def test_a_plain_server_is_no_sentinel(redis_server, connect):
    with pytest.raises(ReadError, match="is not a Sentinel"):
        await lag(connect(at(redis_server.port, mode="sentinel", master_name="jobs")))


async def test_cluster_streams_are_read_and_watched_on_every_node(
    start_redis, connect, fill, until
):
    cluster = RedisCluster(start_redis)
    streams = [f"jobs-{n}" for n in range(MOST_BLOCKED_SLOTS + 4)]
    assert {cluster.owner(stream) for stream in streams} == set(cluster.masters)
    server = connect(at(free_port(), cluster.masters[0].port, mode="cluster"))
    arrivals, woken = Arrivals(server), set()
    for n, stream in enumerate(streams, 1):
        fill(cluster.client(stream), n, stream=stream)
        assert await lag(server, stream) == n
        after = (n, 0) if n % 2 else None
        arrivals.watch(stream, after, "me", lambda s=stream: woken.add(s), length=n)
    for count, stream in enumerate(reversed(streams), 1):
        cluster.client(stream).xadd(stream, {"n": 1})
        await until(lambda s=stream: s in woken)
        assert len(woken) == count
    await arrivals.close()

    stranger = next(node for node in cluster.masters if node is not cluster.owner("jobs"))
    with pytest.raises(ReadError, match="is a Cluster"):
        await lag(connect(stranger.url))


async def test_a_slot_is_followed_while_it_moves(start_redis, connect, fill, until):
    cluster = RedisCluster(start_redis)
    fill(cluster.client("jobs"), 9, 2)
    server = connect(at(cluster.owner("jobs").port, mode="cluster"))
    assert await lag(server) == 7
    with cluster.migrating("jobs") as on_target:
        assert await lag(server) == 7
        on_target("XADD", "jobs", "10-0", "n", 1)
        assert await lag(server) == 8

    arrivals, woken = Arrivals(server), []
    arrivals.watch("jobs", (10, 0), "me", lambda: woken.append(1))
    await until(lambda: woken)  # by the redirect, so that a read finds the slot's new node
    await arrivals.close()
    assert await lag(server) == 8
    assert (await server.locate("jobs")).port == cluster.owner("jobs").port


@pytest.mark.parametrize("flavour", ["redis7", "redis8", "valkey"])
async def test_work_goes_on_while_a_slot_moves(start_redis, connect, fill, until, flavour):
    cluster = RedisCluster(functools.partial(start_redis, flavour=flavour))
    source = fill(cluster.client("jobs"), 0)
    server = connect(at(cluster.masters[0].port, mode="cluster"))
    link = BlockingLink(server)
    assert await take(link) is None
    source.set("{jobs}:stays", 1)

    waiting = asyncio.create_task(take(link, 1))
    await until(lambda: waiting.done() or source.info("clients")["blocked_clients"])
    with cluster.migrating("jobs") as on_target:
        assert await waiting is None  # and no error, though its key left under it
        first = await add(server)
        assert await take(link) == first
        waiting = asyncio.create_task(take(link, 60))
        await until(lambda: on_target("INFO", "clients")["blocked_clients"])
        second = await add(server)
        assert await waiting == second

        # One command is served where the other is redirected, and neither runs twice.
        both = ("INCR", "{jobs}:stays"), ("XACK", "jobs", "crew", first)
        assert (await server.call("jobs", *both)).replies == [2, 1]
        apart = asyncio.create_task(server.call("jobs", ("EXISTS", "jobs", "{jobs}:stays")))
        await until(lambda: "errorstat_TRYAGAIN" in source.info("errorstats"))
        target = next(node for node in cluster.masters if node is not cluster.owner("jobs"))
        source.migrate("127.0.0.1", target.port, "{jobs}:stays", 0, 60_000)
        assert (await apart).replies == [2]
    third = await add(server)
    assert await take(link) == third
    link.drop()


async def test_a_slot_that_stays_half_moved_says_why(start_redis, connect, fill, monkeypatch):
    monkeypatch.setattr(slots, "RETRY_PAUSE", 0)
    cluster = RedisCluster(lambda *settings: start_redis(*settings, "user ada on nopass ~* +@read"))
    source, endpoint = fill(cluster.client("jobs"), 3), at(cluster.masters[0].port, mode="cluster")
    source.set("{jobs}:stays", 1)
    with cluster.migrating("jobs"):
        (reply,) = (
            await connect(endpoint).call("jobs", ("EXISTS", "jobs", "{jobs}:stays"))
        ).replies
        assert isinstance(reply, exceptions.TryAgainError)
        with pytest.raises(ReadError, match="denies ASKING"):
            await lag(connect(endpoint, username=b"ada"))
        source.delete("{jobs}:stays")


class MutualTls:
    """Starts servers that have a TLS port beside the plain one, which the test itself uses."""

    def __init__(self, start_redis, folder, **issued):
        self._issued = issued
        self._start, self._authority, self.ports = start_redis, Authority(folder), {}
        self.files = self._authority.files(self._authority.issue("client"))
        self.anonymous = self._authority.files()

    def start(self, *settings, **options):
        port = free_port()
        tls = [
            *self._authority.redis_settings(port, mutual=True, **self._issued),
            "tls-replication yes",
        ]
        server = self._start(*settings, *tls, flavour="redis8", **options)
        server.client().ping()  # it answers only once the TLS port is open too
        self.ports[server] = port
        return server


async def test_sentinel_with_mutual_tls(start_redis, connect, fill, tmp_path):
    tls = MutualTls(start_redis, tmp_path)
    master = tls.start()
    fill(master.client(), 9, 2)
    sentinel = tls.start(f"sentinel monitor jobs 127.0.0.1 {tls.ports[master]} 1", sentinel=True)
    endpoint = at(tls.ports[sentinel], mode="sentinel", master_name="jobs")
    assert await lag(connect(endpoint, tls=tls.files)) == 7
    with pytest.raises(ReadError) as raised:
        await lag(connect(endpoint, tls=tls.anonymous))
    assert raised.value.reason == "RedisTLSFailed"


async def test_cluster_with_mutual_tls(start_redis, connect, fill, tmp_path):
    tls = MutualTls(start_redis, tmp_path)
    cluster = RedisCluster(lambda *settings: tls.start(*settings, "tls-cluster yes"))
    streams = {cluster.owner(f"jobs-{n}"): f"jobs-{n}" for n in range(10)}
    assert len(streams) == 2
    seed = tls.ports[cluster.masters[0]]
    server = connect(at(seed, mode="cluster"), tls=tls.files)
    for node, stream in streams.items():
        fill(node.client(), 9, 2, stream=stream)
        assert await lag(server, stream) == 7
        assert (await server.locate(stream)).port == tls.ports[node]
    with pytest.raises(ReadError) as raised:
        await lag(connect(at(seed, mode="cluster"), tls=tls.anonymous))
    assert raised.value.reason == "RedisTLSFailed"


@pytest.mark.parametrize(
    ("certified", "seed", "server_name"),
    [("localhost", "localhost", None), ("db.test", "127.0.0.1", "db.test")],
)
async def test_a_tls_cluster_that_announces_ip_addresses(
    start_redis, connect, fill, tmp_path, certified, seed, server_name
):
    tls = MutualTls(start_redis, tmp_path, hosts=[certified])
    cluster = RedisCluster(lambda *settings: tls.start(*settings, "tls-cluster yes"))
    fill(cluster.client("jobs"), 9, 2)
    other = next(node for node in cluster.masters if node is not cluster.owner("jobs"))
    endpoint = Endpoint((Address(seed, tls.ports[other]),), mode="cluster")
    server = connect(endpoint, tls=replace(tls.files, server_name=server_name))
    link = BlockingLink(server)
    assert await lag(server) == 7 and await take(link) == b"3-0"
    link.drop()
    with pytest.raises(ReadError, match="mismatch"):
        await lag(connect(at(tls.ports[other], mode="cluster"), tls=tls.files))


@pytest.mark.parametrize(
    ("certified", "verified"), [("localhost", True), ("127.0.0.1", True), ("other.test", False)]
)
async def test_an_announced_master_needs_its_own_name_or_the_seeds(
    start_redis, connect, fill, tmp_path, certified, verified
):
    authority, ports = Authority(tmp_path), (free_port(), free_port())
    master = start_redis(*authority.redis_settings(ports[0], hosts=[certified]), flavour="redis8")
    fill(master.client(), 3)
    settings = authority.redis_settings(ports[1], hosts=["localhost"])
    monitor = f"sentinel monitor jobs 127.0.0.1 {ports[0]} 2"
    start_redis(*settings, monitor, flavour="redis8", sentinel=True).client().ping()
    endpoint = replace(behind(), addresses=(Address("localhost", ports[1]),), tls=authority.files())
    if verified:
        assert await lag(connect(endpoint)) == 3
    else:
        with pytest.raises(ReadError, match="mismatch"):
            await lag(connect(endpoint))
