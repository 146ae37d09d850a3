"""The size of one key, as a kind of queue."""

from collections.abc import Sequence

from workerscaler.api.queues import QueueRef
from workerscaler.queues.keys import fetch
from workerscaler.queues.reader import KeyWatch, QueueReading, Request, Watch
from workerscaler.redis.failures import ReadError
from workerscaler.redis.server import Server

SIZE_OF = {b"list": "LLEN", b"set": "SCARD", b"zset": "ZCARD", b"hash": "HLEN"}


class ListReader:
    __slots__ = ("_command", "_key", "_ref")

    def __init__(self, ref: QueueRef) -> None:
        self._ref, self._key, self._command = ref, (ref.prefix or "") + ref.name, "LLEN"

    async def read(self, server: Server, request: Request) -> QueueReading:
        try:
            (lag,) = await fetch(server, [(self._command, self._key)])
        except ReadError as error:
            if error.reason != "WrongKeyType":
                raise
            (kind,) = await fetch(server, [("TYPE", self._key)])
            self._command = SIZE_OF.get(kind, "LLEN")
            (lag,) = await fetch(server, [(self._command, self._key)])
        reading = QueueReading(label=f"list {self._key!r}", lag=int(lag))
        if processing := self._ref.processing:
            (reading.pending,) = await fetch(server, [("LLEN", processing)])
        return reading

    async def find_holders(self, server: Server, reading: QueueReading, request: Request) -> None:
        reading.traceless = not self._ref.processing
        if reading.pending:
            reading.anonymous = f"{self._ref.processing!r} does not say which host runs a job"

    def watches(self, reading: QueueReading) -> Sequence[Watch]:
        return [KeyWatch((self._command, self._key), reading.lag)]
