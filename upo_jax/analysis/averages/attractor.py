"""Which orbits lie on the chaotic attractor, judged by how near its trajectories come to them.

An orbit off the attractor only multiplies a determinant by a factor of its own, which slows convergence but
moves no leading zero. Dropping one that is on it would bias every average. So doubt keeps an orbit.
"""

from collections.abc import Sequence

import numpy as np

from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.dynamics import Dynamics

# The numbers of trajectories, and of their steps both in the transient and after it, lie in these ranges, as far
# as this work in multiply-adds allows.
_LANES = (32, 256)
_STEPS = (40, 200)
_WORK = 3e8
# Without a shake, a map with a slope of exactly 2 would shift every digit out and stop at zero.
_SHAKE = 1e-12
# A trajectory is chaotic if it stretches a tangent by more than this factor times its steps, as no mere shear does.
_CHAOTIC = 30
# An orbit is off the attractor if all its points are further from the trajectories than this many times a wide gap
# between those, and than this share of the extents. A gap is wide at this quantile.
_GAPS = 3
_NEAR = 0.02
_WIDE = 0.99


def on_attractor(dynamics: Dynamics, orbits: Sequence[Orbit]) -> np.ndarray | None:
    """Return which orbits chaotic trajectories come near; None if these do not last, as on a repeller."""
    from scipy.spatial import KDTree  # a third of a second to import

    with np.errstate(all="ignore"):
        visited = dynamics.space.embedded(_chaotic_points(dynamics))
    if len(visited) == 0:
        return None
    tree = KDTree(visited)
    reach = max(_GAPS * np.quantile(tree.query(visited, 2)[0][:, 1], _WIDE), _NEAR)

    def near(points: np.ndarray) -> np.ndarray:
        flat = dynamics.space.embedded(dynamics.quotient.folded(points))
        return np.isfinite(tree.query(flat, distance_upper_bound=reach)[0])

    on = near(np.array([orbit.points[0] for orbit in orbits]))
    on[~on] = [near(orbits[index].points).any() for index in np.flatnonzero(~on).tolist()]
    return on


def _chaotic_points(dynamics: Dynamics) -> np.ndarray:
    """Return the late points (n, dim) of the trajectories that stay chaotic and within the bounds."""
    rng, space = np.random.default_rng(0), dynamics.space
    affordable = _WORK / (2 * dynamics.cheap.cost * dynamics.dim)
    steps = int(np.clip(affordable / _LANES[0], *_STEPS))
    lanes = int(np.clip(affordable / steps, *_LANES))
    if len(dynamics.attractor):
        x = dynamics.attractor[rng.choice(len(dynamics.attractor), min(lanes, len(dynamics.attractor)), False)].T
    else:
        x = rng.uniform(dynamics.box[:, 0], dynamics.box[:, 1], (lanes, dynamics.dim)).T
    path, growth, tangent = [], [], rng.normal(size=x.shape)
    for _ in range(2 * steps):
        x, _, jacobian = dynamics.cheap.linearise(space.moved(x, _SHAKE * rng.normal(size=x.shape), axis=0))
        tangent = np.einsum("ijn,jn->in", jacobian, tangent)
        growth.append(np.linalg.norm(tangent, axis=0))
        tangent /= growth[-1]
        path.append(x)
    late = np.transpose(path[steps:], (2, 0, 1))
    bounded = np.isfinite(late).all(axis=(1, 2)) & space.contains(late)
    chaotic = bounded & (np.log(growth[steps:]).sum(axis=0) > np.log(_CHAOTIC * steps))
    # A few chaotic trajectories among many that settled are transients, which picture no attractor.
    return late[chaotic & (chaotic.sum() > bounded.sum() / 2)].reshape(-1, dynamics.dim)
