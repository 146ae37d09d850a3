"""The load generator behind `workerscaler produce`."""

import asyncio
import random
import time
from dataclasses import dataclass

from workerscaler.redis.failures import Unreachable
from workerscaler.redis.replies import checked
from workerscaler.redis.server import Server
from workerscaler.redis.wire import Command
from workerscaler.runtime.renamed import also_takes

BATCH = 1000


@dataclass
class Load:
    stream: str
    count: int
    rate: float | None = None  # tasks a second; None for all at once
    duration: tuple[float, float] = (0, 0)  # the shortest and the longest task
    added: int = 0

    @also_takes(patience="wait")
    async def produce(self, server: Server, *, wait: float = 0) -> None:
        """`wait`: how long to wait for a Redis that is still starting."""
        await self._reach(server, time.monotonic() + wait)
        started = time.monotonic()
        while self.added < self.count:
            due = self.count
            if self.rate:
                # Against the clock, so that a slow round trip doesn't lower the rate.
                await asyncio.sleep(started + self.added / self.rate - time.monotonic())
                due = int(min(due, (time.monotonic() - started) * self.rate + 1))
            numbers = range(self.added, min(max(due, self.added + 1), self.added + BATCH))
            answer = await server.call(self.stream, *map(self._entry, numbers))
            for reply in answer.replies:
                checked(reply, server, "XADD", self.stream)
                self.added += 1

    async def _reach(self, server: Server, deadline: float) -> None:
        while True:
            try:
                await server.call(self.stream, ("XLEN", self.stream))
                return
            except Unreachable:
                if time.monotonic() >= deadline:
                    raise
                await asyncio.sleep(0.5)

    def _entry(self, number: int) -> Command:
        duration = f"{random.uniform(*self.duration):.6g}"
        return ("XADD", self.stream, "*", "number", number, "duration", duration)
