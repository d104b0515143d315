"""Propose a known orbit with a few steps replaced by a stretch of trajectory that has similar ends."""

import numpy as np
from scipy.spatial import KDTree

from upo_jax.search.terrain import Request, rolled

# The loops are shared between a short stretch and a long one, with lengths drawn from these ranges.
_LENGTHS = ((4, 8), (8, 12))
# A small pool matches the ends only roughly, and so offers stretches that differ in between.
_POOL = 1024
_NEIGHBOURS = 12
# A stretch is a real alternative if it strays this much further in between than at its ends.
_DETOUR = 1.5


def _known_stretches(request: Request, most: int, length: int) -> np.ndarray:
    """Return pieces of known orbits. They cover a repeller evenly, where trajectories keep to its calmer parts."""
    pieces = [np.zeros((0, length, request.terrain.dynamics.dim))]
    for shelf in [request.shelf, *list(request.shorter.values())[:-3:-1]]:
        points = request.rng.permutation(len(shelf) * shelf.period)[: most // 3]
        pieces.append(rolled(shelf.loops[points // shelf.period], points % shelf.period, length))
    return np.concatenate(pieces)


def _swapped(request: Request, loops: np.ndarray, length: int) -> np.ndarray:
    rng, space = request.rng, request.terrain.space
    known = _known_stretches(request, _POOL // 2, length)
    pool = np.concatenate([known, request.terrain.stretches(rng, _POOL - len(known), length)])
    if len(pool) < _NEIGHBOURS or len(loops) == 0 or length < 3:
        return np.full_like(loops, np.nan)

    def ends(stretches: np.ndarray) -> np.ndarray:
        return space.embedded(stretches[:, [0, length - 1]]).reshape(len(stretches), -1)

    mismatch, neighbours = KDTree(ends(pool)).query(ends(loops), _NEIGHBOURS)
    middle = slice(max(length // 2 - 1, 1), length // 2 + 1)
    detour = space.distance(pool[:, middle][neighbours], loops[:, None, middle]).max(axis=-1)
    strays = detour > _DETOUR * mismatch
    choice = np.argmax(strays * rng.uniform(1, 2, strays.shape), axis=1)
    loops[:, :length] = pool[neighbours[np.arange(len(loops)), choice]]
    loops[~strays.any(axis=1)] = np.nan
    return loops


def swaps(request: Request, loops: np.ndarray) -> np.ndarray:
    """Return the loops, each taking a different way between two of its points; NaN where there is none."""
    rng, period = request.rng, request.period
    shares = np.array_split(rolled(loops, rng.integers(period, size=len(loops)), period), len(_LENGTHS))
    lengths = [min(int(rng.integers(*span)), period) for span in _LENGTHS]
    return np.concatenate([_swapped(request, share, length) for share, length in zip(shares, lengths)])
