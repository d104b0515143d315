"""Many orbits as columns of arrays. An `Orbit` is made when it is first asked for."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, overload

import numpy as np

from upo_jax.orbits.orbit import Orbit, flattened


@dataclass(frozen=True, eq=False)
class Columns(Sequence[Orbit]):
    """Orbits of one period that have no symmetry, no shift and no proof. The columns are named as `Orbit`'s fields."""

    points: np.ndarray
    time: np.ndarray
    multipliers: np.ndarray
    exponents: np.ndarray
    residual: np.ndarray
    lyapunov_error: np.ndarray
    made: dict[int, Orbit] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.points)

    @overload
    def __getitem__(self, index: int) -> Orbit: ...

    @overload
    def __getitem__(self, index: slice | np.ndarray) -> "Columns": ...

    def __getitem__(self, index: int | slice | np.ndarray) -> "Orbit | Columns":
        if isinstance(index, slice | np.ndarray):
            return Columns(*(getattr(self, column.name)[index] for column in fields(self) if column.init))
        if (k := range(len(self))[index]) not in self.made:
            time, residual, error = (float(column[k]) for column in (self.time, self.residual, self.lyapunov_error))
            orbit = Orbit(
                self.points[k], self.points.shape[1], time, self.multipliers[k], self.exponents[k], residual, error
            )
            self.made.setdefault(k, orbit)
        return self.made[k]

    def __iter__(self) -> Iterator[Orbit]:
        return map(self.__getitem__, range(len(self)))

    def ranked(self) -> "Columns":
        """Return these by rising Lyapunov exponent."""
        lyapunov = self.exponents[:, 0]
        return self if (lyapunov[:-1] <= lyapunov[1:]).all() else self[np.argsort(lyapunov, kind="stable")]


class Listing(Sequence[Orbit]):
    """Orbits by period and then by Lyapunov exponent. `parts` holds each period's, as columns or one by one.

    Their points are coordinates, whatever a state's shape.
    """

    def __init__(self, groups: Iterable[Iterable[Orbit]] = ()) -> None:
        found: dict[int, list[Sequence[Orbit]]] = {}
        for group in groups:
            for part in group.parts.values() if isinstance(group, Listing) else _by_period(group):
                found.setdefault(part[0].period, []).append(part)
        self.parts: dict[int, Sequence[Orbit]] = {period: _joined(found[period]) for period in sorted(found)}
        self._ends = list(itertools.accumulate(map(len, self.parts.values())))
        self._parts = list(self.parts.values())

    def __len__(self) -> int:
        return self._ends[-1] if self._ends else 0

    def __iter__(self) -> Iterator[Orbit]:
        return itertools.chain.from_iterable(self._parts)

    @overload
    def __getitem__(self, index: int) -> Orbit: ...

    @overload
    def __getitem__(self, index: slice) -> "Listing": ...

    def __getitem__(self, index: int | slice) -> "Orbit | Listing":
        if not isinstance(index, slice):
            k = bisect.bisect(self._ends, place := range(len(self))[index])
            return self._parts[k][place - self._ends[k]]
        rows, groups = range(len(self))[index], []
        rows = rows if rows.step > 0 else rows[::-1]
        for part, end in zip(self._parts, self._ends):
            own = rows[bisect.bisect_left(rows, start := end - len(part)) : bisect.bisect_left(rows, end)]
            groups.append(part[own.start - start : own.stop - start : own.step] if own else ())
        return Listing(groups)

    def selected(self, rows: np.ndarray) -> "Listing":
        """Return the orbits at some rising places."""
        pieces = np.split(rows, np.searchsorted(rows, self._ends))
        chosen = ((part, own - end + len(part)) for part, end, own in zip(self._parts, self._ends, pieces))
        return Listing(part[own] if isinstance(part, Columns) else [part[k] for k in own] for part, own in chosen)

    def rank(self, place: int) -> int:
        """Return an orbit's place among those of its period, from 1."""
        k = bisect.bisect(self._ends, place)
        return place - self._ends[k] + len(self._parts[k]) + 1

    def special(self) -> Iterator[Orbit]:
        """Yield the orbits that may have a symmetry, a shift or a proof."""
        return itertools.chain.from_iterable(part for part in self._parts if not isinstance(part, Columns))

    def column(self, name: str) -> list[Any]:
        """Return one of `Columns`' fields for each period: an array, or a list of the orbits' own."""
        return [getattr(p, name) if isinstance(p, Columns) else [getattr(o, name) for o in p] for p in self._parts]


def _by_period(orbits: Iterable[Orbit]) -> list[Sequence[Orbit]]:
    if isinstance(orbits, Columns):
        return [orbits] * bool(len(orbits))
    ordered = sorted(map(flattened, orbits), key=lambda orbit: orbit.period)
    return [list(group) for _, group in itertools.groupby(ordered, key=lambda orbit: orbit.period)]


def _joined(parts: list[Sequence[Orbit]]) -> Sequence[Orbit]:
    if len(parts) == 1 and isinstance(parts[0], Columns):
        return parts[0].ranked()
    return tuple(sorted(itertools.chain(*parts), key=lambda orbit: orbit.lyapunov))
