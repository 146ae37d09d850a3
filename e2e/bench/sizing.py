"""Wait against cost, in the simulator: `throughput`, the formula, and a model of KEDA's defaults.

TRACES is a folder with AzureLLMInferenceTrace_code.csv and AzureLLMInferenceTrace_conv.csv, from
github.com/Azure/AzurePublicDataset (CC BY 4.0; Patel et al., "Splitwise: Efficient generative LLM
inference using phase splitting", ISCA 2024). Without it only the generated loads run.
"""

import argparse
import csv
import math
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from e2e.bench.keda_model import KedaModel
from workerscaler.api.scaler import ScalingSettings
from workerscaler.runtime.text import table
from workerscaler.simulation.control import Operator
from workerscaler.simulation.pods import Fleet, Workload
from workerscaler.simulation.replay import Outcome, run
from workerscaler.simulation.trace import Trace, generate, service_times

SLOTS, MAX_REPLICAS, PERIOD = 4, 100, 10
STARTUPS = (5, 60)
PEAK_RATE, SERVICE_SECONDS = 10, 5
SECONDS_PER_TOKEN_READ, SECONDS_PER_TOKEN_WRITTEN = 0.0005, 0.05
TASKS_PER_POD = (2, 3, 4, 5, 6, 8, 12, 16, 32, 64, 128)
WINDOWS = (0, 60, 300, 900)
LAG_COUNTS = (1, 2, 5, 10, 20, 50, 100, 200)
SAME_WAIT = 0.05  # seconds; smaller differences are ties


class Point(NamedTuple):
    pod_hours: float
    p95: float


class Case(NamedTuple):
    load: str
    startup: int
    throughput: Point
    formula: dict  # by (tasksPerPod, window)
    keda: dict  # by lagCount


