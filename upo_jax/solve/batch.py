"""Records whose fields are arrays with one row for each candidate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

# Rows are gathered this many at a time, so that no large part is copied twice.
_ROWS = 4096


def rising(values: np.ndarray) -> np.ndarray:
    """Return the order of a stable sort. Without ties, another sort gives it in a fraction of the time."""
    order = np.argsort(values)
    ranked = values[order]
    return order if (ranked[1:] > ranked[:-1]).all() else np.argsort(values, kind="stable")


class Joined:
    """Arrays that are read as one, along their first axis. Large ones take as long to copy as to use."""

    def __init__(self, parts: Sequence[np.ndarray]) -> None:
        self._parts, self._starts = parts, np.cumsum([0, *map(len, parts)])
        self.shape = (int(self._starts[-1]), *parts[0].shape[1:])
        self.size = math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Return a copy of some rows, which are given in rising order."""
        taken, cuts = np.empty((len(rows), *self.shape[1:]), self._parts[0].dtype), np.searchsorted(rows, self._starts)
        for k in np.flatnonzero(np.diff(cuts)).tolist():
            span = slice(cuts[k], cuts[k + 1])
            self._parts[k].take(rows[span] - self._starts[k], axis=0, out=taken[span], mode="clip")
        return taken


class _Buffer(np.ndarray):
    """Rows of which the first are `filled`, and the others cost nothing until they are touched."""

    filled = 0


def _appended(array: np.ndarray, more: np.ndarray) -> np.ndarray:
    """Join two arrays. If the first is the last that this made in a buffer, the second is written behind it."""
    buffer, total = array.base, len(array) + len(more)
    if not (isinstance(buffer, _Buffer) and buffer.filled == len(array) and total <= len(buffer)):
        buffer = _Buffer((4 * total, *array.shape[1:]), np.result_type(array, more))
        buffer[: len(array)] = array
    buffer[len(array) : total], buffer.filled = more, total
    return np.ndarray((total, *array.shape[1:]), buffer.dtype, buffer)


@dataclass(frozen=True, eq=False)
class Batch:
    """A record of arrays that are indexed and joined together, along their first axis."""

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    def columns(self) -> list[np.ndarray]:
        """Return the arrays in the order that the class takes them."""
        return list(self.arrays().values())

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, rows: Any) -> Self:
        if not isinstance(rows, np.ndarray):
            return type(self)(*(array[rows] for array in self.columns()))
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if len(rows) == len(self) and (rows == np.arange(len(rows))).all():  # no array is ever changed in place
            return self
        return type(self)(*(array.take(rows, axis=0) for array in self.columns()))  # several times as quick as indexing

    def without(self, rows: np.ndarray) -> Self:
        kept = np.ones(len(self), bool)
        kept[rows] = False
        return self[kept]

    def extended(self, more: Self) -> Self:
        """Return `joined([self, more])`. Done again and again, this copies little but what is new."""
        if not (len(self) and len(more)):
            return self.joined([self, more])
        return type(self)(*map(_appended, self.columns(), more.columns()))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        parts = [part for part in parts if len(part)] or parts[:1]
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*(part.columns() for part in parts))))

    @classmethod
    def gathered(cls, parts: Sequence[Self], rows: np.ndarray) -> Self:
        """Return `joined(parts)[rows]`, with one copy for two. No row may come twice."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0][rows]
        place, start = np.full(sum(map(len, parts)), -1), 0
        place[rows] = np.arange(len(rows))
        columns = [
            np.empty((len(rows), *arrays[0].shape[1:]), np.result_type(*{array.dtype for array in arrays}))
            for arrays in zip(*(part.columns() for part in parts))
        ]
        for part in (whole[k : k + _ROWS] for whole in parts for k in range(0, len(whole), _ROWS)):
            places, start = place[start : start + len(part)], start + len(part)
            for column, values in zip(columns, part[places >= 0].columns()):
                column[places[places >= 0]] = values
        return cls(*columns)
