"""Real Celery and RQ workers, from zero and back."""

import contextlib
import time
from unittest import mock

import pytest
from rq.suspension import resume, suspend

from e2e.tests.job_libraries import LIBRARIES, QUEUE, command
from e2e.tests.round_trip import from_zero_and_back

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
    with contextlib.closing(LIBRARIES[name](url)) as library:
        from_zero_and_back(
            lab,
            tmp_path,
            name,
            library,
            first_job=FIRST_JOB[name],
            names_hosts=name == "rq",
            command=command(name, url, **SETTINGS[name]),
        )
