"""Why a read failed, as the reason that a scaler's Ready condition gives."""

import os
import re
import socket
import ssl

from redis import exceptions

_TYPE_OF_COMMAND = (
    (("GET", "STRLEN"), "a string"),
    ("L", "a list"),
    ("S", "a set"),
    ("Z", "a sorted set"),
    ("H", "a hash"),
)


class ReadError(Exception):
    """Its message is safe to show: it never holds a password or a URL."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    def copy(self) -> "ReadError":
        """One error raised in a thousand tasks would collect all their tracebacks."""
        twin = Exception.__new__(type(self), *self.args)
        twin.__dict__.update(self.__dict__)
        return twin


class Unreachable(ReadError):
    """A connection failure or a timeout: the only kind that counts towards the breaker."""

    def __init__(self, where: object, why: str) -> None:
        super().__init__("RedisUnreachable", f"Redis at {where} is unreachable: {why}")
        self.why = why


class TooLarge(ReadError):
    def __init__(self, limit: float) -> None:
        super().__init__("RedisUnreachable", f"a reply was cut off at {limit / 2**20:g} MiB")


class WrongKeyType(ReadError):
    def __init__(self, key: str, where: object, expected: str) -> None:
        super().__init__("WrongKeyType", f"key {key!r} in Redis at {where} is not {expected}")
        self.key = key


def _root(error: BaseException) -> BaseException:
    """redis-py wraps what went wrong in a ConnectionError, sometimes twice."""
    while isinstance(error, exceptions.RedisError) and (
        inner := error.__cause__ or error.__context__
    ):
        error = inner
    return error


def connection_failure(error: Exception, where: object, *, timeout: float) -> ReadError:
    """Classify an error that ended a connection."""
    if "max number of clients" in str(error):
        return Unreachable(where, "it has reached maxclients")
    if isinstance(error, exceptions.AuthenticationError | exceptions.ResponseError):
        # Only the handshake raises these. The server's text can echo AUTH's arguments.
        if isinstance(error, exceptions.NoPermissionError):
            return ReadError("RedisPermissionDenied", f"Redis at {where} denies SELECT")
        if "DB index" in str(error) or "SELECT is not allowed" in str(error):
            return ReadError("InvalidSpec", f"Redis at {where} has no such database")
        if re.search("authentication required|already authenticated", str(error), re.IGNORECASE):
            return ReadError("RedisAuthFailed", f"Redis at {where} needs a password")
        return ReadError("RedisAuthFailed", f"Redis at {where} refused the username or password")
    if isinstance(error, exceptions.BusyLoadingError):
        return ReadError("RedisUnreachable", f"Redis at {where} is still loading its data")
    root = _root(error)
    if isinstance(root, ReadError):
        return root
    if isinstance(root, ssl.SSLError):
        why = getattr(root, "verify_message", None) or root.reason or "handshake failed"
        why = why.replace("_", " ").lower() if why.isupper() else why
        return ReadError("RedisTLSFailed", f"TLS with Redis at {where} failed: {why}")
    if isinstance(root, TimeoutError):
        return Unreachable(where, f"no answer within {timeout:g} s")
    if isinstance(root, socket.gaierror | UnicodeError):
        return Unreachable(where, "the host name can't be resolved")
    if isinstance(root, OSError) and root.errno:
        return Unreachable(where, os.strerror(root.errno).lower())
    if isinstance(error, exceptions.InvalidResponse):
        return Unreachable(where, "what answers there is not Redis")
    return Unreachable(where, "it closed the connection")


def is_demotion(reply: object) -> bool:
    """Whether only a server that has stopped being a master gives this reply."""
    return isinstance(reply, exceptions.ResponseError) and (
        isinstance(reply, exceptions.ReadOnlyError | exceptions.MasterDownError)
        or str(reply).startswith("UNBLOCKED force unblock")
    )


def is_cross_slot(reply: object) -> bool:
    """Whether the server, or the proxy before it, wants a command's keys in one slot."""
    return isinstance(reply, exceptions.ClusterCrossSlotError) or (
        isinstance(reply, exceptions.ResponseError) and "CROSSSLOT" in str(reply)
    )


def is_wrong_type(reply: object) -> bool:
    return isinstance(reply, Exception) and str(reply).startswith("WRONGTYPE")


def command_failure(error: Exception, where: object, command: str, key: str) -> ReadError:
    """Classify an error that one command got as its reply."""
    if isinstance(error, exceptions.NoPermissionError):
        what = f"{command} on {key!r}" if key else command
        message = f"Redis at {where} denies {what}: allow it in the user's ACL"
        return ReadError("RedisPermissionDenied", message)
    if isinstance(error, exceptions.AskError):
        return ReadError("InvalidSpec", f"Redis at {where} is a Cluster: use redis.cluster")
    if is_wrong_type(error):
        expected = (what for starts, what in _TYPE_OF_COMMAND if command.startswith(starts))
        return WrongKeyType(key, where, next(expected, "a stream"))
    if "unknown command" in str(error):
        return ReadError("RedisPermissionDenied", f"Redis at {where} does not offer {command}")
    return ReadError("RedisUnreachable", f"Redis at {where} failed {command}: {str(error)[:200]}")
