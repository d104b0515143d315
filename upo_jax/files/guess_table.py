"""A table of points, typed by hand or saved by any program, with nothing to declare its layout.

The rule throughout: a line is skipped only if it cannot be a row of numbers, even a mistyped one.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from upo_jax.files import text_table
from upo_jax.files.reading import Unreadable, shown
from upo_jax.files.text_table import SPACES

# Enough rows to outvote a mistyped one on what the separator is.
_VOTERS = 50
# A # is no comment in a spreadsheet's #N/A or #REF!, or in the 1.#INF of Microsoft's C.
_ERROR_VALUE = r"#(?:N/A|NV\b|[A-Z/0]+[?!](?![^\s,;\"])|INF|IND|QNAN)"
_COMMENT = re.compile(rf"{_ERROR_VALUE}|(?P<percent>\d ?%(?=[\W\d]*$))|(?P<comment>\"?(?:[#%!]|//))")
_NO_VALUE = re.compile(rf"[-+]?(?:nan|inf|infinity|n/?a|null|none|\?+|\*+)|{_ERROR_VALUE}", re.IGNORECASE)
# A cell that begins as a number does, allowing for a letter typed in place of a digit, and is no date.
_NUMBER_LIKE = re.compile(r"(?!\d+([-/.:])\d+\1\d+|\d+:\d\d)\W*(?:[OoIl][.,]|[A-Za-z]\d+[.,])?\d")
_TOKEN = re.compile(r'(?:[^\s,;"]|(?<=\d),(?=\d+(?![\d.])))+')
_SPACED = re.compile(r"[^\s,]\s+[^\s,]")
_FRACTION = re.compile(r"[.,]\d")
_RULE = re.compile(r"\s*(?:[-=_]{3}[-=_\s]*|```\w*)")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class _Line(NamedTuple):
    number: int
    text: str


class _Layout(NamedTuple):
    """A row has `margin` empty cells, `labels` of an index, `dim` numbers, and up to `notes` of words."""

    separator: str
    dim: int
    margin: int
    labels: int = 0
    notes: int = 0


def read(data: bytes, dim: int) -> tuple[np.ndarray, str | None]:
    """Return the points (n, dim), and a warning if the first may be no point."""
    lines = list(_content(text_table.lines(data)))
    separator = _separator(lines, dim)
    start = _first_row(lines, separator, dim)
    rows = lines[start:]
    if not rows:
        raise Unreadable("it has no rows of numbers", f"Write one point on each line, as {_numbers(dim)}.")
    layout = _Layout(separator, dim, _margin(rows[0], separator))
    if start > 0:
        layout = _under_header(lines[start - 1], rows, layout)
    cells = [cell for row in rows for cell in _coordinates(row, layout)]
    points = np.array([_value(cell, rows[i // dim], i < dim) for i, cell in enumerate(cells)])
    _check_decimal_mark(cells, rows, separator, dim)
    caveat = None
    if start == 0 and dim > 1 and separator != SPACES and _counts(cells[:dim], 0) and (points % 1).any():
        caveat = (
            f"line {rows[0].number} is read as a guess, but may be the column numbers that pandas writes. "
            "If it is, delete it; if not, write its 0 as 0.0."
        )
    return points.reshape(-1, dim), caveat


def _content(lines: list[str]) -> Iterator[_Line]:
    """Yield the lines that hold more than comments, separators and rules, without their comments."""
    for number, text in enumerate(lines, 1):
        if "#" in text or "%" in text or "!" in text or "//" in text:
            text = text[: next((m.start() for m in _COMMENT.finditer(text) if m["comment"]), None)]
        text = text.rstrip(" \t,;")
        if text.strip(" \t\f,;\"'") and not _RULE.fullmatch(text):
            yield _Line(number, text)


def _cells(line: _Line, separator: str) -> list[str]:
    cells = [text_table.bare(cell) for cell in text_table.split(line.text, separator)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _margin(line: _Line, separator: str) -> int:
    """Count the empty cells on the left, as of a table that does not begin in a sheet's first column."""
    return next((k for k, cell in enumerate(_cells(line, separator)) if cell), 0)


