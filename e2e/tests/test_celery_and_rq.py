"""Real Celery and RQ workers, from zero and back."""

import contextlib
import time
from pathlib import Path
from unittest import mock

import pytest
from rq.suspension import resume, suspend

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import IMAGE
from e2e.tests.holding import settled
from e2e.tests.job_libraries import LIBRARIES, QUEUE, command, pods_of

WEEK = 7 * 86400
SETTINGS = {
    "celery": {"task_acks_late": True, "worker_prefetch_multiplier": 1, "worker_concurrency": 1},
    "rq": {},
}


def left_by_a_dead_worker(lab, celery, gate):
    """Fetched two hours ago, which is past the visibility timeout, and never acknowledged."""
    # It comes by way of another queue, so that the list can't be what wakes the pod.
    celery.add(gate, queue="elsewhere")
    with celery.app.connection_for_read() as connection:
        message = connection.default_channel.basic_get("elsewhere", no_ack=True)
        message.delivery_info["routing_key"] = QUEUE
        qos = connection.default_channel.qos
        with mock.patch("kombu.transport.redis.time", return_value=time.time() - 7200):
            qos.append(message, message.delivery_tag)
        qos._delivered.clear()  # all that a kill does is to forget


def added_while_suspended(lab, rq, gate):
    suspend(rq.redis)
    rq.add(gate)
    lab.wait_condition("w", "Ready", "QueuePaused")
    assert lab.get("Deployment", "w")["spec"]["replicas"] == 0
    resume(rq.redis)


FIRST_JOB = {"celery": left_by_a_dead_worker, "rq": added_while_suspended}


@pytest.mark.parametrize("name", SETTINGS)
def test_from_zero_and_back_with_every_job_done(lab, tmp_path, name):
    url = lab.redis_server.url
    run = command(name, url, **SETTINGS[name])
    lab.deployment("w", 0, pod={"terminationGracePeriodSeconds": 300}, image=IMAGE, command=run)
    queues = [{"type": name, "name": QUEUE}]
    lab.scaler("w", streams=None, queues=queues, tasksPerPod=1, minReplicas=0, busyPods="Keep")
    gates = [tmp_path / f"gate-{number}" for number in range(3)]
    delayed, next_week = tmp_path / "delayed", tmp_path / "next-week"

    with contextlib.closing(LIBRARIES[name](url)) as library:
        library.add(next_week, delay=WEEK)
        lab.operator()
        lab.wait_condition("w", "Ready", "BacklogRead")
        assert lab.get("Deployment", "w")["spec"]["replicas"] == 0

        FIRST_JOB[name](lab, library, gates[0])
        wait_for(lambda: pods_of(gates[0]), "the first job to wake a pod", timeout=180)
        library.add(gates[1], urgent=True)
        library.add(gates[2])
        wait_for(lambda: all(map(pods_of, gates)), "each job to be running", timeout=180)
        holders = [pods_of(gate)[0] for gate in gates]
        for done, gate in enumerate(gates):
            if name == "rq":  # Celery does not say which pod is busy, so all are kept
                assert settled(lab, "w", 3 - done) == sorted(holders[done:])
            else:
                assert set(holders) <= {pod["metadata"]["name"] for pod in lab.pods("w")}
            gate.touch()
            wait_for(Path(f"{gate}.done").exists, "the job to end")
        wait_for(lambda: not lab.pods("w"), "the last pod to exit", timeout=120)

        delayed.touch()
        library.add(delayed, delay=3)
        wait_for(Path(f"{delayed}.done").exists, "the delayed job to wake a pod", timeout=180)
        wait_for(lambda: not lab.pods("w"), "that pod to exit", timeout=120)

    assert len(set(holders)) == 3
    assert [pods_of(gate) for gate in gates] == [[pod] for pod in holders]
    assert len(pods_of(delayed)) == 1 and not pods_of(next_week)
