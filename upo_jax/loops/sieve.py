"""Identify and rank on a device, so that only loops that may be new go to the host.

The sieve drops a loop only if it agrees at every point with a known one, lies outside the bounds, or ranks far too
low. What it lets through, the host judges under every shift (`identity.py`).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import resident, rewrite, tiles
from upo_jax.backend.resident import Resident
from upo_jax.loops import march
from upo_jax.loops.frame import Frame
from upo_jax.loops.identity import LARGEST_RADIUS
from upo_jax.loops.lanes import CLOSED, DROPPED, GOING, NEAR, Lanes, Marks

# The smallest table has room for this many loops, and this many numbers in all.
_ROWS = 2**14
_NUMBERS = 2**20
# Of this many known loops with the nearest keys, the likeliest is compared.
_NEIGHBOURS = 8
# Known loops whose keys are this near may be twins from a fold. The host credits a candidate to both.
_TWINS = 1e-6
# The 2^n-th root of the size of a matrix's 2^n-th power is about its largest multiplier, for this n.
_SQUARINGS = 12
# A loop is ranked out if its log multiplier is this much too large. That is far more than rough closing leaves.
_MARGIN = 0.1


class Known(NamedTuple):
    """The known loops of one period."""

    points: Any  # (capacity, dim): one loop after another
    keys: Any  # (capacity,) rising
    entries: Any  # (capacity, 4), beside the keys: the lowest height, its place, the loop's row, and its radius


class Mesh(NamedTuple):
    """The traced numbers of the sieve."""

    widest: Any  # the largest radius that a closed loop is granted
    ceiling: Any  # the highest exponent that is wanted


def _heights(x: Any, geometry: Any, wraps: bool, xp: Any) -> Any:
    """Return a height in general position for points (n, dim, lanes), continuous across every seam."""
    extent, modulus, seam = geometry[..., None]
    flat = x / extent
    if wraps:
        turn = (x - seam) / xp.where(modulus > 0, modulus, 1) + 0.31
        turn -= xp.floor(turn)
        flat = xp.where(modulus > 0, turn * (1 - turn * turn), flat)
    return (flat * (np.arange(2, x.shape[1] + 2) ** -0.5 / x.shape[1]).astype(x.dtype)[:, None]).sum(axis=1)


def known(frame: Frame, geometry: np.ndarray, loops: np.ndarray, radius: np.ndarray) -> Resident[Known]:
    """Return the table of loops (n, period, dim)."""
    heights = _heights(loops.transpose(1, 2, 0), geometry, frame.wraps, np)
    lowest = heights.min(axis=0)
    keys = (heights + (heights - lowest) ** 2).mean(axis=0)
    order = np.argsort(keys)
    entries = np.stack([lowest, heights.argmin(axis=0), np.arange(len(loops)), radius], axis=1)[order]
    twins = np.flatnonzero(np.maximum(np.diff(keys[order]), np.abs(np.diff(lowest[order]))) < _TWINS)
    entries[[*twins, *(twins + 1)], 3] = -np.inf
    factor = resident.size_class((len(loops) + 1) / _ROWS, loops.size / _NUMBERS)
    rows = factor * _ROWS
    ends = np.full(rows - len(loops), np.inf)
    return Resident(
        Known(
            resident.padded([loops.reshape(-1, frame.dim)], (factor * _NUMBERS // frame.dim, frame.dim), frame.dtype),
            resident.padded([keys[order], ends], (rows,), frame.dtype),
            resident.padded([entries], (rows, 4), frame.dtype),
        )
    )


def _largest(frame: Frame, period: Any, values: jax.Array) -> jax.Array:
    return jnp.where(frame.filled(period), tiles.folded(jnp.maximum, values.swapaxes(0, 1)), -np.inf).max(axis=0)


def _looked_up(frame: Frame, geometry: jax.Array, table: Known, period: Any, x: jax.Array) -> tuple[Any, Any]:
    """Return the likeliest known loop's row, and how far beyond that one's radius each loop lies from it."""
    heights, filled = _heights(x, geometry, frame.wraps, jnp), frame.filled(period)
    lowest, first = tiles.least(jnp.where(filled, heights, np.inf))
    key = jnp.where(filled, heights + (heights - lowest) ** 2, 0).sum(axis=0) / period.astype(frame.dtype)

    def halved(turn: Any, below: jax.Array) -> jax.Array:
        trial = below + (np.int32(len(table.keys) // 2) >> turn)
        return jnp.where(tiles.rows(table.keys, trial) < key, trial, below)

    below = tiles.repeated(len(table.keys).bit_length() - 1, halved, jnp.zeros_like(first))
    start = jnp.clip(below - (_NEIGHBOURS // 2 - 1), 0, len(table.keys) - _NEIGHBOURS)
    near = frame.places(start, _NEIGHBOURS)
    miss, choice = tiles.least(
        jnp.abs(tiles.rows(table.keys, near) - key) + jnp.abs(tiles.rows(table.entries, near)[..., 0] - lowest)
    )
    _, place, row, radius = tiles.rows(table.entries, start + choice).T
    places = frame.places(place.astype(np.int32) + period - jnp.minimum(first, period))
    other = frame.cycled(table.points, row.astype(np.int32) * period, period, places)
    return row, jnp.where(
        miss < np.inf, _largest(frame, period, jnp.abs(frame.gap(x, other, geometry))) - radius, np.inf
    )


def _growth(monodromy: jax.Array, squarings: Any) -> jax.Array:
    """Return about the log of the largest multiplier of matrices of unit size."""

    def squared(_: Any, state: Any) -> Any:
        matrix, log_size = march.rescaled(tiles.product(state[0], state[0]))
        return matrix, state[1] + state[2] * log_size, state[2] / 2

    return tiles.repeated(squarings, squared, (monodromy, 0 * monodromy[0, 0], np.array(0.5, monodromy.dtype)))[1]


@rewrite.kept_single
def sift(
    frame: Frame, geometry: jax.Array, lanes: Lanes, table: Known, box: jax.Array, mesh: jax.Array, counts: jax.Array
) -> jax.Array:
    """The kernel: return the marks. `counts` is (period, 0, tiles in use), and `box` is (2, dim, 1)."""
    period, (widest, ceiling) = counts[0], Mesh(*mesh)
    squarings = jnp.where(ceiling < np.finfo(frame.dtype).max, np.int32(_SQUARINGS), 0) if frame.for_cpu else _SQUARINGS

    def sifted(marks: jax.Array, x: jax.Array, monodromy: jax.Array) -> jax.Array:
        old = Marks(*marks)
        closed, near = old.status == CLOSED, old.status == NEAR
        row, gap = _looked_up(frame, geometry, table, period, x)
        radius = jnp.where(closed, jnp.minimum(old.radius, widest), old.radius)
        met = (closed | near) & (gap <= radius) & (old.radius <= LARGEST_RADIUS)
        growth = old.log_scale + _growth(monodromy, squarings)
        outside = _largest(frame, period, jnp.maximum(box[0] - x, x - box[1])) > 0
        unwanted = closed & (outside | (growth - _MARGIN > ceiling * old.time))
        new = old._replace(
            status=jnp.where(met | unwanted, DROPPED, jnp.where(near, GOING, old.status)),
            met=jnp.where(met & (row != old.origin), row, old.met),
            score=jnp.where(closed, jnp.clip(jnp.nan_to_num(growth / old.time), -1e30, 1e30), 0),
        )
        return jnp.stack(new)

    return tiles.over(sifted, counts[1:], frame.for_cpu, lanes.marks, lanes.loops, lanes.monodromy)
