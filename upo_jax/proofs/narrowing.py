"""Narrow loops of boxes (dim, period, n), so that they still hold every orbit that they held."""

import functools
from typing import Any, NamedTuple

import numpy as np

from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import ROUNDING, TINY, Intervals, above
from upo_jax.systems.space import Space


def turned_towards(images: Intervals, targets: Intervals, space: Space) -> tuple[Intervals, np.ndarray]:
    """Return the whole turns (dim, n) that take targets to images, unknown if several may, and where none can."""
    shifts, apart = Intervals(*np.zeros((2, *images.low.shape))), np.zeros(images.low.shape[1:], bool)
    for k in np.flatnonzero(space.modulus):
        turns = (images[k] - targets[k]) * (modulus := Intervals.exact(space.modulus[k])).inverse()
        least, most = np.ceil(turns.low), np.floor(turns.high)
        shifts[k], apart = Intervals.exact(np.where(least == most, least, np.nan)) * modulus, apart | (least > most)
    return shifts, apart


class _Linear(NamedTuple):
    """A map over the pieces of boxes, by the mean value theorem: f(x) lies in f(centre) + J (x - centre)."""

    box: np.ndarray  # (m,) of each piece
    x: Intervals  # (dim, m)
    centre: Intervals
    values: Intervals  # at the centre
    jacobians: Intervals
    terms: list[dict[int, Intervals]]  # of each row's product with J, where that is not zero
    images: Intervals


def _linear(enclosure: Enclosure, x: Intervals) -> _Linear:
    (box, images, jacobians), centre, dim = enclosure.pieces(x), Intervals.exact(x.middle), len(x.low)
    values = enclosure.smooth(centre, slopes=False)[0]
    x, centre, values = (part[:, box] if len(box) > x.low.shape[1] else part for part in (x, centre, values))
    used = [[k for k in range(dim) if jacobians.low[r, k].any() or jacobians.high[r, k].any()] for r in range(dim)]
    offsets = x - centre
    terms = [{k: jacobians[r, k] * offsets[k] for k in used[r]} for r in range(dim)]
    for r in range(dim):
        images[r] = images[r] & sum(terms[r].values(), values[r])
    return _Linear(box, x, centre, values, jacobians, terms, images)


def may_reach(enclosure: Enclosure, space: Space, boxes: Intervals, sources: Any, targets: Any) -> np.ndarray:
    """Return whether some boxes (dim, n) may map into others, for pairs of their indices."""
    linear, possible = _linear(enclosure, boxes), np.zeros(len(sources), bool)
    first, last = (np.searchsorted(linear.box, sources, side) for side in ("left", "right"))
    for piece in range((last - first).max(initial=0)):
        pairs = np.flatnonzero(first + piece < last)
        images, there = linear.images[:, first[pairs] + piece], boxes[:, targets[pairs]]
        apart = turned_towards(images, there, space)[1] | (images & there).empty[space.modulus == 0].any(axis=0)
        possible[pairs] |= ~apart
    return possible


def _links(enclosure: Enclosure, space: Space, x: Intervals, y: Intervals) -> list[Intervals]:
    """Narrow boxes x and y (dim, n) to the points with f(x) = y."""
    box, x, centre, values, jacobians, terms, images = _linear(enclosure, x)
    y = y[:, box] if (several := len(box) > y.low.shape[1]) else y
    apart = np.zeros(len(box), bool)
    if space.modulus.any():
        shifts, apart = turned_towards(images, y, space)
        images, values = images - shifts, values - shifts
    x, y = x.each(np.copy), y & images
    for r, row in enumerate(terms):
        for k in row:
            rest = y[r] - sum((term for j, term in row.items() if j != k), values[r])
            x[k] = x[k] & (centre[k] + rest * jacobians[r, k].inverse())
    apart |= (x.empty | y.empty).any(axis=0)
    for part in (x, y):
        part.low[:, apart], part.high[:, apart] = np.inf, -np.inf
    if not several:
        return [x, y]
    first = np.flatnonzero(np.diff(box, prepend=-1))
    return [Intervals(np.minimum.reduceat(p.low, first, 1), np.maximum.reduceat(p.high, first, 1)) for p in (x, y)]


