"""Times and numbers as people write them. A column is read as a whole, since one cell such as
25/01/2024 can settle what all the others mean."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "days": 86400.0}
_EPOCH, _EPOCH_UTC = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SPREADSHEET_DAYS = (36526, 54789)  # the years 2000 to 2050
_SPREADSHEET_EPOCH = 25569  # its number for 1 January 1970

NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?")
ENTRY_ID = re.compile(r"(\d{12,14})-\d+")
CLOCK = re.compile(
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>z|utc|gmt)?(?:(?P<sign>[-+])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?(?: utc)?",
    re.IGNORECASE,
)
DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<day>(?:\d{1,4}|[a-z]{3,9})[-/. ]+(?:\d\d?|[a-z]{3,9})[-/., ]+\d{1,4})"
    rf"(?:[T,@:_\s]+{CLOCK.pattern})?",
    re.IGNORECASE,
)


class BadCell(Exception):
    """The message completes a sentence that begins with the cell's text."""

    def __init__(self, index: int, message: str) -> None:
        super().__init__(message)
        self.index = index


def _each(parse: Callable[[str], float], cells: Sequence[str], expected: str) -> list[float]:
    values: list[float] = []
    try:
        for cell in cells:
            values.append(parse(cell))
    except (ValueError, OverflowError):
        raise BadCell(len(values), f"is not {expected}") from None
    return values


def _first(cells: Sequence[str], pattern: str) -> int | None:
    matches = re.compile(pattern).fullmatch
    return next((index for index, cell in enumerate(cells) if matches(cell)), None)


def _decimal_mark(cells: Sequence[str]) -> str:
    if not any("," in cell for cell in cells):
        return "," if _first(cells, r".*\..*\..*") is not None else "."
    unclear = r"[-+]?[1-9]\d{0,2}[.,]\d{3}"
    if _first(cells, rf"(?!{unclear}$)(.*\..*\..*|[^,]*,[\deE+-]*)") is not None:
        return ","
    if _first(cells, rf"(?!{unclear}$)(.*,.*,.*|[^.]*\.[\deE+-]*)") is not None:
        return "."
    index = next(index for index, cell in enumerate(cells) if "," in cell)
    raise BadCell(index, "has a comma for decimals or for thousands: write it like 1.5 or 1500")


def numbers(cells: Sequence[str]) -> list[float]:
    mark = _decimal_mark(cells)
    grouping = re.compile(rf"[{',' if mark == '.' else '.'}'\u2019\s](?=\d{{3}}(?!\d))")

    def parse(cell: str) -> float:
        if not cell.replace(mark, "", 1).isdigit():
            cell = grouping.sub("", cell)
            if not NUMBER.fullmatch(cell) or (mark == "," and "." in cell):
                raise ValueError
        if not math.isfinite(value := float(cell.replace(mark, "."))):
            raise ValueError
        return value

    return _each(parse, cells, "a number")


def _epoch_unit(value: float) -> str | None:
    """Dates since 1973 are a thousand times apart in each unit, so their size tells it."""
    for unit, least in (("ns", 1e17), ("us", 1e14), ("ms", 1e11), ("s", 1e8)):
        if value >= least:
            return unit
    return None


def is_moment(cell: str) -> bool:
    """Whether this can only be a time. A small number could be anything."""
    if DATE.fullmatch(cell) or CLOCK.fullmatch(cell) or ENTRY_ID.fullmatch(cell):
        return True
    with contextlib.suppress(BadCell):
        return 9e8 < numbers([cell])[0] * UNITS[_epoch_unit(numbers([cell])[0]) or "s"] < 5e9
    return bool(re.fullmatch(r"\d{8}T\d{6}\S*", cell))


def _numeric_times(cells: Sequence[str], unit: str | None) -> list[float]:
    values = numbers(cells)
    low, high = min(values), max(values)
    if high > 1e8 and (index := _first(cells, r"\d([.,]\d{0,7})?[eE].*")) is not None:
        raise BadCell(index, "was rounded by a spreadsheet: export the column with all its digits")
    if unit is None and _epoch_unit(low) != _epoch_unit(high):
        odd = next(n for n, v in enumerate(values) if _epoch_unit(v) != _epoch_unit(values[0]))
        raise BadCell(odd, f"is not on the scale of {cells[0]!r}: fix it, or give --time-unit")
    if unit is None and _SPREADSHEET_DAYS[0] < low <= high < _SPREADSHEET_DAYS[1]:
        raise BadCell(0, "may be seconds or a spreadsheet's date: give --time-unit s or days")
    scale = UNITS[unit or _epoch_unit(high) or "s"]
    origin = (low - _SPREADSHEET_EPOCH) * scale if unit == "days" else low * scale
    # Only a date's origin means anything, and another could cost the differences their precision.
    origin = origin if 1e8 < origin < 5e9 else 0.0
    return [origin + (value - low) * scale for value in values]


