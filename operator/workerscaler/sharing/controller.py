"""Wires the caches to the reconcilers. Every replica runs one."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any

from workerscaler.kube.client import Kube
from workerscaler.kube.events import Recorder
from workerscaler.kube.informer import Informer
from workerscaler.kube.kinds import Key
from workerscaler.sharing.apps.controller import AppReconciler
from workerscaler.sharing.apps.expiry import Expiry
from workerscaler.sharing.instances.controller import InstanceReconciler
from workerscaler.sharing.instances.draining import Backlogs
from workerscaler.sharing.instances.locks import PURPOSE, Locks
from workerscaler.sharing.journal import Journal
from workerscaler.sharing.loop import Loop
from workerscaler.sharing.naming import app_lease_key
from workerscaler.sharing.records import App, LeaseRecord
from workerscaler.sharing.store import Store

# The replica that finds an instance able to serve tells its apps at once. Any other news waits this
# long, by when there is mostly nothing left to write.
REVIEW_AFTER = (0.5, 1.5)


class SharingController:
    """Run `informers`, and then `run`. A namespace is served while its caches are current."""

    def __init__(
        self,
        *,
        kube: Kube,
        recorder: Recorder,
        backlogs: Backlogs,
        namespaces: Sequence[str],
        identity: str,
        lease_duration: float,
    ) -> None:
        store = self._store = Store(kube, namespaces)
        journal = Journal(recorder)
        self.informers = store.informers
        self._running = False
        locks = Locks(
            kube, store.leases, identity=identity, duration=lease_duration, on_free=self._look_at
        )
        self._expiry = Expiry(kube, store, journal)
        apps = AppReconciler(kube, store)
        self._apps = self._loop("app", apps.reconcile)
        self._reviews = self._loop("app", apps.review)
        instances = InstanceReconciler(
            kube=kube,
            store=store,
            locks=locks,
            journal=journal,
            backlogs=backlogs,
            on_serving=self._apps.add,
        )
        self._instances = self._loop("instance", instances.reconcile)
        self._locks = self._loop("Lease", locks.sweep)
        self._app_leases = self._loop("Lease", self._expiry.reconcile)

    async def run(self) -> None:
        store = self._store
        listeners: list[tuple[Informer[Any], Callable[[Key, Any, Any], None]]] = [
            (store.definitions, self._definition_changed),
            (store.apps, self._app_changed),
            (store.instances, self._instance_changed),
            (store.leases, self._lease_changed),
            *((cache, self._child_changed) for cache in store.children.values()),
        ]
        self._running = True
        for informer, listener in listeners:
            informer.listeners.append(listener)
            for key, value in informer.items():
                listener(key, None, value)
        await self._expiry.watch_for_outages()

    async def close(self, grace: float) -> None:
        """Start nothing new, finish the writes under way, and release their Leases."""
        self._running = False
        loops = (self._instances, self._apps, self._reviews, self._locks, self._app_leases)
        await asyncio.gather(*(loop.close(grace) for loop in loops))
        await self._store.close()

    def refcounts(self) -> Iterable[tuple[Key, int]]:
        instances = self._store.instances.items()
        return [(key, len(instance.holders)) for key, instance in instances if instance.task]

    def _loop(self, what: str, reconcile: Callable[[Key], Awaitable[float | None]]) -> Loop:
        current_in = self._store.informers.current_in
        return Loop(what, reconcile, may_run=lambda: self._running, current_in=current_in)

    def _look_at(self, instance: Key) -> None:
        self._instances.add(instance)

    def _look_later_at(self, app: Key) -> None:
        self._reviews.add_after(app, random.uniform(*REVIEW_AFTER))

    def _definition_changed(self, key: Key, _old: object, _new: object) -> None:
        for instance in self._store.instances_by_definition[key]:
            self._look_at(instance)
        for app_key, app in self._store.apps_by_definition[key].items():
            self._look_later_at(app_key)
            for name in app.uses:
                self._look_at(Key(key.namespace, name))

    def _app_changed(self, key: Key, old: App | None, new: App | None) -> None:
        before, after = (old.uses if old else set()), (new.uses if new else set())
        respecified = not old or not new or (old.uid, old.generation) != (new.uid, new.generation)
        for name in before | after if respecified else before ^ after:
            self._look_at(Key(key.namespace, name))
        if new:
            self._look_later_at(key)
        for app in filter(None, (old, new)) if respecified else ():
            self._app_leases.add(app_lease_key(key.namespace, app.uid))

    def _instance_changed(self, key: Key, _old: object, _new: object) -> None:
        self._look_at(key)
        for app in self._store.apps_by_instance[key]:
            self._look_later_at(app)

    def _child_changed(self, key: Key, _old: object, _new: object) -> None:
        self._look_at(key)

    def _lease_changed(self, key: Key, _old: object, new: LeaseRecord | None) -> None:
        if new:
            (self._locks if new.purpose == PURPOSE else self._app_leases).add(key)
