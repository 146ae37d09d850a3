"""Shared connections, and servers that are dead, slow or something else."""

import asyncio
import contextlib
import tracemalloc
from dataclasses import replace

import pytest

from e2e.localcluster.processes import free_port
from workerscaler.queues.pool import Pool
from workerscaler.queues.streams.backlog import GroupReader
from workerscaler.redis.endpoint import parse_url
from workerscaler.redis.failures import ReadError, TooLarge, Unreachable
from workerscaler.redis.guard import AddressGuard
from workerscaler.redis.lane import Network


async def length(server, stream="jobs"):
    return (await server.call(stream, ("XLEN", stream))).replies[0]


@contextlib.asynccontextmanager
async def impostor(answer):
    """The URL of a server that runs `answer(writer)` for whatever it is sent."""

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while await reader.read(4096):
                await answer(writer)

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    with contextlib.closing(server):
        yield f"redis://127.0.0.1:{server.sockets[0].getsockname()[1]}"


async def test_a_thousand_readers_share_one_connection_and_few_round_trips(redis_server, connect):
    client, server = redis_server.client(), connect(redis_server.url)
    client.xadd("jobs-7", {"n": 1})
    client.config_resetstat()
    found = await asyncio.gather(*(GroupReader(f"jobs-{n}", "g").read(server) for n in range(1000)))
    stats = client.info("stats")
    assert [n for n, backlog in enumerate(found) if backlog.lag] == [7]
    assert stats["total_connections_received"] == 1 and stats["total_reads_processed"] < 100


async def test_only_identical_logins_share_and_the_last_user_closes(redis_server, until):
    client, pool = redis_server.client(), Pool(Network(timeout=60))
    endpoint = parse_url(redis_server.url)
    shared = pool.use("a", endpoint)
    assert pool.use("b", endpoint) is shared
    assert pool.use("c", replace(endpoint, password=b"other")) is not shared
    await length(shared.server)
    pool.release("a")
    assert await length(shared.server) == 0

    pool.use("b", replace(endpoint, database=1))
    with pytest.raises(Unreachable):
        await length(shared.server)
    await until(lambda: len(client.client_list()) == 1)
    await pool.close()
    assert not pool.network.breakers


async def test_a_connection_that_the_server_closed_is_replaced(redis_server, connect):
    server = connect(redis_server.url, Network(timeout=60, breaker_threshold=1))
    await length(server)
    assert redis_server.client().client_kill_filter(_type="normal", skipme=True) >= 1
    assert await length(server) == 0


async def test_a_silent_server_holds_up_no_other(redis_server, silent_port, connect):
    network = Network(timeout=600)
    silent = connect(f"redis://127.0.0.1:{silent_port}", network)
    stuck = [asyncio.create_task(length(silent)) for _ in range(200)]
    assert await length(connect(redis_server.url, network)) == 0
    assert not any(task.done() for task in stuck)
    silent.close()
    failures = await asyncio.gather(*stuck, return_exceptions=True)
    assert {type(failure) for failure in failures} == {Unreachable}


async def test_the_breaker_stops_calls_until_a_probe_succeeds(start_redis, connect):
    port, network = free_port(), Network(timeout=60, breaker_pause=3600)
    server = connect(f"redis://127.0.0.1:{port}", network)
    for words in [r"connection refused$"] * 4 + ["refused .the circuit breaker is open"]:
        with pytest.raises(Unreachable, match=words):
            await length(server)
    start_redis(port=port)
    with pytest.raises(Unreachable, match="circuit breaker is open"):
        await length(server)
    assert network.outcomes == {"RedisUnreachable": 5, "BreakerOpen": 1}

    (breaker,) = network.breakers.values()
    breaker.failed("long ago", now=-3600)
    assert await length(server) == 0
    assert breaker.state == "closed"


async def test_a_huge_reply_fails_only_its_own_request(redis_server, connect, fill):
    fill(redis_server.client(), 8, size=2**20)
    server = connect(redis_server.url, Network(timeout=60, reply_limit=2**20, breaker_threshold=1))
    huge = server.call("jobs", ("XRANGE", "jobs", "-", "+"))
    found = await asyncio.gather(length(server), huge, length(server), return_exceptions=True)
    assert (found[0], type(found[1]), found[2]) == (8, TooLarge, 8)


@pytest.mark.parametrize("pieces", [[b"*90000000\r\n"], [b"*9000", b"0000\r", b"\n"]])
async def test_an_array_is_not_allocated_just_because_it_is_announced(connect, pieces):
    async def boast(writer):
        for piece in [*pieces, b"$999999999\r\n"]:
            writer.write(piece)
            await asyncio.sleep(0.01)

    tracemalloc.start()
    try:
        async with impostor(boast) as url:
            with pytest.raises(TooLarge):
                await length(connect(url, Network(timeout=60, tenants=True)))
        assert tracemalloc.get_traced_memory()[1] < 50 * 2**20
    finally:
        tracemalloc.stop()


async def test_a_payload_that_looks_like_a_huge_array_is_counted(redis_server, connect, fill):
    client = fill(redis_server.client(), 5, 2)
    client.xadd("jobs", {"text": "dial\r\n*123456789\r\n"})
    server = connect(redis_server.url, Network(timeout=60, tenants=True))
    backlog = await GroupReader("jobs", "crew").read(server)
    assert (backlog.lag, backlog.lower_bound) == (4, False)


async def test_a_reply_that_trickles_is_cut_off(connect):
    async def trickle(writer):
        writer.write(b"$1000000\r\n")
        while True:
            writer.write(b"x")
            await writer.drain()
            await asyncio.sleep(0.02)

    async with impostor(trickle) as url:
        with pytest.raises(Unreachable, match=r"no answer within 0\.3 s"):
            await length(connect(url, Network(timeout=0.3)))


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (b"HTTP/1.1 400 Bad Request\r\n\r\n", "is not Redis"),
        (b"+OK\r\n+OK\r\n", "does not answer as Redis"),
        (b"*0\r\n$-1\r\n", "does not answer as Redis"),
    ],
)
async def test_something_else_on_the_port_is_a_clear_failure(connect, reply, words):
    async def answer(writer):
        writer.write(reply)

    async with impostor(answer) as url:
        with pytest.raises(ReadError, match=words):
            await GroupReader("jobs", "crew").read(connect(url))


async def test_the_allow_list_is_applied_after_name_resolution(redis_server, connect):
    def allowing(*networks):
        network = Network(timeout=60, guard=AddressGuard(networks))
        return connect(f"redis://localhost:{redis_server.port}", network)

    assert await length(allowing("127.0.0.0/8", "::1")) == 0
    with pytest.raises(ReadError, match="not in the operator's --allow-redis"):
        await length(allowing("127.9.0.0/16"))
