"""The matrices C of the stabilised iteration."""

import itertools

import numpy as np

from upo_jax.loops.floquet import monodromy
from upo_jax.search.request import Request
from upo_jax.search.terrain import rolled

# There are 2^d d! signed permutations: 2, 8, 48, 384. Up to this dimension all run side by side.
_ALL_UP_TO = 2


def signed_permutations(dim: int) -> np.ndarray:
    """Return the paper's matrices, (2^dim dim!, dim, dim), the unit matrix first."""
    return np.array(
        [
            np.diag(signs)[list(order)]
            for order in itertools.permutations(range(dim))
            for signs in itertools.product([1.0, -1.0], repeat=dim)
        ]
    )


def _stabilising(request: Request, loops: np.ndarray) -> np.ndarray:
    """Return orthogonal matrices that suit orbits near the first points of the loops.

    If M - 1 = Q B with B positive, C = -Q^T makes C (M - 1) negative definite. A neighbouring orbit has
    much the same directions, but any of its unstable multipliers may have the other sign (Crofts and
    Davidchack), so those signs are drawn at random.
    """
    dim = loops.shape[2]
    matrix, log_size = monodromy(np.nan_to_num(request.terrain.dynamics.cheap.linearise(loops.T)[2]))
    u, sigma, vt = np.linalg.svd(np.nan_to_num(matrix))
    # Capping the growth keeps the contracting directions above rounding, and barely moves Q.
    sigma = sigma * np.exp(np.minimum(log_size, 20))[:, None]
    flipped = (sigma > 1) & (request.rng.random(sigma.shape) < 0.5)
    u, _, vt = np.linalg.svd((u * np.where(flipped, -sigma, sigma)[:, None]) @ vt - np.eye(dim))
    return -(u @ vt).swapaxes(1, 2)


def choose(request: Request, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each tile of starts (tiles, lanes, dim) a matrix. Return the starts and the matrices.

    In high dimension a quarter of the tiles take the unit matrix, and a quarter signed permutations at
    random. The others take a matrix from the stability of a known orbit or a trajectory, and the starts
    that lie nearest to it.
    """
    (tiles, lanes, dim), rng, period = starts.shape, request.rng, request.period
    if dim <= _ALL_UP_TO:
        return starts, np.resize(signed_permutations(dim), (tiles, dim, dim))
    matrices, fitted = np.tile(np.eye(dim), (tiles, 1, 1)), tiles // 2
    for tile in range(fitted, fitted + tiles // 4):
        matrices[tile] = rng.permutation(np.diag(rng.choice([1.0, -1.0], dim)))
    anchors = request.terrain.follow(starts[:fitted, 0], period - 1)
    if len(request.shelf):
        known = request.shelf.loops[request.favourites(fitted // 2)]
        anchors[: len(known)] = rolled(known, rng.integers(period, size=len(known)), period)
    matrices[:fitted] = _stabilising(request, anchors)
    pool, starts = starts.reshape(-1, dim), starts.copy()
    for tile, anchor in enumerate(anchors[:, 0]):
        starts[tile] = pool[np.argsort(request.terrain.space.distance(pool, anchor))[:lanes]]
    return starts, matrices
