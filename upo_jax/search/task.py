"""The whole state of one period's search between two rounds, so that it can be stored and resumed."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from upo_jax.orbits.records import CONVERGED, UNBALANCED, UNDERWEIGHT
from upo_jax.solve.intake import Intake
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.verdicts import IN_DOUBT
from upo_jax.systems.space import Space

# The least unstable few of the candidates in doubt are recorded; those this near, in extents, are one.
_MOST_DOUBTS = 8
_SAME_DOUBT = 1e-3
# What the names of the arrays of earlier replicas begin with, and those of a task's `state`.
_PAST, _STATE = "past_", "state_"
# Arrays that files hold under another name.
_STORED = {"points": "loops"}


class Key(NamedTuple):
    """Names a task. A pilot search is a quick first search, whose orbits seed those of longer periods."""

    period: int
    pilot: int  # 0 for the search itself; else the set of pilot searches, from 1


@dataclass(frozen=True)
class Tally:
    """The counts that the stopping rules read."""

    rounds: int = 0
    quiet_rounds: int = 0  # since the result last changed
    candidates: int = 0
    quiet: int = 0  # candidates since the result last changed
    rungs: tuple[tuple[float, int, float | None], ...] = ()  # lambda, orbits known, lowest exponent
    ended: str | None = None
    unlisted: tuple[str, ...] = ()  # statuses that say why candidates that were not isolated gave no orbit
    doubts: tuple[tuple[float, ...], ...] = ()  # the exponent, the time and a point of candidates left in doubt
    replicas: int = 0  # that have ended, and are pooled in the task's orbit set
    agreed: int = 0  # how many of them found the best orbits
    levels: tuple[tuple[float, int], ...] = ()  # the last wanted exponent and the next few, and how many met each

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Tally":
        """Return the tally that `asdict` and JSON have made data of."""
        tables: Any = {name: tuple(map(tuple, data.get(name, ()))) for name in ("rungs", "doubts", "levels")}
        return cls(**data | tables | {"unlisted": tuple(data["unlisted"])})

    def after(self, candidates: int, changed: bool) -> "Tally":
        """Return the tally after one more round."""
        quiet = (0, 0) if changed else (self.quiet_rounds + 1, self.quiet + candidates)
        return replace(
            self, rounds=self.rounds + 1, quiet_rounds=quiet[0], candidates=self.candidates + candidates, quiet=quiet[1]
        )

    def noting(self, intake: Intake, space: Space) -> "Tally":
        """Return the tally with what a batch left unlisted or in doubt."""
        candidates = zip(intake.doubts.lyapunov, intake.doubts.time, intake.doubts.points)
        return self._noting(intake.unlisted, candidates, space)

    def noting_all(self, other: "Tally", space: Space) -> "Tally":
        """Return the tally with what another search left unlisted or in doubt."""
        return self._noting(other.unlisted, ((d[0], d[1], np.array([d[2:]])) for d in other.doubts), space)

    def _noting(
        self, unlisted: Iterable[str], candidates: Iterable[tuple[Any, Any, np.ndarray]], space: Space
    ) -> "Tally":
        doubts = list(self.doubts)
        for exponent, time, candidate in candidates:
            if not any(space.distance(candidate, np.array(other[2:])).min() < _SAME_DOUBT for other in doubts):
                doubts = sorted([*doubts, (float(exponent), float(time), *candidate[0].tolist())])[:_MOST_DOUBTS]
        return replace(self, unlisted=tuple(sorted({*self.unlisted, *unlisted})), doubts=tuple(doubts))

    def status(self, otherwise: str, doubted: bool) -> str:
        """Return how the search ended. It has not converged if it met what it could not list."""
        if self.ended not in (CONVERGED, UNBALANCED, UNDERWEIGHT):
            return self.ended or otherwise
        return next(iter(self.unlisted), IN_DOUBT if doubted else self.ended)


@dataclass(frozen=True, eq=False)
class Task:
    """One period's orbits so far, its tally, and the ladder's lanes that are still moving."""

    orbit_set: OrbitSet
    tally: Tally = Tally()
    moving: np.ndarray = field(default_factory=lambda: np.zeros(0))
    past: "Task | None" = None  # the pool of earlier replicas, while another is under way
    state: Mapping[str, np.ndarray] = field(default_factory=dict)  # of a search that keeps no orbit set

    @property
    def replica(self) -> int:
        """The number, from 0, of the replica that its next round belongs to."""
        return (self.past or self).tally.replicas

    @property
    def pool(self) -> "Task | None":
        """The replicas that have ended."""
        return self if self.tally.replicas else self.past

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Return the task as plain arrays, which `from_arrays` restores to the last bit."""
        past = {} if self.past is None else {_PAST + name: array for name, array in self.past.to_arrays().items()}
        arrays = {_STORED.get(name, name): array for name, array in self.orbit_set.arrays().items()}
        arrays |= {_STATE + name: array for name, array in self.state.items()}
        return arrays | {"moving": self.moving, "tally": np.array(json.dumps(asdict(self.tally)))} | past

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Task":
        orbit_set = dict(arrays)
        past = {name.removeprefix(_PAST): orbit_set.pop(name) for name in arrays if name.startswith(_PAST)}
        state = {name.removeprefix(_STATE): orbit_set.pop(name) for name in arrays if name.startswith(_STATE)}
        moving, tally = orbit_set.pop("moving"), Tally.from_data(json.loads(str(orbit_set.pop("tally"))))
        orbit_set["points"] = orbit_set.pop(_STORED["points"])
        return cls(OrbitSet(**orbit_set), tally, moving, cls.from_arrays(past) if past else None, state)
