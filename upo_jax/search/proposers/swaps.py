"""Propose a known orbit with a few steps replaced by another way between about the same ends."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, rewrite, tiles
from upo_jax.loops.frame import Frame
from upo_jax.search.request import Offer, Request
from upo_jax.search.terrain import TRAIL

# A tile's stretches have one length, of at least this and below TRAIL.
_SHORTEST = 4
# Each tile chooses among this many pieces of trajectory, and as many of shorter orbits, which cover a repeller more
# evenly. So small a pool matches the ends only roughly, and offers stretches that differ in between.
_POOL = 96
# Those orbits are of the longest few lengths.
_RECENT = 3
# A stretch is a real alternative if it strays this much further in between than at its ends.
_DETOUR = 1.5


@devices.donating(1)
@rewrite.kept_single
def swap(
    frame: Frame,
    batch: jax.Array,
    geometry: jax.Array,
    sources: tuple[jax.Array, jax.Array],
    picks: jax.Array,
    lengths: jax.Array,
    counts: jax.Array,
) -> jax.Array:
    """The kernel. `picks` is (tiles, 2, 3, pool): a cycle's offset, period and place in each source of points."""
    longest = min(TRAIL, frame.room)
    unit = (geometry / geometry[0]).astype(np.float32)

    def swapped(x: jax.Array, pick: jax.Array, length: jax.Array) -> jax.Array:
        pools = [
            frame.cycled(points, part[0], part[1], frame.places(part[2], longest))
            for points, part in zip(sources, pick)
        ]
        pool = jnp.concatenate(pools, axis=-1)
        places = jnp.stack([0 * length, length - 1, jnp.maximum(length // 2 - 1, 1), length // 2])
        ours, theirs = (
            frame.gap(tiles.rows(y, places), pool[0, :, :1], geometry).astype(np.float32) for y in (x, pool)
        )
        squares = frame.gap(theirs.transpose(0, 2, 1)[..., None], ours[:, None], unit) ** 2
        squares = tiles.folded(jnp.add, jnp.moveaxis(squares, 2, 0))
        mismatch, detour = squares[0] + squares[1], jnp.maximum(squares[2], squares[3])
        best, choice = tiles.least(jnp.where(detour > _DETOUR**2 * mismatch, mismatch, np.inf))
        stretch = jnp.where(best < np.inf, tiles.rows(pool.transpose(2, 0, 1), choice).transpose(1, 2, 0), np.nan)
        return jnp.where(frame.filled(length)[..., None], jnp.concatenate([stretch, x[longest:]]), x)

    return tiles.over(swapped, counts[1:], frame.for_cpu, batch, picks, lengths)


def swaps(request: Request) -> Offer:
    """Offer known loops, each taking a different way between two of its points; NaN where there is none."""
    rng, frame, library, terrain = request.rng, request.frame, request.library, request.terrain
    known, count = request.varied(), frame.tiles * _POOL
    first = np.stack([TRAIL * rng.integers(len(terrain.trails), size=count), np.full(count, TRAIL), np.zeros(count)], 1)
    sources, second = (terrain.resident_trails.here(), library.points.here()), np.tile([0, 1, 0], (count, 1))
    if len(longest := np.flatnonzero(library.count)[-_RECENT:]):
        second = library.drawn(rng, rng.choice(longest, count), greedy=False)
    picks = np.stack([first, second]).reshape(2, frame.tiles, _POOL, 3).transpose(1, 0, 3, 2).astype(np.int32)
    lengths = np.minimum(rng.integers(_SHORTEST, TRAIL, frame.tiles), request.period).astype(np.int32)
    batch = replace(request, batch=known.batch).run(
        swap, terrain.stepper.args.geometry, sources, picks, lengths, request.counts()
    )
    return known._replace(batch=batch)