def _is_number_like(cell: str) -> bool:
    return bool(_NUMBER_LIKE.match(cell) or _NO_VALUE.fullmatch(cell))


def _is_mostly_numbers(line: _Line) -> bool:
    tokens = [text_table.bare(token) for token in _TOKEN.findall(line.text)]
    numbers = list(filter(_is_number_like, tokens))
    if numbers and 2 * len(numbers) == len(tokens):  # "Period 7" is a title, and "about 0.7" is not
        return numbers[0] == tokens[0] or any(map(_FRACTION.search, numbers))
    return 2 * len(numbers) > len(tokens)


def _separator(lines: list[_Line], dim: int) -> str:
    """Return the separator of most of the first rows of numbers."""
    voters = list(islice(filter(_is_mostly_numbers, lines), _VOTERS)) or lines[-_VOTERS:]
    # In one dimension 1,5 is a number, unless a header of two cells stands over it.
    above = [line.text for line in lines[:_VOTERS] if line.number < voters[0].number]
    lone_number = dim == 1 and not (above and re.fullmatch(r"[^,\s]*,\s?[^,\s]+", above[-1]))
    votes: Counter[str] = Counter()
    for line in voters:
        text = re.sub(r'"[^"]*"', "q", line.text).strip()
        if ";" in text:
            votes[";"] += 1
        elif _SPACED.search(text) and not re.search(r",\s|,[^\d]|\.\d*,", text):
            votes[SPACES] += 1
        elif "," in text:
            votes[SPACES if lone_number and text_table.number(text) is not None else ","] += 1
    return votes.most_common(1)[0][0] if votes else SPACES


def _first_row(lines: list[_Line], separator: str, dim: int) -> int:
    """Return the index of the first line that is, or was meant as, a row of numbers."""
    first = None
    for index, line in enumerate(lines):
        cells = [cell for cell in _cells(line, separator) if cell]
        if _counts(cells, 0) and index + 1 < len(lines) and _opens_blank(line, lines[index + 1], separator):
            continue  # pandas numbers the columns that have no names
        if _is_mostly_numbers(line) or _has_numbers_in_place(cells, separator, dim):
            first = index if first is None else first
            if cells and _is_number_like(cells[0]):
                break
        elif len(cells) == dim:
            first = None  # a line that opens with a word, and has a header under it, is a title after all
    return len(lines) if first is None else first


def _has_numbers_in_place(cells: list[str], separator: str, dim: int) -> bool:
    """Return whether numbers stand where a row has them, however many words stand beside them."""
    numbers = [_is_number_like(cell) and " " not in cell for cell in cells]
    if separator != SPACES:
        return any(numbers[:1]) or (len(cells) >= dim and any(numbers[: dim + 1]))
    # Between spaces, a title such as "3 guesses for period 7" has whole numbers in those places too.
    if any(numbers[:1]) and _FRACTION.search(cells[0]):
        return True
    if len(cells) == dim:
        return any(numbers)
    return 1 < dim < len(cells) and (all(numbers[:dim]) or all(numbers[1:]))


def _under_header(header: _Line, rows: list[_Line], layout: _Layout) -> _Layout:
    """Return the layout with the columns that the header shows to be no coordinates."""
    labels = int(_has_index(header, rows, layout.separator, layout.dim))
    names = _cells(header, layout.separator)
    if layout.separator != SPACES:
        names = names[layout.margin + labels :]
    _check_order(header, [name.lower() for name in names if name][: layout.dim])
    return layout._replace(labels=labels, notes=max(len(names) - layout.dim, 0))


