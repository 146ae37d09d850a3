"""Asking sentinels where the master is.

A master that was deposed while cut off goes on answering, so only the sentinels can vouch for one.
Whoever decides on what it reads asks for a `confirmed` master. Work goes to the `usable` one: the
last that was named, for as long as it acts as a master, even while no sentinel answers.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any

from redis import exceptions

from workerscaler.redis.endpoint import Address, Endpoint
from workerscaler.redis.failures import ReadError
from workerscaler.redis.replies import understood
from workerscaler.redis.wire import Command

MASTER_FRESH_FOR = 2.0
LOOKUP_GRACE = 0.5  # how long work waits for sentinels, if it has a master to go on with


def _no_master(reply: object, sentinel: Address, name: str) -> ReadError:
    if isinstance(reply, exceptions.NoPermissionError):
        message = f"Sentinel at {sentinel} denies SENTINEL GET-MASTER-ADDR-BY-NAME"
        return ReadError("RedisPermissionDenied", message)
    if reply is None:
        return ReadError("InvalidSpec", f"Sentinel at {sentinel} names no master {name!r}")
    return ReadError("InvalidSpec", f"the server at {sentinel} is not a Sentinel")


class Sentinels:
    def __init__(
        self, endpoint: Endpoint, ask: Callable[[Address, Command], Awaitable[Any]]
    ) -> None:
        self._name, self._ask = endpoint.master_name, ask
        self._addresses = list(endpoint.addresses)  # the best first
        self._lookup: asyncio.Task[Address | ReadError] | None = None
        self._master: Address | None = None
        self._fresh_until = self._grace_until = 0.0
        self._failing = self._master_failed = self._stopped = False

    async def confirmed(self) -> Address:
        """The master that a sentinel has just named."""
        found = await asyncio.shield(self._look_up(again=self._failing))
        if isinstance(found, ReadError):
            raise found.copy()
        return found

    async def usable(self) -> Address:
        if self._master is None or self._master_failed:
            try:
                return await self.confirmed()
            except ReadError:
                if self._master is None:
                    raise
                return self._master
        lookup, master = self._look_up(again=False), self._master
        if not (lookup.done() or self._failing):
            await asyncio.wait([lookup], timeout=max(0.0, self._grace_until - time.monotonic()))
        return self._master or master

    def recheck(self, master: Address, *, demoted: bool) -> None:
        """The master failed, so ask again. One that was demoted is not fallen back on."""
        if master == self._master:
            self._fresh_until, self._master_failed = 0.0, True
            if demoted:
                self._master = None

    def stop(self) -> None:
        """Keep a look-up that is under way from opening another connection."""
        self._stopped = True

    def _look_up(self, *, again: bool) -> asyncio.Task[Address | ReadError]:
        now, self._stopped = time.monotonic(), False
        if self._lookup is None or (self._lookup.done() and (again or now > self._fresh_until)):
            self._lookup = asyncio.create_task(self._ask_each())
            self._grace_until = now + LOOKUP_GRACE
        return self._lookup

    async def _ask_each(self) -> Address | ReadError:
        """A failure is returned, not raised, as nobody may be waiting for it."""
        for sentinel in list(self._addresses):
            found = await self._ask_one(sentinel)
            if isinstance(found, Address):
                self._master = found
                break
            if self._stopped:
                break
            self._addresses.remove(sentinel)
            self._addresses.append(sentinel)
        self._failing, self._master_failed = isinstance(found, ReadError), False
        self._fresh_until = time.monotonic() + MASTER_FRESH_FOR
        return found

    async def _ask_one(self, sentinel: Address) -> Address | ReadError:
        try:
            reply = await self._ask(sentinel, ("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._name))
            if not isinstance(reply, list):
                return _no_master(reply, sentinel, self._name)
            with understood(sentinel):
                return Address(reply[0].decode(), int(reply[1]))
        except ReadError as error:
            return ReadError(error.reason, str(error).replace("Redis at", "Sentinel at"))
