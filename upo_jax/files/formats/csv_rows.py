"""The numbers in a result's CSV table, whatever a spreadsheet has done to its layout."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upo_jax.files import text_table
from upo_jax.files.reading import Unreadable, shown

# Rows are converted in blocks, because as lists of strings they take 15 times their size in the file.
_BLOCK_CELLS = 20_000
_SEPARATORS = (",", ";", "\t", "|")
_COMMENT = re.compile(r"""[\s,;"']*#(?![A-Z/0]+[?!]|N/A)""")  # but not a spreadsheet's #REF! or #N/A


@dataclass(frozen=True)
class Table:
    """A file's lines, with the separator and the column names that its header row shows."""

    lines: list[str]
    separator: str
    names: list[str]
    header_line: int

    @classmethod
    def find(cls, lines: list[str]) -> "Table | None":
        """Look for the header row on every line, as a sort may have moved it."""
        for number, line in enumerate(lines, 1):
            if "orbit" not in line.lower():
                continue
            for separator in _SEPARATORS:
                names = [text_table.bare(cell).lower() for cell in text_table.split(line, separator)]
                if "orbit" in names and "point" in names:
                    return cls(lines, separator, names, number)
        return None

    def numbers(self, every_row: list[str], first_row: list[str]) -> tuple[np.ndarray, ...]:
        """Return each row's line number and `every_row` columns, and the `first_row` columns of point 0."""
        every, first = [self._index(name) for name in every_row], [self._index(name) for name in first_row]
        blocks = [(np.empty(0, int), np.empty((0, len(every))), np.empty((0, len(first))))]
        for numbers, rows in self._blocks(last=max(every + first)):
            values = self._convert(numbers, rows, every)
            heads = np.flatnonzero(values[:, every_row.index("point")] == 0)
            rest = self._convert([numbers[i] for i in heads], [rows[i] for i in heads], first)
            blocks.append((np.array(numbers, int), values, rest))
        return tuple(np.concatenate(parts) for parts in zip(*blocks))

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            places.setdefault(name, []).append(place)
        return places

    def _index(self, name: str) -> int:
        if (count := len(self._places.get(name, ()))) != 1:
            raise Unreadable(
                f"line {self.header_line} has {count or 'no'} columns named '{name}'",
                "Keep every column, under the name that it was saved with.",
            )
        return self._places[name][0]

    def _blocks(self, last: int) -> Iterator[tuple[list[int], list[list[str]]]]:
        """Yield the rows of data with their line numbers, skipping titles, comments and blank rows."""
        orbit, point = self._index("orbit"), self._index("point")
        # The file is saved with a column after the last number, so that a row cut inside it is short.
        width = min(last + 2, len(self.names))
        size = _BLOCK_CELLS // width + 1
        for start in range(0, len(self.lines), size):
            numbers, rows = [], []
            for number, line in enumerate(self.lines[start : start + size], start + 1):
                cells = text_table.split(line, self.separator)
                if len(cells) < width or not cells[orbit].isdigit():
                    keys = cells[orbit : orbit + 1] + cells[point : point + 1]
                    if _COMMENT.match(line) or all(text_table.number(cell) is None for cell in keys):
                        continue
                    if len(cells) < width:
                        raise Unreadable(f"line {number} is cut short, at {len(cells)} cells")
                if len(cells) > len(self.names) and "".join(cells[len(self.names) :]).strip():
                    raise Unreadable(
                        f"line {number} has {len(cells)} cells under {len(self.names)} column names",
                        "If the numbers have decimal commas, separate the cells by semicolons.",
                    )
                numbers.append(number)
                rows.append(cells)
            yield numbers, rows

    def _convert(self, numbers: Sequence[int], rows: list[list[str]], columns: list[int]) -> np.ndarray:
        values = np.empty((len(rows), len(columns)))
        for k, column in enumerate(columns):
            cells = [row[column] for row in rows]
            try:
                values[:, k] = [float(cell.replace(",", ".")) for cell in cells]
            except ValueError:
                values[:, k] = [self._number(n, column, cell) for n, cell in zip(numbers, cells)]
        return values

    def _number(self, line: int, column: int, cell: str) -> float:
        if (value := text_table.number(cell)) is None:
            raise Unreadable(
                f"line {line} has {shown(cell)} in column '{self.names[column]}', which is no number",
                "Restore the value, or use the original file.",
            )
        return value
