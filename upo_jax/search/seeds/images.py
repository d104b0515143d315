"""Seeds: the images of a small flow's orbits, under symmetries that it has and was not told of.

An orbit may be rare for every other seeding method, while its mirror image has been met.
"""

import numpy as np

from upo_jax.search.seeds.matrices import signed_permutations
from upo_jax.solve import segments
from upo_jax.solve.segments import PER_TURN, Segments
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.stepper import SMALL_DIM

# A symmetry is tried at so many points, and must hold to this share of the velocity.
_POINTS, _SAME = 3, 1e-9


def symmetries_of(dynamics: FlowDynamics) -> np.ndarray:
    """Return the signed permutations (n, dim, dim), but for the identity, that seem to commute with a flow."""
    if dynamics.group is not None or dynamics.dim > SMALL_DIM:
        return np.zeros((0, dynamics.dim, dynamics.dim))
    matrices, extent = signed_permutations(dynamics.dim).astype(float), dynamics.space.extent
    matrices = matrices[np.trace(matrices, axis1=1, axis2=2) < dynamics.dim]
    for x in dynamics.samples[-_POINTS:]:
        velocity, *others = dynamics.velocity(np.vstack([x, matrices @ x]).T).T * extent
        gaps = np.abs(np.reshape(others, (-1, dynamics.dim)) - matrices @ velocity) / extent
        matrices = matrices[gaps.max(axis=1) <= _SAME * np.abs(velocity / extent).max()]
    return matrices


def images(dynamics: FlowDynamics, matrices: np.ndarray, orbits: np.ndarray) -> np.ndarray:
    """Return those images of orbits (n, period, dim) that have as many returns, as candidates."""
    flow, (count, period, dim) = dynamics.cheap, orbits.shape
    times = np.tile(flow.advance(orbits.reshape(-1, dim).T)[1], len(matrices))
    parts = segments.along(
        flow, np.einsum("gij,npj->ignp", matrices, orbits).reshape(dim, -1), times / PER_TURN, PER_TURN
    )
    shape = len(matrices) * count, period * PER_TURN
    points, periods = segments.crossings(flow, Segments(parts.points.reshape(*shape, dim), parts.times.reshape(shape)))
    return points[periods == period, :period]
