"""Orbits beside a kink of a map. One may have a partner across it, however near, with quite other multipliers.

A smooth map's partners are ill conditioned as they near each other, which the probe shows. These are not.
"""

import functools
import itertools

import numpy as np

from upo_jax.backend import jaxprs
from upo_jax.backend.function import Traced
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.systems.conditions.group import weights
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.jumps import may_jump
from upo_jax.systems.stepper import Stepper

# Besides whatever can jump, these can make a slope do so.
_KINKING = {"abs", "max", "min", "clamp", "sort", "reduce_max", "reduce_min", "cummax", "cummin"}
_KINKING |= {"sqrt", "pow", "asin", "acos"}
# A kink is sought this many radii away, and changes the slope by at least this share.
_RADII = 16
_BEND = 1e-2
# An orbit is tried on both sides of each of this many. Further ones are crossed together with those.
_MOST = 6


def may_kink(stepper: Stepper) -> bool:
    """Return whether a stepper is a map's, with any operation that could make a kink."""
    return not stepper.rule.integrates and _may_kink(stepper.rule.f)


@functools.lru_cache(64)
def _may_kink(f: Traced) -> bool:
    jaxpr = f.jaxpr.jaxpr
    return any(eqn.primitive.name in _KINKING for eqn in jaxprs.equations(jaxpr)) or may_jump(jaxpr)


def _way(dim: int) -> np.ndarray:
    return _RADII * weights(dim) / weights(dim).max()


def beside(dynamics: Dynamics, closed: OrbitSet) -> np.ndarray:
    """Return which points (n, period) lie so near a kink that a partner across it would pass for their own orbit."""
    if not (len(closed) and may_kink(stepper := dynamics.exact.whole())):
        return np.zeros(closed.points.shape[:2], bool)
    shift = closed.radius[:, None, None] * _way(dynamics.dim)
    a, b = (stepper.linearise(dynamics.space.moved(closed.points, side * shift).T)[2] for side in (1, -1))
    return (np.abs(a - b).max(axis=(0, 1)) > _BEND * np.maximum(np.abs(a), np.abs(b)).max(axis=(0, 1), initial=1)).T  # type: ignore[no-any-return]


def crossings(steps: np.ndarray, dim: int, radius: float) -> list[np.ndarray]:
    """Return shifts (dim, period) that put the points at some steps (period,) on each side of their kinks."""
    count, turn = min(int(steps.sum()), _MOST), (np.cumsum(steps) - 1) % _MOST
    sides = (np.resize(side, _MOST)[turn] * steps for side in itertools.product([1, -1], repeat=count))
    return [np.outer(radius * _way(dim), side) for side in sides] if count else []
