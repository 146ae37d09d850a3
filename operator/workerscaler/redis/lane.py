"""A connection that turns the requests of many callers into pipelines."""

import asyncio
import collections
import itertools
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from redis import exceptions

from workerscaler.redis.breaker import Breaker
from workerscaler.redis.endpoint import Address, Endpoint
from workerscaler.redis.failures import ReadError, TooLarge, Unreachable
from workerscaler.redis.guard import AddressGuard
from workerscaler.redis.meter import OversizedArray
from workerscaler.redis.node import Node
from workerscaler.redis.replies import role_in
from workerscaler.redis.wire import Command, Wire

ROLE_FRESH_FOR = 1.0  # for a worker, which a demoted master refuses anyway
IDLE_AFTER = 30.0  # a connection that is closed after so long a pause is no sign of a failover
# Unlike ROLE and INFO, no ACL can deny it. With no argument it changes nothing.
HELLO: Command = ("HELLO",)

_connections = itertools.count(1)


@dataclass
class Network:
    """The settings and the breakers that all connections of a process share."""

    timeout: float = 5.0
    reply_limit: float = 32 * 2**20
    guard: AddressGuard = field(default_factory=AddressGuard)
    breaker_threshold: int = 5
    breaker_pause: float = 15.0
    tenants: bool = False  # servers are not trusted, and any command may be sent twice
    breakers: dict[tuple[Address, bool], Breaker] = field(default_factory=dict)
    outcomes: collections.Counter[str] = field(default_factory=collections.Counter)

    def wire(self, address: Address, endpoint: Endpoint) -> Wire:
        return Wire(address, endpoint, self.guard, screened=self.tenants)

    def breaker(self, address: Address, *, tls: bool) -> Breaker:
        # TLS against a plain port times out, which must not stop those who have it right.
        if (address, tls) not in self.breakers:
            self.breakers[address, tls] = Breaker(self.breaker_threshold, self.breaker_pause)
        return self.breakers[address, tls]


class Answer(NamedTuple):
    replies: list[Any]
    size: int
    connection: int  # another number may mean another server behind the address
    replica: bool = False
    demoted: bool = False  # from a replica that stands where the master stood


class _Request(NamedTuple):
    commands: list[Command]
    answer: asyncio.Future[Answer]


def _outage(address: Address, breaker: Breaker) -> Unreachable:
    """A failed probe reads as the calls between probes do, so that no status flaps."""
    note = "" if breaker.state == "closed" else " (the circuit breaker is open)"
    return Unreachable(address, breaker.cause + note)


class Lane:
    def __init__(
        self,
        address: Address,
        endpoint: Endpoint,
        network: Network,
        *,
        batch: int,
        node: Node | None = None,
    ) -> None:
        self._wire = network.wire(address, endpoint)
        self._tls = endpoint.tls is not None
        self._network = network
        self._batch = batch
        self._queue: collections.deque[_Request] = collections.deque()
        self._task: asyncio.Task[None] | None = None
        self._connection = 0
        self._node, self._generation = node or Node(), 0
        self._asks_role = node is not None and endpoint.mode != "cluster"  # there replicas redirect
        self._role: bytes | None = None  # None too where a proxy does not say
        self._role_until = self._role_seen_at = 0.0

    async def call(self, commands: list[Command]) -> Answer:
        request = _Request(commands, asyncio.get_running_loop().create_future())
        self._queue.append(request)
        if self._task is None:
            self._task = asyncio.create_task(self._drain())
        return await request.answer

    def close(self) -> None:
        if self._task:
            self._task.cancel()
        self._fail(len(self._queue), Unreachable(self._wire.address, "the connection was closed"))
        self._wire.drop()

    async def _drain(self) -> None:
        try:
            while self._queue:
                await self._attempt()
        finally:
            self._task = None

    async def _attempt(self) -> None:
        address, network = self._wire.address, self._network
        breaker = network.breaker(address, tls=self._tls)
        if not breaker.allows(time.monotonic()):
            self._fail(len(self._queue), _outage(address, breaker), "BreakerOpen")
            return
        generation = self._node.generation()
        if generation != self._generation:
            self._wire.drop()
            self._generation = generation
        reused = self._wire.is_connected
        try:
            await self._exchange()
            breaker.answered()
        except Exception as error:
            self._wire.drop()
            failure = self._wire.failure(error, network.timeout)
            if reused and isinstance(failure, Unreachable):
                self._node.renew()  # or the others might stay with another server than this one
                if self._role == b"master" and time.monotonic() - self._role_seen_at < IDLE_AFTER:
                    self._node.lost_master()
            if isinstance(failure, OversizedArray):
                breaker.answered()
                self._wire.parse_in_python()  # and all are sent again
            elif isinstance(failure, TooLarge):
                breaker.answered()
                self._fail(1, failure, "TooLarge")  # the others are sent again
            elif not isinstance(failure, Unreachable):
                if isinstance(error, exceptions.AuthenticationError | exceptions.BusyLoadingError):
                    breaker.answered()
                else:
                    breaker.undecided()
                self._fail(len(self._queue), failure)
            elif not reused or isinstance(error, TimeoutError):
                # Otherwise the server closed an idle connection, and a new one is tried.
                breaker.failed(failure.why, time.monotonic())
                self._fail(len(self._queue), _outage(address, breaker))

    async def _exchange(self) -> None:
        network = self._network
        async with asyncio.timeout(network.timeout):
            if not self._wire.is_connected:
                await self._wire.open()
                self._connection, self._role = next(_connections), None
                if self._asks_role:
                    await self._wire.send([HELLO])
                    await self._receive_role()
            batch = list(itertools.islice(self._queue, self._batch))
            commands = [command for request in batch for command in request.commands]
            if self._role and time.monotonic() >= self._role_until:
                await self._wire.send([HELLO, *commands])
                before = self._role
                await self._receive_role()
                if before == b"master" and self._role == b"replica":
                    self._node.saw_demotion()
                    return  # and all are sent again, on a new connection
                if before == b"replica":
                    # A replica's counters can drift, so no answer vouches for the next.
                    self._connection = next(_connections)
            else:
                await self._wire.send(commands)
            replica = self._role == b"replica"
            source = (self._connection, replica, replica and self._node.doubts_replicas)
            for request in batch:
                replies, size = await self._wire.receive(len(request.commands), network.reply_limit)
                self._queue.popleft()
                network.outcomes["ok"] += 1
                if not request.answer.done():
                    request.answer.set_result(Answer(replies, size, *source))

    async def _receive_role(self) -> None:
        (reply,), _ = await self._wire.receive(1, self._network.reply_limit)
        self._role, self._role_seen_at = role_in(reply), time.monotonic()
        replica = self._role == b"replica"
        self._node.saw_role(replica=replica)
        each_time = replica or self._network.tenants
        self._role_until = 0.0 if each_time else time.monotonic() + ROLE_FRESH_FOR

    def _fail(self, count: int, failure: ReadError, outcome: str = "") -> None:
        for _ in range(count):
            self._network.outcomes[outcome or failure.reason] += 1
            answer = self._queue.popleft().answer
            if not answer.done():
                answer.set_exception(failure.copy())
