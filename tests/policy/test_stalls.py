import pytest

from workerscaler.policy.holders import Holdings
from workerscaler.policy.stalls import NOT_STALLED, Signs, Skip, diagnose


def signs(holdings=None, **fields):
    return Signs(holdings or Holdings(), **fields)


def findings(*moments):
    """One diagnosis a minute, with a minute's patience."""
    past, found = {}, []
    for minute, seen in enumerate(moments):
        finding, past = diagnose(seen, past, now=60 * minute, patience=60)
        found.append(finding)
    return found


@pytest.mark.parametrize(
    ("seen", "reason", "named", "at_once"),
    [
        (signs(crashing={"w-1": "OOMKilled"}), "PodsCrashing", "w-1: OOMKilled", True),
        (signs(refused="exceeded quota"), "PodsRefused", "exceeded quota", True),
        (signs(hung_for=180), "NoProgress", "3m", True),
        (signs(unschedulable={"w-1": "no GPU"}), "PodsUnschedulable", "no GPU", False),
        (signs(trimmed={"orders": "5-0"}), "PendingTrimmed", "5-0", False),
        (signs(Holdings(gone={"w-9": 3})), "ConsumersGone", "w-9", False),
        (signs(idle_pods=2, unread={"g": "1-0"}), "NotReading", "2 idle pods", False),
        (signs(skips={"g": Skip(5, "0-0", "5-0")}), "EntriesSkipped", "5 waiting entries", True),
    ],
)
def test_each_cause_is_named_while_it_lasts(seen, reason, named, at_once):
    first, second, after = findings(seen, seen, signs())
    assert first == (second if at_once else NOT_STALLED)
    assert second.reason == reason
    assert named in second.message
    assert after == NOT_STALLED


@pytest.mark.parametrize(
    "moments",
    [
        pytest.param([signs(Holdings({"w-1"}), unread={"g": "1-0"})] * 3, id="a long job"),
        pytest.param([signs(idle_pods=1, unread={"g": f"{n}-0"}) for n in range(3)], id="moving"),
        pytest.param(
            [signs(Holdings(unmatched={"x"}), idle_pods=1, unread={"g": "1-0"})] * 3,
            id="pods that only seem idle",
        ),
        pytest.param([signs(trimmed={"s": "1-0"}), signs()] * 2, id="a sign that comes and goes"),
    ],
)
def test_what_is_not_a_stall(moments):
    assert set(findings(*moments)) == {NOT_STALLED}


def test_a_cause_comes_before_its_effects():
    seen = signs(Holdings(gone={"w-9": 3}), crashing={"w-1": "Error"}, hung_for=100)
    assert findings(seen, seen)[1].reason == "PodsCrashing"
