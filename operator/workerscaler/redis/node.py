"""What stands behind one address, and when its connections must be made anew.

A failover behind one URL moves the name or the Service to another server, but closes no
connection. The old master can go on answering with counts that never change again. So all
connections to an address belong to one generation, which ends at any sign of demotion, when one of
them is lost, and with age. Each connection is replaced when it is next used.
"""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable

MAX_AGE = 60.0
REPLICA_MAX_AGE = 2.0  # the address may be about to lead to the new master
UNSETTLED_FOR = 30.0  # the same holds this long after a demotion, whatever role a proxy shows
DOUBTED_FOR = 600.0  # after that, a replica is taken to be what the user meant


class Node:
    """`try_connecting`, if given, must succeed before age alone ends connections that work."""

    def __init__(self, try_connecting: Callable[[], Awaitable[None]] | None = None) -> None:
        self._try_connecting = try_connecting
        self._trial: asyncio.Task[None] | None = None
        self._generation = 0
        self._since = time.monotonic()
        self._replica = self._was_master = False
        self._demoted_at = self._replica_seen_at = float("-inf")

    def generation(self) -> int:
        """Connections that were opened in another must not be used."""
        now = time.monotonic()
        unsettled = self._replica or now - self._demoted_at < UNSETTLED_FOR
        if now - self._since > (REPLICA_MAX_AGE if unsettled else MAX_AGE):
            if self._replica or self._try_connecting is None:
                self.renew()
            elif self._trial is None or self._trial.done():
                self._since = now
                self._trial = asyncio.create_task(self._renew_after(self._try_connecting))
        return self._generation

    def renew(self) -> None:
        self._generation += 1
        self._since = time.monotonic()

    def saw_role(self, *, replica: bool) -> None:
        if replica:
            now = time.monotonic()
            # An address that is balanced over a master and its replicas shows them by turns.
            if self._was_master and now - self._replica_seen_at > DOUBTED_FOR:
                self._demoted_at = now
            self._replica_seen_at = now
        self._replica, self._was_master = replica, not replica

    def lost_master(self) -> None:
        """A failover may have ended the connection, so the next replica is doubted anew."""
        self._was_master, self._replica_seen_at = True, float("-inf")

    def saw_demotion(self) -> None:
        self._demoted_at = self._replica_seen_at = time.monotonic()
        self.renew()

    @property
    def doubts_replicas(self) -> bool:
        """Whether a replica here may be a deposed master, which nothing keeps up to date."""
        return time.monotonic() - self._demoted_at < DOUBTED_FOR

    def close(self) -> None:
        if self._trial:
            self._trial.cancel()

    async def _renew_after(self, try_connecting: Callable[[], Awaitable[None]]) -> None:
        with contextlib.suppress(Exception):  # such as a changed password, or maxclients
            await try_connecting()
            self.renew()