def _check_order(header: _Line, names: list[str]) -> None:
    """Refuse a header such as y,x or x2,x1, as a system's coordinates have no names to match it with."""
    stems = {re.sub(r"\d+", "0", name) for name in names}
    numbered = len(stems) == 1 and "0" in stems.pop()
    if (numbered or set(names) <= set("xyz")) and names != sorted(names, key=lambda name: (len(name), name)):
        raise Unreadable(
            f"line {header.number}, {shown(header.text.strip())}, names the columns out of their usual order",
            "Put them in the order of the system's coordinates; if they are, begin that line with #.",
        )


def _opens_blank(header: _Line, row: _Line, separator: str) -> bool:
    """Return whether the row has one cell more than the header has names, under an empty first one."""
    names, cells = _cells(header, separator), _cells(row, separator)
    if _margin(header, separator) == _margin(row, separator) + 1:
        return len(names) == len(cells)
    indented = separator == SPACES and header.text[0].isspace() and not row.text[0].isspace()
    return indented and len(names) + 1 == len(cells) and not re.search(r"\d[.,]\d|-", cells[0])


def _has_index(header: _Line, rows: list[_Line], separator: str, dim: int) -> bool:
    """Return whether the first column holds the row labels of pandas or R."""
    names = _cells(header, separator)
    if names[:1] == ["Unnamed: 0"]:
        return True
    if separator != SPACES or names[:1] == [""]:
        return _opens_blank(header, rows[0], separator)
    # Between spaces an empty name leaves no cell, so a short title could pass for such a header.
    if header.text[0] != "\t" and len(names) != dim:
        return False
    labels = [cell for row in rows[:_VOTERS] for cell in _cells(row, separator)[:1]]
    if len(_cells(rows[0], separator)) == len(names) + 1 and (_counts(labels, 0) or _counts(labels, 1)):
        return True
    return _opens_blank(header, rows[0], separator)


def _counts(cells: list[str], first: int) -> bool:
    return cells == [str(first + k) for k in range(len(cells))]


def _coordinates(row: _Line, layout: _Layout) -> list[str]:
    separator, dim, margin, labels, notes = layout
    cells = _cells(row, separator)
    if any(cells[:margin]):
        raise Unreadable(
            f"line {row.number}, {shown(row.text)}, has a value in a column that the first row leaves empty",
            "Fill in the first row, or empty that column.",
        )
    cells = cells[margin + labels :]
    if len(cells) == dim or (dim < len(cells) <= dim + notes and not any(map(_is_number_like, cells[dim:]))):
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


def _value(cell: str, row: _Line, first: bool) -> float:
    value = text_table.number(cell)
    if value is not None and math.isfinite(value):
        return value
    what = f"{shown(cell)}, which is not a finite number" if cell else "an empty cell"
    if re.fullmatch(r"[-+]?\d{1,3}([.,' ]\d{3})+([.,]\d+)?", cell):
        raise Unreadable(f"line {row.number} has {shown(cell)}", "Write it without thousands separators.")
    title = "; if the line is a title, begin it with #" if first and value is None else ""
    raise Unreadable(f"line {row.number} has {what}", f"Correct the value or remove the line{title}.")


def _check_decimal_mark(cells: list[str], rows: list[_Line], separator: str, dim: int) -> None:
    """Refuse a number such as 1,234 unless the rest of the file shows what its mark means."""
    commas = [i for i, cell in enumerate(cells) if "," in cell]
    if not commas:
        return
    if any("." in cell for cell in cells):
        unclear = [i for i, cell in enumerate(cells) if _THOUSANDS.fullmatch(cell)]
    else:
        settled = separator == ";" or not all(_THOUSANDS.fullmatch(cells[i]) for i in commas)
        unclear = [] if settled else commas
    for i in unclear[:1]:
        fraction, whole = cells[i].replace(",", "."), re.sub("[.,]", "", cells[i])
        raise Unreadable(
            f"line {rows[i // dim].number} has {shown(cells[i])}, which may mean {fraction} or {whole}",
            "Write every number with a decimal point and no thousands separator.",
        )


def _numbers(dim: int) -> str:
    return "one number" if dim == 1 else f"{dim} numbers"
