"""The orbits of shorter periods, as tables that a lane draws from."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend.lanes import Table, at, rough_power
from upo_jax.solve.orbit_set import OrbitSet


class Cycle(NamedTuple):
    """A known orbit, begun at one of its points."""

    offset: jax.Array  # of its first point among the library's
    period: jax.Array
    place: jax.Array

    def after(self, steps: Any) -> "Cycle":
        return self._replace(place=lax.rem(self.place + steps, self.period))

    def next(self) -> "Cycle":
        return self._replace(place=lax.select(self.place + 1 < self.period, self.place + 1, np.int32(0)))


class Tables(NamedTuple):
    """A library as a lane sees it."""

    points: Any  # (points, dim): one orbit after another
    cycles: Any  # (cycles, 2): the offset and the period of each
    spans: Any  # (lengths, 2): the first of a length's cycles, and their number
    first: Any  # the row of `spans` at which the lengths of the lane's own search begin

    def point(self, cycle: Cycle) -> jax.Array:
        return at(self.points, cycle.offset + cycle.place)

    def drawn(self, length: jax.Array, greedy: jax.Array, dice: jax.Array) -> Cycle:
        """Return a cycle of a length, from two random numbers. Greedy ranks fall off as 1 / rank."""
        first, count = at(self.spans, self.first + length)
        size = count.astype(dice.dtype)
        rank = jnp.where(greedy, 2 * rough_power(1 + size / 2, dice[0]) - 2, dice[0] * size)
        offset, period = at(self.cycles, first + lax.min(rank.astype(np.int32), count - 1))
        return Cycle(offset, period, (dice[1] * period).astype(np.int32))


class Library:
    """For each length below a period, the *cycles* that fill it: orbits of that period, and repeats of shorter ones.

    A length's cycles are rows `start[length]` on of `cycles`, by rising multiplier. Several `searches` may share a
    library, given which of them `owns` each orbit. Each then has `period + 1` lengths, after those of the last.
    """

    def __init__(
        self,
        period: int,
        orbit_sets: Mapping[int, OrbitSet],
        dtype: np.dtype,
        searches: int = 1,
        owns: Mapping[int, np.ndarray] | None = None,
    ) -> None:
        self.period, self.orbit_sets = period, orbit_sets
        kept = [(q, orbit_set) for q, orbit_set in orbit_sets.items() if q < period and len(orbit_set.key)]
        self.points = np.concatenate(
            [s.points.reshape(-1, s.points.shape[2]) for _, s in kept] or [np.zeros((0, 0))], dtype=dtype
        )
        own = np.repeat([q for q, _ in kept], [len(orbit_set.key) for _, orbit_set in kept]).astype(np.int32)
        exponents = np.concatenate([orbit_set.log_modulus[:, 0] for _, orbit_set in kept] or [np.zeros(0)]) / own
        # Each orbit is entered once for each multiple of its period.
        repeats = (period - 1) // own
        rows = np.repeat(np.arange(len(own)), repeats)
        lengths = own[rows] * (1 + np.arange(len(rows)) - np.repeat(np.cumsum(repeats) - repeats, repeats))
        if owns is not None and kept:
            lengths += (period + 1) * np.concatenate([owns[q] for q, _ in kept])[rows]
        rows = rows[np.lexsort((exponents[rows], lengths))]
        self.cycles = np.stack([np.cumsum(own, dtype=np.int32) - own, own], axis=1)[rows]  # offsets and periods
        self.count = np.bincount(lengths, minlength=searches * (period + 1))
        self.start, filled = np.cumsum(self.count) - self.count, np.flatnonzero(self.count)
        self.best = np.zeros(len(self.count))  # each length's least log multiplier
        self.best[filled] = np.maximum(filled % (period + 1) * exponents[rows[self.start[filled]]], 0)

    @cached_property
    def tables(self) -> Tables:
        """What a kernel is given. There must be a cycle."""
        spans = np.stack([self.start, self.count], axis=1).astype(np.int32)
        tables = Table(self.points, ("points",)), Table(self.cycles, ("cycles",)), Table(spans, ("lengths",))
        return Tables(*tables, np.int32(0))

    @cached_property
    def splits(self) -> np.ndarray:
        """(searches, period): the lengths of the shorter part at which the period can be split."""
        filled = self.count.reshape(-1, self.period + 1) > 0
        return filled[:, :-1] & filled[:, :0:-1] & (2 * np.arange(self.period) <= self.period)  # type: ignore[no-any-return]

    def stretches(self, rng: np.random.Generator, lengths: np.ndarray, steps: int) -> np.ndarray:
        """Return some steps (n, steps, dim) from a random point of a random cycle of each length."""
        offset, period = self.cycles[self.start[lengths] + rng.integers(self.count[lengths])].T[..., None]
        places = rng.integers(period, dtype=np.int32) + np.arange(steps, dtype=np.int32)
        return self.points.take(offset + places % period, axis=0)
