"""Propose a small flow's loops from curves that are closed with no regard to the section, and cut by it afterwards.

Beside an orbit that nearly grazes the section, trajectories cross it more or less often than the orbit does. So the
return map leads there only from a sliver, which few trajectories meet. A ring of short legs has no such edge.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.loops.rings import closed_rings
from upo_jax.search.request import Offer, Order, Request
from upo_jax.search.terrain import log_uniform
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.integrate import RETURNED
from upo_jax.systems.stepper import SMALL_DIM

# Beyond this period too few hoops close.
_LONGEST = 5
# A hoop of one return lasts the usual time of one, to within this factor. Those of more returns are nearer to theirs.
_SPREAD = 2.5
_LEGS_PER_RETURN = 16


def _cut(dynamics: Any, legs: Legs, count: int, period: int) -> np.ndarray:
    """Return the loops (n, period, dim) of those of `count` rings that cross the section so many times."""
    flight = dynamics.cheap.flown(legs.starts, 0, legs.times, np.finfo(float).tiny, 0)
    crossed = (flight.control.status == RETURNED).reshape(-1, count).T
    crossed &= crossed.sum(axis=1, keepdims=True) == period
    return flight.place.x.reshape(dynamics.dim, -1, count).T[crossed].reshape(-1, period, dynamics.dim)


def _hooped(request: Request) -> Offer:
    dynamics: Any = request.terrain.dynamics
    rng, size, period, count = request.rng, request.size, request.period, _LEGS_PER_RETURN * request.period
    x = dynamics.quotient.started(request.terrain.starts(rng, size, scattered=0).T)[0]
    x = dynamics.cheap.carried(x, 0, dynamics.wait * rng.uniform(0, _SPREAD, size)).place.x
    times = period * dynamics.wait * log_uniform(rng, 1 / _SPREAD, _SPREAD, size) ** period**-0.5
    ends = replace(dynamics, exact=dynamics.cheap).pieces_of(Legs(x, 0 * times, times), count, 0)[0]
    nodes = np.concatenate([x[:, None], ends[:, :-1]], axis=1)
    closed, leg = closed_rings(dynamics.cheap, np.concatenate([nodes, np.tile(times / count, (1, count, 1))]).T)
    loops = np.full((size, period, dynamics.dim), np.nan)
    if len(closed) and len(cut := _cut(dynamics, leg.legs(closed.loops.T), len(closed), period)):
        loops[: len(cut)] = dynamics.quotient.folded(cut)
    return request.offered(loops)


def hoops(request: Request, size: int) -> list[Order]:
    """Order hoops, if the system is a small flow with a section and no shift, and the period short."""
    rule, cut = request.terrain.stepper.rule, request.terrain.dynamics.section is not None
    wanted = cut and rule.dim <= SMALL_DIM and not rule.conditions.shifts and request.period <= _LONGEST
    return [(_hooped, size)] if wanted else []
