"""Real Bull, BullMQ, Sidekiq and Laravel queues, behind one interface.

Each driver is a process that takes its SETTINGS from the environment, reads one order a line as
JSON, and answers on a line that starts with `=`. One produces and counts, and others are workers,
which hold their jobs until they are told to finish or fail them, or are killed.
"""

import functools
import json
import os
import shutil
import subprocess
import time
from pathlib import Path

from e2e.localcluster.npm_packages import node_path
from e2e.localcluster.processes import die_with_parent
from workerscaler.api.queues import QueueRef
from workerscaler.queues.kinds import read_queue, reader_for
from workerscaler.queues.reader import Request

HERE = Path(__file__).parent
WEEK = 7 * 86400


@functools.cache
def _succeeds(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


async def read(reader, server, **request):
    return await read_queue(reader, server, Request(**{"now": time.time()} | request))


class Driver:
    def __init__(self, command, settings, env):
        self.popen = subprocess.Popen(
            command,
            env=os.environ | env | {"SETTINGS": json.dumps(settings)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            preexec_fn=die_with_parent,
        )

    def __call__(self, order, **arguments):
        print(json.dumps({"order": order} | arguments), file=self.popen.stdin, flush=True)
        output = []
        for line in self.popen.stdout:
            if line.startswith("="):
                return json.loads(line[1:])
            output.append(line)
        raise RuntimeError(f"the driver ended during {order}:\n{''.join(output)}")

    def kill(self):
        with self.popen:
            self.popen.kill()


class Library:
    """The queue `jobs`, or another, on one server."""

    def __init__(self, name, require, redis, *, queue="jobs", prefix=None, cluster=False):
        self.client, self._drivers = redis.client(), []
        self.ref = QueueRef(type=name.rstrip("56"), name=queue, prefix=prefix)
        self._settings = {"library": name, "port": redis.port, "queue": queue}
        self._settings |= {"prefix": prefix, "cluster": cluster}
        self._env = self._find(require)
        self.producer = self._start(self.command)

    def reader(self, **changes):
        return reader_for(self.ref.model_copy(update=changes))

    def worker(self, host="pod-a", takes=0):
        worker = self._start(self.command, host=host)
        for _ in range(takes):
            worker("take")
        return worker

    def close(self):
        for driver in self._drivers:
            driver.kill()

    def _start(self, command, env=None, **settings):
        self._drivers.append(Driver(command, self._settings | settings, self._env | (env or {})))
        return self._drivers[-1]

    def _expire(self, keys):
        """Spares the wait for what would happen by itself."""
        for key in keys:
            assert self.client.pttl(key) != -1
            self.client.pexpire(key, 0)


class Bull(Library):
    command = ("node", HERE / "bull.js")
    main_list = "bull:jobs:wait"
    needs = "exists get hexists hget lindex llen lrange scan zcard zcount zrangebyscore"
    orders = ("take", "finish", "fail", "promote", "recover", "pause", "resume", "prioritize")

    def _find(self, require):
        return {"NODE_PATH": require(node_path(), "Node with npm")}

    def kill(self, worker):
        held = worker("held")
        worker.kill()
        self._expire(f"{self.ref.prefix or 'bull'}:{self.ref.name}:{job}:lock" for job in held)


class Laravel(Library):
    command = ("php", HERE / "laravel.php")
    main_list = "queues:jobs"
    needs = "llen scan zcard zcount zrangebyscore"
    orders = ("take", "finish", "fail", "recover")

    def _find(self, require):
        check = "require 'Illuminate/Queue/autoload.php'; new Redis();"
        check += " exit((int) !class_exists('Illuminate\\Redis\\RedisManager'));"
        require(_succeeds("php", "-r", check), "Laravel's queue with phpredis")
        return {}

    def kill(self, worker):
        worker.kill()


class Sidekiq(Library):
    command = ("ruby", HERE / "sidekiq_driver.rb")
    main_list = "queue:jobs"
    needs = "hget hkeys hmget hstrlen llen scard sscan zcard zcount zrange"
    orders = ("take", "finish", "fail", "promote", "add to another queue")

    def _find(self, require):
        found = _succeeds("ruby", "-rsidekiq", "-rredis-namespace", "-e", "")
        require(found and shutil.which("sidekiq"), "Sidekiq with redis-namespace")
        return {}

    def worker(self, host="pod-a", takes=0, serves=None):
        # By default every other host serves a second queue as well.
        serves = serves or [self.ref.name, *["other"] * host.endswith("b")]
        command = ["sidekiq", "-r", self.command[1], "-c", "2"]
        command += [word for queue in serves for word in ("-q", queue)]
        worker = self._start(command, {"DYNO": host}, slots=2, serves=serves)  # its host name
        worker("take")
        while worker("held") < takes:
            time.sleep(0.01)
        worker("beat")
        return worker

    def kill(self, worker):
        worker.kill()
        self._expire(self.client.keys(f"*pod-?:{worker.popen.pid}:*"))


LIBRARIES = {"bullmq6": Bull, "bullmq5": Bull, "bull": Bull, "sidekiq": Sidekiq, "laravel": Laravel}
