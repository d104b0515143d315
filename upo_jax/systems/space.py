"""The geometry of a state space: units, angles and bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# A closed point this near an angle's seam or a bound, relative to the extent, lies on it.
_ON_SEAM = 1e-13
_ON_BOUND = 1e-10


def _along(values: np.ndarray, axis: int, ndim: int) -> np.ndarray:
    return values.reshape((-1,) + (1,) * (ndim - 1 - axis % ndim))


@dataclass(frozen=True, eq=False)
class Space:
    """Measures distances in units of each coordinate's extent, the short way round angles."""

    extent: np.ndarray  # (dim,)
    modulus: np.ndarray  # (dim,), 0 for a coordinate that is no angle
    seam: np.ndarray  # (dim,); an angle lies in [seam, seam + modulus)
    bounds: np.ndarray | None = None  # (dim, 2)

    @cached_property
    def angles(self) -> tuple[bool, ...]:
        """Which coordinates are angles."""
        return tuple((self.modulus > 0).tolist())

    @cached_property
    def geometry(self) -> np.ndarray:
        """The extents, moduli and seams, as a kernel takes them."""
        return np.array([self.extent, self.modulus, self.seam], float)

    def widened(self, extent: float, modulus: float = 0) -> "Space":
        """Return this space with one more coordinate, and with no bounds."""
        return Space(np.append(self.extent, extent), np.append(self.modulus, modulus), np.append(self.seam, 0))

    def difference(self, a: np.ndarray, b: np.ndarray, axis: int = -1) -> np.ndarray:
        """Return (a - b) / extent, with the coordinates along `axis`."""
        gap = a - b
        for k in np.flatnonzero(self.modulus):
            angle = np.moveaxis(gap, axis, 0)[k, ...]
            angle -= self.modulus[k] * np.rint(angle / self.modulus[k])
        gap *= _along(1 / self.extent, axis, gap.ndim)
        return gap

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the largest coordinate of the difference of points (..., dim)."""
        first, *others = np.moveaxis(np.abs(self.difference(a, b)), -1, 0)
        for other in others:  # far quicker than a reduction along a short last axis
            first = np.maximum(first, other)
        return first

    def moved(self, x: np.ndarray, shift: np.ndarray, axis: int = -1) -> np.ndarray:
        """Return x + shift * extent, with angles reduced."""
        return self.reduced(x + shift * _along(self.extent, axis, x.ndim), axis)

    def reduced(self, x: np.ndarray, axis: int = -1) -> np.ndarray:
        """Return x with each angle in [seam, seam + modulus)."""
        if not self.modulus.any():
            return x
        x = x.copy()
        for k in np.flatnonzero(self.modulus):
            angle = np.moveaxis(x, axis, 0)[k, ...]
            turn = np.mod(angle - self.seam[k], self.modulus[k])
            angle[...] = self.seam[k] + np.where(turn > self.modulus[k] * (1 - _ON_SEAM), 0, turn)
        return x

    def contains(self, candidates: np.ndarray, slack: float | np.ndarray = 0) -> np.ndarray:
        """Return which of the candidates (n, period, dim) lie wholly within the bounds."""
        if self.bounds is None:
            return np.ones(len(candidates), bool)
        margin = (_ON_BOUND + slack) * self.extent
        return ((candidates >= self.bounds[:, 0] - margin) & (candidates <= self.bounds[:, 1] + margin)).all((1, 2))

    def embedded(self, x: np.ndarray) -> np.ndarray:
        """Return points (..., dim) in flat unit-free coordinates, each angle as a point on a circle."""
        angle = self.modulus > 0
        if not angle.any():
            return x / self.extent
        radius = self.modulus[angle] / self.extent[angle] / (2 * np.pi)
        phase = 2 * np.pi * x[..., angle] / self.modulus[angle]
        flat = x[..., ~angle] / self.extent[~angle]
        return np.concatenate([flat, radius * np.cos(phase), radius * np.sin(phase)], axis=-1)
