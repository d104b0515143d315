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
TILE = 64
_SHORTEST = 4
# Each tile chooses among this many stretches: pieces of trajectory, and as many of shorter orbits, which cover a
# repeller more evenly. So small a pool matches the ends only roughly, and offers stretches that differ in between.
POOL = 192
# The orbits are of the longest few lengths.
RECENT = 3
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
    windows: jax.Array,
    centre: jax.Array,
    period: Axis,
    geometry: jax.Array,
) -> jax.Array:
    """Return the known orbit of a row, from a random point on, with its first steps replaced by one of the stretches.

    Those lie end to end, in extents from a `centre`. `windows` holds the first of each tile's pool.
    """
    x, dtype = at(known, row), geometry.dtype
    dice = lanes.uniform(lanes.random_key(~seed, tile), 1, dtype)
    length = lax.min(_SHORTEST + (dice[0] * (TRAIL - _SHORTEST)).astype(np.int32), period.count)
    window = at(windows, tile)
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

    mismatch, k = repeated(POOL, compared, (np.float32(np.inf), np.int32(0)))
    blank = lax.select(mismatch < np.inf, dtype.type(0), dtype.type(np.nan))
    return lanes.each_row(
        lambda i: blank + lax.cond(i < length, lambda: centre + other(k, i) * geometry[0], lambda: own(i)), period
    )


def swapped(request: Request, rows: np.ndarray, stretches: np.ndarray, windows: np.ndarray) -> Seeds:
    """Return some rows' orbits with swaps. A tile's pool is the stretches (n, TRAIL, dim) at its window."""
    stepper, centre = request.sample.stepper, request.orbit_set.points[0, 0].astype(request.sample.stepper.dtype)
    known = Each(rows.astype(np.int32)), Table(request.known.points_in(stepper.dtype), ("known", "period"))
    rough = (stretches.reshape(len(stretches), -1) - np.tile(centre, TRAIL)) / np.tile(stepper.args.extent, TRAIL)
    pools = Table(rough.astype(np.float32).reshape(-1, request.dim), ("stretches",))
    given = Tile(TILE), lanes.seed_from(request.rng), *known, pools, Table(windows.astype(np.int32), ("tiles",)), centre
    rest, work = (Length("period", request.period), stepper.args.geometry), 16 * POOL + 10 * request.period
    points = executor.mapped(
        _swapped, stepper.rule.angles, len(rows), *given, *rest, work=request.dim * work, stay=True
    )
    return Seeds(points, rows)


def swaps(request: Request) -> Seeds:
    """Return known orbits, each taking a different way between two of its points; NaN where there is none."""
    rng, library, trails = request.rng, request.library, request.sample.trails
    count = POOL * (1 + math.isqrt(request.size // TILE))
    stretches = trails.take(rng.integers(len(trails), size=count), axis=0)
    if len(longest := np.flatnonzero(library.count)[-RECENT:]):
        stretches[::2] = library.stretches(rng, rng.choice(longest, count // 2), TRAIL)
    windows = rng.integers(count - POOL + 1, size=1 + request.size // TILE)
    return swapped(request, request.favourites(request.size), stretches, windows)
