import pytest

from workerscaler.policy.pacing import Pace, next_look


def gaps(looks, pace=None, now=0.0, followers=1):
    """`looks`: m for a stream that moved, s for a look that added pods, . for neither."""
    pace, found = pace or Pace(), []
    for look in looks:
        pace, gap = next_look(
            pace, moved=look != ".", scaled=look == "s", now=now, followers=followers
        )
        now += gap or 0
        found.append(gap and round(gap * 1000))
    return found


@pytest.mark.parametrize(
    ("looks", "milliseconds"),
    [
        ("m" * 10, [5, 10, 20, 40, 80, 160, 160, 160, 160, 160]),
        ("m.....", [5, 10, 20, 40, 80, None]),
        ("mmmmsm", [5, 10, 20, 40, 5, 10]),
    ],
)
def test_gaps_double_until_a_look_adds_pods_or_the_stream_is_still(looks, milliseconds):
    assert gaps(looks) == milliseconds


def test_a_trickle_does_not_start_the_close_looks_again_but_a_new_burst_does():
    assert gaps("m", Pace(0.16, at=0), now=2) == [160]
    assert gaps("m", Pace(0.16, at=0), now=60) == [5]


def test_many_followed_streams_share_one_allowance():
    assert gaps("sss", followers=1000) == [5000] * 3
