"""A flow's candidates as multiple-shooting orbits: cut into segments, closed, and read off the section again.

A whole return is far from linear, so Newton's method reaches a very unstable orbit only from beside it. Over short
segments it is nearly linear, and leads to all orbits about equally often.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from upo_jax.solve import newton
from upo_jax.solve.batch import Batch
from upo_jax.solve.shooting import Problem
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.integrate import RETURNED
from upo_jax.systems.flows.stepper import FlowStepper

# With no section, a turn has at least this many segments, so that none holds two crossings.
PER_TURN = 16
# Seeds are closed this near in segments, in extents, and whole returns then go on.
NEAR = 1e-4
# A segment may stretch by e to this power, if that takes no more than so many in all.
_STRETCHING = 2.0
_MOST = 1024
# Crossings this near, as a share of the whole time and for each unit of the stepper's error, are one.
_SAME = (1e-8, 100)


@dataclass(frozen=True, eq=False)
class Segments(Batch):
    """Candidates whose segments are parts of returns."""

    points: np.ndarray  # (n, segments, dim)
    times: np.ndarray  # (n, segments)

    def legs(self, flow: FlowStepper) -> Legs:
        """Return the segments of all candidates, those of the first first."""
        phases = (np.cumsum(self.times, axis=1) - self.times) * (not flow.rule.returns)
        return Legs(self.points.reshape(-1, flow.rule.dim).T, phases.ravel(), self.times.ravel())


def along(flow: FlowStepper, x: np.ndarray, lengths: np.ndarray, count: int) -> Segments:
    """Return the trajectories of points (dim, n) as so many segments, each of its own length."""
    later = flow.path(x, 0, lengths, count - 1).x
    return Segments(np.concatenate([x[:, None], later], axis=1).T, np.tile(lengths[:, None], count))


def of_returns(flow: FlowStepper, orbits: np.ndarray, images: np.ndarray | None = None) -> Segments:
    """Return orbits (n, period, dim) in segments; or their images under a symmetry, which last as long."""
    x, starts = (points.reshape(-1, flow.rule.dim).T for points in (orbits, orbits if images is None else images))
    parts = along(flow, starts, flow.advance(x)[1] / PER_TURN, PER_TURN)
    return Segments(parts.points.reshape(len(orbits), -1, flow.rule.dim), parts.times.reshape(len(orbits), -1))


def parts_for(slope: float, count: int) -> int:
    """Return into how many parts each of `count` segments should be cut, if the steepest has some slope."""
    return max(1, min(int(np.ceil(np.log(slope) / _STRETCHING)), _MOST // count))


def cut(flow: FlowStepper, segments_of: Callable[[int], Segments], fewest: int) -> Segments:
    """Return `segments_of(count)`, for the multiple of `fewest` at which none of them stretches much."""
    count = fewest
    while True:
        segments = segments_of(count)
        slopes = np.abs(Problem(flow, per_step=0).links(segments.points.T, segments.times.T).jacobians)
        if (factor := parts_for(slopes[np.isfinite(slopes)].max(initial=1), count)) == 1:
            return segments
        count *= factor


def closed(flow: FlowStepper, guesses: Segments, per_step: int, limits: newton.Limits) -> tuple[Segments, newton.Marks]:
    """Return candidates once Newton's method is done with them, NaN where they have not closed, and their marks."""
    found = Problem(flow, flow.route, per_step).solved(guesses.points, limits, times=guesses.times)
    failure = np.where((found.marks.status == newton.CLOSED) & (found.times.sum(axis=1) > 0), 0, np.nan)[:, None]
    return Segments(found.points + failure[..., None], found.times + failure), found.marks


def closed_fully(flow: FlowStepper, guesses: Segments, per_step: int) -> tuple[Segments, newton.Marks]:
    """Do what `closed` does, to the stepper's last digit, and for true trajectories alone.

    A segment that runs backwards passes through switches unheeding, and so may close a cycle that is no orbit.
    """
    found, marks = closed(flow, guesses, per_step, newton.fully(flow))
    failure = np.where((found.times < 0).any(axis=1) & (flow.rule.switch_count > 0), np.nan, 0)[:, None]
    return Segments(found.points + failure[..., None], found.times + failure), marks


def crossings(flow: FlowStepper, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
    """Return where closed candidates (n, segments, dim) cross the section, in order and then NaN, and how often."""
    legs, shape, total = segments.legs(flow), segments.times.shape, segments.times.sum(axis=1, keepdims=True)
    if not flow.rule.returns:
        periods = np.nan_to_num(np.rint(total[:, 0] / flow.args.timing.horizon)).astype(int)
        rows = np.arange(shape[1]) * (shape[1] // np.maximum(periods, 1))[:, None]
        points = np.take_along_axis(segments.points, (rows % shape[1])[..., None], axis=1)
        return np.where((np.arange(shape[1]) < periods[:, None])[..., None], points, np.nan), periods
    # Segments overlap, so that no crossing falls between two.
    flight = flow.flown(
        legs.starts, 0, np.maximum(legs.times, 0) + np.repeat(total / shape[1] / 2, shape[1]), 1e-300, 0
    )
    times = (np.cumsum(segments.times, axis=1) - segments.times + flight.place.t.reshape(shape)) % total
    times[flight.control.status.reshape(shape) != RETURNED] = np.nan
    order = np.argsort(times, axis=1)
    times = np.take_along_axis(times, order, axis=1)
    gaps = np.diff(times, axis=1, prepend=np.fmax.reduce(times, axis=1, keepdims=True) - total)
    new = gaps > max(_SAME[0], _SAME[1] * flow.error) * total
    order = np.take_along_axis(order, np.argsort(~new, axis=1, kind="stable"), axis=1)
    points = np.take_along_axis(flight.place.x.T.reshape(segments.points.shape), order[..., None], axis=1)
    counts = new.sum(axis=1)
    return np.where((np.arange(shape[1]) < counts[:, None])[..., None], points, np.nan), counts
