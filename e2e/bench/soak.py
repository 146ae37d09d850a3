"""Rounds of faults and churn against one operator process, which must not grow.

Each round also sends tasks through real workers while their Redis has an upheaval.
"""

import argparse
import contextlib
import itertools
import os
import time

import psutil

from e2e.bench import rig
from e2e.localcluster.container import WORKERSCALER
from e2e.localcluster.processes import Process, wait_for
from e2e.localcluster.redis_servers import RedisServer
from e2e.localcluster.tools import ROOT
from e2e.tests.upheavals import SITES, Trial

SCALERS, CHURNED, WORKERS = 50, 5, 2
ALLOWED_GROWTH = {"MiB": 5, "tasks": 5, "sockets": 5, "series": 5}


def redis_killed(lab, operator):
    lab.redis_server.kill()
    time.sleep(6)
    lab.redis_server.start()


def redis_frozen(lab, operator):
    lab.redis_server.freeze()
    time.sleep(8)
    lab.redis_server.thaw()


def password_rotated(lab, operator):
    password = f"password-{time.monotonic()}"
    lab.redis.execute_command("ACL", "SETUSER", "scaler", "resetpass", f">{password}")
    lab.redis.client_kill_filter(user="scaler")
    time.sleep(3)
    lab.secret("redis", password=password)


def api_server_killed(lab, operator):
    lab.cluster.apiserver.kill()
    time.sleep(12)
    lab.cluster.apiserver.start()
    lab.cluster.wait_ready()


def operator_frozen(lab, operator):
    operator.freeze()
    time.sleep(17)
    operator.thaw()


FAULTS = (redis_killed, redis_frozen, password_rotated, api_server_killed, operator_frozen)


def allow_login(lab):
    lab.redis.execute_command("ACL", "SETUSER", "scaler", "on", ">first", "~*", "+@read")
    lab.secret("redis", password="first")


def add(lab, name):
    login = {"username": "scaler", "passwordSecretRef": {"name": "redis", "key": "password"}}
    lab.deployment(name)
    lab.scaler(name, redis={"url": lab.redis_server.url} | login)


def work(lab, names, entries):
    for name in names:
        lab.redis.delete(name)
        lab.flood(name, entries)
    for name in names:
        lab.wait_replicas(name, entries // 10)


def start_trial(lab, site, stack):
    """This cluster runs no pods, so the workers run beside it."""
    folder = lab.cluster.folder / site.name
    folder.mkdir()

    def start(*settings, **options):
        server = RedisServer(folder, *settings, **options)
        stack.callback(server.kill)
        return server.start()

    lab.deployment(site.name)
    trial = Trial(lab, site(start), folder)
    for number in range(WORKERS):
        env = os.environ | {"HOSTNAME": f"worker-{number}", "PYTHONPATH": str(ROOT)}
        worker = Process([*WORKERSCALER, *trial.arguments], folder / f"log-{number}", env=env)
        stack.callback(worker.start().kill)
    return trial


def measure(operator):
    """The least of several looks, so that work in flight is not taken for growth."""
    process, looks = psutil.Process(operator.popen.pid), []
    for _ in range(6):
        time.sleep(1)
        series = sum(not line.startswith("#") for line in operator.http("/metrics")[1].splitlines())
        tasks, sockets = operator.metric("workerscaler_tasks"), len(process.net_connections())
        looks.append((rig.mebibytes(operator), tasks, sockets, series))
    return dict(zip(ALLOWED_GROWTH, map(min, zip(*looks, strict=True)), strict=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=15)
    minutes, rounds = parser.parse_args().minutes, []
    with rig.fresh_lab(controllers=False) as lab, contextlib.ExitStack() as stack:
        allow_login(lab)
        names = [f"s{number}" for number in range(SCALERS)]
        for name in names:
            add(lab, name)
        trials = [start_trial(lab, site, stack) for site in SITES]
        operator, fresh = lab.operator("--sync-period", 2), itertools.count(SCALERS)
        started = time.monotonic()
        while time.monotonic() - started < minutes * 60 or len(rounds) < 2:
            for number, fault in enumerate(FAULTS):
                fault(lab, operator)
                allow_login(lab)
                for _ in range(CHURNED):
                    lab.delete("WorkerScaler", old := names.pop(0))
                    lab.delete("Deployment", old)
                    names.append(f"s{next(fresh)}")
                    add(lab, names[-1])
                work(lab, names, 20 + 10 * number)
            for trial in trials:
                trial.wave()
            wait_for(lambda: operator.metric("workerscaler_ready") == SCALERS + len(trials))
            rounds.append(measure(operator))
            figures = ", ".join(f"{value:.0f} {name}" for name, value in rounds[-1].items())
            print(f"minute {(time.monotonic() - started) / 60:.1f}: {figures}", flush=True)
        print(f"{len(rounds) * len(FAULTS)} faults, each followed by right replicas everywhere")
        tasks = sum(len(trial.ids) for trial in trials)
        print(
            f"{len(rounds) * len(trials)} upheavals under {tasks} tasks, with no early scale-down"
        )
        rig.target("tasks lost", sum(len(trial.lost()) for trial in trials), 0)
        for name, allowed in ALLOWED_GROWTH.items():
            rig.target(f"growth in {name}", rounds[-1][name] - rounds[0][name], allowed)
        rig.target("tracebacks", operator.logs().count("Traceback"), 0)


if __name__ == "__main__":
    main()
