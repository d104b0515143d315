"""Propose two shorter orbits, joined where they pass close to each other."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, rewrite, tiles
from upo_jax.loops.frame import Frame
from upo_jax.search.request import Offer, Request

# This many points of each loop are compared, whatever the periods.
_WINDOW = 32
# Pairs tried for each one that is proposed.
_PAIRS = 2
# Distances are scaled at random by up to this factor, so that a pair's other junctions get their turn.
_HANDICAP = 10.0
# A greedy search favours ways to split the period that are within this of the best, in log multiplier.
_GREED = 1.0


@devices.donating(1)
@rewrite.kept_single
def splice(
    frame: Frame, batch: jax.Array, geometry: jax.Array, points: jax.Array, picks: jax.Array, counts: jax.Array
) -> jax.Array:
    """The kernel. `picks` is (tiles, 7, 2, lanes): two cycles' offsets, periods and places; the first's length."""
    window, lanes = min(_WINDOW, frame.room // 2), frame.lanes  # the first cycle is the shorter
    windows = window, min(_WINDOW, frame.room)
    # The places are random, so each lane may keep its handicaps.
    handicap = (_HANDICAP ** (2 * np.random.default_rng(0).random((window, _PAIRS * lanes)))).astype(np.float32)

    def spliced(_: jax.Array, pick: jax.Array) -> jax.Array:
        pick = pick.reshape(len(pick), -1)
        a, b = (
            frame.cycled(points, offset, q, frame.places(at, count))
            for (offset, q, at), count in zip((pick[:3], pick[3:6]), windows)
        )
        # Single precision is enough for distances from one of the points.
        a, b = (frame.gap(x, a[0], geometry).astype(np.float32) for x in (a, b))
        unit = (geometry / geometry[0]).astype(np.float32)

        def compared(j: Any, state: Any) -> Any:
            squares = tiles.folded(jnp.add, (frame.gap(a, tiles.at(b, j), unit) ** 2).swapaxes(0, 1))
            return jnp.minimum(state, squares)

        gaps = tiles.repeated(len(b), compared, jnp.full(handicap.shape, np.inf, np.float32))
        i = tiles.least(gaps * handicap)[1]
        nearest = jnp.where(frame.places(0 * i, window)[:, None] == i, a, 0).sum(axis=0)
        gap, j = tiles.least((frame.gap(b, nearest, unit) ** 2).sum(axis=1))
        pick = jnp.stack([*pick[:2], pick[2] + i, *pick[3:5], pick[5] + j, pick[6]])
        pick = jnp.where(gap[:lanes] <= gap[lanes:], pick[:, :lanes], pick[:, lanes:])
        steps = frame.places(0 * pick[6])
        offset, q, at = (jnp.where(steps < pick[6], u, v) for u, v in zip(pick[:3], pick[3:6]))
        return frame.cycled(points, offset, q, at + jnp.where(steps < pick[6], steps, steps - pick[6]))

    return tiles.over(spliced, counts[1:], frame.for_cpu, batch, picks)


def lengths_of_first_part(request: Request) -> np.ndarray:
    """Return the lengths of the shorter part at which the period can be split."""
    lengths, count = np.arange(1, request.period // 2 + 1), request.library.count
    return lengths[(count[lengths] > 0) & (count[request.period - lengths] > 0)]


def splices(request: Request) -> Offer:
    """Offer loops that go once round one known cycle and then once round another."""
    library, rng, short = request.library, request.rng, lengths_of_first_part(request)
    long = request.period - short
    if request.greedy:
        weights = -(library.best[short] + library.best[long]) / _GREED
    else:
        weights = np.log(library.count[short] * library.count[long] * short) / 2
    share = np.exp(weights - weights.max())
    total = np.cumsum(0.7 * share / share.sum() + 0.3 / len(share))
    lengths = short[np.searchsorted(total[:-1], rng.random(_PAIRS * request.size))]
    drawn = [library.drawn(rng, part, request.greedy) for part in (lengths, request.period - lengths)]
    picks = request.tiled(np.column_stack([*drawn, lengths]).reshape(-1, _PAIRS, 7).swapaxes(1, 2), np.int32)
    picks[:, [1, 4]] = np.maximum(picks[:, [1, 4]], 1)  # the periods of unused lanes
    return Offer(
        request.run(splice, request.terrain.stepper.args.geometry, library.points.here(), picks, request.counts())
    )
