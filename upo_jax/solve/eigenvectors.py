"""The eigenvectors of a product of matrices, before each of its factors, from the periodic Schur form.

The periodic QR iteration makes every factor block triangular. A vector's own block is carried forwards. Its part along
the directions that grow faster is carried backwards, the way in which their errors shrink.
"""

import itertools
from typing import NamedTuple

import numpy as np

from upo_jax.solve import floquet

# A factor that shrinks a direction by more than this, for its size, is taken to shrink it by just this.
_ZERO = 1e-40


class Eigenvectors(NamedTuple):
    """Each vector is a positive multiple of the last one's image. The phase appears where the product closes."""

    vectors: np.ndarray  # (factors, dim, dim): complex columns, of any length
    log_modulus: np.ndarray  # (dim,)
    phase: np.ndarray  # (dim,)


def _schur(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a basis before each factor, the factors in those and then the turn that closes them, and the blocks."""
    bases = [floquet.general_basis(factors.shape[1])]
    for passes in itertools.count(1):
        bases, triangles = bases[-1:], np.empty(factors.shape)
        for i, factor in enumerate(factors):
            basis, triangles[i] = np.linalg.qr(factor @ bases[-1])
            bases.append(basis)
        turn = bases[0].T @ bases[-1]
        blocks, done = floquet.blocks_of(np.moveaxis(triangles, 0, -1)[..., None], turn[..., None], passes)
        if done[0]:
            break
    diagonals, floor = np.einsum("sii->si", triangles), _ZERO * np.abs(triangles).max(axis=(1, 2))[:, None]
    diagonals[:] = np.where(np.abs(diagonals) > floor, diagonals, np.maximum(floor, _ZERO**2))
    return np.array(bases[:-1]), np.concatenate([triangles, turn[None]]), blocks[:, 0]


def _within(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return unit eigenvectors c of one block's factors A, and s with A_i c_i = s_i c_(i+1), going round."""
    vectors = [np.linalg.eig(floquet.monodromy(np.moveaxis(factors, 0, -1)[..., None])[0][0])[1].astype(complex)]
    scales = []
    for factor in factors[:-1]:
        scales.append(np.linalg.norm(image := factor @ vectors[-1], axis=0))
        vectors.append(image / scales[-1])
    return np.array(vectors), np.array([*scales, (vectors[0].conj() * (factors[-1] @ vectors[-1])).sum(axis=0)])


def _above(inverses: np.ndarray, pushes: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Solve A_i x_i + push_i = s_i x_(i+1) round the product, given the inverses of A."""
    size = inverses.shape[1]
    affine = np.eye(size, size + 1, dtype=complex)
    for inverse, push, scale in zip(inverses[::-1], pushes[::-1], scales[::-1]):
        affine = scale * affine
        affine[:, -1] -= push
        affine = inverse @ affine
    parts = [np.linalg.lstsq(np.eye(size) - affine[:, :-1], affine[:, -1])[0]]
    for inverse, push, scale in zip(inverses[::-1], pushes[::-1], scales[::-1]):
        parts.append(inverse @ (scale * parts[-1] - push))
    return np.array(parts[:0:-1])


def eigenvectors(factors: np.ndarray) -> Eigenvectors:
    """Return those of the product of factors (count, dim, dim), of which the first is applied first."""
    bases, triangles, blocks = _schur(factors)
    vectors, scales = np.zeros(triangles.shape, complex), np.zeros(triangles.shape[:2], complex)
    for a, b in itertools.pairwise(np.searchsorted(blocks, np.arange(blocks[-1] + 2))):
        vectors[:, a:b, a:b], scales[:, a:b] = _within(triangles[:, a:b, a:b])
        inverses, pushes = np.linalg.inv(triangles[:, :a, :a]), triangles[:, :a, a:b] @ vectors[:, a:b, a:b]
        for k in range(a, b) if a else ():
            vectors[:, :a, k] = _above(inverses, pushes[..., k - a], scales[:, k])
    sizes = np.maximum(np.abs(scales), _ZERO**2)
    return Eigenvectors(bases @ vectors[:-1], np.log(sizes).sum(axis=0), scales[-1] / sizes[-1])
