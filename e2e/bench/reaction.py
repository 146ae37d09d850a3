"""From a burst of 200 entries to 20 replicas: ours, the floor, and plain polling."""

import argparse
import contextlib
import random
import socket
import statistics
import threading
import time

from e2e.bench import rig
from e2e.localcluster.processes import free_port, wait_for
from e2e.localcluster.scenario import GROUP
from e2e.localcluster.tools import ROOT

PLOT = ROOT / "docs" / "images" / "reaction.svg"


class Trials:
    """Each has a new Deployment, whose pods are gone again before the next."""

    def __init__(self, lab, stopwatch):
        self.lab, self.stopwatch, self.count = lab, stopwatch, 0
        self.random = random.Random(1)

    @contextlib.contextmanager
    def _target(self, scaler=True, on_list=False, **spec):
        lab, self.count = self.lab, self.count + 1
        name = f"trial-{self.count}"
        rig.idle_target(lab, name, scaler, **spec | (rig.on_list(name) if on_list else {}))
        if scaler:
            lab.wait_condition(name, "Ready", "BacklogRead")
        time.sleep(0.25)
        yield name
        lab.delete("WorkerScaler", name)
        lab.delete("Deployment", name)
        lab.redis.delete(name, f"{name}:list")
        time.sleep(0.1)
        wait_for(lambda: not lab.pods(name))

    def floor(self, pipelined):
        with self._target(scaler=False) as name:
            started = rig.burst(self.lab, name, pipelined)
            rig.bare_scale(self.lab, name)
            return self.stopwatch.since(started, name)

    def idle(self, pipelined=False):
        with self._target() as name:
            return self.stopwatch.since(rig.burst(self.lab, name, pipelined), name)

    def list_floor(self):
        with self._target(scaler=False) as name:
            lab, started = self.lab, rig.list_burst(self.lab, name)
            change = {"spec": {"replicas": lab.redis.llen(f"{name}:list") // 10}}
            lab.api.patch("Deployment", lab.namespace, name, change, "scale")
            return self.stopwatch.since(started, name)

    def idle_list(self, **spec):
        with self._target(on_list=True, **spec) as name:
            time.sleep(self.random.uniform(0, 0.1))  # so as to meet any moment between two polls
            return self.stopwatch.since(rig.list_burst(self.lab, name), name)

    def polling(self):
        with self._target(wakeOnArrival=False) as name:
            time.sleep(self.random.uniform(0, 1))  # the tick's second is already random
            return self.stopwatch.since(rig.burst(self.lab, name), name)

    def busy(self):
        with self._target() as name:
            with traffic(self.lab, name, per_second=200, batch=1):
                time.sleep(self.random.uniform(3, 4))
            return self.stopwatch.since(rig.burst(self.lab, name), name)


@contextlib.contextmanager
def traffic(lab, stream, per_second, batch, payload="x"):
    """Entries that are taken as fast as they come. Yields a list that holds their count."""
    stop, client, sent = threading.Event(), lab.redis_server.client(), [0]

    def flow():
        due = time.monotonic()
        while not stop.wait(max(0, due - time.monotonic())):
            due += batch / per_second
            pipeline = client.pipeline(transaction=False)
            for _ in range(batch):
                pipeline.xadd(stream, {"p": payload}, maxlen=50 * batch)
            pipeline.xreadgroup(GROUP, "c", {stream: ">"}, noack=True).execute()
            sent[0] += batch

    thread = threading.Thread(target=flow)
    thread.start()
    try:
        yield sent
    finally:
        stop.set()
        thread.join()


def cost_of_traffic(lab, operator, seconds):
    rig.idle_target(lab, "hot", tasksPerPod=1_000_000)
    lab.wait_condition("hot", "Ready", "BacklogRead")
    print(f"operator CPU, quiet stream: {rig.cpu_percent(operator, seconds):.1f}%")
    for size, load in (("small", (20_000, 200)), ("1 MB", (20, 1, "x" * 10**6))):
        with traffic(lab, "hot", *load) as sent:
            cpu = rig.cpu_percent(operator, seconds)
        label = f"operator CPU, {sent[0] / seconds:.0f} {size} entries a second"
        rig.target(label, cpu, 2, "%")
        lab.redis.xtrim("hot", 0, approximate=False)


@contextlib.contextmanager
def dead_servers(lab, count):
    with contextlib.ExitStack() as stack:
        for number in range(count):
            port = free_port()
            if number % 2:
                stack.enter_context(socket.create_server(("127.0.0.1", port), backlog=512))
            lab.deployment(f"dead-{number}", replicas=0)
            lab.scaler(f"dead-{number}", minReplicas=0, redis={"url": f"redis://127.0.0.1:{port}"})
        lab.wait_condition(f"dead-{count - 1}", "Ready", "RedisUnreachable")
        yield


def plot(samples):
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    for label, seconds in samples.items():
        median = statistics.median(seconds) * 1e3
        axes.ecdf([s * 1e3 for s in seconds], label=f"{label} (median {median:,.0f} ms)")
    axes.set(xscale="log", xlabel="first XADD to 20 replicas, ms", ylabel="share of trials")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "reaction"}):
        figure.savefig(PLOT, metadata={"Date": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    count = parser.parse_args().trials
    few = range(max(2, count // 5))
    with rig.fresh_lab() as lab, rig.Stopwatch(lab) as stopwatch:
        operator, trials = lab.operator(*rig.DEFAULTS), Trials(lab, stopwatch)
        for pipelined, how in ((True, "in one pipeline"), (False, "one by one")):
            pairs = [(trials.floor(pipelined), trials.idle(pipelined)) for _ in range(count)]
            floor, ours = zip(*pairs, strict=True)
            base = rig.show(f"floor, XADDs {how}", floor)
            rig.target("times the floor", rig.show(f"idle stream, XADDs {how}", ours) / base, 5)
            rig.target("p99", rig.percentile(ours, 0.99) * 1e3, 500, " ms")
        polled = {"url": rig.read_only_url(lab)}
        lists = [
            (trials.list_floor(), trials.idle_list(), trials.idle_list(redis=polled))
            for _ in range(count)
        ]
        list_floor, tracked, polled = zip(*lists, strict=True)
        base = rig.show("floor, RPUSHes one by one", list_floor)
        rig.target("times the floor", rig.show("idle list, tracking", tracked) / base, 2)
        rig.target("median", rig.show("idle list, polled", polled) * 1e3, 150, " ms")
        busy, polling = [trials.busy() for _ in few], [trials.polling() for _ in few]
        rig.target("median", rig.show("busy stream", busy) * 1e3, 200, " ms")
        rig.show("wakeOnArrival: false", polling)
        cost_of_traffic(lab, operator, count / 5)
        with dead_servers(lab, 100):
            rig.show("idle stream beside 100 dead servers", [trials.idle() for _ in range(count)])
    plot({"floor": floor, "idle stream": ours, "busy stream": busy, "polling": polling})


if __name__ == "__main__":
    main()
