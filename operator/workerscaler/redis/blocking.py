"""A connection for blocking reads, which follows a key to its node."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from workerscaler.redis.endpoint import Address
from workerscaler.redis.failures import Unreachable, is_demotion
from workerscaler.redis.server import Server
from workerscaler.redis.slots import Route
from workerscaler.redis.wire import Command, Wire

# What a read is told whose key is deleted under it, as MIGRATE does on the node that it leaves.
_KEY_LEFT = ("UNBLOCKED", "NOGROUP")


class BlockingLink:
    """Without `redirects`, a Cluster's MOVED, ASK and TRYAGAIN are handed back as replies."""

    def __init__(self, server: Server, *, redirects: bool = True) -> None:
        self._server, self._redirects = server, redirects
        self._wires: dict[Address, tuple[Wire, int]] = {}  # two while a slot moves

    async def exchange(
        self,
        key: str,
        command: Command,
        block: float,
        *,
        before: Sequence[Command] = (),
        early: Callable[[list[Any]], None] | None = None,
    ) -> Any:
        """The reply, or the error that came in its place.

        `early` gets the replies to the commands `before` it, without waiting for the block.
        """
        route = self._server.route(key) if self._redirects else None
        if route is None:
            address = await self._server.locate(key)
            self._keep_only(address)
            return await self._exchange(address, None, [*before, command], block, early)
        asked_again = False
        while True:
            try:
                reply = await self._exchange(route.address, route, [*before, command], block, early)
            except Unreachable as error:
                route.go_around(error)
                raise  # the next read goes elsewhere, but this one may have taken entries
            if (
                isinstance(reply, Exception)
                and str(reply).startswith(_KEY_LEFT)
                and not asked_again
            ):
                asked_again = True
            elif not await route.follow([reply]):
                if not route.asking:
                    self._keep_only(route.address)
                return reply

    def drop(self) -> None:
        self._keep_only(None)

    def _keep_only(self, address: Address | None) -> None:
        for other in [other for other in self._wires if other != address]:
            self._wires.pop(other)[0].drop()

    def _wire(self, address: Address) -> Wire:
        generation = self._server.node(address).generation()
        wire, opened_in = self._wires.get(address) or (self._server.wire(address), generation)
        if opened_in != generation:
            wire.drop()
        self._wires[address] = wire, generation
        return wire

    async def _exchange(
        self,
        address: Address,
        route: Route | None,
        commands: list[Command],
        block: float,
        early: Callable[[list[Any]], None] | None,
    ) -> Any:
        network, wire = self._server.network, self._wire(address)
        sent = route.wrap(commands) if route else commands
        each = len(sent) // len(commands)  # two replies, with ASKING

        async def receive(count: int) -> list[Any]:
            replies, _ = await wire.receive(count * each, network.reply_limit)
            return route.unwrap(replies) if route else replies

        try:
            async with asyncio.timeout(block + network.timeout):
                await wire.open()
                await wire.send(sent)
                replies = await receive(len(commands) - 1)
                if early:
                    early(replies)
                (reply,) = await receive(1)
        except Exception as error:
            self.drop()
            failure = wire.failure(error, network.timeout)
            if isinstance(failure, Unreachable):
                self._server.lost(address)
            raise failure from None
        if is_demotion(reply):
            self._server.demoted(address)
        return reply
