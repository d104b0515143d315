"""Seeds from symmetries that a system has and was not told of.

An orbit may be rare for every other seeding method, while its mirror image has been met. One that is its own image
closes after a part of its period, and so is far easier to come near.
"""

from dataclasses import dataclass

import numpy as np

from upo_jax.search.request import Order, Request, Seeds
from upo_jax.solve import segments
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.systems.conditions import unstated
from upo_jax.systems.conditions.unstated import Symmetry
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.routes import field_values

# One stretch of trajectory in this many is taken, those that end nearest to the images of their starts.
_CHOICE = 4


def symmetries_of(dynamics: Dynamics) -> list[Symmetry]:
    """Return those of a system that has no group."""

    def motion(x: np.ndarray, t: np.ndarray) -> np.ndarray:
        if isinstance(dynamics, FlowDynamics):
            return field_values(dynamics.cheap, x, t)
        return dynamics.space.difference(dynamics.exact.advance(x.T)[0].T, x) * dynamics.space.extent  # type: ignore[no-any-return]

    if dynamics.group is not None or dynamics.expensive:
        return []
    period = dynamics.wait if isinstance(dynamics, FlowDynamics) and dynamics.section is None else 0
    return unstated.symmetries_of(motion, dynamics.space, dynamics.samples, period)


@dataclass(frozen=True, eq=False)
class _OwnImages:
    """Seeds: a stretch of trajectory, followed by its images."""

    symmetry: Symmetry
    order: int

    def __call__(self, request: Request) -> Seeds:
        sample, steps = request.sample, request.period // self.order
        paths = sample.dynamics.cheap.follow(sample.starts(request.rng, _CHOICE * request.size, scattered=0), steps)
        gaps = sample.space.distance(paths[:, -1], self.symmetry(paths[:, 0]))
        parts = [paths[np.argsort(gaps)[: request.size], :-1]]
        while len(parts) < self.order:
            parts.append(self.symmetry(parts[-1]))
        return Seeds(sample.space.reduced(np.concatenate(parts, axis=1)).astype(sample.stepper.dtype))


def own_images(request: Request, symmetries: list[Symmetry], size: int) -> list[Order]:
    """Order candidates that a symmetry maps to themselves."""
    methods = [
        _OwnImages(symmetry, order)
        for symmetry in symmetries
        if not symmetry.delay and request.period % (order := symmetry.order()) == 0
    ]
    return [(method, max(1, size // len(methods))) for method in methods]


def _images(dynamics: Dynamics, symmetry: Symmetry, orbits: np.ndarray, period: int) -> np.ndarray:
    """Return those images of orbits (n, steps, dim) that have a period, as candidates."""
    if not isinstance(dynamics, FlowDynamics):
        return symmetry(orbits)
    flow, x = dynamics.cheap, symmetry(orbits).reshape(-1, dynamics.dim).T
    if dynamics.section is None:
        return flow.carried(x, symmetry.delay, symmetry.delay).place.x.T.reshape(orbits.shape)
    points, periods = segments.crossings(flow, segments.of_returns(flow, orbits, symmetry(orbits)))
    return points[periods == period, :period].reshape(-1, period, dynamics.dim)  # short orbits give fewer columns


def absent_images(dynamics: Dynamics, symmetries: list[Symmetry], sources: list[OrbitSet], period: int) -> np.ndarray:
    """Return candidates of a period for the images of some sets of orbits, but for those plainly among them."""
    parts = [np.zeros((0, period, dynamics.dim))]
    for orbit_set in filter(len, sources if symmetries else []):
        index, radius = orbit_set.index(dynamics.space), orbit_set.radius + 10 * dynamics.cheap.error
        for symmetry in symmetries:
            present = index.matches(symmetry(orbit_set.points), radius)[0][: 0 if symmetry.delay else None]
            if len(absent := np.delete(orbit_set.points, present, axis=0)):
                parts.append(_images(dynamics, symmetry, absent, period))
    return np.concatenate(parts)
