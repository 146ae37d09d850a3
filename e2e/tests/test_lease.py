"""The Lease primitive, against a real API server."""

import asyncio
import time

import pytest

from workerscaler.kube.client import Kube, Withdrawn
from workerscaler.kube.config import load_access
from workerscaler.kube.kinds import Key
from workerscaler.kube.lease import Lease

LONG = 600


@pytest.fixture
async def lease(lab, monkeypatch):
    monkeypatch.setenv("KUBECONFIG", str(lab.cluster.kubeconfig))
    kube = Kube(await load_access())
    yield lambda identity, duration=LONG: Lease(kube, Key(lab.namespace, "a"), identity, duration)
    await kube.close()


async def until(attempt):
    async with asyncio.timeout(90):
        while not await attempt():
            await asyncio.sleep(0.05)


async def test_one_of_many_gets_it_and_a_release_passes_it_on(lab, lease):
    rivals = [lease(f"rival-{n}") for n in range(8)]
    for transitions in range(2):
        won = await asyncio.gather(*(rival.try_acquire() for rival in rivals))
        assert sum(won) == 1
        assert [rival.held for rival in rivals] == won
        winner = rivals.pop(won.index(True))
        spec = lab.get("Lease", "a")["spec"]
        assert (spec["holderIdentity"], spec["leaseTransitions"]) == (winner.identity, transitions)
        await winner.release()
        assert not winner.held


async def test_it_is_deleted_after_a_block_that_fails(lab, lease):
    mine = lease("mine")
    assert await mine.try_acquire()
    with pytest.raises(ZeroDivisionError):
        async with mine.kept(delete=True):
            raise ZeroDivisionError
    assert not lab.get("Lease", "a")


@pytest.mark.parametrize("renewed", ["2001-01-01T00:00:00.000000Z", "2099-01-01T00:00:00.000000Z"])
async def test_expiry_goes_by_our_clock_whatever_the_holders_says(lab, lease, renewed):
    spec = {"holderIdentity": "theirs", "leaseDurationSeconds": LONG, "renewTime": renewed}
    lab.create("Lease", "a", spec)
    mine = lease("mine")
    assert not await mine.try_acquire()
    assert mine.holder == "theirs"
    lab.patch("Lease", "a", {"spec": {"leaseDurationSeconds": 1}})
    await until(mine.try_acquire)


async def test_a_frozen_holder_knows_it_has_lost_and_leaves_its_successor_alone(lab, lease):
    frozen, successor = lease("frozen", 1), lease("successor")
    assert await frozen.try_acquire()
    time.sleep(1)
    with pytest.raises(Withdrawn):
        frozen.guard()
    await until(successor.try_acquire)
    await frozen.keep()
    await frozen.release(delete=True)
    assert lab.get("Lease", "a")["spec"]["holderIdentity"] == "successor"


async def test_it_is_renewed_until_it_is_taken_and_then_the_holder_is_told(lab, lease):
    mine = lease("mine", 45)
    assert await mine.try_acquire()
    first = lab.get("Lease", "a")["spec"]["renewTime"]
    keeping = asyncio.create_task(mine.keep())

    async def renewed():
        return lab.get("Lease", "a")["spec"]["renewTime"] > first

    await until(renewed)
    lab.patch("Lease", "a", {"spec": {"holderIdentity": "theirs"}})
    await asyncio.wait_for(keeping, 90)
    assert not mine.held
    assert lab.get("Lease", "a")["spec"]["holderIdentity"] == "theirs"
