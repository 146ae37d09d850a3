"""Blocking calls to the API server, for the commands. They use the operator's own client."""

import asyncio
import builtins
import logging
import time
import weakref
from urllib.parse import urlencode

from workerscaler.api.base import Json
from workerscaler.kube.config import load_access
from workerscaler.kube.kinds import Key, Kind
from workerscaler.kube.transport import ApiError, Transport
from workerscaler.runtime.errors import UserError
from workerscaler.runtime.text import clip

_PAGE = 500
_TIMEOUT = 30

# A command reports a fault itself, so Python must not print the client's log for lack of a handler.
logging.getLogger("workerscaler.kube").addHandler(logging.NullHandler())


class Refused(UserError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(clip(message, 600))
        self.status = status


def _close(runner: asyncio.Runner, transport: Transport) -> None:
    with runner:
        runner.run(transport.close())


class Cluster:
    def __init__(self, context: str | None) -> None:
        access = asyncio.run(load_access(context))
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._transport = Transport(access)
        self.namespace = access.namespace
        weakref.finalize(self, _close, self._runner, self._transport)

    @property
    def now(self) -> float:
        """By the API server's clock, which is nearer to the operator's than a laptop's is."""
        return time.time() + self._transport.clock_offset

    def get(self, kind: Kind, key: Key) -> Json | None:
        return self.fetch(kind.path(*key))

    def fetch(self, path: str) -> Json | None:
        try:
            return self._call("GET", path)
        except Refused as refusal:
            if refusal.status != 404:
                raise
            return None

    def patch(self, kind: Kind, key: Key, change: Json) -> None:
        self._call("PATCH", kind.path(*key), change, media="merge-patch+json")

    def list(self, kind: Kind, namespace: str | None, **selectors: str) -> builtins.list[Json]:
        items: list[Json] = []
        params = {"limit": str(_PAGE), **selectors}
        while True:
            try:
                page = self._call("GET", f"{kind.path(namespace)}?{urlencode(params)}")
            except Refused as refusal:
                if refusal.status != 404:
                    raise
                raise Refused(404, f"this cluster has no {kind.plural}: install the CRDs") from None
            items += page["items"]
            if not page["metadata"].get("continue"):
                return items
            params["continue"] = page["metadata"]["continue"]

    def _call(self, method: str, path: str, body: Json | None = None, media: str = "json") -> Json:
        server = self._transport.access.server
        try:
            call = self._transport.call(method, path, body, timeout=_TIMEOUT, media=media)
            return self._runner.run(call)
        except ApiError as error:
            if error.status == 0:
                raise UserError(f"can't reach the cluster at {server}: {error}") from None
            if error.status == 401:
                message = f"{server} refused the credentials ({error}): log in again"
                raise Refused(401, message) from None
            raise Refused(error.status, str(error)) from None
