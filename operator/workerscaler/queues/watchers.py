"""Waking a scaler at the next change of any of its queues on one server."""

from collections.abc import Hashable, Sequence

from workerscaler.queues.key_changes import KeyChanges
from workerscaler.queues.reader import KeyWatch, StreamWatch, Watch
from workerscaler.queues.streams.arrivals import Arrivals, Wake


class Watchers:
    def __init__(self, arrivals: Arrivals, changes: KeyChanges) -> None:
        self._arrivals, self._changes = arrivals, changes
        self._streams: dict[Hashable, tuple[str, ...]] = {}

    def watch(self, who: Hashable, watches: Sequence[Watch], wake: Wake) -> None:
        """In place of what `who` watched before. After a wake it must ask again."""
        streams = [watch for watch in watches if isinstance(watch, StreamWatch)]
        names = tuple(watch.stream for watch in streams)
        if names != self._streams.get(who, ()):
            self._forget_streams(who)
            self._streams[who] = names
        for stream, after, length in streams:
            self._arrivals.watch(stream, after, who, wake, length=length)
        self._changes.watch(who, [w for w in watches if isinstance(w, KeyWatch)], wake)

    def forget(self, who: Hashable) -> None:
        self._forget_streams(who)
        self._changes.forget(who)

    async def close(self) -> None:
        await self._arrivals.close()
        await self._changes.close()

    def _forget_streams(self, who: Hashable) -> None:
        for stream in self._streams.pop(who, ()):
            self._arrivals.forget(stream, who)
