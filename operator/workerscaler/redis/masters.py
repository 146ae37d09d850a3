"""All the masters of a server, for a command that has no key to be routed by.

A Cluster names them in reply to CLUSTER SLOTS, which `+@read` does not allow. Then one node is
asked whether a key of each slot exists, and its redirects name the others.
"""

import functools
import itertools
import time
from typing import Any

from redis import exceptions
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from workerscaler.redis.endpoint import Address
from workerscaler.redis.failures import ReadError, Unreachable
from workerscaler.redis.replies import checked
from workerscaler.redis.server import Server
from workerscaler.redis.slots import MOST_NODES

PROBED_FOR = 60.0
_PROBES_AT_ONCE = 1024


@functools.cache
def _tags() -> list[int]:
    """A number for each slot, which as a hash tag leads there."""
    by_slot: dict[int, int] = {}
    numbers = itertools.count()
    while len(by_slot) < REDIS_CLUSTER_HASH_SLOTS:
        by_slot.setdefault(key_slot(b"%d" % (number := next(numbers))), number)
    return list(by_slot.values())


class Masters:
    def __init__(self) -> None:
        self._probed: list[Address] = []
        self._probed_at = float("-inf")

    def forget(self) -> None:
        self._probed = []

    async def of(self, server: Server, stem: bytes) -> list[Address]:
        """Keys that start with `stem` are the likeliest that the ACL allows. Raises ReadError."""
        if not server.sharded:
            return [await server.locate("")]
        if self._probed and time.monotonic() - self._probed_at < PROBED_FOR:
            return self._probed
        route = server.route("")
        assert route
        while True:
            try:
                return (await self._ask(server, route.address, stem))[:MOST_NODES]
            except Unreachable as error:
                route.go_around(error)

    async def _ask(self, server: Server, node: Address, stem: bytes) -> list[Address]:
        (ranges,) = (await server.call_node(node, ("CLUSTER", "SLOTS"))).replies
        if not isinstance(ranges, Exception) and ranges:
            masters = (Address(_host(m[0], node), int(m[1])) for _, _, m, *_ in ranges)
            return list(dict.fromkeys(masters))
        found: dict[Address, None] = {}
        stem, tags = stem.partition(b"{")[0], _tags()
        for start in range(0, len(tags), _PROBES_AT_ONCE):
            keys = (b"%s{%d}" % (stem, tag) for tag in tags[start : start + _PROBES_AT_ONCE])
            answer = await server.call_node(node, *(("EXISTS", key) for key in keys), heavy=True)
            found.update((_owner(reply, node), None) for reply in answer.replies)
        self._probed, self._probed_at = list(found)[:MOST_NODES], time.monotonic()
        return self._probed


def _host(announced: bytes | None, asked: Address) -> str:
    return announced.decode() if announced and announced != b"?" else asked.host


def _owner(reply: Any, asked: Address) -> Address:
    if isinstance(reply, exceptions.MovedError):
        return Address(reply.host or asked.host, reply.port)
    if isinstance(reply, exceptions.NoPermissionError):
        message = f"Redis at {asked} denies CLUSTER SLOTS, which a glob needs"
        raise ReadError("RedisPermissionDenied", f"{message}: allow it in the user's ACL")
    if not isinstance(reply, exceptions.AskError):  # which only the owner sends
        checked(reply, asked, "EXISTS", "")
    return asked