def azure(path):
    """The traces have no service times, so they are modelled from the token counts."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    times = [datetime.fromisoformat(row["TIMESTAMP"] + "Z").timestamp() for row in rows]
    services = [
        int(row["ContextTokens"]) * SECONDS_PER_TOKEN_READ
        + int(row["GeneratedTokens"]) * SECONDS_PER_TOKEN_WRITTEN
        for row in rows
    ]
    trace = Trace.of(path.name, times, services)
    return trace.times, trace.services


def loads(folder, seconds, seed):
    for name in ("code", "conv") if folder else ():
        yield name, *azure(folder / f"AzureLLMInferenceTrace_{name}.csv")
    for name in ("steady", "ramp", "spike"):
        times = generate(name, rate=PEAK_RATE, seconds=seconds, seed=seed).times
        yield name, times, service_times(len(times), mean=SERVICE_SECONDS, spread=0.5, seed=seed)


def measure(workload, scaler, phases):
    """The mean of several runs, with the timers at different phases."""
    runs = [Outcome.of(run(scaler((n + 0.5) / phases), Fleet(workload, 0))) for n in range(phases)]
    return Point(fmean(r.pod_hours for r in runs), fmean(r.wait(95) for r in runs))


def ours(**settings):
    common = {"redis": {"url": "redis://redis"}, "minReplicas": 0, "maxReplicas": MAX_REPLICAS}
    spec = ScalingSettings.model_validate(common | settings)
    return lambda phase: Operator(spec, period=PERIOD, first_tick=phase * PERIOD)


def formula(tasks, window):
    return ours(tasksPerPod=tasks, behavior={"scaleDown": {"stabilizationWindowSeconds": window}})


def keda(lag_count):
    return lambda phase: KedaModel(lag_count, MAX_REPLICAS, phase)


def sweep(load, workload, phases):
    settings = [(tasks, window) for tasks in TASKS_PER_POD for window in WINDOWS]
    return Case(
        load,
        workload.startup,
        measure(workload, ours(tasksPerPod=SLOTS, throughput={}), phases),
        {setting: measure(workload, formula(*setting), phases) for setting in settings},
        {count: measure(workload, keda(count), phases) for count in LAG_COUNTS},
    )


def frontier(points):
    """The points that no other beats on both cost and wait, cheapest first."""
    best = []
    for point in sorted(points):
        if not best or point.p95 < best[-1].p95:
            best.append(point)
    return best


def wait_at(points, pod_hours):
    """The rival's best wait at this cost, read off the line between its settings.

    Where every setting costs more, the rival is given its cheapest, which favours it.
    """
    best = frontier(points)
    for cheap, dear in pairwise(best):
        if cheap.pod_hours <= pod_hours < dear.pod_hours:
            share = (pod_hours - cheap.pod_hours) / (dear.pod_hours - cheap.pod_hours)
            return cheap.p95 + share * (dear.p95 - cheap.p95)
    return best[0].p95 if pod_hours < best[0].pod_hours else best[-1].p95


def cost_of(points, wait):
    """The least that the rival pays for this wait, or None if no setting reaches it."""
    best, wait = frontier(points), wait + SAME_WAIT
    for cheap, dear in pairwise(best):
        if cheap.p95 > wait >= dear.p95:
            share = (cheap.p95 - wait) / (cheap.p95 - dear.p95)
            return cheap.pod_hours + share * (dear.pod_hours - cheap.pod_hours)
    return best[0].pod_hours if wait >= best[0].p95 else None


def verdicts(case):
    """The wait of each rival at equal cost, and whether the target against it is met."""
    cost, wait = case.throughput
    model, tuned = wait_at(case.keda.values(), cost), wait_at(case.formula.values(), cost)
    return (model, wait <= model / 2), (tuned, wait <= tuned + SAME_WAIT)


def report(cases):
    targets = [
        ["load", "start-up", "pod-hours", "p95", "KEDA model", "half?", "formula", "as low?"]
    ]
    costs = [["load", "start-up", "tuned formula, for the same p95", "untuned formula"]]
    for case in cases:
        name, (cost, wait) = [case.load, f"{case.startup} s"], case.throughput
        targets.append([*name, f"{cost:.1f}", f"{wait:.2f} s"])
        for rival, met in verdicts(case):
            targets[-1] += [f"{rival:.2f} s", "met" if met else "MISSED"]
        tuned, plain = cost_of(case.formula.values(), wait), case.formula[SLOTS, 300]
        needs = f"{tuned:.1f} ({tuned / cost - 1:+.0%})" if tuned else "not reached"
        costs.append([*name, needs, f"{plain.pod_hours:.1f} for {plain.p95:.2f} s"])
    print("`throughput` at its defaults, and each rival's best p95 wait at the same pod-hours:")
    print("\n".join(table(targets)))
    print("\nThe formula's pod-hours:")
    print("\n".join(table(costs)))


def plot(cases, path):
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    columns = len(STARTUPS)
    rows = math.ceil(len(cases) / columns)
    figure = Figure(figsize=(9, 2.3 * rows + 0.6), layout="constrained")
    for axes, case in zip(figure.subplots(rows, columns).flat, cases, strict=True):
        rivals = (
            (case.formula, "tab:blue", "formula, swept"),
            (case.keda, "tab:gray", "model of KEDA's defaults, lagCount swept"),
        )
        for points, colour, label in rivals:
            axes.plot(*zip(*points.values(), strict=True), ".", color=colour, label=label)
            axes.plot(*zip(*frontier(points.values()), strict=True), color=colour, linewidth=1)
        axes.plot(*case.throughput, "*", color="tab:red", markersize=13, label="throughput")
        axes.set_yscale("symlog", linthresh=1)
        axes.set(xscale="log", ylim=(-0.1, None), xlabel="pod-hours", ylabel="p95 wait (s)")
        axes.set_xticks([], minor=True)
        low, high = axes.get_xlim()
        axes.set_xticks([x for x in (1, 2, 5, 10, 20, 50, 100) if low <= x <= high])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.set_title(f"{case.load}, {case.startup} s start-up", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "sizing"}):
        figure.savefig(path, metadata={"Date": None})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="?", type=Path, metavar="TRACES")
    parser.add_argument("--seconds", type=float, default=3600, help="length of generated loads")
    parser.add_argument("--phases", type=int, default=2, help="runs averaged for each point")
    parser.add_argument("--seed", type=int, default=1, help="of the generated loads")
    parser.add_argument("--plot", type=Path, help="write the plot to this SVG file")
    args = parser.parse_args()
    try:
        chosen = list(loads(args.traces, args.seconds, args.seed))
    except OSError as error:
        parser.error(f"can't read {error.filename}: {error.strerror}")
    if not args.traces:
        print("No TRACES folder given: running the generated loads only.")
    cases = [
        sweep(load, Workload(times, services, SLOTS, startup), args.phases)
        for load, times, services in chosen
        for startup in STARTUPS
    ]
    report(cases)
    if args.plot:
        plot(cases, args.plot)


if __name__ == "__main__":
    main()
