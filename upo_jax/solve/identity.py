"""The one notion of "the same orbit": whole candidates that agree under some shift, within their radii.

Candidates are (n, period, dim). A candidate's radius is how far, relative to the extents, it may lie from the
true orbit. A shift-invariant key only narrows down which candidates to compare; it never decides.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.lib.stride_tricks import sliding_window_view

from upo_jax.backend import executor, sharing
from upo_jax.backend.lanes import Axis, Each, Length, Table, at, following, located, repeated, size_of
from upo_jax.solve.batch import Joined, rising
from upo_jax.solve.linear import weighted
from upo_jax.systems.conditions.group import weights
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Angles, gap

# The radius of a candidate whose own is unknown, such as one read from a file.
DEFAULT_RADIUS = 1e-8
# No candidate is taken to be more certain, or less certain, than these; a triple root is located to about 1e-5.
SMALLEST_RADIUS = 1e-10
LARGEST_RADIUS = 1e-4

# Candidates that hold more numbers than this are identified in several parts.
SHARED = 2**20
_DOUBLE = np.dtype(float)


def _sine(x: jax.Array) -> jax.Array:
    """Return a sine to 1e-13, or to the rounding of its argument, in a quarter of the time that the exact one takes."""
    x -= 2 * np.pi * lax.round(x * (0.5 / np.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    square, terms = x * x, np.array([[1 / math.factorial(4 * k + j) for j in (1, 3)] for k in range(6, -1, -1)])
    plus, minus = functools.reduce(lambda sums, pair: sums * (square * square) + pair, terms)
    return x * (plus - square * minus)


def _key(angles: Angles, _: jax.Array, x: jax.Array, period: Axis, geometry: jax.Array) -> jax.Array:
    (extent, modulus, _), turning = geometry, np.flatnonzero(angles)
    direction = weights(len(angles) + len(turning))
    direction = 0.6 * direction / direction.sum()

    def height(point: jax.Array) -> jax.Array:
        """An angle is a point on a circle."""
        if not any(angles):
            return jnp.sum(point * (direction / extent))
        flat, phase = (point / extent)[np.flatnonzero(~np.array(angles))], (2 * np.pi * point / modulus)[turning]
        radius = (modulus / extent / (2 * np.pi))[turning]
        return jnp.sum(jnp.concatenate([flat, radius * jnp.cos(phase), radius * jnp.sin(phase)]) * direction)

    def added(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        # Coupling each point to the last tells apart mirror images and time reversals.
        here = height(at(x, i))
        return state[0] + _sine(1 + here + 0.618 * state[1]), here

    return repeated(period.count, added, (np.float64(0), height(at(x, period.count - 1))))[0] / period.count


def keys(space: Space, candidates: np.ndarray) -> np.ndarray:
    """Return a number for each candidate that no shift changes, and that moves less than the candidate does."""
    if len(candidates) == 0:
        return np.zeros(0)
    given = (
        Each(executor.typed(candidates, _DOUBLE), ("period",)),
        Length("period", candidates.shape[1]),
        space.geometry,
    )
    return np.asarray(
        executor.mapped(_key, space.angles, len(candidates), *given, work=30 * math.prod(candidates.shape[1:]))
    )


class _Entries(NamedTuple):
    """Known orbits by rising key."""

    reach: jax.Array  # the highest key that this candidate or an earlier one may have
    rest: jax.Array  # the lowest that this or a later one may have; its own key; its radius; its row
    count: Axis  # type: ignore[assignment]


def _match(
    angles: Angles,
    _: jax.Array,
    x: jax.Array,
    sought: jax.Array,
    known: jax.Array,
    entries: _Entries,
    period: Axis,
    geometry: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return the first entry that agrees with a candidate, or -1, and whether a later one does.

    `sought` holds the candidate's key, its radius, and the first entry to look at.
    """
    key, radius, first = sought
    total = entries.count.count

    def in_reach(place: jax.Array) -> jax.Array:
        return (place < total) & (at(entries.rest, place)[0] <= key + radius)

    def compared(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        place, found, _ = state
        _, other_key, other_radius, row = at(entries.rest, place)
        other, tolerance = at(known, row.astype(np.int32)), radius + other_radius

        def apart(i: jax.Array, j: jax.Array) -> jax.Array:
            return ~(size_of(gap(angles, geometry, at(x, i), at(other, j))) <= tolerance)

        def tried(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            """Find the next point of the other that is this one's first, and then go round both."""
            shift = lax.while_loop(lambda j: (j < period.count) & apart(0 * j, j), lambda j: j + 1, state[0])
            start = period.count * (shift >= period.count), shift
            steps, _ = lax.while_loop(
                lambda ij: (ij[0] < period.count) & ~apart(*ij),
                lambda ij: (ij[0] + 1, following(ij[1], period.count)),
                start,
            )
            return shift + 1, (steps == period.count) & (shift < period.count)

        start = period.count * ~(lax.abs(key - other_key) <= tolerance), jnp.bool_(False)
        agrees = lax.while_loop(lambda state: ~state[1] & (state[0] < period.count), tried, start)[1]
        return place + 1, lax.select(agrees & (found < 0), place, found), agrees & (found >= 0)

    place = lax.max(located(entries.reach, key - radius, total), first.astype(np.int32))
    start: tuple[jax.Array, ...] = place, jnp.int32(-1), jnp.bool_(False)
    return lax.while_loop(lambda state: ~state[2] & in_reach(state[0]), compared, start)[1:]  # type: ignore[return-value]


def _envelopes(key: np.ndarray, radius: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For rising keys, return the highest that each or an earlier one may be, and the lowest of it or a later one."""
    return np.fmax.accumulate(key + radius), np.fmin.accumulate((key - radius)[::-1])[::-1]


class Index:
    """Candidates of one period, among which others can be looked up."""

    def __init__(self, space: Space, candidates: np.ndarray, radius: np.ndarray, key: np.ndarray | None = None) -> None:
        key = keys(space, candidates) if key is None else key
        self._space, self._candidates = space, np.ascontiguousarray(candidates, float)
        self._order = rising(key)
        key, radius = key[self._order], radius[self._order]
        self._reach, lowest = _envelopes(key, radius)
        self._copies: dict[np.dtype, np.ndarray] = {}
        self._rest = np.stack([lowest, key, radius, self._order], axis=1)

    def __len__(self) -> int:
        return len(self._order)

    def points_in(self, dtype: np.dtype) -> np.ndarray:
        """Return its candidates in a precision."""
        if dtype not in self._copies:
            self._copies[dtype] = np.asarray(self._candidates, dtype)
        return self._copies[dtype]

    def _next(self, candidates: np.ndarray, sought: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        entries = Table(self._reach, ("known",)), Table(self._rest, ("known",)), Length("known", len(self._order))
        known, period = Table(self._candidates, ("known", "period")), Length("period", candidates.shape[1])
        given = Each(executor.typed(candidates, _DOUBLE), ("period",)), Each(sought), known, _Entries(*entries), period  # type: ignore[arg-type]
        work, space = 50 * math.prod(candidates.shape[1:]) + 2000, self._space
        return executor.mapped(_match, space.angles, len(candidates), *given, space.geometry, work=work, vectors=0)  # type: ignore[no-any-return]

    def first_matches(self, candidates: np.ndarray, radius: np.ndarray, key: np.ndarray) -> np.ndarray:
        """Return, for each candidate, the row of the known one of least key that agrees with it, or -1."""
        entry = self._next(candidates, np.stack([key, radius, 0 * radius], axis=1))[0]
        return np.where(entry < 0, -1, self._order[entry])

    def matches(
        self, candidates: np.ndarray, radius: np.ndarray, key: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of a candidate and of a known one, for each pair that agrees.

        A candidate may agree with several: just past a fold, float64 cannot tell which of two orbits it is.
        """
        if len(candidates) == 0 or len(self._order) == 0:
            return np.zeros(0, int), np.zeros(0, int)
        sought = np.zeros((len(candidates), 3))
        sought[:, 0], sought[:, 1] = keys(self._space, candidates) if key is None else key, radius
        entry, more = self._next(candidates, sought)
        found, rows = [np.flatnonzero(entry >= 0)], np.arange(len(entry))
        entries = [entry[found[0]]]
        while len(again := np.flatnonzero(more)):
            rows, candidates, sought = rows[again], executor.rows(candidates, again), sought[again]
            sought[:, 2] = entry[again] + 1
            entry, more = self._next(candidates, sought)
            found, entries = [*found, rows], [*entries, entry]
        return np.concatenate(found), self._order[np.concatenate(entries)]


def are_opposite(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return whether sets of multipliers (..., rank) cannot be one orbit's, as those of partners across a kink cannot.

    That is so if either has an expanding one, and none of the other's has even its sign.
    """

    def unmatched(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        near = (np.abs(b) > 0.5) & ((b / np.abs(b) * np.conj(a / np.abs(a))[..., :1]).real > 0)
        return (np.abs(a[..., 0]) > 1) & ~near.any(axis=-1)

    with np.errstate(all="ignore"):
        return (unmatched(a, b) | unmatched(b, a)) & np.isfinite(a + b).all(axis=-1)  # type: ignore[no-any-return]


def is_prime(space: Space, candidates: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return which candidates are no repeat of a shorter one."""
    prime, shorter = np.ones(len(candidates), bool), divisors(candidates.shape[1])[:-1]
    # One coordinate of one point rules out nearly all.
    first = Space(*space.geometry[:, :1]).difference(candidates[:, 0, :1, None], candidates[:, shorter, :1])[..., 0]
    suspects = np.abs(first) <= 2 * radius[:, None]
    for k in np.flatnonzero(suspects.any(axis=0)):
        some = candidates[rows := np.flatnonzero(suspects[:, k] & prime)]
        prime[rows] = ~(space.distance(some, np.roll(some, shorter[k], axis=1)).max(axis=1) <= 2 * radius[rows])
    return prime


def prime_periods(space: Space, candidates: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return the length of the shortest candidate that each is a repeat of."""
    lengths = np.array(divisors(candidates.shape[1]))
    gaps = np.array([space.distance(candidates, np.roll(candidates, q, axis=1)).max(axis=1) for q in lengths])
    return lengths[np.argmax(~(gaps > 2 * radius), axis=0)]


def divisors(period: int) -> list[int]:
    """Return the divisors of a period, rising, itself included."""
    return [q for q in range(1, period + 1) if period % q == 0]


def _first_copies(
    space: Space, candidates: Joined, rows: np.ndarray, radius: np.ndarray, key: np.ndarray
) -> np.ndarray:
    """Return, for the candidates in some rising rows, the first among them that agrees with each.

    Many are compared in ranges of the key, which cores and hosts share.
    """

    def compared(near: np.ndarray, sought: Any = slice(None)) -> np.ndarray:
        x, own = candidates[near], near[sought]
        found = Index(space, x, radius[near], key[near]).first_matches(x[sought], radius[own], key[own])
        return np.where(found < 0, own, near[found])

    each = math.prod(candidates.shape[1:])
    if len(rows) * each <= SHARED:
        return compared(rows)
    order = rows[np.argsort(key[rows])]
    low, high = key[order] - radius[order], key[order] + radius[order]
    reach, lowest = _envelopes(key[order], radius[order])
    crowded = np.append(False, low[1:] <= reach[:-1]) | np.append(high[:-1] >= lowest[1:], False)
    order, low, high, reach, lowest = (array[crowded] for array in (order, low, high, reach, lowest))

    def part(span: slice) -> sharing.Arrays:
        near = np.sort(
            order[np.searchsorted(reach, low[span].min()) : np.searchsorted(lowest, high[span].max(), "right")]
        )
        return [compared(near, np.searchsorted(near, order[span]))]

    first, size = np.arange(len(candidates)), 1 + SHARED // each
    spans = [slice(start, start + size) for start in range(0, len(order), size)]
    parts = sharing.spread(part, spans, lambda span: (order[span], low[span]), on_host=True)
    for span, (found,) in zip(spans, parts):
        first[order[span]] = found
    return first[rows]


def representatives(
    space: Space, candidates: np.ndarray | Joined, radius: np.ndarray, key: np.ndarray | None = None
) -> np.ndarray:
    """Return, for each candidate, the index of the one that stands for all its copies. Given keys save time.

    A candidate whose radius is NaN agrees with none.
    """
    leader = np.arange(len(candidates))
    if key is None:
        key = keys(space, candidates[leader])
    candidates = candidates if isinstance(candidates, Joined) else Joined([candidates])
    pending = np.flatnonzero(~np.isnan(key + radius))
    while len(pending) > 1:
        leader[pending] = first = _first_copies(space, candidates, pending, radius, key)
        # A candidate that agrees only with another's copy goes round again.
        pending = pending[leader[first] != first]
        leader[pending] = pending
    return leader


def distinct(
    space: Space, candidates: np.ndarray | Joined, radius: np.ndarray, key: np.ndarray | None = None
) -> np.ndarray:
    """Return the indices of one copy of each orbit among the candidates."""
    rows = np.arange(len(candidates))
    return np.flatnonzero(representatives(space, candidates, radius, key) == rows) if len(rows) > 1 else rows


def from_first_point(space: Space, candidates: np.ndarray) -> np.ndarray:
    """Return the candidates begun at their lowest point, so that an orbit reads alike however it was found."""
    return rolled(
        candidates, np.argmin(weighted(candidates, 1e-3 ** np.arange(candidates.shape[2]) / space.extent), axis=1)
    )


def rolled(candidates: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return each candidate from its index `first` on, going round."""
    twice = np.concatenate([candidates, candidates], axis=1)
    return sliding_window_view(twice, candidates.shape[1:], (1, 2))[np.arange(len(first)), first, 0]  # type: ignore[call-overload, no-any-return]
