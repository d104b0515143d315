"""Seeds: a known orbit with a few steps replaced by another way between about the same ends."""

import math
from typing import Any

import jax
import numpy as np
from jax import lax

from upo_jax.backend import executor, lanes
from upo_jax.backend.lanes import Axis, Each, Length, Table, Tile, at, chosen, repeated
from upo_jax.search.attractor_sample import TRAIL
from upo_jax.search.request import Request, Seeds
from upo_jax.systems.stepper import Angles, rough_square

# The stretches of a tile of this many lanes have one length, of at least this and below TRAIL.
_TILE = 64
_SHORTEST = 4
# Each tile chooses among this many stretches: pieces of trajectory, and as many of shorter orbits, which cover a
# repeller more evenly. So small a pool matches the ends only roughly, and offers stretches that differ in between.
_POOL = 192
# The orbits are of the longest few lengths.
_RECENT = 3
# A stretch is a real alternative if it strays this much further in between than at its ends.
_DETOUR = 1.5


def _swapped(
    angles: Angles,
    lane: jax.Array,
    tile: jax.Array,
    seed: jax.Array,
    row: jax.Array,
    known: jax.Array,
    stretches: jax.Array,
    offered: jax.Array,
    centre: jax.Array,
    period: Axis,
    geometry: jax.Array,
) -> jax.Array:
    """Return the known orbit of a row, from a random point on, with its first steps replaced by one of the stretches.

    Those are `offered` in number, and lie end to end, in extents from a `centre`.
    """
    x, dtype = at(known, row), geometry.dtype
    dice = lanes.uniform(lanes.random_key(~seed, tile), 2, dtype)
    length = lax.min(_SHORTEST + (dice[0] * (TRAIL - _SHORTEST)).astype(np.int32), period.count)
    window = (dice[1] * (offered - _POOL)).astype(np.int32)
    begin = (lanes.uniform(lanes.random_key(seed, lane), 1, dtype)[0] * period.count).astype(np.int32)

    def own(i: Any) -> jax.Array:
        return at(x, begin + i - period.count * (begin + i >= period.count))

    def other(k: jax.Array, i: jax.Array) -> jax.Array:
        return at(stretches, TRAIL * (window + k) + i)

    places = 0 * length, length - 1, lax.max((length >> 1) - 1, np.int32(1)), length >> 1
    points = [((own(i) - centre) / geometry[0]).astype(np.float32) for i in places]

    def compared(k: jax.Array, best: tuple[jax.Array, jax.Array]) -> Any:
        first, last, *between = (rough_square(angles, geometry, other(k, i), x) for i, x in zip(places, points))
        mismatch = first + last
        detour = (between[0] > _DETOUR**2 * mismatch) | (between[1] > _DETOUR**2 * mismatch)
        return chosen(detour & (mismatch < best[0]), (mismatch, k), best)

    mismatch, k = repeated(_POOL, compared, (np.float32(np.inf), np.int32(0)))
    blank = lax.select(mismatch < np.inf, dtype.type(0), dtype.type(np.nan))
    return lanes.each_row(
        lambda i: blank + lax.cond(i < length, lambda: centre + other(k, i) * geometry[0], lambda: own(i)), period
    )


def swaps(request: Request) -> Seeds:
    """Return known orbits, each taking a different way between two of its points; NaN where there is none."""
    rng, library, trails, stepper = request.rng, request.library, request.sample.trails, request.sample.stepper
    count = _POOL * (1 + math.isqrt(request.size // _TILE))
    stretches = trails.take(rng.integers(len(trails), size=count), axis=0)
    if len(longest := np.flatnonzero(library.count)[-_RECENT:]):
        stretches[::2] = library.stretches(rng, rng.choice(longest, count // 2), TRAIL)
    rows = request.favourites(request.size)
    known = Each(rows.astype(np.int32)), Table(request.known.points_in(stepper.dtype), ("known", "period"))
    centre = request.orbit_set.points[0, 0].astype(stepper.dtype)
    rough = (stretches.reshape(count, -1) - np.tile(centre, TRAIL)) / np.tile(stepper.args.extent, TRAIL)
    pools = Table(rough.astype(np.float32).reshape(-1, request.dim), ("stretches",)), np.int32(count), centre
    given = Tile(_TILE), lanes.seed_from(rng), *known, *pools, Length("period", request.period), stepper.args.geometry
    work = request.dim * (16 * _POOL + 10 * request.period)
    return Seeds(executor.mapped(_swapped, stepper.rule.angles, request.size, *given, work=work, stay=True), rows)
