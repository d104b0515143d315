"""Improve guesses at a conservative flow's orbits, by following them both ways in time until they meet.

A whole turn amplifies a guess's error by the multiplier, and half a turn only by its square root. Nothing attracts on a
level, so the way back is as good as the way forward.
"""

import numpy as np

from upo_jax.solve.rings import LEGS, closed_rings, crossings
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.dynamics import FlowDynamics

# The two ways are compared at this many times, from this share of a usual return on.
_TIMES = 512
_SOONEST = 0.02
_CLOSER = 32
# They meet where their gap is below this share of the widest before.
_MET = 0.25
# A ring is taken if it passes this near to its guess, in extents.
_NEAR = 0.05


def _gaps(dynamics: FlowDynamics, both: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Carry pairs (dim, 2, n) apart in time, by steps (count, n). Return their places, and their gaps (count, n)."""
    places = [both]
    for step in steps:
        flight = dynamics.cheap.carried(places[-1].reshape(len(both), -1), 0, np.append(step, -step))
        places.append(flight.place.x.reshape(both.shape))
    return np.array(places), dynamics.space.distance(*np.transpose(places[1:], (2, 0, 3, 1)))


def _meetings(dynamics: FlowDynamics, x: np.ndarray, period: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of points (dim, n) whose two ways meet, and when. The earlier meetings come first."""
    times = np.geomspace(_SOONEST * dynamics.wait, period * dynamics.cheap.args.timing.horizon / 2, _TIMES)
    places, gap = _gaps(dynamics, np.stack([x, x], axis=1), np.diff(times, prepend=0)[:, None] + 0 * x[0])
    when, rows = np.nonzero((gap[1:-1] < gap[:-2]) & (gap[1:-1] < gap[2:]))
    # A quick passage is over within a step, so each approach is looked at more closely.
    step = (times[when + 2] - times[when]) / _CLOSER
    closer = _gaps(dynamics, places[when + 1, ..., rows].transpose(1, 2, 0), np.tile(step, (_CLOSER, 1)))[1]
    met = closer.min(axis=0) < _MET * np.fmax.accumulate(gap)[when, rows]
    earlier = np.zeros(gap.shape, int)
    earlier[when, rows] = met
    met &= np.cumsum(earlier, axis=0)[when, rows] <= 2 * period
    return rows[met], (times[when] + step * (1 + closer.argmin(axis=0)))[met]


def improved(dynamics: Dynamics, points: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Return guesses (n, period, dim), each replaced by an orbit through about its point (n, dim) if one shows."""
    if not isinstance(dynamics, FlowDynamics) or dynamics.section is None or not dynamics.exact.rule.conditions.level:
        return candidates
    dynamics, candidates, space = dynamics.whole(), candidates.copy(), dynamics.space
    x = dynamics.quotient.started(points.T)[0]
    rows, half = _meetings(dynamics, x, candidates.shape[1])
    if len(rows) == 0:
        return candidates
    x = x[:, rows]
    ahead, behind = (dynamics.rough_path(x, way * half, LEGS // 2) for way in (1, -1))
    nodes = np.concatenate([ahead[:, :-1], behind[:, :0:-1]], axis=1)
    closed, leg = closed_rings(dynamics.exact, np.concatenate([nodes, np.tile(2 * half / LEGS, (1, LEGS, 1))]).T)
    for source, ring in sorted(zip(closed.source, closed.points), key=lambda pair: -pair[0]):  # the shortest last
        candidate = crossings(dynamics, leg.legs(ring[None].T))
        if len(candidate) == candidates.shape[1] and space.distance(ring[:, :-1], x[:, source]).min() < _NEAR:
            candidates[rows[source]] = candidate
    return candidates
