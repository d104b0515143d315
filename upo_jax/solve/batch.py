"""Records whose fields are arrays with one row for each candidate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np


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
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():  # no array is ever changed in place
            return self
        if isinstance(rows, np.ndarray):  # `take` is several times as quick as indexing
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            return type(self)(*(array.take(rows, axis=0) for array in self.columns()))
        return type(self)(*(array[rows] for array in self.columns()))

    def without(self, rows: np.ndarray) -> Self:
        kept = np.ones(len(self), bool)
        kept[rows] = False
        return self[kept]

    def with_rows(self, more: Self, order: np.ndarray) -> Self:
        """Return `joined([self, more])[order]`, with one copy for two."""
        if len(self) == 0:
            return more[order]
        columns, others = [ours.take(order, axis=0, mode="clip") for ours in self.columns()], order >= len(self)
        for column, theirs in zip(columns, more.columns()):
            column[others] = theirs[order[others] - len(self)]
        return type(self)(*columns)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*(part.columns() for part in parts))))
