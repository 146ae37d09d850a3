"""How soon apps are READY: one at a time on a running instance, and many at once on new ones.

The peer is the floor: a client that makes the writes itself, with no Lease, read or watch.
"""

import argparse
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from prometheus_client.parser import text_string_to_metric_families

from e2e.bench import rig
from e2e.localcluster.api import Watch, path_of
from e2e.localcluster.scenario import Scenario
from e2e.tests.unit_tasks import APP, INSTANCE, UnitTasks, is_ready, name_of, task
from workerscaler.sharing.naming import LEASE_LABEL, app_lease_key

RESOURCES = ("appinstances", "unittaskinstances", "unittaskdefinitions")
LEASE_SECONDS = 5


class ReadyTimes(Watch):
    def __init__(self, lab):
        super().__init__(lab.api, path_of(APP, lab.namespace), {})
        self._times, self._news = {}, threading.Condition()

    def on_event(self, change, obj):
        if is_ready(obj):
            with self._news:
                self._times.setdefault(obj["metadata"]["name"], time.perf_counter())
                self._news.notify_all()

    def since(self, started, *names):
        with self._news:
            if not self._news.wait_for(lambda: all(name in self._times for name in names), 300):
                raise TimeoutError("some apps never became READY")
        return max(self._times[name] for name in names) - started


def bare_join(scene, name):
    lab, ready = scene.lab, {"status": {"state": "READY", "observedGeneration": 1}}
    holders = {"status": {"holders": [name]}}
    lab.api.patch(INSTANCE, lab.namespace, name_of(task()), holders, "status")
    lab.api.patch(APP, lab.namespace, name, ready, "status")


def joins(scene, trials, after_create=None):
    seconds = []
    with ReadyTimes(scene.lab) as times:
        for name in (f"join-{number}" for number in range(trials)):
            started = time.perf_counter()
            scene.app(name)
            if after_create:
                after_create(scene, name)
            seconds.append(times.since(started, name))
            time.sleep(0.1)
    return seconds


def crowd(scene, apps, keys):
    """Until every app is READY and every count exact."""
    tasks = {f"crowd-{number}": task(key=number % keys) for number in range(apps)}
    with ReadyTimes(scene.lab) as times, ThreadPoolExecutor(8) as pool:
        started = time.perf_counter()
        list(pool.map(scene.app, tasks, tasks.values()))
        created = time.perf_counter() - started
        times.since(started, *tasks)
        scene.wait(lambda: sum(i["status"]["usageRefcount"] for i in scene.all(INSTANCE)) == apps)
    return created, time.perf_counter() - started


def calls(lab):
    """Calls about our three kinds so far, as the API server counts them."""
    return sum(
        sample.value
        for family in text_string_to_metric_families(lab.api.request("GET", "/metrics"))
        for sample in family.samples
        if sample.name == "apiserver_request_total"
        and sample.labels["resource"] in RESOURCES
        and sample.labels["verb"] != "WATCH"
    )


def release_after_silence(scene):
    """From the last write to an app's Lease until its reference has gone."""
    lab, work = scene.lab, task(key=0)
    uid = scene.app("mortal", work, leaseDurationSeconds=LEASE_SECONDS)["metadata"]["uid"]
    scene.wait_ready("mortal")
    metadata = app_lease_key(lab.namespace, uid)._asdict() | {"labels": {LEASE_LABEL: "app"}}
    lab.api.create({"kind": "Lease", "metadata": metadata})
    started = time.perf_counter()
    scene.wait(lambda: "mortal" not in lab.status(name_of(work), INSTANCE)["holders"])
    return time.perf_counter() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("replicas", 3), ("trials", 50), ("apps", 200), ("keys", 20)):
        parser.add_argument(f"--{flag}", type=int, default=default)
    args = parser.parse_args()
    with rig.fresh_lab(node=True) as lab:
        with Scenario(lab.cluster, lab.redis_server) as unserved:
            unserved.create(INSTANCE, name_of(task()), {"definitionRef": "encoder"})
            rig.show("floor, three writes", joins(UnitTasks(unserved), args.trials, bare_join))

        for _ in range(args.replicas):
            lab.operator(*rig.DEFAULTS)
        scene = UnitTasks(lab)
        scene.define()
        scene.app("first")
        scene.wait_ready("first")
        label = f"creation to READY on a running instance, {args.replicas} replicas"
        rig.target("median", rig.show(label, joins(scene, args.trials)) * 1e3, 250, " ms")
        lab.delete(APP, None)
        scene.wait_nothing_remains()

        before = calls(lab)
        created, settled = crowd(scene, args.apps, args.keys)
        print(f"{args.apps} apps over {args.keys} keys (creating them alone took {created:.1f} s)")
        rig.target("settled", settled, 20, " s")
        time.sleep(3)
        after = calls(lab)
        print(f"  calls about apps, instances and definitions: {after - before:.0f}")
        time.sleep(10)
        rig.target("such calls in 10 s at rest", calls(lab) - after, 0)

        print(f"an app with a Lease of {LEASE_SECONDS} s that is no longer renewed")
        rig.target("released after", release_after_silence(scene), LEASE_SECONDS + 10, " s")


if __name__ == "__main__":
    main()
