"""Four things that happen to a Redis, each with a wave of tasks going through it.

A wave has two parts. The first runs as the upheaval strikes. The second waits at a gate, so that
the operator must find the right count of it, and is then let go. No task may be lost, and no change
of the replicas may go below what the unfinished tasks need.
"""

import contextlib
import json
import math
import random

from e2e.localcluster.api import Watch, path_of
from e2e.localcluster.processes import wait_for
from e2e.localcluster.redis_topologies import PATIENCE, RedisCluster, SentinelGroup
from e2e.localcluster.scenario import GROUP
from e2e.tests.noting_handler import read_notes

FIRST, SECOND, PER_POD, PODS, SLOTS = 500, 250, 100, 4, 20


class Site:
    """A Redis with the stream `name`. `start` starts a RedisServer."""

    name: str

    def __init__(self, start):
        self.server = start()
        self.spec, self.flags = {"url": self.server.url}, ["--url", self.server.url]

    def client(self, key):
        return self.server.client()

    def run(self, *command):
        with self.client(self.name) as client:
            return client.execute_command(*command)

    def count(self):
        """The waiting entries and the pending ones, by a plain count."""
        (group,) = self.run("XINFO GROUPS", self.name)
        waiting = self.run("XRANGE", self.name, f"({group['last-delivered-id']}", "+")
        return len(waiting), group["pending"]

    def prepare(self):
        """Called once a wave has been added."""

    def meanwhile(self):
        """Called again and again during the upheaval."""


class Election(Site):
    name = "election"

    def __init__(self, start):
        group = self.group = SentinelGroup(start, sentinels=3)
        self.spec = {"sentinel": {"addresses": group.addresses, "masterName": group.name}}
        self.flags = ["--sentinel", ",".join(group.addresses), "--sentinel-master", group.name]

    def client(self, key):
        return self.group.client()

    def prepare(self):
        self.group.wait_replicated()  # an entry that only the master has dies with it

    @contextlib.contextmanager
    def upheaval(self):
        self.group.elect()
        yield
        self.group.revive()


class Migration(Site):
    name = "migration"

    def __init__(self, start):
        self.cluster, self._asking = RedisCluster(start), None
        self.spec = {"cluster": {"addresses": self.cluster.addresses}}
        self.flags = ["--cluster", ",".join(self.cluster.addresses)]

    def client(self, key):
        return self.cluster.client(key)

    def run(self, *command):
        return (self._asking or super().run)(*command)

    @contextlib.contextmanager
    def upheaval(self):
        with self.cluster.migrating(self.name) as self._asking:
            yield
        self._asking = None


class Capped(Site):
    """The tightest cap that spares unread entries: each running task loses its entry."""

    name = "capped"

    def meanwhile(self):
        self.run("XTRIM", self.name, "MAXLEN", self.count()[0])

    @contextlib.contextmanager
    def upheaval(self):
        yield
        self.meanwhile()
        assert self.run("XLEN", self.name) < sum(self.count()), "no pending entry was trimmed"


class Full(Site):
    name = "full"

    @contextlib.contextmanager
    def upheaval(self):
        self.run("CONFIG RESETSTAT")
        self.run("CONFIG SET", "maxmemory", 1)
        yield
        wait_for(lambda: "errorstat_OOM" in self.run("INFO", "errorstats"), "a refused letter")
        self.run("CONFIG SET", "maxmemory", 0)


SITES = (Election, Migration, Capped, Full)


class _Replicas(Watch):
    """Notes each count that is below the need. The need only falls, so a late look is no alarm."""

    def __init__(self, lab, name, needed):
        selector = {"fieldSelector": f"metadata.name={name}"}
        super().__init__(lab.api, path_of("Deployment", lab.namespace), selector)
        self._needed, self.seen, self.too_few = needed, [], []

    def on_event(self, change, obj):
        replicas, needed = obj["spec"]["replicas"], self._needed()
        if replicas < needed:
            self.too_few.append(f"{replicas} replicas where {needed} were needed")
        self.seen.append(replicas)


