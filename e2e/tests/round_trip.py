"""Taking a job library's real workers from zero to three pods and back."""

from pathlib import Path

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import IMAGE
from e2e.tests.holding import settled
from e2e.tests.job_libraries import QUEUE, pods_of

WEEK = 7 * 86400


def from_zero_and_back(lab, folder, kind, library, *, first_job, names_hosts, **container):
    """`first_job(lab, library, gate)` brings about the job that wakes the first pod."""
    lab.deployment("w", 0, pod={"terminationGracePeriodSeconds": 300}, image=IMAGE, **container)
    queues = [{"type": kind, "name": QUEUE}]
    lab.scaler("w", streams=None, queues=queues, tasksPerPod=1, minReplicas=0, busyPods="Keep")
    gates = [folder / f"gate-{number}" for number in range(3)]
    delayed, next_week = folder / "delayed", folder / "next-week"

    library.add(next_week, delay=WEEK)
    lab.operator()
    lab.wait_condition("w", "Ready", "BacklogRead")
    assert lab.replicas("w") == 0

    first_job(lab, library, gates[0])
    wait_for(lambda: pods_of(gates[0]), "the first job to wake a pod", timeout=180)
    library.add(gates[1], urgent=True)
    library.add(gates[2])
    wait_for(lambda: all(map(pods_of, gates)), "each job to be running", timeout=180)
    holders = [pods_of(gate)[0] for gate in gates]
    # The oldest pod is idle first. Left to itself, Kubernetes would remove the newest.
    for done, gate in enumerate(gates):
        if names_hosts:
            assert settled(lab, "w", 3 - done) == sorted(holders[done:])
        else:  # any pod may be the busy one, so all are kept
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
