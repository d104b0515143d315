"""Symmetries that a system has and was not told of: signed permutations that commute with it at some points."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from upo_jax.systems.space import Space

# A symmetry is tried at so many points, and must hold to this share of the function's value there.
_POINTS, _SAME = 3, 1e-9
# All signed permutations are tried up to this dimension. Up to the second, those of a ring are.
_DIMS = (4, 32)
# So many are kept of a larger group. Their products are reached as images of images.
_MOST = 8


class Symmetry(NamedTuple):
    """A map of the state that seems to commute with a system."""

    matrix: np.ndarray
    centre: np.ndarray
    delay: float  # the time by which a forced flow's image lags

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.centre + (x - self.centre) @ self.matrix.T  # type: ignore[no-any-return]

    def order(self) -> int:
        """Return after how many times it gives a point back."""
        powers = itertools.accumulate(itertools.repeat(self.matrix), np.matmul)
        return next(k for k, power in enumerate(powers, 1) if np.trace(power) == len(power))


def _signed(orders: list[Any], signs: list[Any]) -> np.ndarray:
    dim = len(orders[0])
    matrices = np.eye(dim)[np.array(orders, int)][:, None] * np.array(signs)[:, None] + 0.0
    return matrices.reshape(len(orders) * len(signs), dim, dim)


def permutations(dim: int) -> np.ndarray:
    """Return all signed permutations, the unit matrix first."""
    return _signed(list(itertools.permutations(range(dim))), list(itertools.product([1.0, -1.0], repeat=dim)))


def _matrices(dim: int) -> np.ndarray:
    if dim <= _DIMS[0]:
        return permutations(dim)[1:]
    orders = [np.roll(np.arange(dim)[::way], k) for way in (1, -1) for k in range(dim)]
    return _signed(orders, [side * base ** np.arange(dim) for side in (1, -1) for base in (1, -1)])[1:]


def symmetries_of(
    motion: Callable[[np.ndarray, np.ndarray], np.ndarray], space: Space, samples: np.ndarray, period: float = 0
) -> list[Symmetry]:
    """Return some about zero, or about the middle of the bounds; with the `period` of a forcing, also half a one late.

    `motion(points, times)` gives a flow's velocities (n, dim), or how far a map moves the points.
    """

    def holding(centre: np.ndarray, delay: float) -> np.ndarray:
        matrices = _matrices(len(centre))
        for x in samples[np.linspace(0, len(samples) - 1, _POINTS).astype(int)]:
            times = period / np.e + delay * (np.arange(len(matrices) + 1) > 0)
            moves = motion(np.vstack([x, centre + matrices @ (x - centre)]), times)
            gaps = np.abs((moves[1:] - matrices @ moves[0]) / space.extent).max(axis=1)
            if not len(matrices := matrices[gaps <= _SAME * np.abs(moves[0] / space.extent).max()]):
                break
        return matrices

    if len(space.extent) > _DIMS[1] or not len(samples):
        return []
    centres = np.unique([0 * space.extent, *([] if space.bounds is None else [space.bounds.mean(axis=1)])], axis=0)
    found = [
        Symmetry(m, centre, delay) for centre in centres for delay in {0, period / 2} for m in holding(centre, delay)
    ]
    return [found[k] for k in np.random.default_rng(0).permutation(len(found))[:_MOST]]


def kept_sums(symmetries: list[Symmetry]) -> np.ndarray:
    """Return the sums of coordinates that some symmetries all keep, as rows of signs."""
    unit = np.eye(len(symmetries[0].centre))
    changes = np.vstack([symmetry.matrix.T - unit for symmetry in symmetries])
    sums = np.sign((unit - np.linalg.pinv(changes) @ changes).round(9)) + 0.0
    return sums[np.diag(sums).astype(bool) & ~np.tril(sums, -1).any(axis=1)]  # type: ignore[no-any-return]
