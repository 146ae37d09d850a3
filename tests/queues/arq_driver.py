"""arq, in a process of its own, as it needs an older redis-py than ours.

Each line of input is a JSON list of a method and its arguments, and gets one line in answer.
"""

import asyncio
import collections
import json
import sys
from datetime import UTC, datetime, timedelta

from arq import Retry, Worker, create_pool
from arq.connections import RedisSettings
from arq.jobs import Job
from arq.worker import func


class Driver:
    def __init__(self, pool):
        self.pool, self.running = pool, {}
        self.worker = Worker([func(self._job, name="job")], redis_pool=pool, handle_signals=False)

    async def _job(self, context):
        self.running[context["job_id"]] = outcome = asyncio.Future()
        if delay := await outcome:
            raise Retry(defer=delay)

    async def add(self, delay):
        until = datetime.now(UTC) + timedelta(seconds=delay) if delay else None
        return (await self.pool.enqueue_job("job", _defer_until=until)).job_id

    async def take(self, count):
        """Poll as the worker's loop does, with room for this many more jobs."""
        self.worker.max_jobs = self.worker.job_counter + count
        await self.worker._poll_iteration()
        while len(self.running) < self.worker.job_counter:
            await asyncio.sleep(0.001)
        return list(self.running)

    async def finish(self, job_id, retry_in):
        self.running.pop(job_id).set_result(retry_in)
        await self.worker.tasks[job_id]

    async def statuses(self):
        ids = await self.pool.zrange("arq:queue", 0, -1)
        found = [await Job(job_id.decode(), self.pool).status() for job_id in ids]
        return collections.Counter(status.value for status in found)


async def main(url):
    driver = Driver(await create_pool(RedisSettings.from_dsn(url)))
    while line := await asyncio.to_thread(sys.stdin.readline):
        method, *arguments = json.loads(line)
        print(json.dumps(await getattr(driver, method)(*arguments)), flush=True)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
