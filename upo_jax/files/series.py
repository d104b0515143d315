"""Measurements for `upo fit`: columns of a table as instruments and spreadsheets save it, or of a NumPy array."""

import math
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from upo_jax.errors import UpoWarning
from upo_jax.files import clocks, stamps, strays, table_layout, text_table
from upo_jax.files.reading import Unreadable, as_path, opened, real_array, shown
from upo_jax.files.table_layout import NO_VALUE, VOTERS, Line, cells_of, is_number_like
from upo_jax.files.text_table import SPACES

MOST_SAMPLES = 5_000_000
LARGEST_FILE = 512 * 2**20

# The samples begin with the first run of so many rows of numbers, and names stand within so many lines above it.
_RUN = 5
_HEADER_LINES = 6
_UNIT = re.compile(r"\s*(?:\([^()]*\)|\[[^\[\]]*\])")
_SHOWN_NAMES = 12
# The columns are judged by so many rows from all over the file.
_SPREAD = 200
# A date with its time is spread over at most so many columns.
_STAMP_COLUMNS = 7


@dataclass(frozen=True)
class _Table:
    """A file's rows of samples."""

    rows: list[Line]
    separator: str
    kinds: list[str]  # of each column: "number", "clock", or "other"
    clocks: list[range]  # the columns of each; a date and a time of day may have several
    headers: list[list[str]]  # the lines above that have a cell for each column, the nearest first
    strayed: list[int]  # the lines that look like samples, but stand among the titles

    def label(self, column: int) -> str:
        names = [shown(header[column]) for header in self.headers if header[column]]
        return f"{column + 1} ({names[-1]})" if names else str(column + 1)

    def column(self, wanted: str) -> int:
        """Return the index of a column, from its name with or without a unit, or its number."""
        for simplified in (str.strip, _plain_name):
            for header in self.headers:
                found = [k for k, name in enumerate(header) if simplified(name) == simplified(wanted) != ""]
                if len(found) > 1 and not wanted.isdecimal():
                    raise Unreadable(f"{len(found)} columns are named {shown(wanted)}", self.remedy())
                if found and not wanted.isdecimal():
                    return found[0]
        if re.fullmatch(r"\d{1,9}", wanted) and 1 <= int(wanted) <= len(self.kinds):
            return int(wanted) - 1
        raise Unreadable(f"it has no column {shown(wanted)}", self.remedy())

    def remedy(self) -> str:
        labels = [self.label(k) for k, kind in enumerate(self.kinds) if kind == "number"]
        more = ", ..." * (len(labels) > _SHOWN_NAMES)
        listed = ", ".join(labels[:_SHOWN_NAMES]) or "none"
        return f"Give --column a name, or a number from 1. Measurements are in: {listed}{more}."


def _plain_name(name: str) -> str:
    return re.sub(r"\s*/.*|\s*[(\[].*", "", name).strip().casefold()


def _separator(lines: list[Line], sample: list[Line]) -> str:
    """Return the separator of some successive rows, where dates and empty cells would mislead the usual vote."""
    sample = [Line(number, stamps.masked(text_table.without_text(text))) for number, text in sample]
    texts = [line.text for line in sample]

    def mostly(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, text)) for text in texts) > len(texts)

    if mostly(";") and not mostly(r"[^;\s]\t-?\.?\d"):
        return ";"
    if mostly("\t"):
        return SPACES if mostly(r"^[^:]*\d +[-+]?\d[^:]*$") else "\t"
    if mostly(r"\|"):
        return "|"
    if mostly(r"\d,-?\d+\.\d") or mostly(r"(?::[\d.]+(?: ?[-+]\d+)?[A-Za-z \"]*|\d([-/])\d\d?\1\d+),(?!\d+\s)"):
        return ","
    # 1,5 is one number, unless the 1 counts the rows.
    firsts = [match[1] for text in texts if (match := re.fullmatch(r"(\d+),-?\d+", text))]
    if 2 * len(set(firsts)) > len(texts) and clocks.is_clock(firsts):
        return ","
    head = [line for line in lines[:VOTERS] if not table_layout.is_mostly_numbers(line)]
    return table_layout.separator_of([*head[-1:], *sample], 1)


def _joined(rows: list[list[str]], columns: range) -> list[str]:
    return [" ".join(cells[columns.start : columns.stop]).strip() for cells in rows]


