"""Trajectories of a flow, recorded at every step."""

from typing import NamedTuple

import numpy as np

from upo_jax.systems.flows.rules import AT_REST
from upo_jax.systems.flows.stepper import FlowStepper

# An explicit step is long, and is recorded at this many points.
DENSITY = 4


class Track(NamedTuple):
    """One trajectory."""

    times: np.ndarray  # (n,)
    points: np.ndarray  # (n, dim)

    def part(self, rows: slice | np.ndarray) -> "Track":
        return Track(self.times[rows], self.points[rows])

    def late(self) -> "Track":
        return self.part(slice(len(self.times) // 2, None))

    def quarters(self) -> list[np.ndarray]:
        """Return the points of four stretches of equal duration, each with both its ends."""
        times = np.linspace(self.times[0], self.times[-1], 5)
        rows, ends = (
            np.searchsorted(self.times, times),
            np.transpose([np.interp(times, self.times, x) for x in self.points.T]),
        )
        return [np.vstack([ends[k], self.points[rows[k] : rows[k + 1]], ends[k + 1]]) for k in range(4)]

    def crossings(self, heights: np.ndarray, extent: np.ndarray) -> "Track":
        """Return where heights rise through zero, unless the trajectory has come to rest."""
        i = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
        travelled = np.cumsum(np.abs(np.diff(self.points, axis=0) / extent).max(axis=1, initial=0))
        i = i[np.diff(travelled[i], prepend=-np.inf) > 100 * AT_REST]
        share = heights[i] / (heights[i] - heights[i + 1])
        points = self.points[i] + share[:, None] * (self.points[i + 1] - self.points[i])
        return Track(self.times[i] + share * (self.times[i + 1] - self.times[i]), points)


def waits(crossed: list[Track]) -> np.ndarray:
    """Return the times between successive crossings."""
    return np.concatenate([np.zeros(0), *(np.diff(track.times) for track in crossed)])


def approaches(gaps: np.ndarray) -> np.ndarray:
    """Return the places of the minima of a gap that has opened, and then closed by half."""
    inner = gaps[1:-1]
    return 1 + np.flatnonzero((inner < gaps[:-2]) & (inner <= gaps[2:]) & (inner < np.fmax.accumulate(inner) / 2))


class Tracker:
    """Follows starts (lanes, dim) from the time 0 until another. Their tracks hold the times that have passed."""

    def __init__(self, stepper: FlowStepper, starts: np.ndarray, until: float) -> None:
        self._stepper, self._rows = stepper, stepper.launched(starts.T, 0, until, np.inf)
        self._sign = -1 if until < 0 else 1
        self.tracks = [Track(np.zeros(1), start[None]) for start in starts]

    @property
    def status(self) -> np.ndarray:
        return self._stepper.unpacked(self._rows, 0).control.status

    def extend(self, stepper: FlowStepper, attempts: int) -> None:
        """Try some more steps, with a stepper that may have changed its method and its numbers."""
        place, _, _, control = stepper.unpacked(self._rows, 0)
        self._rows, path = stepper.recorded(self._rows, attempts, 1)
        firsts = place.x[:, None], place.t[None], control.velocity[:, None]
        lanes = (np.concatenate(pair, axis=-2).T for pair in zip(firsts, path))
        for lane, (track, x, t, velocity) in enumerate(zip(self.tracks, *lanes)):
            moved = np.diff(t, prepend=-np.inf) != 0
            more = Track(self._sign * t[moved], x[moved])
            # A stiff flow's velocity is mostly the error of its fast coordinates.
            more = (
                more.part(slice(1, None)) if stepper.rule.method.stiff else _dense(more, self._sign * velocity[moved])
            )
            times, points = (np.concatenate(pair) for pair in zip(track, more))
            # A step may go past a switch, and the next one back to it.
            self.tracks[lane] = Track(times, points).part(times <= np.minimum.accumulate(times[::-1])[::-1])


def _dense(track: Track, velocity: np.ndarray) -> Track:
    """Return points within each step and at its end, from Hermite's cubic."""
    share = np.arange(1, DENSITY + 1)[:, None] / DENSITY
    lengths, chords = np.diff(track.times)[:, None, None], np.diff(track.points, axis=0)[:, None]
    first, last = lengths * velocity[:-1, None] - chords, lengths * velocity[1:, None] - chords
    first[~velocity[:-1].any(axis=1)] = 0  # a start's velocity is not known
    points = track.points[:-1, None] + share * (chords + (1 - share) * ((1 - share) * first - share * last))
    return Track((track.times[:-1, None, None] + share * lengths).ravel(), points.reshape(-1, velocity.shape[1]))
