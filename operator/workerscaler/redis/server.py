"""One Redis as its callers see it, whether it is alone, behind Sentinel, or a Cluster.

redis-py's Sentinel and Cluster clients keep pools and retries of their own, which would pass by
the address guard, the reply limit and the breaker. So the routing is done here, over its
connections.
"""

import asyncio
import functools
from dataclasses import replace
from typing import Any

from redis.crc import key_slot

from workerscaler.redis.endpoint import Address, Endpoint
from workerscaler.redis.failures import Unreachable, is_demotion
from workerscaler.redis.lane import HELLO, Answer, Lane, Network
from workerscaler.redis.node import Node
from workerscaler.redis.sentinels import MASTER_FRESH_FOR as MASTER_FRESH_FOR
from workerscaler.redis.sentinels import Sentinels
from workerscaler.redis.slots import MOST_NODES, MOVING, Route, SlotMap
from workerscaler.redis.slots import MOST_REDIRECTS as MOST_REDIRECTS
from workerscaler.redis.wire import Command, Wire

_BATCH = {"light": 500, "heavy": 8, "sentinel": 1}


class Server:
    def __init__(self, endpoint: Endpoint, network: Network) -> None:
        self.endpoint = endpoint
        self.network = network
        self._lanes: dict[tuple[Address, str], Lane] = {}
        self._nodes: dict[Address, Node] = {}
        self._slots = SlotMap(endpoint.addresses)
        self._sentinels = Sentinels(endpoint, self._ask) if endpoint.mode == "sentinel" else None
        self.sharded = endpoint.mode == "cluster"  # one command's keys must share a slot
        self.demoted_answers = 0  # so far, for those whose one read takes several calls
        self.retired = False

    def __str__(self) -> str:
        return str(self.endpoint)

    @property
    def addresses(self) -> set[Address]:
        return {address for address, _ in self._lanes}

    def slot(self, key: str) -> int:
        return key_slot(key.encode(errors="surrogateescape")) if self.sharded else 0

    async def call(self, key: str, *commands: Command, heavy: bool = False) -> Answer:
        """Run commands on the node that has `key`.

        Those that return entries are `heavy`: they get their own connection, so that payloads
        never stand in the way of counters.
        """
        if not key.isascii():  # a key that a glob found need not be UTF-8
            found = key.encode(errors="surrogateescape")
            commands = tuple(tuple(found if w == key else w for w in each) for each in commands)
        if route := self.route(key):
            return await self._call_cluster(route, list(commands), "heavy" if heavy else "light")
        return await self.call_node(await self.locate(key), *commands, heavy=heavy)

    async def call_node(self, address: Address, *commands: Command, heavy: bool = False) -> Answer:
        """Run commands on one node, and follow no redirect."""
        try:
            answer = await self._lane(address, "heavy" if heavy else "light").call(list(commands))
        except Unreachable:
            self.lost(address)
            raise
        if any(map(is_demotion, answer.replies)):
            self.demoted(address)
        elif answer.replica and self._sentinels:
            self._sentinels.recheck(address, demoted=True)
            answer = answer._replace(demoted=True)
        self.demoted_answers += answer.demoted
        return answer

    async def confirm(self) -> None:
        """Raise if no sentinel vouches for the master. Without one, `call` goes on with the last
        known master, which is good for work but not for a count that might scale down."""
        if self._sentinels:
            await self._sentinels.confirmed()

    async def locate(self, key: str) -> Address:
        """The node that had `key` when it was last asked for."""
        if self._sentinels:
            return await self._sentinels.usable()
        return self._slots.owner(self.slot(key))

    def route(self, key: str) -> Route | None:
        """On a Cluster, the way to `key` for one request."""
        return Route(self._slots, self.slot(key)) if self.endpoint.mode == "cluster" else None

    def node(self, address: Address) -> Node:
        if address not in self._nodes:
            if len(self._nodes) >= MOST_NODES:
                self._forget(next(iter(self._nodes)))
            # The operator would rather fail than read on from a server that may be the wrong one.
            trial = functools.partial(self._try_connecting, address)
            self._nodes[address] = Node(None if self.network.tenants else trial)
        return self._nodes[address]

    def lost(self, address: Address) -> None:
        """Note that the server at `address` could not be reached."""
        if self._sentinels:
            self._sentinels.recheck(address, demoted=False)

    def demoted(self, address: Address) -> None:
        """Note that the server at `address` has shown itself to be a master no longer."""
        self.node(address).saw_demotion()
        if self._sentinels:
            self._sentinels.recheck(address, demoted=True)

    def wire(self, address: Address) -> Wire:
        """A connection of the caller's own, for blocking reads."""
        return self.network.wire(address, self.endpoint)

    def retire(self) -> None:
        """Close for good: a read that is under way must not open a connection that nobody owns."""
        self.retired = True
        self.close()

    def close(self) -> None:
        """Drop the connections. The next call opens new ones."""
        if self._sentinels:
            self._sentinels.stop()
        for address in {*self._nodes, *self.addresses}:
            self._forget(address)

    def _forget(self, address: Address) -> None:
        if node := self._nodes.pop(address, None):
            node.close()
        for kind in _BATCH:
            if lane := self._lanes.pop((address, kind), None):
                lane.close()

    def _lane(self, address: Address, kind: str) -> Lane:
        if self.retired:
            raise Unreachable(address, "the connection was closed")
        if (lane := self._lanes.get((address, kind))) is None:
            login, node = self.endpoint, None
            if kind == "sentinel":
                username, password = login.sentinel_username, login.sentinel_password
                login = replace(login, username=username, password=password, database=0)
            else:
                node = self.node(address)
            lane = self._lanes[address, kind] = Lane(
                address, login, self.network, batch=_BATCH[kind], node=node
            )
        return lane

    async def _ask(self, sentinel: Address, command: Command) -> Any:
        return (await self._lane(sentinel, "sentinel").call([command])).replies[0]

    async def _try_connecting(self, address: Address) -> None:
        wire = self.wire(address)
        try:
            async with asyncio.timeout(self.network.timeout):
                await wire.open()
                await wire.send([HELLO])  # a server at maxclients accepts, and then hangs up
                await wire.receive(1, self.network.reply_limit)
        finally:
            wire.drop()

    async def _call_cluster(self, route: Route, commands: list[Command], lane: str) -> Answer:
        """Only redirected commands are sent again: a key can leave in the middle of a pipeline."""
        replies: list[Any] = [None] * len(commands)
        unserved = list(range(len(commands)))
        while True:
            sent = route.wrap([commands[index] for index in unserved])
            try:
                answer = await self._lane(route.address, lane).call(sent)
            except Unreachable as error:
                route.go_around(error)
                continue
            received = route.unwrap(answer.replies)
            for index, reply in zip(unserved, received, strict=True):
                replies[index] = reply
            if not await route.follow(received):
                return answer._replace(replies=replies)
            unserved = [index for index in unserved if isinstance(replies[index], MOVING)]