def _clocks(spread: list[list[str]], run: list[list[str]], width: int) -> list[range]:
    """Return the clocks among rows from all over a file. One that shows only the time of day needs a `run` of them."""

    def is_clock(columns: range) -> bool:
        cells, successive = (_joined(rows, columns) for rows in (spread, run))
        if 2 * sum(map(stamps.is_stamp, cells)) > len(cells):
            return clocks.is_clock(cells) or (":" in cells[len(cells) // 2] and clocks.is_clock(successive))
        return len(columns) == 1 and clocks.is_clock(cells)

    found, first = list[range](), 0
    while first < width:
        spans = (range(first, stop) for stop in range(min(first + _STAMP_COLUMNS, width), first, -1))
        found += filter(None, [next(filter(is_clock, spans), None)])
        first = max([first + 1, *(columns.stop for columns in found)])
    return found


def _kind(cells: list[str]) -> str:
    numbers = sum(text_table.number(cell) is not None for cell in cells)
    return "number" if 2 * numbers > sum(map(bool, cells)) else "other"


def _headers(raw: list[str], first: int, separator: str, width: int) -> list[list[str]]:
    headers = []
    for text in [text for text in raw[: first - 1] if text.strip()][: -_HEADER_LINES - 1 : -1]:
        text = re.sub(r"^\s*(?:[#%!]|//)+ ?", "", text)
        cells = cells_of(Line(0, text), separator)
        if width == 1 or (len(cells) != width and separator in (SPACES, "\t")):
            cells = [text.strip(' \t,;"')] if width == 1 else cells_of(Line(0, _UNIT.sub("", text)), SPACES)
        if len(cells) in (width - 1, width) and cells:  # R leaves out the name over its row numbers
            headers.append([""] * (width - len(cells)) + cells)
    return headers


def _table(raw: list[str]) -> _Table:
    lines = list(table_layout.content(raw))
    if len(lines) > MOST_SAMPLES + VOTERS:
        raise Unreadable(f"it has {len(lines):,} lines, and the limit is {MOST_SAMPLES:,}", "Give a part of it.")
    if not (sample := lines[max(0, len(lines) // 2 - VOTERS // 2) :][:VOTERS]):
        raise Unreadable("it has no rows of numbers", "Write one sample on each line.")
    separator = _separator(lines, sample)
    split = [cells_of(line, separator) for line in lines[:: 1 + len(lines) // _SPREAD]]
    width = Counter(map(len, split)).most_common(1)[0][0]
    split, run = (
        [cells for cells in rows if len(cells) == width]
        for rows in (split, (cells_of(line, separator) for line in sample))
    )
    timing, kinds = _clocks(split, run, width), [_kind([cells[k] for cells in split]) for k in range(width)]
    kinds = ["clock" if any(k in columns for columns in timing) else kind for k, kind in enumerate(kinds)]
    numeric = [range(k, k + 1) for k, kind in enumerate(kinds) if kind == "number"]
    used = sorted(timing + numeric, key=lambda columns: columns.start)

    def is_row(line: Line, whole: bool) -> bool:
        cells = cells_of(line, separator)
        cells = [_joined([cells], columns)[0] for columns in used]
        if kinds[0] == "clock" and not whole and len(used) > 1 and all(map(is_number_like, cells[1:])):
            return bool(not cells[0] or NO_VALUE.fullmatch(cells[0]) or re.search(r"\d", cells[0]))  # else a label
        fits = [clocks.is_time(cell) or is_number_like(cell) for cell in cells]
        return bool(fits) and (all(fits) if whole else fits[0] or (not cells[0] and any(fits)))

    starts = (k for k in range(len(lines)) if all(is_row(line, True) for line in lines[k : k + _RUN]))
    if not used or (start := next(starts, None)) is None:
        raise Unreadable("it has no rows of numbers", "Write one sample on each line.")
    while start > 0 and is_row(lines[start - 1], False):
        start -= 1
    stop = len(lines)
    while not is_row(lines[stop - 1], False):  # a footer
        stop -= 1
    headers, above = _headers(raw, lines[start].number, separator, width), lines[:start]
    strayed = [line.number for line in above if len(cells_of(line, separator)) == width and is_row(line, True)]
    return _Table(lines[start:stop], separator, kinds, timing, headers, strayed)


def _value(cell: str, row: Line, label: str) -> float:
    if (value := text_table.number(cell)) is not None and not math.isinf(value):
        return value
    if not cell or (value is None and NO_VALUE.fullmatch(cell)):
        return math.nan
    grouped = re.fullmatch(r"[-+]?\d{1,3}([.,' ]\d{3})+([.,]\d+)?", cell)
    remedy = "Write it without thousands separators." if grouped else "Correct it, or leave the cell empty, for a gap."
    raise Unreadable(f"line {row.number} has {shown(cell)} in column {label}, which is not a finite number", remedy)


def _cells(table: _Table, columns: list[int]) -> list[list[str]]:
    """Return some columns' cells."""
    width, picked = len(table.kinds), [list[str]() for _ in columns]
    for row in table.rows:
        cells = cells_of(row, table.separator)
        if len(cells) > width and any(map(is_number_like, cells[width:])):
            raise Unreadable(
                f"line {row.number}, {shown(row.text)}, has {len(cells)} cells, where other rows have {width}",
                "Correct it. If numbers have decimal commas, separate the cells by semicolons.",
            )
        if len(cells) < width and table.separator == SPACES:  # nothing says which is missing
            cells = cells[: table.clocks[0].stop] if table.kinds[0] == "clock" else []
        for part, k in zip(picked, columns):
            part.append(cells[k] if k < len(cells) else "")
    return picked


def _blank_before(raw: list[str], numbers: np.ndarray) -> np.ndarray:
    """Return which rows follow an empty one, unless most do."""
    blank = np.cumsum([not text.strip(' \t,;"') for text in raw])[numbers - 1]
    more = np.diff(blank, prepend=blank[0])
    return more > np.median(more)


def _from_text(data: bytes, wanted: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    table = _table(raw := text_table.lines(data))
    chosen = [table.column(name) for name in wanted] or [k for k, kind in enumerate(table.kinds) if kind == "number"]
    if not wanted and len(chosen) != 1:
        raise Unreadable(f"it has {len(chosen)} columns of measurements", table.remedy())
    for k in (k for k in chosen if table.kinds[k] == "clock"):
        raise Unreadable(f"column {table.label(k)} only rises, as a time or an index does", table.remedy())
    times = [k for k, kind in enumerate(table.kinds) if kind == "clock"]
    cells, numbers = _cells(table, chosen + times), np.array([row.number for row in table.rows])
    labels = map(table.label, chosen)
    values = np.array(
        [[_value(*pair, label) for pair in zip(part, table.rows)] for part, label in zip(cells, labels)]
    ).T
    for part in cells[: len(chosen)]:
        table_layout.check_decimal_mark(part, table.rows, table.separator, 1)
    parts = (zip(*(cells[len(chosen) + times.index(k)] for k in columns)) for columns in table.clocks)
    timing = [clocks.after_gaps([" ".join(row).strip() for row in part], numbers) for part in parts]
    broken = np.any([gaps for gaps, _ in timing], axis=0) if times else _blank_before(raw, numbers)
    caveats = [doubt for _, doubts in timing for doubt in doubts]
    if table.strayed:
        more = f", and so are {len(table.strayed) - 1:,} more" * (len(table.strayed) > 1)
        caveats.append(f"line {table.strayed[0]} is left out{more}: text parts it from the samples that follow.")
    if len(gaps := numbers[broken | np.isnan(values).any(axis=1)]):
        more = f", and at {len(gaps) - 1:,} more lines" * (len(gaps) > 1)
        caveats.append(f"samples are missing at line {gaps[0]}{more}. No step is learnt across a gap.")
    if (stray := strays.strays(values)).any():
        caveats.append(strays.caveat(values[stray], f"line {numbers[stray.any(axis=1).argmax()]}"))
    return np.insert(np.where(stray, np.nan, values), np.flatnonzero(broken), np.nan, axis=0), caveats


def _from_npy(data: bytes, wanted: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    array = real_array(data)
    if array.ndim not in (1, 2):
        raise Unreadable(f"its array has shape {array.shape}", "Save it as (n,) or (n, channels).")
    array = array[:, None] if array.ndim == 1 else array
    if not all(re.fullmatch(r"\d{1,9}", name) and 1 <= int(name) <= array.shape[1] for name in wanted):
        raise Unreadable(f"its columns are numbered 1 to {array.shape[1]}", "Give --column one of those numbers.")
    array = array[:, [int(name) - 1 for name in wanted]] if wanted else array
    rows = np.flatnonzero(np.isnan(array).any(axis=1))
    return array, [f"samples are missing, first at index {row}. No step is learnt across a gap." for row in rows[:1]]


def read_series(path: str | os.PathLike[str], columns: Sequence[str] = ()) -> np.ndarray:
    """Return some columns (n, channels), or else the only one of measurements. A gap is NaN, with a warning."""
    path = as_path(path)
    with opened(path) as file:
        too_large = os.fstat(file.fileno()).st_size > LARGEST_FILE
        if too_large or len(data := file.read(LARGEST_FILE + 1)) > LARGEST_FILE:  # a pipe has no size to ask for
            raise Unreadable(
                f"it is larger than {LARGEST_FILE >> 20} MiB, the limit for a series", "Give a part of it."
            )
        binary = data.startswith(np.lib.format.MAGIC_PREFIX) or path.suffix.lower() == ".npy"
        values, caveats = (_from_npy if binary else _from_text)(data, columns)
    for caveat in caveats:
        warnings.warn(f"In {path}, {caveat}", UpoWarning, stacklevel=2)
    return values
