"""What XINFO GROUPS says of one group, and how far it can be believed."""

from typing import Any, NamedTuple, Self

from workerscaler.redis.replies import EntryId, entry_id


class Group(NamedTuple):
    cursor: EntryId  # the last delivered id
    pending: int
    read: int | None
    lag: int | None
    length: int
    connection: int
    consumers: int = 0

    @classmethod
    def parse(cls, info: dict[bytes, Any], length: int, connection: int) -> Self:
        cursor = entry_id(info[b"last-delivered-id"])
        read, lag = info.get(b"entries-read"), info.get(b"lag")
        pending, consumers = int(info[b"pending"]), int(info.get(b"consumers", 0))
        return cls(cursor, pending, read, lag, int(length), connection, consumers)

    @property
    def added(self) -> int | None:
        return None if self.read is None or self.lag is None else self.read + self.lag

    @property
    def removed(self) -> int | None:
        return None if self.added is None else self.added - self.length

    @property
    def plausible(self) -> bool:
        return self.lag is not None and 0 <= self.lag <= self.length

    def follows(self, past: "Group") -> bool:
        """Whether the counters have only moved forward since `past`, on the same server.

        Counters that stand where they stood are as right on another server as they were."""
        same = self.connection == past.connection or self.cursor == past.cursor
        return same and self.could_follow(past)

    def could_follow(self, past: "Group") -> bool:
        """Whether the counters have only moved forward, though perhaps not by enough: a replica
        on Redis 7.0 moves its cursor and leaves `read` behind."""
        if self.read is None or past.read is None:
            return False
        return (
            self.plausible
            and self.cursor >= past.cursor
            and self.read >= past.read
            and (self.cursor > past.cursor) == (self.read > past.read)
            and (self.added or 0) >= (past.added or 0)
        )


class Ends(NamedTuple):
    """What XINFO STREAM adds. Redis 6.2 has neither `added` nor `deleted`."""

    first: EntryId
    last: EntryId
    length: int
    added: int | None
    deleted: EntryId | None  # the highest id that XDEL ever removed

    @classmethod
    def parse(cls, info: dict[bytes, Any]) -> Self:
        first, last = (
            entry_id(entry[0]) if entry else (0, 0)
            for entry in (info[b"first-entry"], info[b"last-entry"])
        )
        deleted = info.get(b"max-deleted-entry-id")
        added = info.get(b"entries-added")
        return cls(first, last, info[b"length"], added, entry_id(deleted) if deleted else None)
