"""Keeping an app's status true. It needs no Lease: each write is conditional on the app."""

import asyncio
import time
import weakref

from workerscaler.api.conditions import Finding
from workerscaler.kube.client import Kube, Withdrawn
from workerscaler.kube.kinds import APP, Key
from workerscaler.sharing.apps.status import assess, describe, task_status
from workerscaler.sharing.records import App, Claim
from workerscaler.sharing.store import Store, definition_key


class AppReconciler:
    def __init__(self, kube: Kube, store: Store) -> None:
        self._kube, self._store = kube, store
        self._lines = weakref.WeakValueDictionary[str, asyncio.Lock]()

    async def reconcile(self, key: Key) -> float | None:
        if not (app := self._store.apps.get(key)):
            return None

        def unchanged() -> None:
            if self._store.apps.get(key) is not app:
                raise Withdrawn(f"app {key} has changed")

        findings = [await self._assess(app, claim) for claim in app.claims]
        status = describe(app, findings, time.time())
        if status == app.status:
            return None
        body = {"metadata": key._asdict() | {"resourceVersion": app.version}, "status": status}
        try:
            self._store.apps.put(await self._kube.replace(APP, body, "status", guard=unchanged))
        except Withdrawn:
            return 0
        return None

    async def review(self, key: Key) -> float | None:
        """The same, for one app of a namespace at a time.

        Every replica reviews every app. In single file they seldom make the same write, and the
        slower the API server is, the more passing states are never written at all.
        """
        async with self._lines.setdefault(key.namespace, asyncio.Lock()):
            return await self.reconcile(key)

    async def _assess(self, app: App, claim: Claim) -> Finding:
        """The cache may confirm what the status says, but only a fresh read may change it."""
        namespace = app.key.namespace
        if not claim.task:
            return assess(app, claim, None, None)
        key = Key(namespace, claim.instance)
        definition = self._store.definitions.get(definition_key(namespace, claim.task))
        finding = assess(app, claim, self._store.instances.get(key), definition)
        if task_status(app, claim, finding) in (app.status.get("tasks") or ()):
            return finding
        return assess(app, claim, await self._store.read_instance_together(key), definition)
