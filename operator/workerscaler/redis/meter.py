"""Limits on one reply, applied while it is still arriving."""

import asyncio
import math
import re

from workerscaler.redis.failures import TooLarge

MOST_ANNOUNCED = 1_000_000
_ARRAY_HEADER = re.compile(rb"[*%~>|](\d{4,20})\r")


class OversizedArray(TooLarge):
    """A reply seems to announce a huge array, though it may be a payload that looks like one.

    hiredis allocates an array as soon as it is announced: a dozen bytes can stop the whole
    process for many seconds.
    """


Boastful = OversizedArray  # its name in release 0.1.0


class MeteredReader(asyncio.StreamReader):
    """Counts what a parser takes, and stops it in the middle of a reply that is too large."""

    def __init__(self, *, screened: bool = False) -> None:
        super().__init__(limit=2**18)
        self.silent = False  # connected, and nothing has come yet
        self._screened, self._tail = screened, b""
        self.allow(math.inf)

    def allow(self, size: float) -> None:
        """Start the count for another reply."""
        self.taken, self._announced, self._allowed = 0, 0, size

    def _count(self, data: bytes) -> bytes:
        self.taken += len(data)
        self.silent = self.silent and not data
        if self.taken > self._allowed:
            raise TooLarge(self._allowed)
        return data

    async def read(self, n: int = -1) -> bytes:
        """As hiredis reads."""
        data = self._count(await super().read(n))
        if self._screened:
            window = self._tail + data  # a header can span two reads
            self._announced += sum(map(int, _ARRAY_HEADER.findall(window)))
            self._tail = window[-21:].rpartition(b"\r")[2]
            if self._announced > MOST_ANNOUNCED:
                raise OversizedArray(self._allowed)
        return data

    async def readline(self) -> bytes:
        """This and `readexactly` are how the parser in Python reads."""
        return self._count(await super().readline())

    async def readexactly(self, n: int) -> bytes:
        if self.taken + n > self._allowed:
            raise TooLarge(self._allowed)
        return self._count(await super().readexactly(n))
