"""Reading plain keys, for the kinds that keep their jobs in lists, sets and hashes."""

import asyncio
from collections.abc import Awaitable, Iterable, Sequence
from typing import Any, TypeVar

from workerscaler.redis.replies import checked
from workerscaler.redis.server import Server
from workerscaler.redis.wire import Command

T = TypeVar("T")
_PAGE = 500  # members


def key_in(command: Command) -> str:
    """The key is always the first argument."""
    key = command[1]
    return key.decode(errors="surrogateescape") if isinstance(key, bytes) else str(key)


async def together(reads: Iterable[Awaitable[T]]) -> list[T]:
    """All or none. Unlike `gather`, it leaves no read running when one fails."""
    if len(reads := list(reads)) == 1:
        return [await reads[0]]  # spares a task, in the common case
    results = []
    for outcome in await asyncio.gather(*reads, return_exceptions=True):
        if isinstance(outcome, BaseException):
            raise outcome
        results.append(outcome)
    return results


async def fetch(server: Server, commands: Sequence[Command], *, heavy: bool = False) -> list[Any]:
    """The replies, from one pipeline for each Cluster slot. Raises ReadError.

    A pipeline is no transaction. Ask for the key that a job leaves before the one that it enters,
    so that one on its way is counted twice and never missed. Commands that return jobs, and not
    just numbers, are `heavy`.
    """
    replies = await fetch_replies(server, commands, heavy=heavy)
    for command, reply in zip(commands, replies, strict=True):
        if isinstance(reply, Exception):
            checked(reply, server, str(command[0]), key_in(command))
    return replies


async def fetch_replies(
    server: Server, commands: Sequence[Command], *, heavy: bool = False
) -> list[Any]:
    """As `fetch`, but an error that only one command got is among the replies, as a value."""
    by_slot: dict[int, list[int]] = {}
    for index, command in enumerate(commands):
        by_slot.setdefault(server.slot(key_in(command)), []).append(index)
    answers = await together(
        server.call(key_in(commands[part[0]]), *(commands[index] for index in part), heavy=heavy)
        for part in by_slot.values()
    )
    replies: list[Any] = [None] * len(commands)
    for part, answer in zip(by_slot.values(), answers, strict=True):
        for index, reply in zip(part, answer.replies, strict=True):
            replies[index] = reply
    return replies


async def members(server: Server, key: bytes, most: int, exact: bool) -> tuple[list[bytes], bool]:
    """About `most` members of a set, unless the read is `exact`, and whether that is all."""
    found: dict[bytes, None] = {}
    cursor, pages = b"0", 0
    while exact or pages * _PAGE < most:
        ((cursor, page),) = await fetch(
            server, [("SSCAN", key, cursor, "COUNT", _PAGE)], heavy=True
        )
        found |= dict.fromkeys(page)
        pages += 1
        if cursor == b"0":
            break
    return list(found), cursor == b"0"
