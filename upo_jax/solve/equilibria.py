"""Candidates round a flow's equilibria. The cycles that are born from a focus lie where no attractor need lead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from upo_jax.solve import newton, segments
from upo_jax.solve.segments import NEAR, Segments
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.routes import field_jacobians

# Newton's method takes so many steps from so many starts, none longer than this, in extents.
_STEPS, _STARTS, _LONGEST_STEP = 24, 32, 0.3
# It has arrived once a step is this short, and equilibria nearer than the second distance are one.
_ARRIVED, _SAME = 1e-8, 1e-4
# So many planes are used, in which trajectories spiral most slowly, each with starts at these distances, in extents.
_MOST_PLANES = 4
_RADII = np.geomspace(0.01, 0.7, 16)
# A border is narrowed down so many times, by trajectories of so many turns. They are followed for so many usual
# returns more, with so many stops in each.
_BISECTIONS, _TURNS, _SPARE, _STOPS = 11, (1, 2, 4), 3, 48
_DAMPING = 1e-2
# Those on its two sides go at least this much further, in extents, and count as going at most this far.
_JUMP, _FAR = 0.02, 2.0


def _jacobians(dynamics: FlowDynamics, x: np.ndarray) -> np.ndarray:
    extent = dynamics.space.extent
    return (
        np.nan_to_num(field_jacobians(dynamics.cheap, x, np.zeros(len(x))), posinf=0, neginf=0)
        * extent
        / extent[:, None]
    )  # type: ignore[no-any-return]


def equilibria(dynamics: FlowDynamics) -> np.ndarray:
    """Return the points (n, dim) at rest that Newton's method finds from the attractor and the box."""
    space, samples = dynamics.space, dynamics.samples
    x = np.vstack([samples.mean(axis=0), samples[np.linspace(0, len(samples) - 1, _STARTS - 1).astype(int)]])
    for _ in range(_STEPS):
        velocity = dynamics.velocity(x.T).T
        steps = -(np.linalg.pinv(_jacobians(dynamics, x)) @ velocity[..., None])[..., 0]
        sizes = np.maximum(np.abs(steps).max(axis=1), np.abs(velocity).max(axis=1) * dynamics.wait * _SAME)
        if not (sizes > _ARRIVED).any():
            break
        x = space.moved(x, np.nan_to_num(steps / np.maximum(1, sizes / _LONGEST_STEP)[:, None]))
    x = x[sizes <= _ARRIVED]
    return x[~np.tril(space.distance(x[:, None], x) < _SAME, -1).any(axis=1)]


class Ray(NamedTuple):
    """A direction from an equilibrium, in a plane in which trajectories spiral round it."""

    centre: np.ndarray
    way: np.ndarray  # in extents
    attracts: bool


def rays(dynamics: FlowDynamics) -> list[Ray]:
    """Return a ray in each of the planes in which trajectories spiral most slowly."""
    if not len(points := equilibria(dynamics)):
        return []
    rates, vectors = np.linalg.eig(_jacobians(dynamics, points))
    rows, columns = np.nonzero(rates.imag > 0)
    best = np.argsort(np.abs(rates.real / rates.imag)[rows, columns])[:_MOST_PLANES]
    ways = vectors[rows[best], :, columns[best]].real
    return [Ray(points[k], way / np.abs(way).max(), rates[k].real.max() < 0) for k, way in zip(rows[best], ways)]


def starts_on(dynamics: FlowDynamics, ray: Ray, radii: np.ndarray = _RADII) -> np.ndarray:
    """Return the points (dim, n) at some distances along a ray."""
    return dynamics.quotient.started(dynamics.space.moved(ray.centre + 0 * radii[:, None], radii[:, None] * ray.way).T)[
        0
    ]


def _bordering(dynamics: FlowDynamics, ray: Ray, turns: int) -> Iterator[np.ndarray]:
    """Yield the last turns (stops, dim) of trajectories that stay near a centre, ever nearer to those that leave.

    Their starts are sought between the neighbours on a ray whose furthest excursions differ most.
    """
    space, radii, lengths = dynamics.space, _RADII, np.full(len(_RADII), dynamics.wait / _STOPS)
    for _ in range(_BISECTIONS):
        paths = dynamics.exact.path(starts_on(dynamics, ray, radii), 0, lengths, _STOPS * (turns + _SPARE)).x.T
        below = space.difference(paths, ray.centre) @ ray.way < 0
        rises = np.cumsum(~below & np.roll(below, 1, axis=1) & (np.arange(below.shape[1]) > 0), axis=1)
        reach = np.nan_to_num(space.distance(paths, ray.centre).clip(max=_FAR), nan=_FAR)
        if (jumps := np.diff(np.where(rises <= turns, reach, 0).max(axis=1))).max() < _JUMP:
            return
        radii = np.linspace(radii[k := jumps.argmax()], radii[k + 1], len(radii))
        if rises[k, -1] > turns:
            yield paths[k, rises[k] == turns]


def on_border(dynamics: FlowDynamics, ray: Ray) -> Segments:
    """Return the cycles that turns beside the border of an equilibrium's basin lead to, roughly; NaN where none."""
    if not (arcs := [arc for turns in _TURNS for arc in _bordering(dynamics, ray, turns)]):
        return Segments(np.zeros((0, _STOPS, dynamics.dim)), np.zeros((0, _STOPS)))
    points = [[np.interp(np.arange(_STOPS) * len(x) / _STOPS, np.arange(len(x)), x) for x in arc.T] for arc in arcs]
    times = np.array([len(arc) for arc in arcs]) * dynamics.wait / _STOPS**2
    turns = Segments(np.swapaxes(points, 1, 2), np.tile(times[:, None], _STOPS))
    # Such a turn may be so unstable that a full step of Newton's method throws it off the border.
    limits = newton.roughly(dynamics.cheap, NEAR, newton.LONG_PATIENCE)._replace(damping=_DAMPING)
    return segments.closed(dynamics.cheap, turns, 0, limits)[0]
