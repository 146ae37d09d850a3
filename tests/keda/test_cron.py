import itertools
from datetime import UTC, datetime, timedelta

import pytest

from tests.keda.manifests import convert, cron, listed, scaled
from workerscaler.api.schedules import Schedule, occurrences
from workerscaler.keda.cron import keda_is_open
from workerscaler.policy.schedules import highest_open

NEW_YEAR = datetime(2030, 1, 1)  # a Tuesday


def imported(*times, **metadata):
    spec, notes = convert(scaled(listed(), cron(*times, **metadata)))
    return spec and spec.get("schedules"), notes


def test_a_cron_trigger_becomes_a_schedule():
    schedules, notes = imported("0  8 * * MON-FRI", "0\t18 ? * 1-5")
    times = {"start": "0 8 * * MON-FRI", "end": "0 18 * * 1-5"}
    assert schedules == [times | {"timezone": "Europe/Paris", "minReplicas": 4}]
    assert "to do:" not in notes


@pytest.mark.parametrize(
    ("days", "in_january"),
    [
        ("* * 1/2", [2, 4, 7, 9]),  # Monday, Wednesday and Friday, and not Sunday
        ("* * mon/3", [3, 7, 10, 14]),
        ("*/10 * 5", [1, 4, 11, 18]),  # a star with a step is no star, so either may match
        ("2 * */5", [2, 4, 6, 11]),
        ("2,* * 5", [4, 11, 18, 25]),  # but one in a list is
        ("*/10 * ?", [1, 11, 21, 31]),
    ],
)
def test_days_are_the_ones_that_keda_takes(days, in_january):
    [schedule], _ = imported(f"0 8 {days}", f"0 9 {days}")
    starts = itertools.islice(occurrences(schedule["start"], NEW_YEAR), 4)
    assert [start.day for start in starts] == in_january


def test_a_zone_inside_the_times_beats_the_triggers():
    [schedule], _ = imported("CRON_TZ=Asia/Tokyo 0 8 * * *", "TZ=Asia/Tokyo 0 9 * * *")
    assert (schedule["start"], schedule["timezone"]) == ("0 8 * * *", "Asia/Tokyo")


@pytest.mark.parametrize(
    ("start", "end", "who"),
    [
        ("0 22 * * *", "0 6 * * *", None),
        ("0 22 * * 1-5", "0 6 * * 2-6", None),
        ("0 8 * * 1-5", "0 18 * * *", "KEDA holds the floor"),
        ("0 8 * * *", "0 18 * * 1-5", "a schedule holds the floor"),
        ("0 22 * * 1-5", "0 6 * * 1-5", None),
        ("0 8,12 * * *", "0 18 * * *", "a schedule holds the floor"),
    ],
)
def test_a_window_that_keda_reads_otherwise_is_a_to_do(start, end, who):
    [schedule], notes = imported(start, end)
    window, first = Schedule.model_validate(schedule), NEW_YEAR.replace(tzinfo=UTC)
    moments = [(first + timedelta(hours=hour, minutes=30)).timestamp() for hour in range(7 * 24)]
    same = all(keda_is_open(window, at) == bool(highest_open([window], at)) for at in moments)
    assert same == ("to do:" not in notes)
    assert (who or "") in notes


def test_no_replicas_is_no_schedule():
    schedules, notes = imported(desiredReplicas="0")
    assert schedules is None
    assert "dropped: spec.triggers[1].metadata: desiredReplicas 0" in notes


@pytest.mark.parametrize(
    ("metadata", "cause"),
    [
        ({"start": "0 0 8 * * *"}, "metadata.start: must be a cron time of five fields"),
        ({"end": "0 25 * * *"}, "metadata.end: is no cron time"),
        ({"end": "000 9 * * *"}, "metadata.end is no cron time"),
        ({"end": "0 8 * * *"}, "start and end must differ"),
        ({"end": "TZ=UTC 0 9 * * *"}, "different time zones"),
        ({"timezone": "Paris"}, "metadata.timezone: is no IANA time zone"),
        ({"timezone": None}, "metadata.timezone is missing"),
        ({"desiredReplicas": None}, "metadata.desiredReplicas is missing"),
    ],
)
def test_a_wrong_cron_trigger_is_refused_by_its_own_path(metadata, cause):
    spec, notes = convert(scaled(listed(), cron(**metadata)))
    assert spec is None
    assert cause in notes
