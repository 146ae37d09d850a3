"""`make demo`: install the scaling lab, flood its stream, and watch the workers come and go."""

import argparse
import contextlib
import importlib.util
import time
from pathlib import Path
from typing import NamedTuple

from e2e.demo.playground import LAB, SYSTEM, local_lab, playground, run
from e2e.localcluster import tools
from e2e.localcluster.processes import Process
from workerscaler.api.conditions import condition

STREAM, WORKER = "orders_stream", "redis-worker"
LOGS = ("logs", "-n", SYSTEM, "-l", "app.kubernetes.io/name=workerscaler", "--tail=-1", "-f")
PATIENCE = 300


class Sample(NamedTuple):
    seconds: float
    added: int
    waiting: int
    pending: int
    replicas: int
    pods: int
    produced: bool

    @property
    def at_rest(self):
        return self.produced and self.waiting == self.pending == 0 and self.pods == 1

    def __str__(self):
        return (
            f"{self.seconds:4.0f} s  waiting {self.waiting:3}  in progress {self.pending:3}"
            f"  replicas {self.replicas} {'#' * self.replicas}"
        )


def measure(cluster, client, seconds):
    """Read Redis and the cluster directly, so that nothing rests on what the operator says."""
    job = cluster.api.get("Job", LAB, "producer")
    added, groups = 0, []
    if client.exists(STREAM):
        added, groups = client.pipeline().xlen(STREAM).xinfo_groups(STREAM).execute()
    return Sample(
        seconds,
        added,
        waiting=groups[0]["lag"] if groups else added,
        pending=groups[0]["pending"] if groups else 0,
        replicas=cluster.api.get("Deployment", LAB, WORKER)["spec"]["replicas"],
        pods=len(cluster.api.list("Pod", LAB, labelSelector=f"app={WORKER}")),
        produced=condition(job["status"], "Complete").get("status") == "True",
    )


def watch(cluster, client, logs):
    """Print the run until the workers are back at one. Returns its samples."""
    samples, shown, began, due = [], [], time.monotonic(), 0
    while (seconds := time.monotonic() - began) < PATIENCE:
        samples.append(measure(cluster, client, seconds))
        whole_lines = logs.logs().split("\n")[:-1]
        for line in [line for line in whole_lines if f"scaled {LAB}/" in line][len(shown) :]:
            shown.append(line)
            print(line, flush=True)
        if samples[-1].at_rest and shown and " -> 1 (" in shown[-1]:
            return samples
        if seconds >= due:
            due = seconds + 4
            print(samples[-1], flush=True)
        time.sleep(0.25)
    raise TimeoutError(f"the lab did not settle in {PATIENCE} s. The operator said:\n{logs.logs()}")


def plot(samples, path):
    import matplotlib
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.6), layout="constrained")
    tasks, pods = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    seconds, _, waiting, pending, replicas, *_ = zip(*samples, strict=True)
    labels, colors = ("in progress (pending)", "waiting (lag)"), ("#8db8dc", "#e08a3c")
    tasks.stackplot(seconds, pending, waiting, labels=labels, colors=colors)
    tasks.set(ylabel="tasks", title=f"make demo: {samples[-1].added} tasks, 10 for each pod")
    tasks.legend(frameon=False, reverse=True)
    pods.step(seconds, replicas, where="post", color="#22577a")
    pods.set(ylabel="replicas", xlabel="seconds since kubectl apply", xlim=(0, seconds[-1]))
    pods.set_ylim(bottom=0)
    pods.yaxis.get_major_locator().set_params(integer=True)
    for axes in (tasks, pods):
        axes.spines[["top", "right"]].set_visible(False)
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(path, format="svg", metadata={"Date": None})


def main():
    parser = argparse.ArgumentParser(prog="python -m e2e.demo", description=__doc__)
    parser.add_argument("--plot", type=Path, metavar="FILE.svg", help="draw the run")
    args = parser.parse_args()
    if args.plot and not importlib.util.find_spec("matplotlib"):
        parser.error('--plot needs matplotlib: pip install ".[plot]"')
    with playground() as (cluster, redis), contextlib.ExitStack() as stack:
        client = stack.enter_context(redis.client())
        logs = Process([tools.kubectl(), *LOGS], cluster.folder / "kubectl.log", cluster.env())
        stack.callback(logs.start().kill)
        print("$ kubectl apply -k manifests/lab  # with the local Redis's address")
        print(cluster.kubectl("apply", "-f", "-", input=local_lab(cluster, redis)).stdout)
        print(f"$ kubectl {' '.join(LOGS)} | grep scaled", flush=True)
        samples = watch(cluster, client, logs)
        print(f"\n$ kubectl get ws -n {LAB}\n{cluster.kubectl('get', 'ws', '-n', LAB).stdout}")
        if failed := client.xlen(f"{STREAM}:dead"):
            raise RuntimeError(f"{failed} tasks failed")
    peak = max(sample.replicas for sample in samples)
    print(f"All {samples[-1].added} tasks were acknowledged. Workers went 1 -> {peak} -> 1.")
    if args.plot:
        plot(samples, args.plot)
        print(f"Wrote {args.plot}")


if __name__ == "__main__":
    run(main)
