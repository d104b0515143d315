"""The whole state of one period's search between two rounds, so that it can be stored and resumed."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from upo_jax.loops.intake import Intake
from upo_jax.loops.shelf import Shelf
from upo_jax.loops.verdicts import IN_DOUBT
from upo_jax.orbits.records import CONVERGED
from upo_jax.systems.space import Space

# The least unstable few of the loops in doubt are recorded; those this near, in extents, are one.
_MOST_DOUBTS = 8
_SAME_DOUBT = 1e-3
# What the names of the arrays of earlier replicas begin with.
_PAST = "past_"


class Key(NamedTuple):
    """Names a task. A draft is a quick first search, whose orbits seed those of longer periods."""

    period: int
    draft: int  # 0 for the search itself; else the set of drafts, from 1


@dataclass(frozen=True)
class Tally:
    """The counts that the stopping rules read."""

    rounds: int = 0
    quiet_rounds: int = 0  # since the result last changed
    candidates: int = 0
    quiet: int = 0  # candidates since the result last changed
    rungs: tuple[tuple[float, int, float | None], ...] = ()  # lambda, orbits known, lowest exponent
    ended: str | None = None
    unlisted: tuple[str, ...] = ()  # statuses that say why loops that were not isolated gave no orbit
    doubts: tuple[tuple[float, ...], ...] = ()  # the exponent, the time and a point of loops left in doubt
    replicas: int = 0  # that have ended, and are pooled in the task's shelf
    agreed: int = 0  # how many of them found the best orbits
    levels: tuple[tuple[float, int], ...] = ()  # the last wanted exponent and the next few, and how many met each

    def noting(self, intake: Intake, space: Space) -> "Tally":
        """Return the tally with what a batch left unlisted or in doubt."""
        loops = zip(intake.doubts.lyapunov, intake.doubts.time, intake.doubts.loops)
        return self._noting(intake.unlisted, loops, space)

    def noting_all(self, other: "Tally", space: Space) -> "Tally":
        """Return the tally with what another search left unlisted or in doubt."""
        return self._noting(other.unlisted, ((d[0], d[1], np.array([d[2:]])) for d in other.doubts), space)

    def _noting(self, unlisted: Iterable[str], loops: Iterable[tuple[Any, Any, np.ndarray]], space: Space) -> "Tally":
        doubts = list(self.doubts)
        for exponent, time, loop in loops:
            if not any(space.distance(loop, np.array(other[2:])).min() < _SAME_DOUBT for other in doubts):
                doubts = sorted([*doubts, (float(exponent), float(time), *loop[0].tolist())])[:_MOST_DOUBTS]
        return replace(self, unlisted=tuple(sorted({*self.unlisted, *unlisted})), doubts=tuple(doubts))

    def status(self, otherwise: str, doubted: bool) -> str:
        """Return how the search ended. It has not converged if it met what it could not list."""
        if self.ended != CONVERGED:
            return self.ended or otherwise
        return next(iter(self.unlisted), IN_DOUBT if doubted else CONVERGED)


@dataclass(frozen=True, eq=False)
class Task:
    """One period's orbits so far, its tally, and the ladder's lanes that are still moving."""

    shelf: Shelf
    tally: Tally = Tally()
    moving: np.ndarray = field(default_factory=lambda: np.zeros(0))
    past: "Task | None" = None  # the pool of earlier replicas, while another is under way

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the task as plain arrays, which `from_arrays` restores to the last bit."""
        past = {} if self.past is None else {_PAST + name: array for name, array in self.past.to_arrays().items()}
        return self.shelf.arrays() | {"moving": self.moving, "tally": np.array(json.dumps(asdict(self.tally)))} | past

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Task":
        shelf = dict(arrays)
        past = {name.removeprefix(_PAST): shelf.pop(name) for name in arrays if name.startswith(_PAST)}
        moving, tally = shelf.pop("moving"), json.loads(str(shelf.pop("tally")))
        tables = {name: tuple(map(tuple, tally.get(name, ()))) for name in ("rungs", "doubts", "levels")}
        tally = Tally(**tally | tables | {"unlisted": tuple(tally["unlisted"])})
        return cls(Shelf(**shelf), tally, moving, cls.from_arrays(past) if past else None)
