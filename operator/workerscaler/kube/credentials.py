"""Credentials that stay fresh. One that can't be renewed is kept, never dropped."""

import asyncio
import logging
import time

from workerscaler.kube.config import Access, load_access
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.logs import Episode
from workerscaler.runtime.tasks import Tasks

log = logging.getLogger(__name__)

FRESH_FOR = 300.0  # a projected token lives for at least 600 s
RETRY_AFTER = 1.0
LONGEST_RETRY = 10.0


class Credentials:
    def __init__(self, access: Access) -> None:
        self.access = access
        self.problem: str | None = None  # why the last renewal failed
        self._tried_at, self._pause = time.monotonic(), RETRY_AFTER
        self._renewal: asyncio.Task[None] | None = None
        self._tasks = Tasks()
        self._trouble = Episode(log)

    async def refresh(self) -> None:
        """Before a call. Only expired credentials make it wait, so a slow plugin costs no Lease."""
        if time.time() >= self.access.expires_at:
            await self.renew()
        elif time.monotonic() - self._tried_at >= (self._pause if self.problem else FRESH_FOR):
            self._start()

    async def renew(self) -> None:
        """After a refusal. Callers share one run, and runs keep a distance."""
        if time.monotonic() - self._tried_at >= self._pause:
            self._start()
        if self._renewal and not self._renewal.done():
            await asyncio.shield(self._renewal)

    async def close(self) -> None:
        await self._tasks.close()

    def _start(self) -> None:
        if self._renewal is None or self._renewal.done():
            self._renewal = self._tasks.spawn(self._load())

    async def _load(self) -> None:
        try:
            fresh = await load_access(self.access.context)
            if fresh.server != self.access.server:
                raise UserError(f"the kubeconfig now names {fresh.server}; a restart would use it")
        except UserError as error:
            self._pause = min(2 * self._pause, LONGEST_RETRY) if self.problem else RETRY_AFTER
            self.problem = str(error)
            self._trouble.begin(f"can't renew the credentials, so the old ones stay: {error}")
        else:
            self.access, self.problem, self._pause = fresh, None, RETRY_AFTER
            self._trouble.end("the credentials are renewed")
        self._tried_at = time.monotonic()
