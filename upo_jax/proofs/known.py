"""Proven orbits, as the loops of one period that they make."""

import numpy as np

from upo_jax.orbits.orbit import Orbit
from upo_jax.proofs.intervals import ROUNDING, Intervals
from upo_jax.proofs.narrowing import turned_towards
from upo_jax.systems.space import Space

# Loops are sought from their highest point in this coordinate; a point this many extents lower may be that one.
HIGHEST = 0
_TIED = 1e-7


class Known:
    """A table of orbits whose periods divide one period."""

    def __init__(self, space: Space, period: int, orbits: list[Orbit]) -> None:
        from scipy.spatial import KDTree  # a third of a second to import

        self._space, self.orbits = space, orbits
        loops, radii = [np.zeros((0, period, len(space.extent)))], [np.zeros(0)]
        for orbit in orbits:
            assert orbit.proof is not None
            heights = orbit.points[:, HIGHEST] / space.extent[HIGHEST]
            tied = _TIED + 4 * orbit.proof.radius / space.extent[HIGHEST] + ROUNDING * np.abs(heights).max()
            firsts = np.flatnonzero((heights >= heights.max() - tied) | (space.modulus[HIGHEST] > 0))
            loops.append(orbit.points[(firsts[:, None] + np.arange(period)) % orbit.period])
            radii.append(np.full(len(firsts), orbit.proof.radius))
        self._loops, self._radii = np.concatenate(loops), np.concatenate(radii)
        self.radius = float(self._radii.max(initial=0))
        self._tree = KDTree(self._keys(self._loops)) if orbits else None
        self._rounding = ROUNDING * (1 + np.abs(self._loops / space.extent).max(initial=0))  # of those keys

    def _keys(self, loops: np.ndarray) -> np.ndarray:
        return self._space.embedded(loops).reshape(len(loops), -1)

    def doubled(self) -> bool:
        """Return whether two of them may be one."""
        if self._tree is None:
            return False
        reach = 4 * self.radius / self._space.extent.min()
        return bool(self._tree.query_pairs(reach + self._rounding, np.inf))

    def within(self, boxes: Intervals) -> np.ndarray:
        """Return which loops of boxes (dim, period, n) surely hold one of them."""
        if self._tree is None or boxes.low.size == 0:
            return np.zeros(boxes.low.shape[-1], bool)
        reach = 1.01 * ((boxes.high - boxes.low).T / self._space.extent).max() + self._rounding
        rows = self._tree.query(self._keys(boxes.middle.T), p=np.inf, distance_upper_bound=reach)[1] % len(self._loops)
        orbits = Intervals.exact(self._loops[rows].T) + Intervals(-self._radii[rows], self._radii[rows])
        if self._space.modulus.any():
            orbits -= turned_towards(orbits, boxes, self._space)[0]
        return ((orbits.low >= boxes.low) & (orbits.high <= boxes.high)).all(axis=(0, 1))
