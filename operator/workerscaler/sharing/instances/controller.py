"""Deploying, counting and removing one instance.

No live app loses its instance, even if a Lease expires under a frozen replica, because:

1. A pass reads the instance, and only then lists the apps.
2. It deletes only if that instance had no holders and that list no users, and only if the
   instance is unchanged since.
3. An app turns ready only after it has read itself among the holders.

So an app that the list missed has either changed the instance, or is not ready yet.
"""

import json
import time
from collections.abc import Callable, Collection
from typing import NamedTuple

from workerscaler.api.base import Json
from workerscaler.api.sharing import UnitTask
from workerscaler.kube.client import Guard, Kube
from workerscaler.kube.kinds import INSTANCE, Key
from workerscaler.runtime.text import some
from workerscaler.sharing.instances.children import Children, Family, leftovers
from workerscaler.sharing.instances.draining import Backlogs, reason_to_go
from workerscaler.sharing.instances.locks import Locks
from workerscaler.sharing.instances.manifests import Blueprint, blueprint
from workerscaler.sharing.instances.status import describe, next_change
from workerscaler.sharing.journal import Journal
from workerscaler.sharing.naming import Unusable, config_text
from workerscaler.sharing.records import App, Definition, Instance, trim_instance
from workerscaler.sharing.store import Store, definition_key

DRAIN_POLL = 1.0
LONGEST_RETRY = 30.0


class _Setback(NamedTuple):
    """A child was refused or its name taken. No watch tells us when that ends."""

    circumstances: object
    pause: float
    retry_at: float


class _Verdict(NamedTuple):
    """This version of the instance may go."""

    version: str
    why: str


def _draining(instance: Instance | None) -> bool:
    return instance is not None and instance.status.get("phase") == "Draining"


def _task_of(key: Key, users: Collection[App]) -> UnitTask | None:
    return next((c.task for app in users for c in app.claims if c.instance == key.name), None)


def _status(
    instance: Instance,
    users: Collection[App],
    definition: Definition | None,
    plan: Blueprint | Unusable,
    family: Family,
) -> Json:
    return describe(
        instance,
        holders=(app.key.name for app in users),
        definition=definition.spec if definition else None,
        unusable=plan if isinstance(plan, Unusable) else None,
        family=family,
        now=time.time(),
    )


