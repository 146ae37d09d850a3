"""Real workers of each library, from zero and back, with their busy pods spared."""

import asyncio
from pathlib import Path

import pytest

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import IMAGE
from e2e.tests.holding import settled
from e2e.tests.libraries import LIBRARIES, command


@pytest.mark.parametrize("name", LIBRARIES)
def test_from_zero_and_back_with_busy_pods_spared(lab, tmp_path, name):
    def pods_of(gate):
        notes = Path(f"{gate}.pods")
        return notes.read_text().split() if notes.exists() else []

    library, url = LIBRARIES[name], lab.redis_server.url
    run = command(name, url, concurrency=1)
    lab.deployment("w", 0, pod={"terminationGracePeriodSeconds": 300}, image=IMAGE, command=run)
    streams = [{"name": library.stream, "group": library.group}]
    lab.scaler("w", streams=streams, tasksPerPod=1, minReplicas=0)
    lab.operator()
    lab.wait_condition("w", "Ready", "StreamNotFound")

    gates = [tmp_path / f"gate-{number}" for number in range(4)]
    asyncio.run(library.enqueue(url, list(map(str, gates))))
    wait_for(lambda: all(map(pods_of, gates)), "each task to be running", timeout=180)
    holders = [pods_of(gate)[0] for gate in gates]
    assert settled(lab, "w", 4) == sorted(holders)

    for done, gate in enumerate(gates, 1):
        gate.touch()
        assert settled(lab, "w", 4 - done) == sorted(holders[done:])
    wait_for(lambda: not lab.pods("w"), "the last pod to exit", timeout=120)
    assert [pods_of(gate) for gate in gates] == [[pod] for pod in holders]
    assert lab.redis.xpending(library.stream, library.group)["pending"] == 0