def _parts(day: str) -> list[str]:
    return re.split(r"[-/., ]+", day.lower())


def _date_order(cells: Sequence[str]) -> str:
    """Which of 01/02/2024's numbers is the day, going by a cell in which one is above 12."""
    day = r"(?:[A-Za-z]+,? )?{}[-/. ]+{}[-/., ]+\d.*".format
    if (unclear := _first(cells, day(r"(\d\d?)", r"(?!\1\D)\d\d?"))) is None:
        return "dmy"
    above_twelve = r"(1[3-9]|[23]\d)"
    if _first(cells, day(above_twelve, r"\d\d?")) is not None:
        return "dmy"
    if _first(cells, day(r"\d\d?", above_twelve)) is not None:
        return "mdy"
    raise BadCell(unclear, "may have the day or the month first: give --date-order dmy or mdy")


@functools.lru_cache(maxsize=1024)
def _midnight(day: str, order: str) -> datetime:
    parts = _parts(day)
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not (parts[0] + parts[1]).isdigit():
        order = "dmy" if parts[0].isdigit() else "mdy"
    year, month, date = (parts[order.index(letter)] for letter in "ymd")
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return datetime(int(year) + 2000 * (len(year) <= 2), number, int(date))


def _time_of_day(found: re.Match[str]) -> float:
    hour, minute = int(found["hour"] or 0), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    if hour > 23 or minute > 59 or second >= 61:
        raise ValueError
    offset = int(found["hours"] or 0) * 3600 + int(found["minutes"] or 0) * 60
    return hour * 3600 + minute * 60 + second - (-offset if found["sign"] == "-" else offset)


def _dates(cells: Sequence[str], order: str | None) -> list[float]:
    with contextlib.suppress(ValueError, TypeError):  # the usual case, several times faster
        epoch = _EPOCH_UTC if datetime.fromisoformat(cells[0]).tzinfo else _EPOCH
        return [(datetime.fromisoformat(cell) - epoch) / timedelta(seconds=1) for cell in cells]
    order = order or _date_order(cells)
    zoned = []

    def parse(cell: str) -> float:
        if not (found := DATE.fullmatch(cell)):
            raise ValueError
        zoned.append(bool(found["zone"] or found["sign"]))
        return (_midnight(found["day"], order) - _EPOCH).total_seconds() + _time_of_day(found)

    values = _each(parse, cells, "a date and time such as 2024-01-31 12:00:00")
    if len(set(zoned)) > 1:
        has = "has no time zone, and the first time has" if zoned[0] else "has a time zone"
        raise BadCell(zoned.index(not zoned[0]), f"{has}: give all times one, or none")
    return values


def _clock_times(cells: Sequence[str]) -> list[float]:
    def parse(cell: str) -> float:
        if not (found := CLOCK.fullmatch(cell)) or not (found["second"] or found["half"]):
            raise ValueError  # 17:03 may be hours or minutes
        return _time_of_day(found)

    values = _each(parse, cells, "a time with hours, minutes and seconds")
    if min(values) < 3600 and max(values) > 23 * 3600:
        raise BadCell(values.index(min(values)), "may be before or after midnight: add the dates")
    return values


def _entry_time(cell: str) -> float:
    if not (found := ENTRY_ID.fullmatch(cell)):
        raise ValueError
    return int(found[1]) / 1000


def times(cells: Sequence[str], *, unit: str | None, order: str | None) -> list[float]:
    """Seconds, since the epoch if they have dates. The first cell sets the kind."""
    if ENTRY_ID.fullmatch(cells[0]):
        return _each(_entry_time, cells, "a stream entry id")
    if re.match(r"\d\d?:", cells[0]):
        return _clock_times(cells)
    if NUMBER.fullmatch(cells[0]) and not re.fullmatch(r"\d\d?\.\d\d?\.\d+", cells[0]):
        return _numeric_times(cells, unit)
    return _dates(cells, order)
