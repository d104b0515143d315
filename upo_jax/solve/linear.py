"""The linear algebra of many small candidates at once, with the batch along the last axes.

This is NumPy on the host, so no period or batch size compiles anything. LAPACK, called once for each
2 x 2 matrix, would be some twenty times slower. Arrays of Arb numbers pass through it unchanged.
"""

import numpy as np

_TINY = np.finfo(float).tiny


def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the matrix products of a (i, j, ...) and b (j, k, ...)."""
    return np.einsum("ij...,jk...->ik...", a, b)


def applied(a: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Return the matrices a (i, j, ...) applied to the vectors v (j, ...)."""
    return np.einsum("ij...,j...->i...", a, v)


def weighted(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return points (..., dim) @ weights. BLAS would leave its threads spinning on the cores that search."""
    return sum((points[..., k] * weights[k] for k in range(1, len(weights))), points[..., 0] * weights[0])


def identity(dim: int, batch: tuple[int, ...]) -> np.ndarray:
    """Return unit matrices (dim, dim, *batch), read-only."""
    return np.broadcast_to(np.eye(dim).reshape(dim, dim, *(1 for _ in batch)), (dim, dim, *batch))


def _triangularise(a: np.ndarray, columns: int) -> np.ndarray:
    """Zero the first columns of a (rows, cols, ...) below the diagonal by Householder reflections, in place."""
    for k in range(min(columns, len(a) - 1)):
        v = a[k:, k].copy()
        norm = np.sqrt(np.einsum("i...,i...->...", v, v)) * (1 - 2 * (v[0] < 0))
        v[0] += norm
        rest = a[k:, k + 1 :]
        rest -= v[:, None] * (np.einsum("i...,ij...->j...", v, rest) / np.maximum(norm * v[0], _TINY))
        a[k, k], a[k + 1 :, k] = -norm, 0
    return a


def _back_substitute(triangle: np.ndarray, b: np.ndarray) -> np.ndarray:
    x = np.empty_like(b)
    for k in reversed(range(len(b))):
        x[k] = (b[k] - np.einsum("j...,j...->...", triangle[k, k + 1 :], x[k + 1 :])) / triangle[k, k]
    return x


def _solve_ring(links: np.ndarray, damping: float) -> np.ndarray:
    """Solve A_i x_i + B_i x_(i+1) = c_i round a ring, for links [A | B | c] of (dim, 2 dim + 1, m, n).

    Orthogonal cyclic reduction: neighbouring links are merged to eliminate the point they share.
    """
    dim, _, length, count = links.shape
    if length == 1:
        # Tikhonov's damping leaves alone a direction along which the candidate stays closed.
        system = np.zeros((2 * dim, dim + 1, 1, count), links.dtype)
        system[:dim, :dim], system[:dim, dim] = links[:, :dim] + links[:, dim:-1], links[:, -1]
        system[dim:, :dim] = damping * identity(dim, (1, count))
        _triangularise(system, dim)
        return _back_substitute(system[:dim, :dim], system[:dim, dim])
    pairs = length // 2
    left, right = links[:, :, 0 : 2 * pairs : 2], links[:, :, 1::2]
    merged = np.zeros((2 * dim, 3 * dim + 1, pairs, count), links.dtype)  # columns: shared, first, last, c
    merged[:dim, :dim], merged[:dim, dim : 2 * dim], merged[:dim, -1] = (left[:, dim:-1], left[:, :dim], left[:, -1])
    merged[dim:, :dim], merged[dim:, 2 * dim :] = right[:, :dim], right[:, dim:]
    _triangularise(merged, dim)
    even = _solve_ring(np.concatenate([merged[dim:, dim:], links[:, :, 2 * pairs :]], axis=2), damping)
    ends = np.concatenate([even[:, :pairs], even[:, np.arange(1, pairs + 1) % even.shape[1]]])
    x = np.empty((dim, length, count), links.dtype)
    x[:, 0::2] = even
    x[:, 1::2] = _back_substitute(merged[:dim, :dim], merged[:dim, -1] - applied(merged[:dim, dim:-1], ends))
    return x


def solve_cyclic(jacobians: np.ndarray, defects: np.ndarray, damping: float, growth: float = 0) -> np.ndarray:
    """Return the shifts s (dim, period, n) with s_(i+1) = J_i s_i + defect_i round each candidate.

    The cost is linear in the period. Steps are first multiplied together while their product stays
    below `growth`, which is quick and gives up that factor of accuracy.
    """
    dim, period, count = defects.shape
    starts, steps = list(range(period)), np.concatenate([jacobians, defects[:, None]], axis=1)
    if growth:
        starts, blocks = [0], [steps[:, :, 0]]
        for i in range(1, period):
            if np.abs(block := product(jacobians[:, :, i], blocks[-1])).max(initial=0) <= growth:
                block[:, -1] += defects[:, i]
                blocks[-1] = block
            else:
                starts.append(i)
                blocks.append(steps[:, :, i])
        steps = np.stack(blocks, axis=2)
    links = np.concatenate([-steps[:, :dim], identity(dim, (len(starts), count)), steps[:, dim:]], axis=1)
    shifts = np.empty_like(defects)
    shifts[:, starts] = _solve_ring(links, damping)
    for i in sorted(set(range(period)) - set(starts)):
        np.add(applied(jacobians[:, :, i - 1], shifts[:, i - 1]), defects[:, i - 1], out=shifts[:, i])
    return shifts