class InstanceReconciler:
    """`on_serving` is told of each app whose instance we have just reported as running."""

    def __init__(
        self,
        *,
        kube: Kube,
        store: Store,
        locks: Locks,
        journal: Journal,
        backlogs: Backlogs,
        on_serving: Callable[[Key], None],
    ) -> None:
        self._kube, self._store, self._locks, self._journal = kube, store, locks, journal
        self._backlogs, self._on_serving = backlogs, on_serving
        self._children = Children(kube, store, journal)
        self._setbacks: dict[Key, _Setback] = {}

    async def reconcile(self, key: Key) -> float | None:
        """Costs no call to the API server unless the caches show something to do."""
        verdict = None
        if (instance := self._ours(key)) and not self._store.apps_by_instance[key]:
            why = await reason_to_go(instance, self._store, self._backlogs, time.time())
            verdict = _Verdict(instance.version, why) if why else None
        if verdict or self._has_work(key):
            async with self._locks.hold(key) as guard:
                await self._write(key, verdict, guard)
        return self._next_look(key)

    def _ours(self, key: Key) -> Instance | None:
        instance = self._store.instances.get(key)
        return instance if instance and instance.task and not instance.deleting else None

    def _circumstances(self, key: Key) -> object:
        instance = self._ours(key)
        if not instance or not instance.task:
            return None
        definition = self._store.definitions.get(definition_key(key.namespace, instance.task))
        users = set(self._store.apps_by_instance[key])
        return instance.uid, instance.holders, users, definition, self._store.children_of(key)

    def _has_work(self, key: Key) -> bool:
        instance, found = self._store.instances.get(key), self._store.children_of(key)
        users = self._store.apps_by_instance[key].values()
        if leftovers(instance, found):
            return True
        task = instance.task if instance else _task_of(key, users)
        if not task or (instance and instance.deleting):
            return False
        definition = self._store.definitions.get(definition_key(key.namespace, task))
        plan = blueprint(key, task, definition, draining=_draining(instance))
        if not instance:
            return isinstance(plan, Blueprint)
        setback = self._setbacks.get(key)
        if setback and setback.circumstances == self._circumstances(key):
            return time.monotonic() >= setback.retry_at
        family = Family.of(instance, found)
        if isinstance(plan, Blueprint) and not family.matches(plan):
            return True
        self._setbacks.pop(key, None)
        return _status(instance, users, definition, plan, family) != instance.status

    def _next_look(self, key: Key) -> float | None:
        if not (instance := self._ours(key)):
            self._setbacks.pop(key, None)
            return None
        waits = [next_change(instance.status, time.time())]
        if _draining(instance):
            waits.append(DRAIN_POLL)
        if setback := self._setbacks.get(key):
            waits.append(max(setback.retry_at - time.monotonic(), 0.05))
        return min(filter(None, waits), default=None)

    async def _write(self, key: Key, verdict: _Verdict | None, guard: Guard) -> None:
        instance = await self._store.read_instance(key)
        users = await self._store.read_users(key)
        if instance and verdict and instance.version == verdict.version and not users:
            await self._kube.delete(
                INSTANCE, key, uid=instance.uid, version=instance.version, guard=guard
            )
            self._journal.note(instance, "TornDown", f"tore down {key}: {verdict.why}")
            instance = None
        if found := leftovers(instance, self._store.children_of(key)):
            await self._children.remove_leftovers(key, found, guard)
        task = instance.task if instance else _task_of(key, users)
        if not task or (instance and instance.deleting):
            return
        definition = await self._store.read_definition(definition_key(key.namespace, task))
        plan = blueprint(key, task, definition, draining=_draining(instance))
        if not instance and isinstance(plan, Blueprint):
            instance = await self._create(key, task, users, guard)
        if instance:
            family = await self._tend(instance, definition, plan, users, guard)
            status = _status(instance, users, definition, plan, family)
            if status != instance.status:
                await self._set_status(instance, status, guard)
                for app in users if status["phase"] == "Running" else ():
                    self._on_serving(app.key)
            self._note_setback(key, family)

    async def _create(self, key: Key, task: UnitTask, users: list[App], guard: Guard) -> Instance:
        spec = {
            "definitionRef": task.definition_ref,
            "config": json.loads(config_text(task)),
        }
        if task.execution_descriptor_name:
            spec["executionDescriptorName"] = task.execution_descriptor_name
        body = {"metadata": key._asdict(), "spec": spec}
        created = await self._kube.create(INSTANCE, body, guard=guard)
        self._store.instances.put(created)
        instance = trim_instance(created)
        names = some(app.key.name for app in users)
        self._journal.note(instance, "Deployed", f"deployed {key} for {names}")
        return instance

    async def _tend(
        self,
        instance: Instance,
        definition: Definition | None,
        plan: Blueprint | Unusable,
        users: list[App],
        guard: Guard,
    ) -> Family:
        """When only the holders change, as is usual, the children need not be read."""
        family = Family.of(instance, self._store.children_of(instance.key))
        conditions = _status(instance, users, definition, plan, family)["conditions"]
        as_reported = conditions == instance.status.get("conditions")
        if isinstance(plan, Unusable):
            return family if as_reported else await self._children.read(instance)
        if as_reported and family.matches(plan):
            return family
        return await self._children.apply(instance, plan, guard)

    async def _set_status(self, instance: Instance, status: Json, guard: Guard) -> None:
        metadata = instance.key._asdict() | {"resourceVersion": instance.version}
        body = {"metadata": metadata, "status": status}
        self._store.instances.put(await self._kube.replace(INSTANCE, body, "status", guard=guard))
        self._journal.changed(instance, status)

    def _note_setback(self, key: Key, family: Family) -> None:
        before = self._setbacks.pop(key, None)
        if family.problems:
            pause = min(2 * before.pause, LONGEST_RETRY) if before else 0.5
            retry_at = time.monotonic() + pause
            self._setbacks[key] = _Setback(self._circumstances(key), pause, retry_at)
