"""Starts round a flow's equilibria. The cycles that are born from a focus lie where no attractor need lead."""

import numpy as np

from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.routes import field_jacobians

# Newton's method takes so many steps from so many starts, none longer than this, in extents.
_STEPS, _STARTS, _LONGEST_STEP = 24, 32, 0.3
# It has arrived once a step is this short, and equilibria nearer than the second distance are one.
_ARRIVED, _SAME = 1e-8, 1e-4
# So many planes are used, in which trajectories spiral most slowly, each with starts at these distances, in extents.
_MOST_PLANES = 4
_RADII = np.geomspace(0.01, 0.7, 16)
# A border is narrowed down so many times, by trajectories of so many usual returns, with so many stops in each.
_BISECTIONS, _TURNS, _STOPS = 5, 5, 16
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


def _on_border(dynamics: FlowDynamics, centre: np.ndarray, way: np.ndarray) -> np.ndarray:
    """Return points (dim, n) of the trajectory that parts those which stay near a centre from those which leave.

    Its start is sought along a ray, between the neighbours whose furthest excursions differ most.
    """
    radii, space = _RADII, dynamics.space
    for _ in range(_BISECTIONS):
        x = space.moved(centre + 0 * radii[:, None], radii[:, None] * way).T
        path = dynamics.cheap.path(x, 0, np.full(len(radii), dynamics.wait / _STOPS), _STOPS * _TURNS).x
        reach = np.nan_to_num(space.distance(path.T, centre).clip(max=_FAR), nan=_FAR).max(axis=1)
        if (jumps := np.diff(reach)).max() < _JUMP:
            return x[:, :0]
        radii = np.linspace(radii[k := jumps.argmax()], radii[k + 1], len(radii))
    return path[:, :: _STOPS // 4, k]


def round_foci(dynamics: FlowDynamics) -> np.ndarray:
    """Return starts (dim, n) round the foci: on their basins' borders, and on rays."""
    if not len(points := equilibria(dynamics)):
        return points.T
    rates, vectors = np.linalg.eig(_jacobians(dynamics, points))
    rows, columns = np.nonzero(rates.imag > 0)
    best = np.argsort(np.abs(rates.real / rates.imag)[rows, columns])[:_MOST_PLANES]
    rows, ways = rows[best], vectors[rows[best], :, columns[best]].real
    ways /= np.abs(ways).max(axis=1, keepdims=True, initial=0)
    borders = [_on_border(dynamics, points[k], way) for k, way in zip(rows, ways) if rates[k].real.max() < 0]
    shifts = _RADII[:, None, None] * ways
    return np.hstack([*borders, dynamics.space.moved(points[rows] + 0 * shifts, shifts).reshape(-1, dynamics.dim).T])
