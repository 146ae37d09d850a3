"""Taking off the finalizer that release 0.1.0 put on each scaler."""

import asyncio
import logging
import time

from workerscaler.api.base import FINALIZER
from workerscaler.kube.client import Kube, Withdrawn
from workerscaler.kube.finalizers import without_finalizer
from workerscaler.kube.kinds import SCALER, Key
from workerscaler.kube.lease import Lease
from workerscaler.kube.transport import ApiError
from workerscaler.runtime.logs import Episode
from workerscaler.runtime.workqueue import WorkQueue
from workerscaler.scaling.caches import Caches

log = logging.getLogger(__name__)

# During an upgrade the old replicas put it back, so this sets the pace of that quarrel.
LOOK_EVERY = 2.0
RETRY_REFUSED_AFTER = 20.0


class FinalizerRemover:
    """Works in single file in each namespace, so that a slow webhook there holds up no other."""

    def __init__(self, kube: Kube, caches: Caches, leadership: Lease) -> None:
        self._kube, self._finalized, self._leadership = kube, caches.finalized, leadership
        self._refused: dict[str, tuple[Episode, float]] = {}
        self._queue = WorkQueue(self._clear)

    async def run(self) -> None:
        try:
            while True:
                if self._leadership.held:
                    for namespace in {key.namespace for key in self._finalized}:
                        self._queue.add(namespace)
                await asyncio.sleep(LOOK_EVERY)
        finally:
            await self._queue.close()

    async def _clear(self, namespace: str) -> None:
        trouble, retry_at = self._refused.get(namespace) or (Episode(log), 0.0)
        if time.monotonic() < retry_at:
            return
        refused = False
        for key in [key for key in self._finalized if key.namespace == namespace]:
            try:
                await self._remove(key)
            except Withdrawn:
                return
            except ApiError as error:
                if error.outage:
                    return
                refused = True
                trouble.begin(f"can't remove the finalizer {FINALIZER} from {key}: {error}")
        if refused:
            self._refused[namespace] = (trouble, time.monotonic() + RETRY_REFUSED_AFTER)
        else:
            self._refused.pop(namespace, None)
            trouble.end(f"removed the finalizers in {namespace}")

    async def _remove(self, key: Key) -> None:
        scaler = await self._kube.get(SCALER, key)
        if scaler and (change := without_finalizer(scaler)):
            try:
                await self._kube.patch(SCALER, key, change, guard=self._leadership.guard)
            except ApiError as error:
                if error.status not in (404, 409):
                    raise
                return
        self._finalized.discard(key)
