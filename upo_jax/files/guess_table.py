"""A table of points, typed by hand or saved by any program, with nothing to declare its layout.

The rule throughout: a line is skipped only if it cannot be a row of numbers, even a mistyped one.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from upo_jax.files import text_table
from upo_jax.files.reading import Unreadable, shown
from upo_jax.files.table_layout import (
    FRACTION,
    VOTERS,
    Line,
    cells_of,
    check_decimal_mark,
    content,
    is_mostly_numbers,
    is_number_like,
    separator_of,
)
from upo_jax.files.text_table import SPACES


class _Layout(NamedTuple):
    """A row has `margin` empty cells, `labels` of an index, `dim` numbers, and up to `notes` of words."""

    separator: str
    dim: int
    margin: int
    labels: int = 0
    notes: int = 0


def read(data: bytes, dim: int) -> tuple[np.ndarray, str | None]:
    """Return the points (n, dim), and a warning if the first may be no point."""
    lines = list(content(text_table.lines(data)))
    separator = separator_of(lines, dim)
    start = _first_row(lines, separator, dim)
    rows = lines[start:]
    if not rows:
        raise Unreadable("it has no rows of numbers", f"Write one point on each line, as {_numbers(dim)}.")
    layout = _Layout(separator, dim, _margin(rows[0], separator))
    if start > 0:
        layout = _under_header(lines[start - 1], rows, layout)
    cells = [cell for row in rows for cell in _coordinates(row, layout)]
    points = np.array([_value(cell, rows[i // dim], i < dim) for i, cell in enumerate(cells)])
    check_decimal_mark(cells, rows, separator, dim)
    caveat = None
    if start == 0 and dim > 1 and separator != SPACES and _counts(cells[:dim], 0) and (points % 1).any():
        caveat = (
            f"line {rows[0].number} is read as a guess, but may be the column numbers that pandas writes. "
            "If it is, delete it; if not, write its 0 as 0.0."
        )
    return points.reshape(-1, dim), caveat


def _margin(line: Line, separator: str) -> int:
    """Count the empty cells on the left, as of a table that does not begin in a sheet's first column."""
    return next((k for k, cell in enumerate(cells_of(line, separator)) if cell), 0)


def _first_row(lines: list[Line], separator: str, dim: int) -> int:
    """Return the index of the first line that is, or was meant as, a row of numbers."""
    first = None
    for index, line in enumerate(lines):
        cells = [cell for cell in cells_of(line, separator) if cell]
        if _counts(cells, 0) and index + 1 < len(lines) and _opens_blank(line, lines[index + 1], separator):
            continue  # pandas numbers the columns that have no names
        if is_mostly_numbers(line) or _has_numbers_in_place(cells, separator, dim):
            first = index if first is None else first
            if cells and is_number_like(cells[0]):
                break
        elif len(cells) == dim:
            first = None  # a line that opens with a word, and has a header under it, is a title after all
    return len(lines) if first is None else first


def _has_numbers_in_place(cells: list[str], separator: str, dim: int) -> bool:
    """Return whether numbers stand where a row has them, however many words stand beside them."""
    numbers = [is_number_like(cell) and " " not in cell for cell in cells]
    if separator != SPACES:
        return any(numbers[:1]) or (len(cells) >= dim and any(numbers[: dim + 1]))
    # Between spaces, a title such as "3 guesses for period 7" has whole numbers in those places too.
    if any(numbers[:1]) and FRACTION.search(cells[0]):
        return True
    if len(cells) == dim:
        return any(numbers)
    return 1 < dim < len(cells) and (all(numbers[:dim]) or all(numbers[1:]))


def _under_header(header: Line, rows: list[Line], layout: _Layout) -> _Layout:
    """Return the layout with the columns that the header shows to be no coordinates."""
    labels = int(_has_index(header, rows, layout.separator, layout.dim))
    names = cells_of(header, layout.separator)
    if layout.separator != SPACES:
        names = names[layout.margin + labels :]
    _check_order(header, [name.lower() for name in names if name][: layout.dim])
    return layout._replace(labels=labels, notes=max(len(names) - layout.dim, 0))


