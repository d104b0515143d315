"""Where a map's image jumps, found by bisection along random segments."""

from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from upo_jax.backend import jaxprs
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# The operations on floats that can reduce an angle. Any other way passes through a truth value or an integer.
_JUMPING = frozenset({"rem", "floor", "ceil", "round", "sign", "atan", "atan2", "pure_callback", "ffi_call"})
# Each segment shows one jump, and each coordinate needs several.
_LEAST_SEGMENTS = 384
_SEGMENTS_PER_COORDINATE = 12
# Enough to bring a segment's ends to neighbouring floats.
_HALVINGS = 58
# A jump is at least this share of the coordinate's unit and value; rounding makes far less.
_SMALLEST = 1e-7


class Jumps(NamedTuple):
    """The images on the two sides of some jumps, each (n, dim); NaN for a coordinate that does not jump there."""

    low: np.ndarray
    high: np.ndarray

    def of(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and higher ends of one coordinate's jumps."""
        jumps = (self.high[:, k] - self.low[:, k] < np.inf) & (self.high[:, k] > self.low[:, k])
        return self.low[jumps, k], self.high[jumps, k]


def may_jump(jaxpr: Jaxpr) -> bool:
    """Return whether a function holds any operation that could reduce an angle."""
    return any(
        eqn.primitive.name in _JUMPING or any(str(getattr(v.aval, "dtype", ""))[:5] != "float" for v in eqn.outvars)
        for eqn in jaxprs.equations(jaxpr)
    )


def moduli_of_input(stepper: Stepper, x: np.ndarray, k: int) -> list[float]:
    """Return the moduli by which a map reduces its own coordinate k, as in x % 1, seen at a point (dim,)."""
    found: list[float] = []

    def applied(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if (call := jaxprs.called(eqn, operands)) is not None:
            return jaxprs.walk(*call, applied)
        if eqn.primitive.name in ("rem", "floor"):
            reduced, modulus = np.broadcast_arrays(operands[0], operands[1] if operands[1:] else 1.0)
            found.extend(np.abs(modulus[reduced == x[k]]).tolist())
        return jaxprs.apply(eqn, *operands)

    if not stepper.rule.f.open_ended:
        jaxprs.walk(stepper.rule.f.jaxpr, [x, np.float64(0), stepper.args.params], applied)
    return found


def find(stepper: Stepper, space: Space, centre: np.ndarray, unit: np.ndarray, farthest: float) -> Jumps:
    """Return jumps on segments round `centre` (dim,), whose ends lie from one to `farthest` units out."""
    rng, dim = np.random.default_rng(0), len(centre)
    count = max(_LEAST_SEGMENTS, _SEGMENTS_PER_COORDINATE * dim)
    points = centre + unit * farthest ** rng.random((count, 1)) * rng.uniform(-1, 1, (2, count, dim))
    direction, watched, length = points[1] - points[0], np.arange(count) % dim, 1.0

    def probed(x: np.ndarray) -> np.ndarray:
        """Return (3, n, dim): the points, their images, and the slopes along the segments."""
        result = np.stack([x, x, x])
        for rows in np.array_split(np.arange(len(x)), -(-len(x) // stepper.width)):  # Jacobians can be large
            image, _, jacobian = stepper.linearise(x[rows].T)
            result[1, rows] = image.T
            result[2, rows] = space.extent * np.einsum("ijn,nj->ni", jacobian, direction[rows] / space.extent)
        return result

    def unexplained(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the change of the image that the slopes do not account for, or 0 where that is small."""
        gap = np.abs(space.difference(b[1], a[1] + length * (a[2] + b[2]) / 2)) * space.extent
        return np.where(gap > _SMALLEST * (unit + np.abs(a[1])), gap, 0)

    a, b = probed(points[0]), probed(points[1])
    for _ in range(_HALVINGS):
        middle, length = probed((a[0] + b[0]) / 2), length / 2
        left, right = (unexplained(*half)[np.arange(len(watched)), watched] for half in ((a, middle), (middle, b)))
        a, b = np.where((left > right)[:, None], (a, middle), (middle, b))
        going = np.maximum(left, right) > 0
        a, b, direction, watched = a[:, going], b[:, going], direction[going], watched[going]
        if not going.any():
            break
    ends = np.where((unexplained(a, b) > 0) & np.isfinite(a[1] + b[1]), np.sort([a[1], b[1]], axis=0), np.nan)
    return Jumps(ends[0], ends[1])
