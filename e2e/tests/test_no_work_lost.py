"""Tasks through scale-ups, scale-downs, a rolling update, kills, and upheavals of Redis."""

import collections
import json
import random

import pytest

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import IMAGE
from e2e.tests.holding import live
from e2e.tests.noting_handler import read_notes
from e2e.tests.upheavals import SITES, Capped, Trial

WAVES, WAVE, PODS, SLOTS = 5, 1000, 4, 20
PATIENCE = 180
pytestmark = pytest.mark.timeout(900)


class Run:
    def __init__(self, lab, folder, *flags):
        self.lab, self.folder, self.chance = lab, folder, random.Random(5)
        self.ids, self.kills = [], 0
        config = json.dumps({"folder": str(folder)})
        flags = ("--concurrency", SLOTS, "--config", config, *flags)
        lab.worker("w", "e2e.tests.noting_handler:handler", *flags, grace=600)
        lab.scaler("w", tasksPerPod=100, maxReplicas=PODS)
        lab.operator()

    def notes(self, event):
        return read_notes(self.folder, event)

    def add_wave(self, wave):
        self.lab.flood("w", 0)
        with self.lab.redis.pipeline() as pipeline:
            for longest in self.chance.choices([0.02, 0.5, 3], [90, 9, 1], k=WAVE):
                pipeline.xadd("w", {"wave": wave, "duration": self.chance.uniform(0, longest)})
            self.ids += pipeline.execute()

    def all_at_work(self, wave, besides=()):
        def pods():
            at_work = {note[3] for note in self.notes("started") if note[2] == str(wave)}
            found = sorted(live(self.lab, "w").keys() & at_work - set(besides))
            return len(found) == PODS and found

        return wait_for(pods, f"{PODS} pods at work on wave {wave}", PATIENCE, every=0.2)

    def kill_one(self, pods):
        processes = [self.lab.cluster.node.process(self.lab.namespace, pod) for pod in pods]
        if alive := [process for process in processes if process and process.alive]:
            self.chance.choice(alive).kill()
            self.kills += 1

    def wave(self, wave, *, roll, kill):
        self.add_wave(wave)
        pods = self.all_at_work(wave)
        if roll:
            template = {"metadata": {"annotations": {"release": "2"}}}
            self.lab.patch("Deployment", "w", {"spec": {"template": template}})
            pods = self.all_at_work(wave, besides=pods)
        if kill:
            self.kill_one(pods)
        (self.folder / f"gate-{wave}").touch()
        if kill:
            moment = wave * WAVE + self.chance.randrange(WAVE // 2)
            wait_for(lambda: len(self.notes("finished")) >= moment, "more tasks", PATIENCE)
            self.kill_one(pods)
        self.lab.wait_replicas("w", 1, timeout=PATIENCE)

    def finish(self):
        def drained():
            (group,) = self.lab.redis.xinfo_groups("w")
            return (group["last-delivered-id"], group["pending"]) == (self.ids[-1], 0)

        wait_for(drained, "the last task", PATIENCE)
        assert self.lab.redis.xlen("w:dead") == 0
        assert {note[0] for note in self.notes("finished")} == set(self.ids)
        assert len(self.ids) == 5000


def test_none_is_lost_and_none_runs_twice(lab, tmp_path):
    run = Run(lab, tmp_path, "--reclaim-after", 120)
    for wave in range(WAVES):
        run.wave(wave, roll=wave == 2, kill=False)
    run.finish()
    assert collections.Counter(note[0] for note in run.notes("started")) == dict.fromkeys(
        run.ids, 1
    )


def test_with_workers_killed_at_random_none_is_lost(lab, tmp_path):
    run = Run(lab, tmp_path, "--reclaim-after", 3, "--retries", 100)
    for wave in range(WAVES):
        run.wave(wave, roll=wave == 2, kill=True)
    run.finish()
    started, finished = run.notes("started"), run.notes("finished")
    again = len(started) - len(run.ids)
    print(f"{run.kills} kills: {again} started again, {len(finished) - 5000} finished twice")
    assert again > 0
    assert len({note[:2] for note in started}) == len(started), "each repeat is a new attempt"


@pytest.mark.parametrize("site", SITES, ids=lambda site: site.name)
def test_through_an_upheaval_none_is_lost_and_no_pod_goes_early(lab, start_redis, tmp_path, site):
    name, trial = site.name, Trial(lab, site(start_redis), tmp_path)
    grace = {"terminationGracePeriodSeconds": 600}
    lab.deployment(name, pod=grace, image=IMAGE, args=trial.arguments)
    lab.operator()

    def at_work(part):
        def pods():
            return {note[3] for note in read_notes(tmp_path, "started") if note[2] == part}

        wait_for(lambda: len(pods()) >= PODS, f"{PODS} pods at work", PATIENCE, every=0.2)

    def kill_one():
        pod = read_notes(tmp_path, "started")[-1][3]  # its task waits at the gate
        lab.cluster.node.process(lab.namespace, pod).kill()

    trial.wave(at_work, kill_one)
    finished, dead = trial.noted("finished"), trial.dead()
    again = len(read_notes(tmp_path, "finished")) - len(finished)
    print(f"{name}: {len(finished)} finished, {len(dead - finished)} dead, {again} finished twice")
    assert finished | dead == trial.ids
    if site is not Capped:  # where the killed worker's tasks can't be run again
        assert dead <= trial.noted("failed")
