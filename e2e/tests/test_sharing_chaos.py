"""Random changes to apps, while replicas die and freeze with a Lease in hand."""

import asyncio
import collections
import json
import random
import time

import pytest

from e2e.localcluster.scenario import Scenario
from e2e.tests.unit_tasks import APP, INSTANCE, PORTS, UnitTasks, is_ready, name_of, task
from workerscaler.kube.client import Kube
from workerscaler.kube.config import load_access
from workerscaler.kube.events import Recorder
from workerscaler.runtime.tasks import Tasks
from workerscaler.sharing.controller import SharingController

SEED = 4
OPERATIONS = 500
LEASE_SECONDS = 3
APPS = [f"app-{n}" for n in range(8)]


def key_of(spec):
    """Worked out apart from the operator's own way."""
    config = json.loads(json.dumps(spec.get("config") or {}), parse_int=float)
    return spec["definitionRef"], json.dumps(config, sort_keys=True)


class Chaos:
    def __init__(self, lab):
        self.lab, self.scene = lab, UnitTasks(lab)
        self.random = random.Random(SEED)
        self.apps, self.done = {}, 0
        self.replicas = [self.start_replica() for _ in range(3)]

    def start_replica(self):
        return self.lab.operator("--lease-duration", LEASE_SECONDS, wait=False)

    def _task(self, name):
        size = self.random.choice([None, 1, 1.0, 2, 2.0])
        definition = self.random.choice(["plain", "served", "scaled"])
        return task(definition, name, **({"size": size} if size else {}))

    def change_an_app(self):
        name = self.random.choice(APPS)
        tasks = [self._task(f"t{n}") for n in range(self.random.randint(1, 2))]
        if name not in self.apps:
            self.scene.app(name, *tasks)
            self.apps[name] = tasks
        elif self.random.random() < 0.5:
            self.scene.edit(name, *tasks)
            self.apps[name] = tasks
        else:
            self.lab.delete(APP, name)
            del self.apps[name]
        self.done += 1
        time.sleep(self.random.choice([0, 0, 0.02, 0.2]))

    def change_apps(self, count):
        for _ in range(count):
            self.change_an_app()

    def _holds_a_lease(self, replica):
        holders = [lease["spec"]["holderIdentity"] for lease in self.scene.leases()]
        return any(holder.startswith(f"{replica.name}_") for holder in holders)

    def freeze_a_holder(self):
        def caught():
            self.change_an_app()
            replica = self.replicas[self.done % 3]
            replica.freeze()
            if self._holds_a_lease(replica):
                return replica
            return replica.thaw()

        return self.scene.wait(caught, "a replica to be caught with a Lease")

    def kill_a_holder(self):
        replica = self.freeze_a_holder()
        replica.kill()
        self.replicas[self.replicas.index(replica)] = self.start_replica()

    def freeze_a_holder_past_expiry(self):
        replica = self.freeze_a_holder()
        self.change_apps(20)
        time.sleep(LEASE_SECONDS)
        self.scene.wait(lambda: not self._holds_a_lease(replica), "its Leases to be taken")
        self.wait_exact()
        replica.thaw()

    def wait_exact(self):
        users = collections.defaultdict(set)
        for name, tasks in self.apps.items():
            for entry in tasks:
                users[key_of(entry)].add(name)
        expected = {key: (sorted(names), len(names)) for key, names in users.items()}

        def counts():
            statuses = {key_of(i["spec"]): i.get("status", {}) for i in self.scene.all(INSTANCE)}
            return {k: (s.get("holders"), s.get("usageRefcount")) for k, s in statuses.items()}

        self.scene.wait(
            lambda: counts() == expected and all(map(is_ready, self.scene.all(APP))),
            f"ready apps and the counts {expected}",
        )


def replay(events):
    """Check the invariants after each change, and return how many instances were removed.

    One etcd numbers the changes of all kinds, so their versions give the true order.
    """
    instances, promised, removed = {}, {}, 0
    for change, body in sorted(events, key=lambda e: int(e[1]["metadata"]["resourceVersion"])):
        name, status = body["metadata"]["name"], body.get("status", {})
        if body["kind"] == APP:
            ready = change != "DELETED" and status.get("state") == "READY"
            promised[name] = {entry["instance"] for entry in status["tasks"]} if ready else set()
        elif change == "DELETED":
            del instances[name]
            removed += 1
        else:
            instances[name] = key_of(body["spec"])
        assert len(set(instances.values())) == len(instances), f"two for one key: {instances}"
        for app, names in promised.items():
            assert names <= instances.keys(), f"{app} is READY without {names} after {body}"
    return removed


