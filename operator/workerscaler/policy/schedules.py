"""Which schedule is open, if any.

A window is open when its last start is no older than its last end. That is worked out from the
clock alone, so a restart inside a window loses nothing. Times are compared as the wall clock shows
them: one that a change of the clocks skips takes effect at the change, in its proper order, and
one that is repeated comes twice.
"""

import functools
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from workerscaler.api.schedules import Schedule, occurrences

_MINUTE = timedelta(minutes=1)


class Window(NamedTuple):
    replicas: int
    until: str


def _last(cron: str, wall: datetime) -> datetime:
    return next(occurrences(cron, wall + timedelta(seconds=1), reverse=True), datetime.min)


def _repeated(wall: datetime, zone: ZoneInfo) -> bool:
    first, second = (zone.utcoffset(wall.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return first > second


@functools.lru_cache(maxsize=4096)
def _open_until(start: str, end: str, timezone: str, minute: int) -> str | None:
    zone = ZoneInfo(timezone)
    local = datetime.fromtimestamp(minute * 60, zone)
    wall = local.replace(tzinfo=None, fold=0)
    started, ended = _last(start, wall), _last(end, wall)
    latest = max(started, ended)
    if local.fold and not (wall - latest < timedelta(days=1) and _repeated(latest, zone)):
        # The clocks have gone back, and what came in the first pass of this hour still stands.
        while _repeated(wall + _MINUTE, zone):
            wall += _MINUTE
        started, ended = _last(start, wall), _last(end, wall)
    if started < ended:
        return None
    closes = next(occurrences(end, wall), None)
    return f"{closes:%a %d %b %H:%M} {timezone}" if closes else "further notice"


def highest_open(schedules: Iterable[Schedule], calendar: float) -> Window | None:
    """`calendar` is in seconds since the epoch."""
    minute = int(calendar // 60)
    windows = [
        Window(schedule.min_replicas, until)
        for schedule in schedules
        if (until := _open_until(schedule.start, schedule.end, schedule.timezone, minute))
    ]
    return max(windows, key=lambda window: window.replicas, default=None)