def _check_order(header: Line, names: list[str]) -> None:
    """Refuse a header such as y,x or x2,x1, as a system's coordinates have no names to match it with."""
    stems = {re.sub(r"\d+", "0", name) for name in names}
    numbered = len(stems) == 1 and "0" in stems.pop()
    if (numbered or set(names) <= set("xyz")) and names != sorted(names, key=lambda name: (len(name), name)):
        raise Unreadable(
            f"line {header.number}, {shown(header.text.strip())}, names the columns out of their usual order",
            "Put them in the order of the system's coordinates; if they are, begin that line with #.",
        )


def _opens_blank(header: Line, row: Line, separator: str) -> bool:
    """Return whether the row has one cell more than the header has names, under an empty first one."""
    names, cells = cells_of(header, separator), cells_of(row, separator)
    if _margin(header, separator) == _margin(row, separator) + 1:
        return len(names) == len(cells)
    indented = separator == SPACES and header.text[0].isspace() and not row.text[0].isspace()
    return indented and len(names) + 1 == len(cells) and not re.search(r"\d[.,]\d|-", cells[0])


def _has_index(header: Line, rows: list[Line], separator: str, dim: int) -> bool:
    """Return whether the first column holds the row labels of pandas or R."""
    names = cells_of(header, separator)
    if names[:1] == ["Unnamed: 0"]:
        return True
    if separator != SPACES or names[:1] == [""]:
        return _opens_blank(header, rows[0], separator)
    # Between spaces an empty name leaves no cell, so a short title could pass for such a header.
    if header.text[0] != "\t" and len(names) != dim:
        return False
    labels = [cell for row in rows[:VOTERS] for cell in cells_of(row, separator)[:1]]
    if len(cells_of(rows[0], separator)) == len(names) + 1 and (_counts(labels, 0) or _counts(labels, 1)):
        return True
    return _opens_blank(header, rows[0], separator)


def _counts(cells: list[str], first: int) -> bool:
    return cells == [str(first + k) for k in range(len(cells))]


def _coordinates(row: Line, layout: _Layout) -> list[str]:
    separator, dim, margin, labels, notes = layout
    cells = cells_of(row, separator)
    if any(cells[:margin]):
        raise Unreadable(
            f"line {row.number}, {shown(row.text)}, has a value in a column that the first row leaves empty",
            "Fill in the first row, or empty that column.",
        )
    cells = cells[margin + labels :]
    if len(cells) == dim or (dim < len(cells) <= dim + notes and not any(map(is_number_like, cells[dim:]))):
        return cells[:dim]
    remedy = f"Write {_numbers(dim)} on each line, and begin any other text with #."
    if separator == "," and len(cells) > dim and "." not in row.text:
        remedy += " If the numbers have decimal commas, separate them by semicolons."
    count = sum(map(bool, cells))
    raise Unreadable(
        f"line {row.number}, {shown(row.text.strip())}, has {count} value{'' if count == 1 else 's'}, "
        f"but the system has dimension {dim}",
        remedy,
    )


def _value(cell: str, row: Line, first: bool) -> float:
    value = text_table.number(cell)
    if value is not None and math.isfinite(value):
        return value
    what = f"{shown(cell)}, which is not a finite number" if cell else "an empty cell"
    if re.fullmatch(r"[-+]?\d{1,3}([.,' ]\d{3})+([.,]\d+)?", cell):
        raise Unreadable(f"line {row.number} has {shown(cell)}", "Write it without thousands separators.")
    title = "; if the line is a title, begin it with #" if first and value is None else ""
    raise Unreadable(f"line {row.number} has {what}", f"Correct the value or remove the line{title}.")


def _numbers(dim: int) -> str:
    return "one number" if dim == 1 else f"{dim} numbers"
