import pytest

from workerscaler.api.consumers import RETRYING
from workerscaler.policy.hoarding import Crew, Held, advise
from workerscaler.policy.holders import Holder, Holdings, pod_of

UUID = "0b5c1f0e-6a52-4d0c-9d55-3f2f6f7f1a11"


def hints(*consumers, pods=6, listening=0, minutes=2):
    """Each consumer is its name, its entries, the untouched ones and its idle time. 5 per pod."""
    names = {f"w-{number}" for number in range(pods)}
    holders = [Holder(name, entries, idle) for name, entries, _, idle in consumers]
    owners = {each.name: pod_of(each.name, names) for each in holders if each.name != RETRYING}
    busy = set(filter(None, owners.values()))
    holdings = Holdings(busy, {name for name, pod in owners.items() if not pod})
    queue = Held("g", holders, {each[0]: each[2] for each in consumers}, listening)
    crew, past = Crew(names, pods - len(busy), holdings, 5), {}
    for minute in range(minutes):
        found, past = advise([queue], crew, past, now=60 * minute, stall_seconds=60)
    return dict(found)


@pytest.mark.parametrize(
    ("consumers", "facts", "reason", "words"),
    [
        (
            [("w-0", 50, 50, 90)],
            {"pods": 10},
            "Prefetching",
            "50 entries of g for over 60s beside 9",
        ),
        ([("w-0#1", 8, 8, 90), ("w-0#2", 8, 8, 90)], {}, "Prefetching", "w-0 has held 16"),
        (
            [("w-0", 31, 30, 0)],
            {},
            "NotAcknowledging",
            "pod w-0 still asks for work, but has left 30",
        ),
        ([("w-0", 30, 30, 0)], {"pods": 1}, "NotAcknowledging", "30 entries"),
        ([(UUID, 15, 15, 0)], {"listening": 1}, "NotAcknowledging", UUID),
        ([("shared", 30, 30, 0)], {"listening": 1}, "NotAcknowledging", "consumer shared"),
        ([(UUID, 15, 15, 90)], {"pods": 3}, "ConsumersSilent", UUID),
        ([("ada", 15, 15, 90)], {"listening": 2}, "ConsumersSilent", "15 entries"),
        ([(UUID, 1, 0, 90)], {"pods": 3, "listening": 3}, "ConsumersSilent", "1 entry"),
        ([(UUID, 1, 0, 90)], {"pods": 3, "listening": 6}, "ConsumersSilent", "1 entry"),
    ],
)
def test_each_fault_gets_its_hint(consumers, facts, reason, words):
    found = hints(*consumers, **facts)
    assert list(found) == [reason] and words in found[reason]


HEALTHY = {
    "a long job": ([("w-0", 1, 1, 9000)], {}),
    "a long job in each slot": ([("w-0", 5, 5, 9000)], {}),
    "long jobs beside a free slot": ([("w-0", 4, 4, 0)], {}),
    "more slots than tasksPerPod": ([("w-0", 10, 10, 9000)], {}),
    "many jobs with heartbeats": ([("w-0", 50, 0, 3)], {}),
    "a prefetch that starves no pod": ([("w-0", 50, 50, 90)], {"pods": 1}),
    "pods that only seem idle": ([("w-0", 50, 50, 90), (UUID, 1, 0, 0)], {}),
    "parked retries": ([(RETRYING, 50, 0, 9000)], {"listening": 6}),
    "a long job under a random name": ([(UUID, 1, 1, 9000)], {"listening": 5}),
    "the same, with two processes a pod": ([(UUID, 1, 1, 9000)], {"listening": 11}),
    "the same, in the only pod": ([(UUID, 1, 1, 9000)], {"pods": 1, "listening": 1}),
    "a long job in one process of each pod": (
        [(UUID, 1, 1, 9000), (UUID[::-1], 1, 1, 9000)],
        {"pods": 2, "listening": 2},
    ),
    "full pods under one name": ([("shared", 30, 30, 9000)], {}),
    "pods under one name with a slot free": ([("shared", 28, 28, 0)], {"listening": 1}),
    "a pod that has only just gone": ([(UUID, 1, 1, 90)], {"listening": 6, "minutes": 1}),
}


@pytest.mark.parametrize("case", HEALTHY)
def test_what_gets_no_hint(case):
    consumers, facts = HEALTHY[case]
    assert hints(*consumers, **facts) == {}
