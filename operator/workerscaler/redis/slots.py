"""Which node of a Cluster has a slot, learned from redirects and with no CLUSTER command.

While a slot moves, its old node answers ASK for keys that have left, and the new one serves them
only to a command that follows ASKING. A command whose keys are on both sides gets TRYAGAIN. A
command that got any of these, or MOVED, has not run, so it is safe to send again.
"""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Any

from redis import exceptions

from workerscaler.redis.endpoint import Address
from workerscaler.redis.failures import ReadError, Unreachable
from workerscaler.redis.wire import Command

MOST_REDIRECTS = 5
MOST_NODES = 256
MOST_RETRIES = 20
RETRY_PAUSE = 0.1
MOVING = (exceptions.AskError, exceptions.TryAgainError)  # MovedError is an AskError


class SlotMap:
    def __init__(self, seeds: Iterable[Address]) -> None:
        self.nodes = list(seeds)  # the best first
        self.owners: dict[int, Address] = {}

    def owner(self, slot: int) -> Address:
        return self.owners.get(slot) or self.nodes[0]

    def avoid(self, slot: int, address: Address) -> None:
        self.owners.pop(slot, None)
        self.nodes.sort(key=lambda node: node == address)


class Route:
    """The way of one request, from node to node until one serves it."""

    def __init__(self, slots: SlotMap, slot: int) -> None:
        self._slots, self._slot = slots, slot
        self.address, self.asking = slots.owner(slot), False
        self._down: dict[Address, ReadError] = {}
        self._redirects = self._retries = 0

    def wrap(self, commands: Sequence[Command]) -> list[Command]:
        if not self.asking:
            return list(commands)
        return [each for command in commands for each in (("ASKING",), command)]

    def unwrap(self, replies: list[Any]) -> list[Any]:
        if not self.asking:
            return replies
        if any(isinstance(reply, exceptions.NoPermissionError) for reply in replies[::2]):
            message = f"Redis at {self.address} denies ASKING while slot {self._slot} moves"
            raise ReadError("RedisPermissionDenied", f"{message}: allow it in the user's ACL")
        return replies[1::2]

    def go_around(self, error: Unreachable) -> None:
        """Ask another node, which may know of a failover. Raises when none is left."""
        self._down[self.address] = error
        self._slots.avoid(self._slot, self.address)
        self._go(self._slots.nodes[0], asking=False)

    async def follow(self, replies: list[Any]) -> bool:
        """Whether those commands whose reply is `MOVING` are to be sent again, to `address`."""
        moving = next((reply for reply in replies if isinstance(reply, MOVING)), None)
        if isinstance(moving, exceptions.AskError):
            self._redirect(moving)
        elif moving and self._retries < MOST_RETRIES:
            self._retries, self._redirects = self._retries + 1, 0
            await asyncio.sleep(RETRY_PAUSE)
            self._go(self._slots.owner(self._slot), asking=False)
        else:
            if any(isinstance(reply, exceptions.ClusterDownError) for reply in replies):
                self._slots.avoid(self._slot, self.address)  # it may be cut off: ask another next
            elif not self.asking:
                self._slots.owners[self._slot] = self.address
            return False
        return True

    def _redirect(self, reply: exceptions.AskError) -> None:
        self._redirects += 1
        if self._redirects > MOST_REDIRECTS:
            message = f"the Cluster at {self.address} keeps redirecting slot {self._slot}"
            raise ReadError("RedisUnreachable", message)
        address, nodes = Address(reply.host or self.address.host, reply.port), self._slots.nodes
        if address not in nodes and len(nodes) < MOST_NODES:
            nodes.append(address)
        asking = not isinstance(reply, exceptions.MovedError)
        if asking:
            self._slots.owners[self._slot] = self.address  # only the owner sends ASK
        self._go(address, asking=asking)

    def _go(self, address: Address, *, asking: bool) -> None:
        if address in self._down:
            raise self._down[address]
        self.address, self.asking = address, asking
