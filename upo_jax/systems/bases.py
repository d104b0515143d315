"""Bases of the directions that have multipliers."""

from typing import Any

import numpy as np


def across(vectors: Any, xp: Any = np) -> Any:
    """Return orthonormal bases (dim, dim - count, ...) of what is normal to vectors (count, dim, ...)."""
    basis = None
    for v in vectors:
        v = v if basis is None else xp.einsum("ij...,i...->j...", basis, v)
        unit = np.eye(len(v)).reshape(len(v), len(v), *(1 for _ in v.shape[1:]))
        v = v / xp.linalg.norm(v, axis=0)
        v = v + unit[0] * xp.where(v[0] < 0, -1, 1)
        mirror = (unit - v[:, None] * v / xp.abs(v[0]))[:, 1:]
        basis = mirror if basis is None else xp.einsum("ij...,jk...->ik...", basis, mirror)
    return basis
