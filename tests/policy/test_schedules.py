"""When a window is open."""

import re
from datetime import datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from workerscaler.api.schedules import CRON_PATTERN, Schedule
from workerscaler.policy.schedules import highest_open

BERLIN = "Europe/Berlin"  # in 2026 it skips 02:00 on 29 March, and repeats it on 25 October


def schedule(start, end, timezone="UTC", replicas=1):
    return Schedule(start=start, end=end, timezone=timezone, min_replicas=replicas)


def spans(window, first, hours):
    """The open stretches from `first` on, as UTC times of day."""
    found, was, start = [], False, datetime.fromisoformat(f"{first}Z")
    for moment in (start + timedelta(minutes=n) for n in range(0, hours * 60, 5)):
        if (now := bool(highest_open([window], moment.timestamp()))) != was:
            found.append(f"{'+' if now else '-'}{moment:%H:%M}")
        was = now
    return " ".join(found)


@pytest.mark.parametrize(
    ("start", "end", "zone", "first", "hours", "expected"),
    [
        ("0 8 * * *", "0 18 * * *", "UTC", "2026-06-01T00:00", 24, "+08:00 -18:00"),
        ("0 8 * * *", "0 18 * * *", "Asia/Kolkata", "2026-06-01T00:00", 24, "+02:30 -12:30"),
        ("0 22 * * *", "0 6 * * *", "UTC", "2026-06-01T12:00", 24, "+22:00 -06:00"),
        # From Friday night into Saturday, and no more at the weekend.
        ("0 22 ? * mon-fri", "0 6 * * *", "UTC", "2026-06-05T12:00", 72, "+22:00 -06:00"),
        ("0 8 * * sat-sun", "0 9 * * *", "UTC", "2026-06-05T00:00", 96, "+08:00 -09:00 " * 2),
        ("0 8,12 * * *", "0 18 * * *", "UTC", "2026-06-01T00:00", 24, "+08:00 -18:00"),
        ("0 8 * * *", "0 12,18 * * *", "UTC", "2026-06-01T00:00", 24, "+08:00 -12:00"),
        # An end that meets the next start leaves no gap.
        ("0 0 * * 1-5", "0 0 * * 2-6", "UTC", "2026-05-31T12:00", 150, "+00:00 -00:00"),
        ("0 22 * * *", "0 6 * * *", BERLIN, "2026-03-28T12:00", 24, "+21:00 -04:00"),
        ("30 2 * * *", "0 6 * * *", BERLIN, "2026-03-28T12:00", 24, "+01:00 -04:00"),
        ("0 22 * * *", "30 2 * * *", BERLIN, "2026-03-28T12:00", 24, "+21:00 -01:00"),
        ("10 2 * * *", "40 2 * * *", BERLIN, "2026-03-28T12:00", 24, ""),
        ("0 22 * * *", "0 6 * * *", BERLIN, "2026-10-24T12:00", 24, "+20:00 -05:00"),
        ("30 2 * * *", "0 6 * * *", BERLIN, "2026-10-24T12:00", 24, "+00:30 -05:00"),
        ("0 22 * * *", "30 2 * * *", BERLIN, "2026-10-24T12:00", 24, "+20:00 -00:30"),
        ("0 * * * *", "15 * * * *", BERLIN, "2026-10-24T23:30", 2, "+00:00 -00:15 +01:00 -01:15"),
    ],
)
def test_a_window_runs_from_each_start_to_the_next_end(start, end, zone, first, hours, expected):
    assert spans(schedule(start, end, zone), first, hours) == expected.strip()


def test_of_windows_that_overlap_the_highest_counts():
    windows = [
        schedule("0 8 * * *", "0 18 * * *", replicas=3),
        schedule("0 12 * * *", "0 20 * * *", replicas=2),
        schedule("0 10 * * *", "0 13 * * *", replicas=9),
    ]
    floors = [highest_open(windows, hour * 3600) for hour in (7, 8, 12, 13, 18, 20)]
    assert [floor and floor.replicas for floor in floors] == [None, 3, 9, 3, 2, None]


@given(
    hours=st.lists(st.integers(0, 23), min_size=2, max_size=2, unique=True),
    moment=st.integers(10**9, 2 * 10**9),
)
def test_a_daily_window_is_the_hours_between(hours, moment):
    start, end = hours
    window = schedule(f"0 {start} * * *", f"0 {end} * * *")
    inside = (moment // 3600 - start) % 24 < (end - start) % 24
    assert bool(highest_open([window], moment)) == inside


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("start", "0 8 * *", "five fields"),
        ("start", "0 0 8 * * *", "five fields"),
        ("start", "@daily", "five fields"),
        ("start", "0 24 * * *", "bad hour"),
        ("start", "*/0 * * * *", "bad minute"),
        ("start", "0 0 30 2 *", "bad day-of-month"),
        ("start", "0 0 */31 2 1#5", "never comes"),
        ("start", "0 18  * * *", "must differ"),
        ("timezone", "Europe/Pariss", "IANA"),
        ("timezone", "Europe", "IANA"),
        ("timezone", "../../etc/passwd", "IANA"),
        ("timezone", "", "IANA"),
    ],
)
def test_a_wrong_one_is_refused_with_the_cause(field, value, cause):
    with pytest.raises(ValidationError, match=cause):
        schedule(**{"start": "0 8 * * *", "end": "0 18 * * *", field: value})


@given(st.from_regex(CRON_PATTERN, alphabet="0123456789*?,-/#LW monfrijadec"))
def test_whatever_the_api_server_takes_is_refused_clearly_or_works(cron):
    try:
        window = schedule(cron, "1 2 3 4 *")
    except ValidationError as error:
        assert re.search("cron time|at most 128|differ", str(error))
    else:
        assert highest_open([window], 1.8e9) == highest_open([window], 1.8e9 + 59)
