"""The matrices C of the stabilised iteration."""

import math

import numpy as np

from upo_jax.search.request import Request
from upo_jax.search.seeds.trajectories import trajectories
from upo_jax.solve.floquet import monodromy
from upo_jax.solve.identity import rolled
from upo_jax.systems import checks
from upo_jax.systems.conditions.unstated import permutations

# There are 2^d d! signed permutations: 2, 8, 48, 384. Up to this dimension all run side by side.
_ALL_UP_TO = 2


def signed_permutations(dim: int) -> np.ndarray:
    """Return the paper's matrices, (2^dim dim!, dim, dim), the unit matrix first."""
    dim = checks.whole_number(dim, "dim", checks.DENSE_DIM, least=0)
    remedy = "Draw some at random instead; a search chooses its own."
    checks.refuse_size(2**dim * math.factorial(dim) * dim**2, f"The signed permutations of {dim} coordinates", remedy)
    return permutations(dim)


def _stabilising(request: Request, candidates: np.ndarray) -> np.ndarray:
    """Return orthogonal matrices that suit orbits near the first points of the candidates.

    If M - 1 = Q B with B positive, C = -Q^T makes C (M - 1) negative definite. A neighbouring orbit has
    much the same directions, but any of its unstable multipliers may have the other sign (Crofts and
    Davidchack), so those signs are drawn at random.
    """
    dim = candidates.shape[2]
    matrix, log_size = monodromy(np.nan_to_num(request.sample.dynamics.cheap.linearise(candidates.T)[2]))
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
    anchors = np.array(trajectories(request, starts[:fitted, 0]).points, float)
    if len(request.orbit_set):
        known = request.orbit_set.points[request.favourites(fitted // 2)]
        anchors[: len(known)] = rolled(known, rng.integers(period, size=len(known)))
    matrices[:fitted] = _stabilising(request, anchors)
    pool, starts, space = starts.reshape(-1, dim), starts.copy(), request.sample.space
    columns = np.ascontiguousarray(pool.T)
    for tile, anchor in enumerate(anchors[:, 0]):
        distances = np.abs(space.difference(columns, anchor[:, None], axis=0)).max(axis=0)
        starts[tile] = pool[np.argpartition(distances, lanes)[:lanes]]
    return starts, matrices