class Trial:
    """A scaler on a site. The caller makes its Deployment, and runs workers with `arguments`."""

    def __init__(self, lab, site, folder):
        self.lab, self.site, self.folder = lab, site, folder
        self.ids, self._waves, self._chance = set(), 0, random.Random(5)
        self.arguments = [
            *("worker", "e2e.tests.noting_handler:handler", *site.flags),
            *("--stream", site.name, "--group", GROUP, "--concurrency", str(SLOTS)),
            *("--reclaim-after", "5", "--retries", "100", "--backoff", "0.2"),
            *("--config", json.dumps({"folder": str(folder)})),
        ]
        site.run("XGROUP CREATE", site.name, GROUP, "0", "MKSTREAM")
        lab.scaler(site.name, redis=site.spec, tasksPerPod=PER_POD, maxReplicas=PODS)

    def noted(self, event):
        return {note[0] for note in read_notes(self.folder, event)}

    def dead(self):
        key = f"{self.site.name}:dead"
        with self.site.client(key) as client:
            return {letter["workerscaler.id"] for _, letter in client.xrange(key)}

    def lost(self):
        return self.ids - self.noted("finished") - self.dead()

    def wave(self, at_work=lambda part: None, at_the_gate=lambda: None):
        """`at_work` waits for the workers to start on a part. `at_the_gate` may do more harm."""
        lab, site, self._waves = self.lab, self.site, self._waves + 1
        first, second = f"{self._waves}a", f"{self._waves}b"
        self._add(first, FIRST)
        gated = self._add(second, SECOND)
        site.prepare()
        lab.wait_replicas(site.name, PODS, timeout=PATIENCE)
        at_work(first)

        with _Replicas(lab, site.name, lambda: _pods_for(len(self._unfinished()))) as replicas:
            before = len(self._unfinished())
            (self.folder / f"gate-{first}").touch()
            wait_for(
                lambda: len(self._unfinished()) < before, "a task to end", PATIENCE, every=0.01
            )
            with site.upheaval():
                wait_for(lambda: self._counted_right(gated), "the right count", PATIENCE, every=0.2)
                at_the_gate()
            (self.folder / f"gate-{second}").touch()
            wait_for(lambda: site.count() == (0, 0), "the last task", PATIENCE, every=0.2)
            wait_for(lambda: replicas.seen[-1:] == [1], "the way back to one pod", PATIENCE)
        assert replicas.too_few == []
        assert self.lost() == set()

    def _add(self, part, count):
        chance = self._chance
        with self.site.client(self.site.name) as client, client.pipeline() as pipeline:
            for fate in chance.choices(["finish", "fail once", "reject"], [94, 3, 3], k=count):
                fields = {"wave": part, "duration": chance.uniform(0, 0.3), "fate": fate}
                pipeline.xadd(self.site.name, fields)
            ids = set(pipeline.execute())
        self.ids |= ids
        return ids

    def _unfinished(self):
        """Tasks that are sure to be in the backlog, going only by the handlers' notes."""
        return self.ids - self.noted("finished") - self.noted("failed")

    def _counted_right(self, gated):
        self.site.meanwhile()
        if len(gated & self.noted("started")) < SLOTS:
            return False
        backlog, operator = sum(self.site.count()), self.lab.operators[-1]
        # Not from the status, whose counts can be a minute old.
        parts = ("workerscaler_lag", "workerscaler_pending")
        counted = sum(operator.metric(part, name=self.site.name) or 0 for part in parts)
        enough = PODS * PER_POD  # counting may stop here
        agreed = min(counted, enough) == min(backlog, enough)
        return agreed and self.lab.replicas(self.site.name) == _pods_for(backlog)


def _pods_for(tasks):
    return min(PODS, math.ceil(tasks / PER_POD))
