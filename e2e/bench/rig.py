"""What the benchmarks of the operator share: a cluster, a stopwatch on replicas, and the floor."""

import contextlib
import math
import statistics
import tempfile
import threading
import time

import psutil

from e2e.localcluster.api import Watch, path_of
from e2e.localcluster.cluster import Cluster
from e2e.localcluster.redis_servers import RedisServer
from e2e.localcluster.scenario import GROUP, Scenario

DEFAULTS = ("--sync-period", 10)  # a Scenario's operator ticks faster than a real one
BURST, FULL = 200, 20


@contextlib.contextmanager
def fresh_lab(**options):
    with tempfile.TemporaryDirectory(prefix="workerscaler-") as folder:
        redis = RedisServer(folder).start()
        try:
            with Cluster(folder, **{"node": False} | options) as cluster:
                lab = Scenario(cluster, redis)
                try:
                    yield lab
                except Exception:
                    lab.print_logs()
                    raise
                finally:
                    for operator in lab.operators:
                        operator.kill()
        finally:
            redis.kill()


class Stopwatch(Watch):
    """Notes when each Deployment was first seen with the full replicas."""

    def __init__(self, lab):
        super().__init__(lab.api, path_of("Deployment", lab.namespace), {})
        self._reached, self._news = {}, threading.Condition()

    def on_event(self, change, obj):
        if obj["spec"]["replicas"] >= FULL:
            with self._news:
                self._reached.setdefault(obj["metadata"]["name"], time.perf_counter())
                self._news.notify_all()

    def since(self, started, *names, timeout=120):
        for name in names:
            with self._news:
                if not self._news.wait_for(lambda name=name: name in self._reached, timeout):
                    raise TimeoutError(f"{name} never reached {FULL} replicas")
        return max(self._reached[name] for name in names) - started


def idle_target(lab, name, scaler=True, **spec):
    lab.deployment(name)
    lab.flood(name, 0)
    if scaler:
        lab.scaler(name, behavior=None, **spec)


def burst(lab, name, pipelined=False):
    """Returns when it began."""
    started = time.perf_counter()
    client = lab.redis.pipeline(transaction=False) if pipelined else lab.redis
    for number in range(BURST):
        client.xadd(name, {"n": number})
    if pipelined:
        client.execute()
    return started


def list_burst(lab, name):
    """The same on a list. Returns when it began."""
    started = time.perf_counter()
    for number in range(BURST):
        lab.redis.rpush(f"{name}:list", number)
    return started


def on_list(name):
    """The fields that put a scaler on the list of `list_burst`."""
    return {"streams": None, "queues": [{"type": "list", "name": f"{name}:list"}]}


def read_only_url(lab):
    """Of a user who may not use client tracking, so that lists are polled."""
    lab.redis.execute_command("ACL", "SETUSER", "reader", "on", ">word", "~*", "+@read")
    return lab.redis_server.url.replace("//", "//reader:word@")


def bare_scale(lab, name):
    """The floor: one read and one patch, by a client that already knows where to look."""
    (group,) = (g for g in lab.redis.xinfo_groups(name) if g["name"] == GROUP)
    replicas = math.ceil((group["lag"] + group["pending"]) / 10)
    lab.api.patch("Deployment", lab.namespace, name, {"spec": {"replicas": replicas}}, "scale")


def percentile(values, share):
    return sorted(values)[math.ceil(share * len(values)) - 1]


def show(label, seconds):
    median, p95, p99 = (
        statistics.median(seconds),
        percentile(seconds, 0.95),
        percentile(seconds, 0.99),
    )
    figures = f"median {median * 1e3:.1f} ms, p95 {p95 * 1e3:.1f}, p99 {p99 * 1e3:.1f}"
    print(f"{label}: {figures} (n={len(seconds)})", flush=True)
    return median


def target(label, value, limit, unit=""):
    verdict = "met" if value <= limit else "MISSED"
    print(f"  {label}: {value:.4g}{unit} (at most {limit:g}{unit}): {verdict}", flush=True)


def mebibytes(operator):
    return psutil.Process(operator.popen.pid).memory_info().rss / 2**20


def cpu_percent(operator, seconds):
    process = psutil.Process(operator.popen.pid)
    process.cpu_percent()
    time.sleep(seconds)
    return process.cpu_percent()
