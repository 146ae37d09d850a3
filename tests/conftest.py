import asyncio
import functools
import inspect
from dataclasses import replace

import pytest

from e2e.localcluster.redis_servers import FLAVOURS, RedisServer, binary
from e2e.localcluster.redis_topologies import SYNC_AT_ONCE, wait_replicated
from workerscaler.api.scaler import ScalerSpec
from workerscaler.kube.kinds import Key
from workerscaler.queues.pool import Pool
from workerscaler.redis.endpoint import parse_url
from workerscaler.redis.lane import Network
from workerscaler.redis.server import Server
from workerscaler.scaling.caches import Scaler
from workerscaler.scaling.connections import Connections
from workerscaler.scaling.observe import Observer


@pytest.fixture(scope="module", params=FLAVOURS)
def each_server(request, tmp_path_factory, require):
    require(binary(request.param), request.param)
    server = RedisServer(tmp_path_factory.mktemp("redis"), flavour=request.param).start()
    server.has_lag = request.param != "redis6.2"
    yield server
    server.kill()


@pytest.fixture
def any_redis(each_server):
    """Each flavour of Redis in turn, empty."""
    each_server.client().flushall()
    return each_server


@pytest.fixture(params=FLAVOURS)
def start_any(request, start_redis):
    """`start_redis`, for each flavour in turn."""
    return functools.partial(start_redis, flavour=request.param)


@pytest.fixture
def pair(start_any):
    """A master, and a replica that is linked to it."""
    quickly = (SYNC_AT_ONCE, "repl-diskless-sync no", "hz 100")
    master = start_any(*quickly)
    replica = start_any(*quickly, f"replicaof 127.0.0.1 {master.port}")
    wait_replicated(master.client(), replica.client())
    return master, replica


@pytest.fixture
async def observe():
    """Makes a function that reads group `crew` of `jobs` as a tick of the operator does."""
    pools = []

    def make(redis, *, reply_limit=Network.reply_limit, **settings):
        spec = {"scaleTargetRef": {"name": "pods"}, "tasksPerPod": 10, "maxReplicas": 20}
        spec["redis"] = {"url": redis} if isinstance(redis, str) else redis
        spec["streams"] = [{"name": "jobs", "group": "crew"}]
        spec = ScalerSpec.model_validate(spec | settings)
        scaler = Scaler(Key("shop", "jobs"), "uid", 1, "", spec, target=None, status="{}")
        pools.append(Pool(Network(timeout=60, tenants=True, reply_limit=reply_limit)))
        observer = Observer(Connections(pools[-1], secrets=None), 60)
        return functools.partial(observer.read, scaler, quick=False)

    yield make
    for pool in pools:
        await pool.close()


@pytest.fixture
async def connect():
    """Makes Servers from a URL or an Endpoint, with a timeout that no healthy server runs into."""
    servers = []

    def make(where, network=None, **changes):
        endpoint = parse_url(where) if isinstance(where, str) else where
        servers.append(Server(replace(endpoint, **changes), network or Network(timeout=60)))
        return servers[-1]

    yield make
    for server in servers:
        server.close()
    await asyncio.sleep(0)


@pytest.fixture
def until():
    """`wait_for`, for tests whose event loop must go on turning. The condition may be async."""

    async def wait(condition):
        async with asyncio.timeout(90):
            while not (await met if inspect.isawaitable(met := condition()) else met):
                await asyncio.sleep(0.01)

    return wait


@pytest.fixture
def fill():
    """Gives stream `jobs` entries 1-0 and up, and its group `crew` some of them as pending."""

    def add(client, entries, delivered=0, *, size=1, stream="jobs"):
        script = """
            local body = string.rep('x', ARGV[3])
            for i = ARGV[1], ARGV[2] do redis.call('XADD', KEYS[1], i .. '-0', 'body', body) end
        """
        for done in range(0, entries, 50_000):  # each well within the client's timeout
            client.eval(script, 1, stream, done + 1, min(done + 50_000, entries), size)
        client.xgroup_create(stream, "crew", "0", mkstream=True)
        if delivered:
            client.xreadgroup("crew", "pod", {stream: ">"}, count=delivered)
        return client

    return add
