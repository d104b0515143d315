"""The one notion of "the same orbit": whole loops that agree under some shift, within their radii.

Loops are (n, period, dim). A loop's radius is how far, relative to the extents, it may lie from the
true orbit. A shift-invariant key only narrows down which loops to compare; it never decides.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from upo_jax.loops.linear import weighted
from upo_jax.systems.conditions.group import weights
from upo_jax.systems.space import Space

# The radius of a loop whose own is unknown, such as one read from a file.
DEFAULT_RADIUS = 1e-8
# No loop is taken to be more certain, or less certain, than these; a triple root is located to about 1e-5.
SMALLEST_RADIUS = 1e-10
LARGEST_RADIUS = 1e-4
# Loops are compared this many points at a time, which fit the cache.
_CHUNK_POINTS = 2**15


def keys(space: Space, loops: np.ndarray) -> np.ndarray:
    """Return a number for each loop that no shift changes, and that moves less than the loop does."""
    flat = space.embedded(loops)
    direction = weights(flat.shape[-1])
    height = weighted(flat, 0.6 * direction / direction.sum())
    # Coupling each point to the next tells apart mirror images and time reversals.
    return np.sin(1 + height + 0.618 * np.roll(height, 1, axis=1)).mean(axis=1)


def same(space: Space, a: np.ndarray, b: np.ndarray, pairs: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Return whether each a[i] is b[j], begun at any of its points, for pairs (2, n) of i and j and tolerances (n,)."""
    period, agree = a.shape[1], np.zeros(len(tolerance), bool)
    for start in range(0, len(agree), size := 1 + _CHUNK_POINTS // period):
        (i, j), near = pairs[:, start : start + size], tolerance[start : start + size]
        pair, shift = np.nonzero(space.distance(a[i, :1], b[j]) <= near[:, None])
        shifted = np.tile(b[j[pair]], (1, 2, 1))
        shifted = sliding_window_view(shifted, period, axis=1)[np.arange(len(pair)), shift].swapaxes(1, 2)
        agree[start + pair[space.distance(a[i[pair]], shifted).max(axis=1) <= near[pair]]] = True
    return agree


def is_prime(space: Space, loops: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """Return which loops are no repeat of a shorter one."""
    period = loops.shape[1]
    prime = np.ones(len(loops), bool)
    for shorter in divisors(period)[:-1]:
        rows = np.flatnonzero(space.distance(loops[:, 0], loops[:, shorter]) <= 2 * radius)
        if len(rows) == 0:
            continue
        gap = space.distance(loops[rows], np.roll(loops[rows], shorter, axis=1)).max(axis=1)
        prime[rows[gap <= 2 * radius[rows]]] = False
    return prime


def divisors(period: int) -> list[int]:
    """Return the divisors of a period, rising, itself included."""
    return [q for q in range(1, period + 1) if period % q == 0]


def representatives(space: Space, loops: np.ndarray, radius: np.ndarray, key: np.ndarray | None = None) -> np.ndarray:
    """Return, for each loop, the index of the one loop that stands for all its copies. Given keys save time."""
    key = keys(space, loops) if key is None else key
    leader = np.arange(len(loops))
    pending = np.argsort(key, kind="stable")
    while len(pending) > 1:
        # Runs of overlapping keys are compared with their first member; what differs goes round again.
        top = np.maximum.accumulate(key[pending] + radius[pending])
        bottom = np.minimum.accumulate((key[pending] - radius[pending])[::-1])[::-1]
        opens = np.concatenate([[True], bottom[1:] > top[:-1]])
        first, rest = pending[opens][np.cumsum(opens) - 1][~opens], pending[~opens]
        tolerance = radius[rest] + radius[first]
        copy = np.abs(key[rest] - key[first]) <= tolerance
        copy[copy] = same(space, loops, loops, np.stack([rest, first])[:, copy], tolerance[copy])
        leader[rest[copy]] = first[copy]
        pending = rest[~copy]
    return leader


def distinct(space: Space, loops: np.ndarray, radius: np.ndarray, key: np.ndarray | None = None) -> np.ndarray:
    """Return the indices of one copy of each orbit among the loops."""
    return np.unique(representatives(space, loops, radius, key)) if len(loops) > 1 else np.arange(len(loops))


def matches(
    space: Space,
    loops: np.ndarray,
    radius: np.ndarray,
    known: np.ndarray,
    known_radius: np.ndarray,
    known_keys: np.ndarray,
    key: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the index of a loop and of a known one, for each pair that agrees.

    A loop may agree with several: just past a fold, float64 cannot tell which of two orbits it is.
    """
    pairs = [np.zeros((2, 0), int)]
    if len(loops) == 0 or len(known) == 0:
        return pairs[0][0], pairs[0][1]
    order = np.argsort(known_keys)
    key, window = keys(space, loops) if key is None else key, radius + known_radius.max(initial=0)
    cursor = np.searchsorted(known_keys[order], key - window)
    stop = np.searchsorted(known_keys[order], key + window, side="right")
    while len(rows := np.flatnonzero(cursor < stop)):
        other = order[cursor[rows]]
        cursor[rows] += 1
        tolerance = radius[rows] + known_radius[other]
        near = np.abs(key[rows] - known_keys[other]) <= tolerance
        pair = np.stack([rows[near], other[near]])
        pairs.append(pair[:, same(space, loops, known, pair, tolerance[near])])
    row, other = np.concatenate(pairs, axis=1)
    return row, other


def from_first_point(space: Space, loops: np.ndarray) -> np.ndarray:
    """Return the loops begun at their lowest point, so that an orbit reads alike however it was found."""
    period, dim = loops.shape[1:]
    first = np.argmin(weighted(loops, 1e-3 ** np.arange(dim) / space.extent), axis=1)
    return loops[np.arange(len(loops))[:, None], (first[:, None] + np.arange(period)) % period]
