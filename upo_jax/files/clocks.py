"""A table's column of times, or of row numbers, which shows where samples are missing."""

import re

import numpy as np

from upo_jax.files import text_table
from upo_jax.files.reading import Unreadable, shown

_DAY = 86_400
_OF_DAY = re.compile(r"(?<![\d:+])(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([AP]M)?", re.IGNORECASE)
_DATE = re.compile(r"(?P<iso>\d{4}[-/]\d\d[-/]\d\d)|(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})")
# A clock goes one way in at least this share of its steps.
_STEADY = 0.9
# A step this many times the usual is a gap. At most the second share of the steps are gaps, or a third of the usual.
_GAP = 1.6
_UNEVEN = 0.1


def _seconds(cell: str) -> float:
    """Return a number, or the seconds of a date and a time of day; NaN for anything else."""
    if (value := text_table.number(cell)) is not None:
        return value
    date, time, seconds = _DATE.search(cell), _OF_DAY.search(cell), 0.0
    if date:
        iso = (date["iso"] or f"{date['year']}-{date['month']:0>2}-{date['day']:0>2}").replace("/", "-")
        try:
            seconds = float(np.datetime64(iso, "s").astype(int))
        except ValueError:
            return np.nan
    if time:
        hours = int(time[1]) % 12 + 12 * (time[4].upper() == "PM") if time[4] else int(time[1])
        seconds += 3600 * hours + 60 * int(time[2]) + float((time[3] or "0").replace(",", "."))
    return seconds if date or time else np.nan


def is_time(cell: str) -> bool:
    """Return whether a cell could be a clock's."""
    return bool(np.isfinite(_seconds(cell)))


def is_clock(cells: list[str]) -> bool:
    """Return whether cells of a column, in their order, are a clock's: they nearly always go one way."""
    times = np.array([_seconds(cell) for cell in cells])
    if len(cells) < 3 or np.isfinite(times).mean() < _STEADY:
        return False
    steps = np.diff(times[np.isfinite(times)])
    return bool(steps.any() and abs(np.sign(steps).sum()) >= (2 * _STEADY - 1) * np.count_nonzero(steps))


def after_gaps(cells: list[str], lines: np.ndarray) -> np.ndarray:
    """Return which rows come more than one step after the row before. Refuse times that do not rise evenly."""
    times = np.array([_seconds(cell) for cell in cells])
    for row in (row for row in np.flatnonzero(~np.isfinite(times)) if cells[row]):
        raise Unreadable(
            f"line {lines[row]} has {shown(cells[row])} in place of a time", "Correct it, or begin the line with #."
        )
    steps = np.diff(times)
    if _OF_DAY.search(cells[0]) and not _DATE.search(cells[0]):
        steps = np.where(steps < -_DAY / 2, steps + _DAY, steps)
    if (usual := np.nanmedian(steps)) == 0:  # the clock is coarser than the samples, so only whole ticks show
        return np.append(False, steps > _GAP * np.median(steps[steps > 0]))
    for row in 1 + np.flatnonzero(steps <= 0)[:1]:
        remedy = "Put the rows in the order of time, each once, and one run in a file."
        raise Unreadable(f"the time at line {lines[row]}, {shown(cells[row])}, is no later than the one before", remedy)
    if (uneven := (steps > _GAP * usual) | (steps < usual / 3)).mean() > _UNEVEN:
        remedy = "Sample the signal at even times; if these are the times of events, leave out their column."
        raise Unreadable(f"its times are uneven, from line {lines[1 + uneven.argmax()]} on", remedy)
    return np.append(False, uneven | np.isnan(steps))
