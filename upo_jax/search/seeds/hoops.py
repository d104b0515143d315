"""Seeds: a small flow's candidates from curves that are closed with no regard to the section, and cut by it afterwards.

Beside an orbit that nearly grazes the section, trajectories cross it more or less often than the orbit does. So the
return map leads there only from a sliver, which few trajectories meet. A ring of short legs has no such edge.
"""

from typing import Any

import numpy as np

from upo_jax.search.request import Order, Request, Seeds
from upo_jax.solve.rings import closed_rings
from upo_jax.systems.flows.integrate import RETURNED

# Beyond this period too few hoops close.
_LONGEST = 5
# A hoop of one return lasts the usual time of one, to within this factor. Those of more returns are nearer to theirs.
_SPREAD = 2.5
_LEGS_PER_RETURN = 16
# One stretch of trajectory in this many is closed, those that come nearest to their starts.
_CHOICE = 4


def _rings(request: Request) -> np.ndarray:
    """Return rings (size, legs, dim + 1) that begin anywhere along trajectories, and end where those come closest."""
    dynamics: Any = request.sample.dynamics
    rng, count, legs = request.rng, _CHOICE * request.size, _LEGS_PER_RETURN * request.period
    x = dynamics.quotient.started(request.sample.starts(rng, count, scattered=0).T)[0]
    x = dynamics.cheap.carried(x, 0, dynamics.wait * rng.uniform(0, _SPREAD, count)).place.x
    spread = _SPREAD ** (1 / np.sqrt(request.period))
    times = np.linspace(0, spread * request.period * dynamics.wait, legs + 1)
    path = dynamics.quotient.folded(dynamics.rough_path(x, np.full(count, times[-1]), legs).T)
    gaps = np.nan_to_num(dynamics.space.distance(path, path[:, :1]), nan=np.inf)
    gaps[:, times < times[-1] / spread**2] = np.inf
    best = np.argsort(gaps.min(axis=1))[: request.size]
    times = times[gaps[best].argmin(axis=1)]
    nodes = dynamics.rough_path(x[:, best], times, legs)[:, :-1]
    return np.concatenate([nodes, np.tile(times / legs, (1, legs, 1))]).T


def _hooped(request: Request) -> Seeds:
    dynamics: Any = request.sample.dynamics
    closed, leg = closed_rings(dynamics.cheap, _rings(request))
    candidates = np.full((request.size, request.period, dynamics.dim), np.nan)
    if len(closed):
        starts, _, times = leg.legs(closed.points.T)
        flight = dynamics.cheap.flown(starts, 0, times, np.finfo(float).tiny, 0)
        crossed = (flight.control.status == RETURNED).reshape(-1, len(closed)).T
        crossed &= crossed.sum(axis=1, keepdims=True) == request.period
        if len(
            cut := flight.place.x.reshape(dynamics.dim, -1, len(closed)).T[crossed].reshape(-1, *candidates.shape[1:])
        ):
            candidates[: len(cut)] = dynamics.quotient.folded(cut)
    return Seeds(candidates)


def hoops(request: Request, size: int) -> list[Order]:
    """Order hoops, if the flow has no shift, and the period is short."""
    wanted = not request.sample.stepper.rule.conditions.shifts and request.period <= _LONGEST
    return [(_hooped, size)] if wanted else []