def along_links(enclosure: Enclosure, space: Space, loops: Intervals, changed: np.ndarray) -> Intervals:
    """Narrow each box by the one before and the one after, where either has `changed` (period, n)."""
    (dim, period, count), loops = loops.low.shape, loops.each(np.copy)
    flat = loops.each(lambda end: end.reshape(dim, -1))
    here = np.flatnonzero(changed | np.roll(changed, -1, axis=0))
    there = (here + count) % (period * count)
    x, y = _links(
        enclosure, space, *(flat.each(functools.partial(np.take, indices=at, axis=1)) for at in (here, there))
    )
    flat[:, here] = x
    flat[:, there] = flat[:, there] & y
    return flat.each(lambda end: end.reshape(dim, period, count))


class Newton(NamedTuple):
    """What Krawczyk's operator shows of loops of boxes."""

    roots: Intervals  # (dim, period, n) hold all their orbits
    alone: np.ndarray  # (n,) whether they hold at most one


def by_krawczyk(enclosure: Enclosure, space: Space, loops: Intervals) -> Newton:
    """With F the defects and C any matrix, each zero x has x - c = -C F(c) + (1 - C F')(x - c), for an F' in the box.

    A float64 sum of N products, in any order, is off by less than N roundings of the sum of their moduli.
    """
    dim, period, count = loops.low.shape
    size, centre = dim * period, loops.middle
    flat = loops.each(lambda end: end.reshape(dim, -1))
    images, jacobians = enclosure.smooth(flat)
    defects = enclosure.smooth(Intervals.exact(centre.reshape(dim, -1)), slopes=False)[0]
    defects -= Intervals.exact(np.roll(centre, -1, axis=1).reshape(dim, -1))
    if space.modulus.any():
        defects -= turned_towards(images, flat.each(lambda end: np.roll(end, -count, axis=1)), space)[0]

    def column(array: np.ndarray) -> np.ndarray:
        return array.reshape(dim, period, count).T.reshape(count, size, 1)

    slopes, spread = (a.reshape(dim, dim, period, count).transpose(3, 2, 0, 1) for a in jacobians.around())
    a, steps = np.zeros((count, period, dim, period, dim)), np.arange(period)
    a[:, steps, :, steps] = slopes.swapaxes(0, 1)
    a[:, steps, :, (steps + 1) % period] -= np.eye(dim)
    a, slack = a.reshape(count, size, size), (size + 8) * ROUNDING
    try:
        c = np.linalg.inv(np.nan_to_num(a) + ROUNDING * np.eye(size))
    except np.linalg.LinAlgError:
        c = np.zeros_like(a)
    missed, sizes, a = np.abs(np.eye(size) - c @ a), np.abs(c), np.abs(a)

    def bound(v: np.ndarray, more: np.ndarray | float = 0) -> np.ndarray:
        """Return at least |1 - C F'| v + |C| more."""
        varied = (spread @ v.reshape(count, period, dim, 1)).reshape(v.shape)
        return (missed @ v + sizes @ (varied + slack * (a @ v) + more + TINY)) * (1 + 4 * slack) + TINY

    value, doubt = map(column, defects.around())
    reach = bound(column(loops.radius(centre)), above(doubt + slack * np.abs(value)))
    step, reach = (part.reshape(count, period, dim).T for part in (c @ value, reach))
    extent = column(np.repeat(space.extent, period * count))
    alone: Any = (bound(bound(bound(extent))) < extent).all(axis=(1, 2))  # then the spectral radius is below 1
    return Newton(Intervals.exact(centre) - Intervals.exact(step) + Intervals(-reach, reach), alone)
