"""Seeds: stretches of trajectory that nearly return to an image of their start."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from upo_jax.solve.large.path import TURN, Path, through, twisted
from upo_jax.solve.large.shooting import Candidate

# A flow's stretch must return to within this share of how far it has been, and have been at least so far.
_NEAREST, _LEAST_WAY = 0.6, 0.02
# Durations within this share of each other are alike.
_ALIKE = 0.04


class Recurrence(NamedTuple):
    """A stretch of one of some trajectories."""

    score: float  # the lower, the better
    gap: float
    lane: int
    start: int  # the number of its first sample
    time: float


def recurrences(path: Path, lane: int, shortest: float, longest: float, periods: list[int] | None) -> list[Recurrence]:
    """Return the best of each group of overlapping stretches that last between two times, or some periods."""
    points, spacing = path.points, path.time / (len(path.times) - 1)
    rows, lags = np.arange(len(points))[:, None], np.arange(min(round(longest / spacing) + 2, len(points)))
    gaps = np.pad(path.propagator.alignment.distances(points, points), [(0, 0), (0, len(lags))], constant_values=np.nan)
    gaps, times = gaps[rows, rows + lags], lags * spacing + 0.0 * rows
    if path.propagator.autonomous:
        before, after = np.roll(gaps, 1, axis=1) ** 2, np.roll(gaps, -1, axis=1) ** 2
        dips, bends = (gaps**2 < before) & (gaps**2 <= after) & (lags > 1), before + after - 2 * gaps**2
        ways, times = np.fmax.accumulate(gaps, axis=1), times + spacing * (before - after) / (2 * bends)
        gaps = np.sqrt(np.abs(gaps**2 - (before - after) ** 2 / (8 * bends)))
        # A stretch that idles by an equilibrium or a travelling wave returns closely, but has been nowhere.
        scores = gaps / ways / np.sqrt(np.minimum(ways, 1))
        wanted = dips & (gaps < _NEAREST * ways) & (ways > _LEAST_WAY) & (shortest <= times) & (times <= longest)
    else:
        scores, wanted = gaps, np.isin(lags, periods or ()) & np.isfinite(gaps)
    found: list[Recurrence] = []
    while wanted.any():
        start, lag = np.unravel_index(np.where(wanted, scores, np.inf).argmin(), wanted.shape)
        found.append(Recurrence(scores[start, lag], gaps[start, lag], lane, int(start), times[start, lag]))
        wanted[max(0, start - lag) : start + lag + 1] &= (
            np.abs(lags - lag) > 2 * _ALIKE * lag + path.propagator.autonomous
        )
    return found


def in_turn(found: list[Recurrence], tried: np.ndarray, weight: float = 1) -> Iterator[Recurrence]:
    """Yield the best first. A duration counts for less each time it was `tried` in vain, and by a `weight` each time
    it is yielded.
    """
    scores, times = np.array([(one.score, one.time) for one in found]).reshape(-1, 2).T
    uses = (np.abs(tried - times[:, None]) <= _ALIKE * times[:, None]).sum(axis=1)
    scores = scores + np.quantile(scores, 0.1) if len(found) else scores  # or a perfect one would always come first
    for _ in found:
        yield found[best := int((scores * (1 + uses)).argmin())]
        scores[best] = np.inf
        uses = uses + weight * (np.abs(times - times[best]) <= _ALIKE * times)


def candidate_of(path: Path, recurrence: Recurrence) -> Candidate:
    """Return a recurrence in about a segment for each turn."""
    propagator, time = path.propagator, recurrence.time
    parts = round(path.length / path.time * time / TURN) if propagator.autonomous else round(time)
    return twisted(propagator, through(propagator, path.points[recurrence.start], time, parts))
