"""Seeds: the images of orbits, under symmetries that a system has and was not told of.

An orbit may be rare for every other seeding method, while its mirror image has been met.
"""

from typing import NamedTuple

import numpy as np

from upo_jax.search.seeds.matrices import signed_permutations
from upo_jax.solve import segments
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.segments import PER_TURN, Segments
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.dynamics import FlowDynamics

# A symmetry is tried at so many points, and must hold to this share of the motion there.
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


def _matrices(dim: int) -> np.ndarray:
    if dim <= _DIMS[0]:
        return signed_permutations(dim)[1:]
    turns = [np.roll(np.eye(dim)[::way], k, axis=0) for way in (1, -1) for k in range(dim)]
    signs = [np.ones(dim), (-1.0) ** np.arange(dim)]
    return np.array([side * sign * turn for turn in turns for sign in signs for side in (1, -1)])[1:]


def _holding(dynamics: Dynamics, matrices: np.ndarray, centre: np.ndarray, delay: float) -> np.ndarray:
    """Return those of the matrices that are symmetries about a centre."""
    space, samples = dynamics.space, dynamics.samples
    for x in samples[np.linspace(0, len(samples) - 1, _POINTS).astype(int)]:
        points = np.vstack([x, centre + matrices @ (x - centre)]).T
        if isinstance(dynamics, FlowDynamics):
            times = dynamics.wait / np.e + delay * (np.arange(len(matrices) + 1) > 0)
            own, *others = dynamics.velocity(points, times).T * space.extent
            gaps = (np.reshape(others, (-1, len(x))) - matrices @ own) / space.extent
        else:
            own, *others = dynamics.exact.advance(points)[0].T
            gaps = space.difference(np.reshape(others, (-1, len(x))), centre + matrices @ (own - centre))
        if not len(matrices := matrices[np.abs(gaps).max(axis=1) <= _SAME * np.abs(own / space.extent).max()]):
            break
    return matrices


def symmetries_of(dynamics: Dynamics) -> list[Symmetry]:
    """Return signed permutations, about zero or the middle of the bounds, that a system with no group seems to have."""
    if dynamics.group is not None or dynamics.dim > _DIMS[1] or dynamics.expensive:
        return []
    delays = [0, dynamics.wait / 2] if isinstance(dynamics, FlowDynamics) and dynamics.section is None else [0]
    centres = [np.zeros(dynamics.dim)] + ([] if dynamics.space.bounds is None else [dynamics.box.mean(axis=1)])
    found = [
        Symmetry(matrix, centre, delay)
        for centre in np.unique(centres, axis=0)
        for delay in delays
        for matrix in _holding(dynamics, _matrices(dynamics.dim), centre, delay)
    ]
    return [found[k] for k in np.random.default_rng(0).permutation(len(found))[:_MOST]]


def _images(dynamics: Dynamics, symmetry: Symmetry, orbits: np.ndarray, period: int) -> np.ndarray:
    """Return those images of orbits (n, steps, dim) that have a period, as candidates."""
    if not isinstance(dynamics, FlowDynamics):
        return symmetry(orbits)
    flow, x = dynamics.cheap, symmetry(orbits).reshape(-1, dynamics.dim).T
    if dynamics.section is None:
        return flow.carried(x, symmetry.delay, symmetry.delay).place.x.T.reshape(orbits.shape)
    parts = segments.along(flow, x, flow.advance(orbits.reshape(-1, dynamics.dim).T)[1] / PER_TURN, PER_TURN)
    whole = Segments(parts.points.reshape(len(orbits), -1, dynamics.dim), parts.times.reshape(len(orbits), -1))
    points, periods = segments.crossings(flow, whole)
    return points[periods == period, :period]


def absent_images(dynamics: Dynamics, symmetries: list[Symmetry], sources: list[OrbitSet], period: int) -> np.ndarray:
    """Return candidates of a period for the images of some sets of orbits, but for those plainly among them."""
    parts = [np.zeros((0, period, dynamics.dim))]
    for orbit_set in filter(len, sources):
        index, radius = orbit_set.index(dynamics.space), orbit_set.radius + 10 * dynamics.cheap.error
        for symmetry in symmetries:
            present = index.matches(symmetry(orbit_set.points), radius)[0][: 0 if symmetry.delay else None]
            if len(absent := np.delete(orbit_set.points, present, axis=0)):
                parts.append(_images(dynamics, symmetry, absent, period))
    return np.concatenate(parts)
