"""Real Celery and RQ workers, from zero and back."""

import contextlib
from pathlib import Path

import pytest

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import IMAGE
from e2e.tests.holding import settled
from e2e.tests.job_libraries import LIBRARIES, QUEUE, command, pods_of

WEEK = 7 * 86400
SETTINGS = {
    "celery": {"task_acks_late": True, "worker_prefetch_multiplier": 1, "worker_concurrency": 1},
    "rq": {},
}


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

        for number, gate in enumerate(gates):
            library.add(gate, urgent=number == 1)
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
