"""Records whose fields are arrays with one row for each loop."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np


@dataclass(frozen=True, eq=False)
class Batch:
    """A record of arrays that are indexed and joined together, along their first axis."""

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def columns(self) -> list[np.ndarray]:
        """Return the arrays in the order that the class takes them."""
        return list(self.arrays().values())

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(**{name: array[rows] for name, array in self.arrays().items()})

    def without(self, rows: np.ndarray) -> Self:
        kept = np.ones(len(self), bool)
        kept[rows] = False
        return self[kept]

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(**{f.name: np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(cls)})
