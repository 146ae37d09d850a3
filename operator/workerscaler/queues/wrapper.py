"""The base of readers that add something to what another one reads."""

from collections.abc import Sequence

from workerscaler.queues.reader import QueueReading, Reader, Request, Watch
from workerscaler.redis.server import Server


class Wrapper:
    __slots__ = ("reader",)

    def __init__(self, reader: Reader) -> None:
        self.reader = reader

    async def read(self, server: Server, request: Request) -> QueueReading:
        return await self.reader.read(server, request)

    async def find_holders(self, server: Server, reading: QueueReading, request: Request) -> None:
        await self.reader.find_holders(server, reading, request)

    def watches(self, reading: QueueReading) -> Sequence[Watch]:
        return self.reader.watches(reading)
