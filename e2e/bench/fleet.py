"""What thousands of scalers cost one process. No controller runs, so no pods are made."""

import argparse
import collections
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
from prometheus_client.parser import text_string_to_metric_families

from e2e.bench import rig
from e2e.localcluster.api import Watch, path_of
from e2e.localcluster.processes import wait_for
from workerscaler.queues.kinds import KINDS

TOGETHER, THREADS = 500, 16
FLOOD_ALL = """
for _, key in ipairs(KEYS) do
  for n = 1, ARGV[1] do redis.call('XADD', key, '*', 'n', n) end
end
"""


def each(work, items):
    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(work, items))


class Statuses(Watch):
    def __init__(self, lab):
        super().__init__(lab.api, path_of("WorkerScaler", lab.namespace), {})
        self.reported = set()

    def on_event(self, change, obj):
        if "status" in obj:
            self.reported.add(obj["metadata"]["name"])


def api_calls(lab):
    """By the API server's own count, for the kinds that the operator uses, Leases aside."""
    kinds = ("workerscalers", "deployments", "pods", "events", "secrets")
    lines = lab.api.request("GET", "/metrics").splitlines()
    text = "\n".join(line for line in lines if line.startswith("apiserver_request_total"))
    calls = collections.Counter()
    for family in text_string_to_metric_families(text):
        for _, labels, value, *_ in family.samples:
            if labels["resource"] in kinds and labels["verb"] != "WATCH":
                calls[labels["verb"], labels["resource"]] += value
    return calls


def backlog_reads(lab):
    return lab.redis.info("commandstats")["cmdstat_xinfo|groups"]["calls"]


def connections(lab):
    return sum(client["lib-name"] != "redis-py" for client in lab.redis.client_list())


def main_thread_seconds(operator):
    """All work at rest is done there, but for Kopf's."""
    pid = operator.popen.pid
    (main,) = (thread for thread in psutil.Process(pid).threads() if thread.id == pid)
    return main.user_time + main.system_time


def at_rest(lab, count, seconds):
    each(lambda number: rig.idle_target(lab, f"s{number}"), range(count))
    with Statuses(lab) as statuses:
        started = time.monotonic()
        operator = lab.operator(*rig.DEFAULTS)
        wait_for(lambda: len(statuses.reported) == count, "every status", 900)
        start_up = time.monotonic() - started
        wait_for(lambda: operator.metric("workerscaler_timers") == count, "every timer", 900, 2)
    time.sleep(15)
    calls, reads = api_calls(lab), backlog_reads(lab)
    ours_before = main_thread_seconds(operator)
    cpu = rig.cpu_percent(operator, seconds)
    kopf = cpu - (main_thread_seconds(operator) - ours_before) / seconds * 100
    reads, calls = backlog_reads(lab) - reads, api_calls(lab) - calls
    print(f"{count} scalers: status after {start_up:.1f} s, {start_up / count * 1e3:.1f} ms each")
    print(f"  {cpu:.1f}% of a core, of which Kopf's timers take {kopf:.1f}")
    print(f"  each read every {count * seconds / reads:.2f} s")
    rig.target("memory", rig.mebibytes(operator), 200 if count <= 1000 else 600, " MiB")
    rig.target("Redis connections", connections(lab), 8)
    rig.target(f"API calls beyond the Lease {dict(calls)}", calls.total(), 0)
    if count <= 1000:
        rig.target("CPU", cpu, 10, "%")
        rig.target("start-up", start_up, 60, " s")
    with rig.Stopwatch(lab) as stopwatch:
        bursts = []
        for number in range(count - 20, count):
            bursts.append(stopwatch.since(rig.burst(lab, f"s{number}"), f"s{number}"))
            time.sleep(0.6)
    rig.show("  a burst among them", bursts)
    rig.target("slowest burst", max(bursts) * 1e3, 500, " ms")
    took = time.monotonic()
    operator.http("/metrics")
    print(
        f"  a scrape takes {time.monotonic() - took:.2f} s, then {rig.mebibytes(operator):.0f} MiB"
    )
    return operator


