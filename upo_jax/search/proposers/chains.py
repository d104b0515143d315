"""Propose a large flow's loops chained from unrelated returns, each of which begins near the end of the last.

A trajectory must shadow a whole orbit to return closely, which it does as rarely as the orbit is unstable. A chain may
jump a little at every return, so the same returns hold far more chains, and cost nothing to try.
"""

import numpy as np

from upo_jax.loops.linear import weighted
from upo_jax.search.atlas import Atlas
from upo_jax.search.request import Offer, Order, Request
from upo_jax.search.terrain import log_uniform
from upo_jax.systems.stepper import SMALL_DIM

# One return is kept in each cell, so that places count equally, however often they are visited. Cells have a width in
# this range, and at most so many are used.
_CELL = (0.04, 0.4)
_NODES = 8192
# So many points are walked through, each on to one of this many nearest returns.
_WALKED = 2**20
_NEIGHBOURS = 5
# Chains whose means lie in one cell of this many times that width are one.
_SAME = 0.5
# Candidates are drawn from this many times as many of the best chains.
_CHOICE = 2
# A round has this many for each close return that it would have had, and at least so many.
_SHARE = (2, 128)


def _one_in_each_cell(places: np.ndarray, width: float, rng: np.random.Generator) -> np.ndarray:
    """Return the first of the places (n, axes) in each cell of a random grid, in their order."""
    cells = np.floor(places / width + rng.random(places.shape[1]))
    return np.sort(np.unique(weighted(cells, rng.random(places.shape[1])), return_index=True)[1])


def _best_chains(atlas: Atlas, period: int, longest: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return up to `count` chains (n, period) of rows of the atlas, the smallest jumps first."""
    from scipy.spatial import KDTree  # a third of a second to import

    width, rows = float(log_uniform(rng, *_CELL, 1)[0]), rng.permutation(len(atlas.times))
    rows = rows[_one_in_each_cell(atlas.starts[rows], width, rng)[:_NODES]]
    starts, ends, neighbours = atlas.starts[rows], atlas.ends[rows], min(_NEIGHBOURS, len(rows))
    jumps, following = KDTree(starts).query(ends, np.arange(1, neighbours + 1))
    size = min(_WALKED // period, len(rows) * neighbours ** min(period - 1, 16))
    walks, squares = [np.arange(size) % len(rows)], np.zeros(size)
    for way in rng.integers(neighbours, size=(period - 1, size)):
        squares += jumps[walks[-1], way] ** 2
        walks.append(following[walks[-1], way])
    squares += ((ends[walks[-1]] - starts[walks[0]]) ** 2).sum(axis=1)
    chains = np.transpose(walks)[np.argsort(squares)]
    chains = chains[atlas.times[rows][chains].sum(axis=1) <= longest][: size // 4 + count]
    for shorter in (q for q in range(1, period) if period % q == 0):  # leave out those that go round twice
        gaps = starts[chains] - starts[np.roll(chains, shorter, axis=1)]
        chains = chains[np.abs(gaps).max(axis=(1, 2)) > 2 * width]
    return rows[chains[_one_in_each_cell(starts[chains].mean(axis=1), _SAME * width, rng)[:count]]]


def _chained(request: Request) -> Offer:
    atlas, rng = request.terrain.atlas, request.rng
    chains = rng.permutation(_best_chains(atlas, request.period, request.longest, _CHOICE * request.size, rng))
    loops = np.full((request.size, request.period, request.frame.dim), np.nan)
    loops[: len(chains)] = atlas.points[chains[: request.size]]
    return request.offered(loops)


def chains(request: Request, size: int) -> list[Order]:
    """Order chains in place of `size` close returns, if the system is a large flow."""
    rule = request.terrain.stepper.rule
    if not rule.loops or rule.dim <= SMALL_DIM or len(request.terrain.atlas.times) == 0:
        return []
    return [(_chained, max(_SHARE[0] * size, _SHARE[1]))]
