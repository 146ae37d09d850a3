"""How closely to follow a stream after an arrival.

The first entry is answered at once. Then the stream is looked at, not watched, at gaps that
double unless a look adds pods. So a busy stream costs a few reads a second at any rate of entries.
"""

from typing import NamedTuple

SHORTEST_GAP = 0.005
LONGEST_GAP = 0.16
SETTLED_GAP = 0.08  # a stream that is still for this long goes back to being watched
FORGET_AFTER = 3.0
SECONDS_PER_FOLLOWER = 0.005  # all followed streams together get 200 looks a second


class Pace(NamedTuple):
    gap: float = 0.0
    at: float = float("-inf")


def next_look(
    pace: Pace, *, moved: bool, scaled: bool, now: float, followers: int = 1
) -> tuple[Pace, float | None]:
    """The pace after a look, and the time until the next one; None to watch again."""
    if not moved and pace.gap >= SETTLED_GAP:
        return Pace(pace.gap, now), None
    fresh = scaled or now - pace.at > pace.gap + FORGET_AFTER
    gap = SHORTEST_GAP if fresh else min(pace.gap * 2, LONGEST_GAP)
    gap = max(gap, followers * SECONDS_PER_FOLLOWER)
    return Pace(gap, now), gap
