"""Trajectories of a flow, recorded at every step."""

from typing import NamedTuple

import numpy as np

from upo_jax.systems.flows.rules import AT_REST
from upo_jax.systems.flows.stepper import FlowStepper

# An explicit step is long, and is recorded at this many points.
DENSITY = 4
# An impact lies on the section if its height is within this share of their range.
_ON_SECTION = 1e-3


class Track(NamedTuple):
    """One trajectory. It has two points at the time of an impact."""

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

    def jumps(self) -> np.ndarray:
        """Return whether each point (n - 1,) is the last before an impact."""
        return np.diff(self.times) <= 4 * np.spacing(self.times[1:])  # type: ignore[no-any-return]

    def crossings(self, heights: np.ndarray, extent: np.ndarray, guarded: bool) -> "Track":
        """Return where heights rise through zero, unless the trajectory has come to rest. No jump crosses them, but an
        impact on the section counts.
        """
        rising = (heights[:-1] < 0) & (heights[1:] >= 0)
        with np.errstate(all="ignore"):
            share = heights[:-1] / (heights[:-1] - heights[1:])
        if guarded:
            jumps, near = self.jumps(), np.abs(heights) <= _ON_SECTION * np.ptp(heights)
            sides = heights[np.maximum.accumulate(np.where(near, 0, np.arange(len(near))))]
            rising = np.where(jumps, near[:-1] & (sides[:-1] < 0), rising)
            rising &= jumps | ~np.isin(np.cumsum(~near), np.cumsum(~near)[:-1][jumps & rising])[1:]
            share[jumps] = 1
        i = np.flatnonzero(rising)
        travelled = np.cumsum(np.abs(np.diff(self.points, axis=0) / extent).max(axis=1, initial=0))
        i = i[np.diff(travelled[i], prepend=-np.inf) > 100 * AT_REST]
        points = self.points[i] + share[i, None] * (self.points[i + 1] - self.points[i])
        return Track(self.times[i] + share[i] * (self.times[i + 1] - self.times[i]), points)

    def impacts(self) -> "Track":
        """Return the points just after its impacts."""
        return self.part(1 + np.flatnonzero(self.jumps()))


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
        met, later = (0 * place.t, 0 * path.t) if control.impacts is None else (control.impacts.count, path.impacts[0])
        pairs = zip((place.x, place.t, control.velocity, met), (path.x, path.t, path.velocity, later))
        lanes = (np.concatenate([first[..., None, :], rest], axis=-2).T for first, rest in pairs)
        for lane, (track, x, t, velocity, count) in enumerate(zip(self.tracks, *lanes)):
            # The step onto a guard is tiny, so the point before it stands for the one before the impact.
            jumps = np.flatnonzero(np.diff(count))
            moved = np.diff(t, prepend=-np.inf) != 0
            for k in jumps:
                t[k + 1], moved[k + 1] = t[k], True
            more, velocity = Track(self._sign * t[moved], x[moved]), self._sign * velocity[moved]
            # A stiff flow's velocity is mostly the error of its fast coordinates.
            more = more.part(slice(1, None)) if stepper.rule.method.stiff else _dense(more, velocity)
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
    dense = Track((track.times[:-1, None, None] + share * lengths).ravel(), points.reshape(-1, velocity.shape[1]))
    return dense.part(((lengths != 0) | (share == 1)).ravel())
