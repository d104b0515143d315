"""Dates and times of day as loggers write them, in seconds."""

import datetime
import functools
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from upo_jax.files import text_table

DAY = 86_400
# The ways to read a date in numbers: where its year, its month and its day stand.
ORDERS = {"year-month-day": (0, 1, 2), "month/day/year": (2, 0, 1), "day/month/year": (2, 1, 0)}

# dateutil knows the English names. These are those of Western Europe that begin otherwise.
_MONTHS = (
    "jan ene gen jän|feb fév fev|mar mär mrz maa mrt|apr avr abr|may mai mag mei maj|jun juin giu|jul juil lug|"
    "aug aoû aou ago|sep set|oct okt ott out|nov|dec dez déc dic des"
)
_ENGLISH = {name: names.split()[0] for names in _MONTHS.split("|") for name in names.split()}
_MONTH = rf"({'|'.join(_ENGLISH)})[^\W\d_]*\.?"
_DAY_OF_MONTH, _YEAR = r"\d\d?(?:st|nd|rd|th|\.)?", r"\d\d(?:\d\d)?"
_DATES = (
    r"\d{1,4}(?:/\d\d?/|-\d\d?-|\. ?\d\d?\. ?)\d{1,4}\.?",
    rf"{_DAY_OF_MONTH}[-/ ]?{_MONTH}[-/, ]*{_YEAR}",
    rf"{_MONTH}[-/ ]?{_DAY_OF_MONTH}(?:[-/, ]+{_YEAR}(?![\d:]))?",
    rf"\d{{4}}[-/ ]?{_MONTH}(?:[-/ ]?\d\d?)?",
    rf"{_MONTH}[-/ ]?\d{{4}}|\d{{4}}-[01]\d",
    r"[12]\d{3}[01]\d[0-3]\d",
)
_TIME = (
    r"(?P<hour>\d\d?)(?::|(?<=[T_ \d]\d\d)(?=\d\d(?:\d\d)?\b|\d{2,4}Z))(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[AP]\.?M\.?)? ?(?P<zone>Z|(?-i:[A-Z]{3,4}))? ?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{'|'.join(_DATES)})?"
    rf"(?:[T_:, ]{{0,2}}{_TIME}(?P<year> \d{{4}})?)?",
    re.IGNORECASE,
)
_NAMED = re.compile("|".join(_DATES[1:4]), re.IGNORECASE)
# The names of summer times, which are an hour ahead of their zones.
_SUMMER = re.compile(r"\w+DT|[CEW]EST|BST|MESZ")


def masked(line: str) -> str:
    """Return a line with a number for each date that names its month, whose spaces separate no cells."""
    return _NAMED.sub("0.0", line)


@functools.lru_cache(2**16)
def _days(date: str, order: str) -> float:
    """Return a date's number, or NaN if there is no such day."""
    with suppress(ValueError, OverflowError):
        if len(numbers := re.split(r"[-/. ]+", date.rstrip("."))) == 3 and "".join(numbers).isdigit():
            year, month, day = (numbers[k] for k in ORDERS[order])
            if len(year) not in (2, 4):
                return np.nan
            return datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal()
        from dateutil import parser

        english = re.sub(_MONTH, lambda name: f" {_ENGLISH[name[1].lower()]} ", date, flags=re.IGNORECASE)
        return parser.parse(english.replace(".", " "), default=datetime.datetime(2000, 1, 1)).toordinal()
    return np.nan


def _parts(cell: str) -> tuple[str, float]:
    """Return a cell's date, if any, and the seconds since midnight, less its zone's offset; NaN if it is no stamp."""
    if not cell or not (match := _STAMP.fullmatch(cell)):
        return "", np.nan
    if not match["hour"]:
        return match["date"] or "", 0.0 if match["date"] else np.nan
    hour, minute, offset = int(match["hour"]), int(match["minute"]), (match["offset"] or "+00").replace(":", "")
    hour = hour % 12 + 12 * (match["half"][0] in "Pp") if match["half"] else hour
    ahead = int(offset[0] + "1") * (3600 * int(offset[1:3]) + 60 * int(offset[3:] or 0))
    ahead += 3600 * bool(match["zone"] and not match["offset"] and _SUMMER.fullmatch(match["zone"]))
    seconds = 3600 * hour + 60 * minute + float((match["second"] or "0").replace(",", ".")) - ahead
    date = (match["date"] or "") + (match["year"] or "")
    return date, seconds if (minute < 60 and (hour <= 24 or not date)) else np.nan


def is_stamp(cell: str) -> bool:
    """Return whether a cell is a date, a time of day, or both."""
    date, seconds = _parts(cell)
    return bool(np.isfinite(seconds) and (not date or any(np.isfinite(_days(date, order)) for order in ORDERS)))


def readings(cells: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each way to read a column as times, with NaN for the cells that it does not fit: the likeliest first."""
    some = [cell for cell in cells[:: 1 + len(cells) // 16] if cell]
    numeric = 2 * sum(text_table.number(cell) is not None for cell in some) > len(some)
    if numeric:
        yield "numbers", np.array([text_table.number(cell) for cell in cells], float)
    if numeric and not all(map(is_stamp, some)):
        return
    dates, seconds = zip(*map(_parts, cells))
    if not any(dates):  # so a day has passed wherever the clock falls back
        steps = np.diff(seconds, prepend=seconds[0])
        yield "times of day", np.array(seconds) + DAY * np.cumsum(steps < -DAY / 2)
        return
    distinct, places = np.unique(dates, return_inverse=True)
    orders, last = sorted(ORDERS, key=lambda order: order[0] != "d" or "." not in distinct[-1]), np.zeros(0)
    for order in orders:
        days = np.array([_days(date, order) if date else np.nan for date in distinct.tolist()])
        if np.isfinite(days).any() and not np.array_equal(days, last, equal_nan=True):
            yield order, DAY * ((last := days) - np.nanmin(days))[places] + seconds
