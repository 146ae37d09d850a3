"""Who holds work, as far as each library tells."""

import time

import pytest

from tests.queues.foreign.drivers import read
from workerscaler.policy.holders import pod_of

PODS = {"pod-a", "pod-b"}


def held(reading):
    return {pod_of(holder.name, PODS): holder.entries for holder in reading.holders}


@pytest.mark.parametrize("name", ["bullmq6", "bullmq5", "sidekiq"])
async def test_running_jobs_are_traced_to_their_hosts(drive, server, name):
    library = drive(name)
    reader = library.reader()
    library.producer("add", count=3)
    first, second = library.worker("pod-a", takes=2), library.worker("pod-b", takes=1)
    reading = await read(reader, server)
    assert held(reading) == {"pod-a": 2, "pod-b": 1} and not reading.anonymous

    library.kill(first)
    reading = await read(reader, server)
    assert held(reading) == {"pod-b": 1} and not reading.anonymous
    assert reading.pending == (1 if name == "sidekiq" else 3)  # Sidekiq has lost them

    second("finish")
    while name == "sidekiq" and library.producer("counts", now=0)["pending"]:
        second("beat")
    assert held(await read(reader, server)) == {}


@pytest.mark.parametrize(
    ("name", "why"),
    [("bullmq6", "with no name"), ("bull", "Bull does not"), ("laravel", "Laravel does not")],
)
async def test_a_job_with_no_host_is_anonymous_only_while_it_runs(drive, server, name, why):
    library = drive(name)
    library.producer("add")
    worker = library.worker(None, takes=1)
    reading = await read(library.reader(), server)
    assert why in reading.anonymous and not reading.holders
    assert [hint.reason for hint in reading.hints] == ["UnnamedWorkers"] * (name == "bullmq6")

    library.kill(worker)
    reading = await read(library.reader(), server, now=time.time() + 3601)
    assert (reading.pending, reading.anonymous, reading.holders) == (1, None, [])


async def test_a_paused_queues_running_job_keeps_its_pod(drive, server):
    library = drive("bullmq6")
    library.producer("add", count=3)
    library.producer("add", delay=60)
    library.worker(takes=1)
    library.producer("pause")
    reading = await read(library.reader(), server)
    assert (reading.lag, reading.due_at, held(reading)) == (0, None, {"pod-a": 1})


async def test_sidekiq_keeps_its_pods_until_the_heartbeat_after_a_job_was_taken(
    drive, server, until
):
    library = drive("sidekiq")
    reader, worker = library.reader(), library.worker()
    assert not (await read(reader, server)).anonymous
    worker("mute")
    library.producer("add", count=3)
    await until(lambda: worker("held") == 2)
    assert (await read(reader, server, quick=True)).lag == 1
    worker("finish")
    await until(lambda: not library.client.llen("queue:jobs"))
    for _ in range(3):
        reading = await read(reader, server)
        assert (reading.lag, reading.pending, reading.lower_bound) == (0, 1, False)
        assert reading.anonymous

    await until(lambda: worker("held") == 2)
    worker("mute", on=False)
    worker("beat")
    reading = await read(reader, server)
    assert (reading.pending, reading.lower_bound, reading.anonymous) == (2, False, None)


async def test_a_scheduled_sidekiq_job_makes_no_lower_bound(drive, server):
    library = drive("sidekiq")
    reader, worker = library.reader(), library.worker()
    worker("mute")
    library.producer("add", delay=3600)
    later = time.time() + 3601
    assert (await read(reader, server, now=later, quick=True)).lag == 1
    library.client.delete("schedule")  # as when it has been enqueued and taken
    reading = await read(reader, server, now=later)
    assert (reading.pending, reading.lower_bound) == (1, False) and reading.anonymous

    worker("mute", on=False)
    worker("beat")
    reading = await read(reader, server, now=later)
    assert (reading.pending, reading.lower_bound, reading.anonymous) == (0, False, None)


async def test_a_sidekiq_process_with_two_queues_under_either_name_of_its_hash(drive, server):
    library = drive("sidekiq")
    library.producer("add")
    library.producer("add", queue="other")
    library.worker("pod-b", takes=2).kill()  # its record stays for a minute
    (identity,) = library.client.smembers("processes")
    (key,) = library.client.keys(f"{identity}:work*")
    for name in (f"{identity}:work", f"{identity}:workers"):
        library.client.rename(key, key := name)
        assert held(await read(library.reader(), server)) == {"pod-b": 1}

    library.client.delete(key)  # as in the middle of a heartbeat, from version 6.4.2 on
    assert held(await read(library.reader(), server)) == {"pod-b": 2}
