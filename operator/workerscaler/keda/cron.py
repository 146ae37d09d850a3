"""From a `cron` trigger to a schedule.

KEDA reads cron times with robfig/cron and we with cronsim, so the few forms on which the two differ
are rewritten. KEDA is inside a window whenever an end comes next, and we are when a start came
last. That is the same as long as starts and ends take turns, so the calendar is searched for a
place where they don't.
"""

import heapq
import itertools
import re
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from workerscaler.api.base import problems
from workerscaler.api.schedules import CRON_PATTERN, Schedule, occurrences
from workerscaler.keda.fields import Fields, Unconvertible
from workerscaler.keda.notes import Notes

_MOST_SEARCHED, _SEARCHED_FOR = 20_000, timedelta(days=8 * 366)


def schedule(metadata: Fields, notes: Notes) -> Schedule | None:
    (start, zone), (end, end_zone) = _time(metadata, "start"), _time(metadata, "end")
    if zone != end_zone:
        raise Unconvertible(f"{metadata.path}: start and end are in different time zones")
    if "desiredReplicas" not in metadata:
        raise Unconvertible(f"{metadata.at('desiredReplicas')} is missing")
    if not (replicas := metadata.number("desiredReplicas", 0)):
        notes.dropped(
            f"{metadata.path}: desiredReplicas 0 is no floor, and current KEDA refuses it."
            " Outside its schedules a scaler follows the backlog"
        )
        return None
    try:
        found = Schedule(start=start, end=end, timezone=zone, min_replicas=replicas)
    except ValidationError as error:
        raise Unconvertible(problems(error, metadata.path)) from None
    for key, cron in (("start", start), ("end", end)):
        if not re.fullmatch(CRON_PATTERN, cron):
            raise Unconvertible(f"{metadata.at(key)} is no cron time that a schedule takes")
    if difference := _first_difference(found):
        notes.no_equal(
            f"{metadata.path}: its starts and ends don't take turns, so {difference}."
            " Check that from each start to the next end is what you mean"
        )
    return found


def keda_is_open(window: Schedule, now: float) -> bool:
    wall = datetime.fromtimestamp(now, ZoneInfo(window.timezone)).replace(tzinfo=None)
    start, end = (next(occurrences(c, wall), datetime.max) for c in (window.start, window.end))
    return end <= start


def _time(metadata: Fields, key: str) -> tuple[str, str]:
    """The cron time in our dialect, and its zone."""
    fields, zone = metadata.name(key).replace("?", "*").split(), metadata.name("timezone")
    if own_zone := re.fullmatch("(?:CRON_)?TZ=(.+)", fields[0]):
        fields, zone = fields[1:], own_zone[1]
    if len(fields) == 5:
        fields[2], fields[4] = _days(fields[2], fields[4])
    return " ".join(fields), zone


def _days(of_month: str, of_week: str) -> tuple[str, str]:
    """If either is a star, both must match, and else one. The two differ on what a star is."""
    of_month, of_week = (
        "*" if {"*", "*/1"} & set(days.split(",")) else days for days in (of_month, of_week)
    )
    if "*" not in (of_month, of_week):
        of_month, of_week = of_month.replace("*", "1-31"), of_week.replace("*", "0-6")
    # KEDA's week ends at 6. Ours goes on to 7, which is Sunday again.
    return of_month, re.sub(r"(^|,)(\w+)/", r"\1\2-6/", of_week)


def _first_difference(window: Schedule) -> str | None:
    today = datetime.combine(datetime.now(ZoneInfo(window.timezone)), time())
    events = heapq.merge(
        zip(occurrences(window.start, today), itertools.repeat("start")),
        zip(occurrences(window.end, today), itertools.repeat("end")),
    )
    moments = (
        (moment, {kind for _, kind in group})
        for moment, group in itertools.groupby(events, key=lambda event: event[0])
    )
    for (since, last), (until, coming) in itertools.pairwise(
        itertools.islice(moments, _MOST_SEARCHED)
    ):
        if ("start" in last) != ("end" in coming):
            who = "KEDA holds the floor and a schedule doesn't"
            if "start" in last:
                who = "a schedule holds the floor and KEDA doesn't"
            return f"from {since:%a %d %b %Y %H:%M} to {until:%a %d %b %Y %H:%M} {who}"
        if until - today > _SEARCHED_FOR:
            break
    return None
