"""A flow's orbits through about some points, with no regard to the section.

A point is followed forwards and backwards in time until the two ways meet. Forwards alone suits an orbit that attracts,
and backwards alone one that repels. Half of each amplifies a guess's error only by the square root of the multiplier.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.solve import newton, segments
from upo_jax.solve.closing import NEAR_ENOUGH
from upo_jax.solve.segments import PER_TURN, Segments
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.tracks import Track, Tracker, approaches

# The longest wait for a return takes at least this many steps, and is allowed so many times the usual number more.
_STEPS = (64, 2)
_MOST_STEPS = 2**14
# A duration that was guessed may be off by this factor.
_MISTIMED = 1.5


class Meetings(NamedTuple):
    """Where the two ways from points come near each other."""

    rows: np.ndarray  # of the points
    times: np.ndarray  # of both ways together
    backwards: np.ndarray  # the share of that time
    turns: np.ndarray  # 1 for the first approach, and so on
    gaps: np.ndarray  # in extents

    def part(self, chosen: np.ndarray) -> "Meetings":
        return Meetings(*(column[chosen] for column in self))


def _at(track: Track, times: np.ndarray) -> np.ndarray:
    return np.array([np.interp(times, track.times, x, right=np.nan) for x in track.points.T])


def meetings(
    dynamics: FlowDynamics, x: np.ndarray, turns: int, time: float | None = None, ways: tuple[float, ...] = (0, 0.5, 1)
) -> Meetings:
    """Return the meetings of points (dim, n): within twice so many turns, or else those that take about some time.

    `ways` are the shares of that time that are gone backwards.
    """
    cheap, span = (
        dynamics.cheap,
        float(turns * dynamics.cheap.args.timing.horizon if time is None else _MISTIMED * time),
    )
    if dynamics.section is None:
        rows, shares = np.repeat(np.arange(x.shape[1]), len(ways)), np.tile(ways, x.shape[1])
        return Meetings(rows, np.full(len(rows), turns * dynamics.wait), shares, np.full(len(rows), turns), 0 * shares)
    stepper = cheap.retimed(longest=min(cheap.args.timing.longest, span / turns / _STEPS[0]), most=np.inf)
    steps = int(span / stepper.args.timing.longest + _STEPS[1] * cheap.usual_steps * max(turns, span / dynamics.wait))
    trackers, found = [Tracker(stepper, x.T, span * reach) for reach in (1 - min(ways), -max(ways))], []
    for tracker in trackers:
        tracker.extend(stepper, min(steps, _MOST_STEPS))
    for row, (ahead, behind) in enumerate(zip(*(tracker.tracks for tracker in trackers))):
        for share in ways:
            clocks = (track.times / part for track, part in ((ahead, 1 - share), (behind, share)) if part)
            times = np.unique(np.concatenate([*clocks, [] if time is None else [time]]))
            a, b = _at(ahead, (1 - share) * times), _at(behind, share * times)
            gaps = dynamics.space.distance((a if dynamics.group is None else dynamics.quotient.matched(a, b)[0]).T, b.T)
            met = [(row, times[k], share, turn, gaps[k]) for turn, k in enumerate(approaches(gaps), 1)]
            if time is not None:
                met = [meeting for meeting in met if time / _MISTIMED <= meeting[1] <= time * _MISTIMED]
                met = sorted(met, key=lambda meeting: abs(meeting[1] - time))[:1]
                met.append((row, time, share, 0, gaps[np.searchsorted(times, time)]))
            found += [meeting for meeting in met[: 2 * turns] if np.isfinite(meeting[-1])]
    rows, times, shares, counts, gaps = np.reshape(found, (-1, 5)).T
    return Meetings(rows.astype(int), times, shares, counts.astype(int), gaps)


def segments_of(dynamics: FlowDynamics, x: np.ndarray, met: Meetings) -> Segments:
    """Return the two ways from points (dim, n) to their meetings, each pair as one candidate."""
    flow, x = dynamics.cheap, x[:, met.rows]

    def in_parts(count: int) -> Segments:
        lengths = np.outer([1, -1], met.times / count) * [met.backwards < 1, met.backwards > 0]
        ahead, behind = (segments.along(flow, x, length, count + 1) for length in lengths)
        back = np.rint(met.backwards * count).astype(int)[:, None]
        # An autonomous flow's candidate begins and ends at the meeting, where a symmetry may join the two ways.
        order = np.arange(count) - back
        order = order if flow.rule.returns else (np.arange(count) + back) % count - back
        both = np.concatenate([behind.points[:, :0:-1], ahead.points], axis=1)
        points = np.take_along_axis(both, (order + count)[..., None], axis=1)
        return Segments(points, np.tile(met.times[:, None] / count, count))

    turns = max(met.turns.max(initial=1), round(met.times.max(initial=0) / dynamics.wait))
    return segments.cut(flow, in_parts, PER_TURN * int(turns))


def closed(dynamics: FlowDynamics, guesses: Segments) -> tuple[Segments, newton.Marks]:
    """Close candidates with the cheap stepper, whatever the section."""
    flow = replace(dynamics.cheap, felt=None)  # a short segment forgets no coordinate
    return segments.closed(flow, guesses, 0, newton.roughly(flow, NEAR_ENOUGH, newton.LONG_PATIENCE // 2))
