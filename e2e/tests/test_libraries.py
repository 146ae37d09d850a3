"""Real workers of each library, from zero and back, with their busy pods spared."""

import asyncio
from pathlib import Path

import pytest

from e2e.localcluster.processes import wait_for
from e2e.localcluster.scenario import IMAGE
from e2e.tests.holding import settled
from e2e.tests.libraries import LIBRARIES, command
from workerscaler.api.conditions import condition

FASTSTREAM = LIBRARIES["faststream"]


def deploy(lab, name, replicas=0, **settings):
    """Returns the scaler's `streams`."""
    library, run = LIBRARIES[name], command(name, lab.redis_server.url, **settings)
    grace = {"terminationGracePeriodSeconds": 300}
    lab.deployment("w", replicas, pod=grace, image=IMAGE, command=run)
    return [{"name": library.stream, "group": library.group}]


def hints(lab):
    return {hint["reason"]: hint["message"] for hint in lab.status("w").get("hints", ())}


def send(lab, *gates):
    asyncio.run(FASTSTREAM.enqueue(lab.redis_server.url, list(map(str, gates))))


@pytest.mark.parametrize("name", LIBRARIES)
def test_from_zero_and_back_with_busy_pods_spared(lab, tmp_path, name):
    def pods_of(gate):
        notes = Path(f"{gate}.pods")
        return notes.read_text().split() if notes.exists() else []

    library, url = LIBRARIES[name], lab.redis_server.url
    lab.scaler("w", streams=deploy(lab, name, concurrency=1), tasksPerPod=1, minReplicas=0)
    lab.operator("--stall-seconds", 1)
    lab.wait_condition("w", "Ready", "StreamNotFound")

    gates = [tmp_path / f"gate-{number}" for number in range(4)]
    asyncio.run(library.enqueue(url, list(map(str, gates))))
    wait_for(lambda: all(map(pods_of, gates)), "each task to be running", timeout=180)
    holders = [pods_of(gate)[0] for gate in gates]
    assert settled(lab, "w", 4) == sorted(holders)
    assert not hints(lab)

    for done, gate in enumerate(gates, 1):
        gate.touch()
        assert settled(lab, "w", 4 - done) == sorted(holders[done:])
    wait_for(lambda: not lab.pods("w"), "the last pod to exit", timeout=120)
    assert [pods_of(gate) for gate in gates] == [[pod] for pod in holders]
    assert lab.redis.xpending(library.stream, library.group)["pending"] == 0
    assert condition(lab.status("w"), "WorkStalled")["reason"] != "EntriesSkipped"


def test_faststream_by_default_skips_the_entries_that_woke_it(lab, tmp_path):
    gate = tmp_path / "gate"
    gate.touch()
    lab.scaler("w", streams=deploy(lab, "faststream", defaults=True), minReplicas=0)
    lab.operator()
    lab.wait_condition("w", "Ready", "StreamNotFound")
    send(lab, *[gate] * 5)
    lab.wait_condition("w", "WorkStalled", "EntriesSkipped", timeout=180)
    settled(lab, "w", 0)
    wait_for(lambda: not lab.pods("w"), "the pod to exit", timeout=120)
    stalled = lab.wait_condition("w", "WorkStalled", "EntriesSkipped")
    assert "from 0-0" in stalled["message"] and "5 waiting entries" in stalled["message"]
    assert "EntriesSkipped" in [event["reason"] for event in lab.events("w")]
    notes = Path(f"{gate}.pods")
    assert not notes.exists()

    send(lab, gate)  # work goes on, but the five are still unhandled
    wait_for(notes.exists, "the sixth entry", timeout=180)
    lab.wait_condition("w", "WorkStalled", "Progressing")
    assert hints(lab) == {"EntriesSkipped": stalled["message"]}

    wait_for(lambda: not lab.pods("w"), "the pod to exit", timeout=120)
    lab.redis.xgroup_setid(FASTSTREAM.stream, FASTSTREAM.group, "0-0")
    wait_for(lambda: len(notes.read_text().split()) == 7, "all six entries", timeout=180)
    wait_for(lambda: not hints(lab), "the hint to go")


def test_faststream_by_default_prefetches_everything_and_keeps_what_failed(lab, tmp_path):
    gate = tmp_path / "gate"
    lab.redis.xgroup_create(FASTSTREAM.stream, FASTSTREAM.group, "0", mkstream=True)
    send(lab, gate, *["fail"] * 30)
    streams = deploy(lab, "faststream", defaults=True)
    lab.scaler("w", streams=streams, tasksPerPod=5, maxReplicas=2)
    lab.operator("--stall-seconds", 2)
    message = wait_for(lambda: hints(lab).get("Prefetching"), "the hint", timeout=180)
    assert "31 entries" in message and "1 idle pod" in message
    gate.touch()
    wait_for(lambda: "left 30 entries" in hints(lab).get("NotAcknowledging", ""), "the next hint")
    assert list(hints(lab)) == ["NotAcknowledging"]
