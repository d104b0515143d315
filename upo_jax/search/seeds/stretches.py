"""Seeds for multiple shooting: a small flow's stretches of trajectory, closed with no regard to the section.

Beside an orbit that nearly grazes the section, trajectories cross it more or less often than the orbit does. So the
return map leads there only from a sliver, which few trajectories meet. A candidate in short segments has no such edge.
"""

from typing import Any

import numpy as np

from upo_jax.search.request import Order, Request, Seeds
from upo_jax.solve import newton, segments
from upo_jax.solve.segments import NEAR, PER_TURN, Segments

# Beyond this period too few close.
_LONGEST = 5
# A stretch of one return lasts the usual time of one, to within this factor. Longer ones are nearer to theirs.
_SPREAD = 2.5
# One stretch of trajectory in this many is closed, those that come nearest to their starts.
_CHOICE = 4


def _drawn(request: Request) -> Segments:
    """Return candidates that begin anywhere along trajectories, and end where those come closest."""
    dynamics: Any = request.sample.dynamics
    rng, count, legs = request.rng, _CHOICE * request.size, PER_TURN * request.period
    x = dynamics.quotient.started(request.sample.starts(rng, count, scattered=0).T)[0]
    x = dynamics.cheap.carried(x, 0, dynamics.wait * rng.uniform(0, _SPREAD, count)).place.x
    spread = _SPREAD ** (1 / np.sqrt(request.period))
    times = np.linspace(0, spread * request.period * dynamics.wait, legs + 1)
    path = dynamics.quotient.folded(segments.along(dynamics.cheap, x, np.full(count, times[1]), legs + 1).points)
    gaps = np.nan_to_num(dynamics.space.distance(path, path[:, :1]), nan=np.inf)
    gaps[:, times < times[-1] / spread**2] = np.inf
    best = np.argsort(gaps.min(axis=1))[: request.size]
    times = times[gaps[best].argmin(axis=1)]
    return segments.along(dynamics.cheap, x[:, best], times / legs, legs)


def _closed(request: Request) -> Seeds:
    flow: Any = request.sample.dynamics.cheap
    closed = segments.closed(flow, _drawn(request), 0, newton.roughly(flow, NEAR, 2 * newton.PATIENCE))[0]
    points, periods = segments.crossings(flow, closed)
    return Seeds(
        flow.quotient.folded(np.where(periods[:, None, None] == request.period, points, np.nan)[:, : request.period])
    )


def stretches(request: Request, size: int) -> list[Order]:
    """Order stretches, if the flow has no shift, and the period is short."""
    wanted = not request.sample.stepper.rule.conditions.shifts and request.period <= _LONGEST
    return [(_closed, size)] if wanted else []
