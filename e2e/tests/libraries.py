"""Workers written with our runtime, taskiq-redis, pydocket and FastStream, behind one interface.

`python -m e2e.tests.libraries NAME URL SETTINGS` runs one as a single process. Its task does
nothing, or, given a path, notes which pod has it and runs until that path exists.
"""

import asyncio
import contextlib
import json
import os
import sys
from datetime import timedelta
from pathlib import Path

import redis

from workerscaler.runtime.tasks import on_termination


async def job(gate: str = "") -> None:
    if gate:
        with open(f"{gate}.pods", "a") as pods:
            print(os.environ["HOSTNAME"], file=pods)
        while not Path(gate).exists():
            await asyncio.sleep(0.05)


class Ours:
    stream, group = "jobs", "workers"

    async def enqueue(self, url, gates):
        with redis.Redis.from_url(url) as client, client.pipeline(transaction=False) as pipeline:
            for gate in gates:
                pipeline.xadd(self.stream, {"gate": gate})
            pipeline.execute()

    async def work(self, url, **settings):
        from workerscaler.worker import Settings, Worker, serve

        async def handler(task):
            await job(task.fields["gate"])

        await serve(
            Worker(handler, url, Settings(stream=self.stream, group=self.group, **settings))
        )


class Taskiq:
    stream, group = "taskiq", "taskiq"

    def _broker(self, url, **options):
        from taskiq_redis import RedisStreamBroker

        # By default the name is random, and a new group skips what is already in the stream.
        name = os.environ.get("HOSTNAME")
        broker = RedisStreamBroker(url, consumer_name=name, consumer_id="0", **options)

        @broker.task(task_name="job")  # not `job` itself, which this would rename
        async def task(gate: str) -> None:
            await job(gate)

        return broker, task

    async def enqueue(self, url, gates):
        broker, task = self._broker(url)
        for gate in gates:
            await task.kiq(gate)
        await broker.shutdown()

    async def work(self, url, concurrency, batch=1, prefetch=0):
        from taskiq.receiver import Receiver

        broker, _ = self._broker(url, xread_count=batch, max_connection_pool_size=concurrency + 10)
        broker.is_worker_process = True
        finish = asyncio.Event()
        on_termination(finish.set)
        limits = {"max_async_tasks": concurrency, "max_prefetch": prefetch}
        await Receiver(broker, validate_params=False, **limits).listen(finish)


class Pydocket:
    stream, group = "docket:stream", "docket-workers"

    def _docket(self, url):
        from docket import Docket

        return Docket(url=url, execution_ttl=timedelta(0))  # keeps no results, like the others

    async def enqueue(self, url, gates):
        async with self._docket(url) as docket:
            await docket.add_many(docket.call(job)(gate) for gate in gates)

    async def work(self, url, concurrency, check_every=0.1):
        from docket import Worker

        # Its default name, but for local pods, whose host name is the machine's.
        name = f"{os.environ.get('HOSTNAME')}#{os.getpid()}"
        options = {"concurrency": concurrency, "name": name}
        options["minimum_check_interval"] = timedelta(seconds=check_every)
        async with self._docket(f"{url}?max_connections={2 * concurrency + 100}") as docket:
            docket.register(job)
            async with Worker(docket, **options) as worker:
                running = asyncio.create_task(worker.run_forever())
                on_termination(running.cancel)  # as `docket worker` does
                await asyncio.wait([running])


class FastStream:
    stream, group = "events", "handlers"

    async def enqueue(self, url, gates):
        from faststream.redis import RedisBroker

        async with RedisBroker(url) as broker:
            for gate in gates:
                await broker.publish(gate, stream=self.stream)

    async def work(self, url, concurrency=1, defaults=False):
        """With `defaults`, it has only the settings that FastStream demands."""
        import faststream
        from faststream.redis import RedisBroker, StreamSub

        broker = RedisBroker(url) if defaults else RedisBroker(url, graceful_timeout=300)
        app = faststream.FastStream(broker)
        names = {"group": self.group, "consumer": os.environ["HOSTNAME"]}
        source = StreamSub(self.stream, **names, max_records=None if defaults else concurrency)

        @broker.subscriber(stream=source)
        async def handle(gate: str) -> None:
            if gate == "fail":
                raise ValueError(gate)
            await job(gate)

        if not defaults:
            # Not last_id="0": a pod that finds the group there would read only its own history.
            with redis.Redis.from_url(url) as client, contextlib.suppress(redis.ResponseError):
                client.xgroup_create(self.stream, self.group, "0", mkstream=True)
        await app.run()


LIBRARIES = {
    "workerscaler": Ours(),
    "taskiq-redis": Taskiq(),
    "pydocket": Pydocket(),
    "faststream": FastStream(),
}


def command(name, url, **settings):
    return [sys.executable, "-m", "e2e.tests.libraries", name, url, json.dumps(settings)]


if __name__ == "__main__":
    asyncio.run(LIBRARIES[sys.argv[1]].work(sys.argv[2], **json.loads(sys.argv[3])))