def mixed(lab, count, seconds, *, tracking):
    """Each kind in turn, on queues that are empty, as most are at any moment."""
    kinds = ["stream", *KINDS]
    redis = {"url": lab.redis_server.url if tracking else rig.read_only_url(lab)}

    def add(number):
        name, kind = f"s{number}", kinds[number % len(kinds)]
        queue = {"streams": None, "queues": [{"type": kind, "name": f"{name}:list"}]}
        rig.idle_target(lab, name, redis=redis, **({} if kind == "stream" else queue))

    each(add, range(count))
    operator = lab.operator(*rig.DEFAULTS)
    wait_for(lambda: operator.metric("workerscaler_ready") == count, "every scaler", 900, 2)
    wait_for(lambda: operator.metric("workerscaler_timers") == count, "every timer", 900, 2)
    time.sleep(20)
    print(f"{count} scalers of {len(kinds)} kinds, {'tracking' if tracking else 'polling'}:")
    rig.target("CPU", rig.cpu_percent(operator, seconds), 10, "%")
    rig.target("memory", rig.mebibytes(operator), 200, " MiB")
    rig.target("Redis connections", connections(lab), 8)
    lists = [f"s{n}" for n in range(kinds.index("list"), count, len(kinds))][:20]
    with rig.Stopwatch(lab) as stopwatch:
        bursts = []
        for name in lists:
            bursts.append(stopwatch.since(rig.list_burst(lab, name), name))
            time.sleep(0.6)
    rig.show("  a burst on a list among them", bursts)


def together(lab, count):
    """The clock starts when one transaction has added every burst."""
    ours, bare = [f"s{n}" for n in range(count)], [f"bare{n}" for n in range(count)]
    each(lambda name: rig.idle_target(lab, name, scaler=False), bare)
    time.sleep(10)
    with rig.Stopwatch(lab) as stopwatch:
        started = time.perf_counter()
        change = {"spec": {"replicas": rig.FULL}}
        each(lambda name: lab.api.patch("Deployment", lab.namespace, name, change, "scale"), bare)
        floor = stopwatch.since(started, *bare)
        lab.redis.eval(FLOOD_ALL, count, *ours, rig.BURST)
        took = stopwatch.since(time.perf_counter(), *ours)
    print(f"{count} bursts together: {took:.2f} s; {THREADS} bare threads patch in {floor:.2f} s")
    rig.target("times the bare client", took / floor, 2)


def unrelated_pods(lab, count):
    def memory_of_a_new_operator():
        operator = lab.operator(*rig.DEFAULTS)
        time.sleep(5)
        memory = rig.mebibytes(operator)
        operator.stop()
        return memory

    def create(number):
        owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "uid": "0"}
        metadata = {
            "name": f"other-{number // 10}-5d4f7b9c8-{number:05}",
            "namespace": lab.namespace,
            "labels": {"pod-template-hash": "5d4f7b9c8"},
            "ownerReferences": [owner | {"name": f"other-{number // 10}-5d4f7b9c8"}],
        }
        env = [{"name": f"SETTING_{n}", "value": "x" * 40} for n in range(20)]
        spec = {"containers": [{"name": "app", "image": "example/app", "env": env}]}
        lab.api.create({"kind": "Pod", "metadata": metadata, "spec": spec})

    before = memory_of_a_new_operator()
    each(create, range(count))
    print(f"with no scalers and no pods: {before:.0f} MiB")
    rig.target(f"{count} unrelated pods add", memory_of_a_new_operator() - before, 30, " MiB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scalers", type=int, nargs="*", default=[1000, 10_000])
    parser.add_argument("--mixed", type=int, default=1000, help="scalers of all kinds")
    parser.add_argument("--pods", type=int, default=10_000)
    parser.add_argument("--seconds", type=int, default=60, help="how long to measure at rest")
    args = parser.parse_args()
    for count in args.scalers:
        with rig.fresh_lab(controllers=False) as lab:
            at_rest(lab, count, args.seconds)
            if count == args.scalers[0]:
                together(lab, min(TOGETHER, count // 2))
    for tracking in (True, False) if args.mixed else ():
        with rig.fresh_lab(controllers=False) as lab:
            mixed(lab, args.mixed, args.seconds, tracking=tracking)
    if args.pods:
        with rig.fresh_lab(controllers=False) as lab:
            unrelated_pods(lab, args.pods)


if __name__ == "__main__":
    main()
