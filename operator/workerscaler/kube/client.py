"""The verbs of the Kubernetes API."""

import asyncio
import random
from collections.abc import AsyncIterator, Callable
from typing import Any
from urllib.parse import urlencode

from workerscaler.api.base import Json
from workerscaler.kube.config import Access
from workerscaler.kube.kinds import Key, Kind, key_of
from workerscaler.kube.throttle import Throttle, Urgency
from workerscaler.kube.transport import ApiError, Transport

TIMEOUT = 10.0
PAGE = 250
# The API server ends each watch after at most this long. That end is the only sign of life that
# passes every proxy, so a watch that stays silent for longer is dead.
WATCH_FOR = 25
SILENT_AFTER = WATCH_FOR + 5
TRIES_WHEN_THROTTLED = 4
STRICT = "?fieldValidation=Strict"

# Runs after any wait for a turn, right before the write is sent, and raises to call it off.
Guard = Callable[[], None]


class Withdrawn(Exception):
    """A guard called a write off: the reason for it, or the right to make it, has gone."""


class Kube:
    def __init__(self, access: Access, throttle: Throttle | None = None) -> None:
        self.transport = Transport(access)
        self.throttle = throttle or Throttle()
        self._readers = asyncio.Semaphore(16)

    async def close(self) -> None:
        await self.transport.close()

    async def get(self, kind: Kind, key: Key, subresource: str = "") -> Json | None:
        path = kind.path(*key, subresource)
        try:
            if kind.name == "Lease":
                return await self.transport.call("GET", path, timeout=TIMEOUT)
            async with self._readers:
                return await self.transport.call("GET", path, timeout=TIMEOUT)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def pages(
        self, kind: Kind, namespace: str | None, labels: str = ""
    ) -> AsyncIterator[Json]:
        query: Json = {"limit": PAGE, "labelSelector": labels}
        while True:
            async with self._readers:
                path = f"{kind.path(namespace)}?{urlencode(query)}"
                page = await self.transport.call("GET", path, timeout=3 * TIMEOUT)
            yield page
            if not (rest := page["metadata"].get("continue")):
                return
            query["continue"] = rest

    async def items(self, kind: Kind, namespace: str | None, labels: str = "") -> list[Json]:
        return [
            item async for page in self.pages(kind, namespace, labels) for item in page["items"]
        ]

    def watch(
        self, kind: Kind, namespace: str | None, since: str, labels: str, opened: Callable[[], None]
    ) -> AsyncIterator[Json]:
        seconds = random.randint(WATCH_FOR - 5, WATCH_FOR)
        query = {"watch": 1, "allowWatchBookmarks": 1, "timeoutSeconds": seconds}
        words = urlencode(query | {"resourceVersion": since, "labelSelector": labels})
        return self.transport.lines(
            f"{kind.path(namespace)}?{words}", timeout=SILENT_AFTER, opened=opened
        )

    async def create(
        self,
        kind: Kind,
        body: Json,
        *,
        urgency: Urgency = Urgency.NORMAL,
        guard: Guard | None = None,
        strict: bool = False,
    ) -> Json:
        """`strict` refuses unknown fields, which are otherwise dropped in silence."""
        namespace = body["metadata"]["namespace"]
        body = {"apiVersion": kind.api_version, "kind": kind.name, **body}
        path = kind.path(namespace) + (STRICT if strict else "")
        return await self._write("POST", namespace, path, body, urgency, guard)

    async def replace(
        self,
        kind: Kind,
        body: Json,
        subresource: str = "",
        *,
        urgency: Urgency = Urgency.NORMAL,
        guard: Guard | None = None,
        strict: bool = False,
    ) -> Json:
        """Conditional on the body's `resourceVersion`."""
        key = key_of(body)
        body = {"apiVersion": kind.api_version, "kind": kind.name, **body}
        path = kind.path(*key, subresource) + (STRICT if strict else "")
        return await self._write("PUT", key.namespace, path, body, urgency, guard)

    async def patch(
        self,
        kind: Kind,
        key: Key,
        change: Json | list[Json],
        subresource: str = "",
        *,
        urgency: Urgency = Urgency.NORMAL,
        guard: Guard | None = None,
    ) -> Json:
        """A list is a JSON patch, and an object a merge patch."""
        media = "json-patch+json" if isinstance(change, list) else "merge-patch+json"
        path = kind.path(*key, subresource)
        return await self._write("PATCH", key.namespace, path, change, urgency, guard, media)

    async def set_status(
        self, kind: Kind, key: Key, uid: str, status: Json, *, guard: Guard | None = None
    ) -> Json:
        """Replace the whole status, unless the name now belongs to another object."""
        change: list[Json] = [
            {"op": "test", "path": "/metadata/uid", "value": uid},
            {"op": "add", "path": "/status", "value": status},
        ]
        return await self.patch(kind, key, change, "status", urgency=Urgency.REPORT, guard=guard)

    async def delete(
        self,
        kind: Kind,
        key: Key,
        *,
        uid: str,
        version: str | None = None,
        urgency: Urgency = Urgency.NORMAL,
        guard: Guard | None = None,
    ) -> bool:
        """Delete this very object. False if it is gone already, which is no error."""
        conditions = {"uid": uid} | ({"resourceVersion": version} if version else {})
        body = {"preconditions": conditions, "propagationPolicy": "Background"}
        try:
            await self._write("DELETE", key.namespace, kind.path(*key), body, urgency, guard)
        except ApiError as error:
            if error.status != 404:
                raise
            return False
        return True

    async def _write(
        self,
        method: str,
        namespace: str,
        path: str,
        body: Any,
        urgency: Urgency,
        guard: Guard | None,
        media: str = "json",
    ) -> Json:
        tries = 1 if urgency is Urgency.LEASE else TRIES_WHEN_THROTTLED
        while True:
            try:
                async with self.throttle.turn(namespace, urgency):
                    return await self.transport.call(
                        method, path, body, timeout=TIMEOUT, media=media, guard=guard
                    )
            except Withdrawn:
                # Or writes that went stale in the line would make those behind them stale too.
                self.throttle.refund(namespace)
                raise
            except ApiError as error:
                tries -= 1
                if error.status != 429 or not tries:
                    raise
                self.throttle.pause(namespace, error.retry_after or 1.0)