def saw_everything_go(watch):
    changes = collections.Counter(change for change, _ in list(watch.events))
    return changes["ADDED"] == changes["DELETED"]


@pytest.mark.timeout(900)
def test_counts_stay_exact_while_replicas_are_killed_and_frozen(lab):
    chaos = Chaos(lab)
    scene = chaos.scene
    scene.define("plain")
    scene.define("served", container={"ports": PORTS})
    scene.define("scaled", scaler=scene.scaling(minReplicas=0))
    kill, freeze = chaos.kill_a_holder, chaos.freeze_a_holder_past_expiry
    faults = [kill, freeze, kill, kill, freeze]
    with lab.api.watch(APP, lab.namespace) as apps, lab.api.watch(INSTANCE, lab.namespace) as made:
        for fault in faults:
            for replica in chaos.replicas:
                replica.wait_ready()
            chaos.change_apps(OPERATIONS // len(faults) // 2)
            fault()
            chaos.change_apps(OPERATIONS // len(faults) // 2)
            chaos.wait_exact()
        lab.delete(APP, None)
        scene.wait_nothing_remains()
        scene.wait(lambda: saw_everything_go(apps) and saw_everything_go(made), "the watches")
    assert replay(apps.events + made.events) >= 10

    scene.app("last", task("served"), task("scaled", "other"))
    scene.wait_ready("last")
    assert all(replica.alive for replica in chaos.replicas)
    scene.assert_no_crash()


async def test_a_replica_frozen_on_the_brink_of_teardown_takes_nothing_from_a_new_user(
    lab, monkeypatch
):
    scene, name = UnitTasks(lab), name_of(task())
    outcome = asyncio.get_running_loop().create_future()

    class Freezing(Kube):
        async def delete(self, kind, key, *, guard=None, **conditions):
            if kind.name != INSTANCE or outcome.done():
                return await super().delete(kind, key, guard=guard, **conditions)
            # These calls block the event loop: a freeze after the last look at the Lease.
            scene.app("late")
            lab.operator()
            scene.wait_ready("late")
            deletion = super().delete(kind, key, **conditions)
            outcome.set_result(*await asyncio.gather(deletion, return_exceptions=True))
            return outcome.result()

    scene.define()
    uid = lab.create(INSTANCE, name, {"definitionRef": "encoder"})["metadata"]["uid"]
    monkeypatch.setenv("KUBECONFIG", str(lab.cluster.kubeconfig))
    kube, tasks = Freezing(await load_access()), Tasks()
    controller = SharingController(
        kube=kube,
        recorder=(recorder := Recorder(kube)),
        backlogs=None,  # the definition has no scaler
        namespaces=[lab.namespace],
        identity="frozen",
        lease_duration=LEASE_SECONDS,
    )
    try:
        for informer in controller.informers:
            tasks.spawn(informer.run())
            await informer.synced.wait()
        tasks.spawn(controller.run())
        refusal = await asyncio.wait_for(outcome, 300)
    finally:
        await asyncio.gather(controller.close(0), tasks.close(), recorder.close(0))
        await kube.close()
    assert refusal.status == 409
    assert scene.uid(INSTANCE, name) == uid


def test_a_namespace_with_running_tasks_can_be_deleted(lab, redis_server):
    with Scenario(lab.cluster, redis_server) as tenant:
        lab.operator("--namespace", tenant.namespace)
        scene = UnitTasks(tenant)
        scene.define(container={"ports": PORTS}, scaler=scene.scaling())
        scene.app("app")
        scene.wait_ready("app")
        scene.wait(lambda: scene.all("WorkerScaler")[0].get("status"))
        lab.api.delete("Namespace", None, tenant.namespace)
        scene.wait(lambda: not lab.api.get("Namespace", None, tenant.namespace), "it to go")
