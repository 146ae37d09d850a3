"""Reading the raw replies of stream commands."""

import contextlib
from collections.abc import Iterator
from typing import Any

from workerscaler.redis.failures import ReadError, command_failure

EntryId = tuple[int, int]
LAST_POSSIBLE_ID = (2**64 - 1, 2**64 - 1)


def entry_id(raw: bytes) -> EntryId:
    millis, _, sequence = raw.partition(b"-")
    return int(millis), int(sequence)


def id_text(entry: EntryId) -> str:
    return f"{entry[0]}-{entry[1]}"


def fields(reply: list[Any]) -> dict[bytes, Any]:
    return dict(zip(reply[::2], reply[1::2], strict=False))


def text(raw: bytes) -> str:
    return raw.decode("utf-8", "backslashreplace")


def role_in(hello: object) -> bytes | None:
    """`master` or `replica`, if a reply to HELLO says which."""
    if isinstance(hello, list) and b"role" in hello[:-1]:
        role = hello[hello.index(b"role") + 1]
        if role in (b"master", b"replica"):
            return bytes(role)
    return None


def is_missing(reply: object) -> bool:
    """Whether this is the error for a stream or a group that does not exist."""
    return isinstance(reply, Exception) and str(reply).startswith(("no such key", "NOGROUP"))


@contextlib.contextmanager
def understood(where: object) -> Iterator[None]:
    """Anything can listen at a user's address, and its replies can have any shape."""
    try:
        yield
    except (TypeError, ValueError, LookupError, AttributeError) as error:
        message = f"the server at {where} does not answer as Redis 6.2 or later does"
        raise ReadError("RedisUnreachable", message) from error


def checked(reply: Any, where: object, command: str, key: str) -> Any:
    if isinstance(reply, Exception):
        raise command_failure(reply, where, command, key)
    return reply
