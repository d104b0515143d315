"""The whole state of one period's search between two rounds, so that it can be stored and resumed."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import numpy as np

from upo_jax.orbits.shelf import Shelf


class Key(NamedTuple):
    """Names a task. A draft is a quick first search, whose orbits seed those of longer periods."""

    period: int
    draft: bool


@dataclass(frozen=True)
class Tally:
    """The counts that the stopping rules read."""

    rounds: int = 0
    quiet_rounds: int = 0  # since the result last changed
    candidates: int = 0
    quiet: int = 0  # candidates since the result last changed
    on_continuum: int = 0  # closed loops that were not isolated
    rungs: tuple[tuple[float, int, float | None], ...] = ()  # lambda, orbits known, lowest exponent
    ended: str | None = None


@dataclass(frozen=True, eq=False)
class Task:
    """One period's orbits so far, its tally, and the ladder's lanes that are still moving."""

    shelf: Shelf
    tally: Tally = Tally()
    moving: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the task as plain arrays, which `from_arrays` restores to the last bit."""
        return self.shelf.arrays() | {"moving": self.moving, "tally": np.array(json.dumps(asdict(self.tally)))}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Task":
        shelf = dict(arrays)
        moving, tally = shelf.pop("moving"), json.loads(str(shelf.pop("tally")))
        return cls(Shelf(**shelf), Tally(**tally | {"rungs": tuple(map(tuple, tally["rungs"]))}), moving)
