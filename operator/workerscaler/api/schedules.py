"""Schedules: floors that follow the calendar."""

import re
import zoneinfo
from datetime import datetime
from typing import Annotated, Any, Self

from cronsim import CronSim, CronSimError
from pydantic import AfterValidator, Field, model_validator

from workerscaler.api.base import Model, rules

_SAME = "start and end must differ"


def _field(value: str, other: str = "") -> str:
    term = f"([*]|({value})(-({value}))?)(/0*[1-9][0-9]*)?{other}"
    return f"({term})(,({term}))*"


_WEEKDAY = "0?[0-7]|sun|mon|tue|wed|thu|fri|sat"
_FIELDS = {
    "minute": _field("[0-5]?[0-9]"),
    "hour": _field("[01]?[0-9]|2[0-3]"),
    "day-of-month": "[?]|" + _field("0?[1-9]|[12][0-9]|3[01]", "|LW?"),
    "month": _field("0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"),
    "day-of-week": "[?]|" + _field(_WEEKDAY, f"|0?[0-7]L|({_WEEKDAY})#[1-5]"),
}
_FIVE = "must be a cron time of five fields: minute, hour, day of month, month and day of week"
CRON_PATTERN = "(?i)^ *" + " +".join(f"({field})" for field in _FIELDS.values()) + " *$"


def _checked_by(rule: str, message: str) -> Any:
    return {"x-kubernetes-validations": [{"rule": rule, "message": message}]}


def occurrences(cron: str, after: datetime, *, reverse: bool = False) -> CronSim:
    # People write `?` as in Kubernetes and KEDA, and ranges that end on a Sunday.
    plain = re.sub(r"(?i)(?<!sun)(?<!0)-sun", "-7", cron.replace("?", "*"))
    return CronSim(plain, after, reverse)


def _cron(cron: str) -> str:
    if len(cron.split()) != len(_FIELDS):
        raise ValueError(_FIVE)
    try:
        next(occurrences(cron, datetime(2000, 1, 1)))
    except CronSimError as error:
        raise ValueError(f"is no cron time: {str(error).lower()}") from None
    except (StopIteration, AssertionError, TypeError):  # the last two from such as `1#2/2`
        raise ValueError("is a cron time that never comes") from None
    return cron


def _zone(name: str) -> str:
    try:
        zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("is no IANA time zone, such as Europe/Paris") from None
    return name


Cron = Annotated[
    str,
    Field(
        max_length=128,
        json_schema_extra=_checked_by(
            f"self.matches('{CRON_PATTERN}')",
            f"{_FIVE}, each within its range; names have three letters, as in mon-fri",
        ),
    ),
    AfterValidator(_cron),
]
# getHours fails for a zone that the API server doesn't know.
_KNOWN_ZONE = (
    "self.matches('^[A-Za-z]') && self != 'Local'"
    " && timestamp('2000-01-01T00:00:00Z').getHours(self) >= 0"
)
Zone = Annotated[
    str,
    Field(
        max_length=64,
        json_schema_extra=_checked_by(
            _KNOWN_ZONE, "must be an IANA time zone, such as Europe/Paris"
        ),
    ),
    AfterValidator(_zone),
]


class Schedule(Model):
    model_config = rules(("self.start != self.end", _SAME))

    start: Cron
    """When the floor begins, as a cron time of five fields."""
    end: Cron
    """When it ends: at the first such time after a start."""
    timezone: Zone = "UTC"
    """The IANA time zone of both."""
    min_replicas: int = Field(ge=1, le=10_000)
    """The floor. It never passes `maxReplicas`."""

    @model_validator(mode="after")
    def _is_a_window(self) -> Self:
        if self.start.split() == self.end.split():
            raise ValueError(_SAME)
        return self
