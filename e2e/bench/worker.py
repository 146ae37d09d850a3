"""No-op tasks through one process of our runtime, of taskiq-redis and of pydocket.

Each library works off a full stream on a fresh server, once for each of several settings, and
its best is repeated. The clock is read off Redis, alike for all: from the first delivery until
nothing waits and nothing is pending. Start-up and enqueueing are not timed.
"""

import argparse
import asyncio
import contextlib
import statistics
import tempfile
import time
from pathlib import Path

import psutil
import redis

from e2e.localcluster.processes import Process, wait_for
from e2e.localcluster.redis_servers import RedisServer
from e2e.tests.libraries import LIBRARIES, command

OURS = "workerscaler"
SPEED_TARGET = 3
MOST_GROWTH_MIB = 2
CANDIDATES = {
    OURS: [{"concurrency": n} for n in (10, 100, 1000)],
    "taskiq-redis": [
        {"concurrency": n, "batch": batch, "prefetch": prefetch}
        for n, batch, prefetch in (
            (10, 100, 0),
            (10, 1000, 100),
            (100, 100, 0),
            (100, 1000, 1000),
            (1000, 1000, 1000),
        )
    ],
    "pydocket": [
        {"concurrency": n, "check_every": every}
        for n, every in ((10, 0.1), (50, 0.005), (100, 0.1), (200, 0.005), (1000, 0.1))
    ],
}
# Shares of --tasks, so that every library's run lasts some seconds.
SHARES = {OURS: 1, "taskiq-redis": 1 / 20, "pydocket": 1 / 50}


@contextlib.contextmanager
def running(name, tasks, settings):
    """A worker on a stream of `tasks`, and a function for (begun, tasks done, ended)."""
    library = LIBRARIES[name]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        server = RedisServer(folder).start()
        stack.callback(server.kill)
        for start in range(0, tasks, 50_000):
            asyncio.run(library.enqueue(server.url, [""] * min(50_000, tasks - start)))
        client = server.client(encoding_errors="replace")  # pydocket pickles
        if (length := client.xlen(library.stream)) != tasks:
            raise RuntimeError(f"{name} enqueued {length} of {tasks} tasks")
        last = client.xinfo_stream(library.stream)["last-generated-id"]
        worker = Process(command(name, server.url, **settings), Path(folder) / "log").start()
        stack.callback(worker.kill)

        def progress():
            if worker.logs() or not worker.alive:  # at the default level, only failures are logged
                raise RuntimeError(f"{name} failed:\n{worker.logs()[-2000:]}")
            with contextlib.suppress(redis.ResponseError, ValueError):
                (group,) = client.xinfo_groups(library.stream)
                cursor, done = group["last-delivered-id"], group["entries-read"] or 0
                return cursor != "0-0", done, cursor == last and not group["pending"]
            return False, 0, False

        yield worker, progress


def speed(name, tasks, settings):
    with running(name, tasks, settings) as (_, progress):
        wait_for(lambda: progress()[0], f"{name} to begin", every=0.005)
        started = time.monotonic()
        wait_for(lambda: progress()[2], f"{name} to finish", timeout=600, every=0.02)
        return tasks / (time.monotonic() - started)


def best_speed(name, tasks, repeats):
    tasks = max(1, round(tasks * SHARES[name]))
    trials = []
    for settings in CANDIDATES[name]:
        trials.append((speed(name, tasks, settings), settings))
        print(f"  {name:<13}{trials[-1][0]:>9,.0f} tasks/s  {settings}", flush=True)
    _, settings = max(trials, key=lambda trial: trial[0])
    return statistics.median(speed(name, tasks, settings) for _ in range(repeats)), settings


def memory(tasks, settings):
    """Resident MiB after a tenth of the tasks, and the most seen from then to the end."""
    with running(OURS, tasks, settings) as (worker, progress):
        process, samples = psutil.Process(worker.popen.pid), []
        wait_for(lambda: progress()[1] >= tasks / 10, "a tenth of the tasks", timeout=600)

        def sample():
            samples.append(process.memory_info().rss / 2**20)
            return progress()[2]

        wait_for(sample, "the last task", timeout=1200, every=0.1)
        return samples[0], max(samples)


def verdict(met):
    return "met" if met else "MISSED"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=100_000, help="in each of our timed runs")
    parser.add_argument("--memory-tasks", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="of the best; the median counts")
    args = parser.parse_args()

    best = {name: best_speed(name, args.tasks, args.repeats) for name in CANDIDATES}
    print(f"Best settings, median of {args.repeats}:")
    for name, (rate, settings) in best.items():
        print(f"  {name:<13}{rate:>9,.0f} tasks/s  {settings}")
    rate, settings = best.pop(OURS)
    ratio = rate / max(peer for peer, _ in best.values())
    met = verdict(ratio >= SPEED_TARGET)
    print(f"{ratio:.1f} times the faster peer (target: {SPEED_TARGET}): {met}", flush=True)

    early, peak = memory(args.memory_tasks, settings)
    print(
        f"Memory over {args.memory_tasks:,} tasks: {early:.1f} MiB after a tenth, at most"
        f" {peak:.1f} MiB from then on (target: flat, within {MOST_GROWTH_MIB} MiB):"
        f" {verdict(peak - early <= MOST_GROWTH_MIB)}"
    )


if __name__ == "__main__":
    main()
