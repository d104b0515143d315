"""A given orbit in shooting segments, which are as many as its stretching calls for."""

from typing import Any, NamedTuple

import numpy as np

from upo_jax.orbits.membership import check_orbit, successors
from upo_jax.orbits.orbit import Orbit
from upo_jax.solve.segments import Segments, parts_for
from upo_jax.systems.base import System, model_of
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.integrate import RETURNED

# A flow's segments are cut into parts once one stretches by this factor.
STEEP = 1e3
# The times at which a very steep orbit passes its points are found from this many samples of each of its legs.
_SAMPLES = 16
# In extents: far above an orbit's residual, and far below the gap between two sections.
_ON_SECTION = 1e-6


class Start(NamedTuple):
    """One orbit. Its points begin segments, equally many apart."""

    segments: Segments
    free: bool  # whether those points are off the flow's section


def in_parts(dynamics: Any, legs: Legs, loop: np.ndarray, durations: np.ndarray, parts: int) -> Segments:
    """Return a flow's orbit with each step from one point of its loop to the next in equal parts."""
    times = np.repeat(durations / parts, parts)
    points = dynamics.whole().curve(legs, np.cumsum(times) - times)
    points[::parts] = loop
    return Segments(points[None], times[None])


@np.errstate(all="ignore")
def start_of(system: System, orbit: Orbit) -> Start:
    """Check an orbit, and cut it."""
    legs, loop, dynamics = check_orbit(system, orbit), np.asarray(orbit.points), model_of(system).dynamics
    if not isinstance(dynamics, FlowDynamics):
        return Start(Segments(loop[None], legs.times[None]), False)
    flow, durations, parts = dynamics.whole().exact, legs.times, -(-len(legs.times) // orbit.period)
    if len(legs.times) != orbit.period:
        times = np.linspace(0, legs.times.sum(), _SAMPLES * len(legs.times))
        passed = times[dynamics.space.distance(dynamics.curve(legs, times)[:-1], loop[:, None]).argmin(axis=1)]
        durations = np.diff([0, *passed[1:], times[-1]])
    elif (slope := np.abs(flow.sloped(legs.starts, 0, legs.times, np.inf, whole=True)[1]).max()) > STEEP:
        parts = 1 if dynamics.guarded else parts_for(slope, orbit.period)  # no cut makes an impact less steep
    segments = in_parts(dynamics, legs, loop, durations, parts)
    if dynamics.section is None:
        return Start(segments, False)
    # A step's only segment begins on the section, and any other before it.
    lasts, after = segments.points[0, parts - 1 :: parts].T, np.finfo(float).tiny * (parts > 1)
    flight = flow.flown(lasts, 0, 2 * durations / parts, after, 0)
    ends = np.where(flight.control.status == RETURNED, flight.place.x, np.nan).T
    gap = dynamics.space.distance(ends, successors(dynamics, [orbit])).max()
    return Start(segments, not gap <= max(_ON_SECTION, 10 * flow.error))
