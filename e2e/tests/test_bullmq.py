"""Real BullMQ workers, from zero and back."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from e2e.localcluster.npm_packages import node_path
from e2e.localcluster.processes import wait_for
from e2e.tests.holding import set_spec
from e2e.tests.job_libraries import QUEUE
from e2e.tests.round_trip import from_zero_and_back

APP = Path(__file__).with_name("bullmq_app.js")


class BullMQ:
    def __init__(self, package, port, modules):
        self.command = [shutil.which("node"), str(APP), package, str(port), QUEUE]
        self._env = {"NODE_PATH": modules}

    def __call__(self, order, **arguments):
        command = [*self.command, order, json.dumps(arguments, default=str)]
        return json.loads(subprocess.check_output(command, env=self._env))

    def add(self, gate, *, delay=0, urgent=False):
        self("add", gate=gate, delay=delay * 1000, priority=int(urgent))


def added_while_paused(lab, bullmq, gate):
    bullmq("addPaused", gate=gate)
    set_spec(lab, "w", maxReplicas=10)  # the status then comes from a read that saw the job
    lab.wait_condition("w", "Ready", "QueuePaused")
    assert lab.replicas("w") == 0
    bullmq("resume")


def left_by_a_dead_worker(lab, bullmq, gate):
    set_spec(lab, "w", paused=True)  # so that the job can't wake a pod while it waits
    job = bullmq("addAndDie", gate=gate)
    wait_for(lambda: not lab.redis.exists(f"bull:{QUEUE}:{job}:lock"), "its lock to lapse")
    counts = bullmq("counts")
    assert (counts["waiting"], counts["active"], lab.replicas("w")) == (0, 1, 0)
    set_spec(lab, "w", paused=False)


@pytest.mark.parametrize(
    ("package", "first_job"), [("bullmq6", added_while_paused), ("bullmq5", left_by_a_dead_worker)]
)
def test_from_zero_and_back_with_every_job_done(require, lab, tmp_path, package, first_job):
    modules = require(node_path(), "Node with npm")
    bullmq = BullMQ(package, lab.redis_server.port, modules)
    container = {"command": [*bullmq.command, "work"]}
    container["env"] = [{"name": "NODE_PATH", "value": modules}]
    from_zero_and_back(
        lab, tmp_path, "bullmq", bullmq, first_job=first_job, names_hosts=True, **container
    )
    assert {state: n for state, n in bullmq("counts").items() if n} == {
        "completed": 4,
        "delayed": 1,
    }
