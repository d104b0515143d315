"""A table's column of times, or of row numbers, which shows where samples are missing."""

import numpy as np

from upo_jax.files import stamps, text_table
from upo_jax.files.reading import Unreadable, shown

# A clock goes one way in at least this share of its steps.
_STEADY = 0.9
# A step this many times the usual is a gap. At most the second share of the steps are gaps, or a third of the usual.
_GAP = 1.6
_UNEVEN = 0.1


def is_time(cell: str) -> bool:
    """Return whether a cell could be a clock's."""
    return bool(np.isfinite(value)) if (value := text_table.number(cell)) is not None else stamps.is_stamp(cell)


def _goes_one_way(times: np.ndarray) -> bool:
    steps = np.diff(times[np.isfinite(times)])
    steady = steps.any() and abs(np.sign(steps).sum()) >= (2 * _STEADY - 1) * np.count_nonzero(steps)
    return bool(steady and np.isfinite(times).mean() >= _STEADY)


def is_clock(cells: list[str]) -> bool:
    """Return whether cells of a column, in their order, are a clock's: they nearly always go one way."""
    return len(cells) >= 3 and any(_goes_one_way(times) for _, times in stamps.readings(cells))


def _after_gaps(times: np.ndarray, cells: list[str], lines: np.ndarray) -> np.ndarray:
    for row in (row for row in np.flatnonzero(~np.isfinite(times)) if cells[row]):
        raise Unreadable(
            f"line {lines[row]} has {shown(cells[row])} in place of a time", "Correct it, or begin the line with #."
        )
    steps = np.diff(times)
    coarse = (usual := np.nanmedian(steps)) == 0  # the clock is coarser than the samples, so only whole ticks show
    for row in 1 + np.flatnonzero(steps < 0 if coarse else steps <= 0)[:1]:
        remedy = "Put the rows in the order of time, each once, and one run in a file."
        if -3600 <= steps[row - 1] - usual < -3599:
            remedy = "If summer time ended there, write the times with their offsets, or in UTC."
        raise Unreadable(f"the time at line {lines[row]}, {shown(cells[row])}, is no later than the one before", remedy)
    if coarse:
        return np.append(False, steps > _GAP * np.median(steps[steps > 0]) if steps.any() else steps > 0)
    if (uneven := (steps > _GAP * usual) | (steps < usual / 3)).mean() > _UNEVEN:
        remedy = "Sample the signal at even times; if these are the times of events, leave out their column."
        raise Unreadable(f"its times are uneven, from line {lines[1 + uneven.argmax()]} on", remedy)
    return np.append(False, uneven | np.isnan(steps))


def after_gaps(cells: list[str], lines: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return which rows come more than one step after the row before, and any doubt about that.

    Dates are read in the order that leaves the fewest gaps. Times that do not rise evenly in any are refused.
    """
    gaps, faults = {}, []
    for name, times in sorted(stamps.readings(cells), key=lambda reading: np.isnan(reading[1]).sum()):
        try:
            gaps[name] = _after_gaps(times, cells, lines)
        except Unreadable as fault:
            faults.append(fault)
    if not gaps:
        raise faults[0]
    best, *others = sorted(gaps, key=lambda name: gaps[name].sum())
    # Another order that would skip a month at every midnight is no rival.
    for other in (name for name in others if {name, best} <= stamps.ORDERS.keys()):
        if len(rows := np.flatnonzero(gaps[other] != gaps[best])) and gaps[other].sum() <= gaps[best].sum() + 1:
            doubt = f"day and month cannot be told apart. The dates are read as {best}; as {other}, line "
            return gaps[best], [f"{doubt}{lines[rows[0]]} would {'not ' * int(gaps[best][rows[0]])}follow a gap."]
    return gaps[best], []
