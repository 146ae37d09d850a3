import asyncio
import inspect
import os
import sys
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from e2e.localcluster.processes import Process, http_get
from workerscaler.worker import Settings, Worker

REDIS_TIMEOUT = 60  # a command that timed out is sent again, which would upset exact counts


class Bench:
    """Workers in this process, on the stream `jobs` of one real Redis."""

    def __init__(self, server):
        self.server, self.redis = server, server.client()
        self.runs = {}

    def add(self, count=1, **fields):
        with self.redis.pipeline() as pipeline:
            for number in range(count):
                pipeline.xadd("jobs", {"n": number} | fields)
            return pipeline.execute()

    def start(self, handler, url=None, **settings):
        defaults = {"stream": "jobs", "group": "g", "backoff": 0, "reclaim_after": 600}
        defaults["redis_timeout"] = REDIS_TIMEOUT
        worker = Worker(handler, url or self.server.url, Settings(**defaults | settings))
        self.runs[worker] = asyncio.create_task(worker.run())
        return worker

    async def stop(self, worker):
        worker.stop()
        await asyncio.wait_for(self.runs.pop(worker), 60)

    async def until(self, condition):
        try:
            async with asyncio.timeout(60):
                while not (value := condition()):
                    for run in self.runs.values():
                        if run.done():
                            run.result()
                    await asyncio.sleep(0.01)
        except TimeoutError:
            pytest.fail(f"waited in vain for {inspect.getsource(condition).strip()}")
        return value

    def pending(self):
        return self.redis.xpending_range("jobs", "g", "-", "+", 10_000)

    def consumers(self):
        return {row["name"]: row["pending"] for row in self.redis.xinfo_consumers("jobs", "g")}

    def dead(self):
        return [fields for _, fields in self.redis.xrange("jobs:dead")]

    def calls(self, command):
        """How often the server has run it, with its subcommands."""
        stats = self.redis.info("commandstats").items()
        return sum(
            row["calls"] for name, row in stats if name.split("|")[0] == f"cmdstat_{command}"
        )

    def fill(self):
        """Put the server at its maxmemory, where it refuses whatever adds data."""
        self.redis.config_set("maxmemory", 1)

    def free(self):
        self.redis.config_set("maxmemory", 0)

    def login(self):
        """The URL of a user with the ACL that the docs ask for."""
        rules = ("~jobs", "~jobs:dead", "+@stream")
        self.redis.execute_command("ACL", "SETUSER", "app", "on", ">pw", *rules)
        return self.server.url.replace("//", "//app:pw@")

    def abandon(self, count=1, deliveries=1):
        """Entries as a worker leaves them that was killed an hour ago."""
        self.redis.xgroup_create("jobs", "g", "0", mkstream=True)
        ids = self.add(count)
        self.redis.xreadgroup("g", "killed", {"jobs": ">"})
        self.redis.xclaim("jobs", "g", "killed", 0, ids, idle=3_600_000, retrycount=deliveries)
        return ids

    async def close(self):
        for run in self.runs.values():
            run.cancel()
        await asyncio.gather(*self.runs.values(), return_exceptions=True)
        self.redis.close()


@pytest.fixture
async def bench(start_redis, request):
    """Parametrize it indirectly with a flavour of Redis."""
    made = Bench(start_redis(flavour=getattr(request, "param", "valkey")))
    yield made
    await made.close()


@pytest.fixture
def source(redis_server):
    return ["--url", redis_server.url, "--stream", "jobs", "--group", "g"]


@pytest.fixture
def metrics():
    """Reads a worker's series, as {(name, *labels): value}."""

    def read(port):
        families = text_string_to_metric_families(http_get(port, "/metrics")[1])
        return {
            (each.name.removeprefix("workerscaler_worker_"), *each.labels.values()): each.value
            for family in families
            for each in family.samples
        }

    return read


@pytest.fixture
def launch(tmp_path, monkeypatch):
    """Start `workerscaler` as a process that can import handlers.py."""
    for name in [name for name in os.environ if name.startswith("WORKERSCALER_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("WORKERSCALER_REDIS_TIMEOUT", str(REDIS_TIMEOUT))  # for `main` as well
    processes = []

    def start(*words, **variables):
        folders = [variables.pop("PYTHONPATH", Path(__file__).parent), os.environ.get("PYTHONPATH")]
        path = os.pathsep.join(str(folder) for folder in folders if folder)
        env = os.environ | variables | {"PYTHONPATH": path}
        command = [sys.executable, "-m", "workerscaler", *words]
        processes.append(Process(command, tmp_path / f"{len(processes)}.log", env).start())
        return processes[-1]

    yield start
    for process in processes:
        process.kill()
