"""Seeds: closed walks through a covering of a small flow's return map, in which every branch counts alike.

Walks along steep branches are closed in segments. So they show an orbit even where whole returns cannot hold it.
"""

from typing import Any, NamedTuple

import numpy as np

from upo_jax.search.attractor_sample import AttractorSample
from upo_jax.search.covering import Covering, closed_walks
from upo_jax.search.request import Given, Order, Request
from upo_jax.solve import identity, newton, segments
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.segments import NEAR, Segments
from upo_jax.solve.steep import SHRUNK, STEEP
from upo_jax.systems.flows.dynamics import FlowDynamics

# A steep return has this many times the usual segments.
_FINER = 2
# The exact stepper's cycles are one if their points are this near, in extents, and their durations, as a share.
_SAME = 1e-5


class Walks(NamedTuple):
    """Candidates from a covering."""

    mild: np.ndarray  # (n, period, dim)
    steep: Segments  # closed roughly, each once


def walked(request: Request, covering: Covering, size: int) -> Walks:
    """Return up to `size` walks through a covering."""
    dynamics: Any = request.sample.dynamics
    rng, count = request.rng, _FINER * dynamics.segments
    walks = closed_walks(covering, dynamics.space, request.period, size, rng)
    walks = walks[covering.times[walks].sum(axis=1) <= request.longest]
    steep = covering.slopes[walks].max(axis=1) > STEEP
    closed = Segments(np.zeros((0, request.period * count, request.dim)), np.zeros((0, request.period * count)))
    if steep.any():
        limits = newton.roughly(dynamics.cheap, NEAR, 2 * newton.PATIENCE)
        closed = segments.closed(dynamics.cheap, _cut(dynamics, covering, walks[steep]), count, limits)[0]
        closed = closed[np.isfinite(closed.times).all(axis=1)]
        closed = closed[identity.distinct(dynamics.space, _returns(dynamics, closed), np.full(len(closed), NEAR))]
    return Walks(covering.starts[walks[~steep]], closed)


def orders_for(request: Request, walks: Walks) -> list[Order]:
    """Order the walks as whole returns."""
    dynamics: Any = request.sample.dynamics
    return [(Given(points), len(points)) for points in (walks.mild, _returns(dynamics, walks.steep))]


def unlisted(sample: AttractorSample, cycles: Segments, orbit_set: OrbitSet) -> Segments:
    """Return the prime orbits within reach that some cycles lead to, and that an orbit set lacks."""
    dynamics: Any = sample.dynamics
    index = orbit_set.index(dynamics.space)

    def absent(cycles: Segments, near: float) -> Segments:
        points, times = _returns(dynamics, cycles), cycles.times.sum(axis=1)
        ours, theirs = index.matches(points, radius := np.full(len(cycles), near))
        wanted = identity.is_prime(dynamics.space, points, radius) & sample.within_reach(points).all(axis=1)
        # Newton's method may also shrink a cycle to a point, or to a way forth and back in no time.
        wanted &= dynamics.space.distance(cycles.points, cycles.points[:, :1]).max(axis=1) > SHRUNK
        wanted &= times > SHRUNK * dynamics.wait
        wanted[ours[np.abs(orbit_set.time[theirs] / times[ours] - 1) < near]] = False
        return cycles[wanted]

    if len(cycles) and len(cycles := absent(cycles, 10 * NEAR)):
        cycles = segments.closed_fully(dynamics.exact, cycles, _FINER * dynamics.segments)[0]
        cycles = cycles[np.isfinite(cycles.times).all(axis=1)]
    if len(cycles) and len(cycles := absent(cycles, _SAME)):  # only a return's last segment heeds the section
        cycles = cycles[segments.crossings(dynamics.exact, cycles)[1] == orbit_set.period]
    return cycles


def _returns(dynamics: FlowDynamics, cycles: Segments) -> np.ndarray:
    return dynamics.quotient.folded(cycles.points[:, :: _FINER * dynamics.segments])


def _cut(dynamics: FlowDynamics, covering: Covering, walks: np.ndarray) -> Segments:
    """Return walks in segments. Each is reached by the covering's own steps: any others would leave a steep branch."""
    count, (rows, places) = _FINER * dynamics.segments, np.unique(walks.ravel(), return_inverse=True)
    x, lengths = dynamics.quotient.started(covering.starts[rows].T)[0], covering.times[rows] / count
    times = np.outer(lengths, range(1, count)).ravel()
    later = dynamics.cheap.carried(np.repeat(x, count - 1, axis=1), 0, times, dynamics.dim).place.x
    nodes = np.concatenate([x.T[:, None], later.T.reshape(len(rows), count - 1, -1)], axis=1)
    return Segments(
        nodes[places].reshape(len(walks), -1, dynamics.dim), np.repeat(lengths[places], count).reshape(len(walks), -1)
    )
