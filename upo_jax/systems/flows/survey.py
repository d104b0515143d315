"""Learn a flow's scales from its trajectories: its range, a section, and how fine a step must be."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.systems.flows import integrate
from upo_jax.systems.flows.rules import AT_REST, FlowRule
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Stepper

LANES = 12
# Trajectories are doubled in length until they are long enough, or hold this many numbers.
_MOST_NUMBERS = 2**23
_MOST_CALLS = 32
# The share of returns that the cheap integrator must get right, and the most steps it may take for one.
_MOST_RETURNS = 0.8
MOST_CHEAP_STEPS = 2**18


class Track(NamedTuple):
    """One trajectory at its adaptive steps."""

    times: np.ndarray  # (steps,)
    points: np.ndarray  # (steps, dim)

    def part(self, rows: slice | np.ndarray) -> "Track":
        return Track(self.times[rows], self.points[rows])

    def late(self) -> "Track":
        return self.part(slice(len(self.times) // 2, None))


def ever_longer(
    rule: FlowRule, integrator: integrate.Integrator, args: Args, starts: np.ndarray
) -> Iterator[list[Track]]:
    """Yield the trajectories of starts (lanes, dim), each time twice as long."""
    kernel, static = devices.compiled(integrate.wander, False), (rule, integrator.loose())
    tracks = [Track(np.zeros(1), start[None]) for start in starts]
    most = np.clip(_MOST_NUMBERS // (starts.size * integrate.SURVEY_STEPS), 4, _MOST_CALLS)
    for calls in range(1, most + 1):
        ends = (np.array([track[k][-1] for track in tracks]) for k in (1, 0))
        for lane, more in enumerate(zip(*map(np.asarray, kernel(static, args, *ends)))):
            saved = np.isfinite(more[0]) & np.isfinite(more[1]).all(axis=1)
            tracks[lane] = Track(*(np.concatenate([old, new[saved]]) for old, new in zip(tracks[lane], more)))
        if calls == most or (calls > 1 and calls & (calls - 1) == 0):
            yield list(tracks)


def crossings(track: Track, heights: np.ndarray, extent: np.ndarray) -> Track:
    """Return where heights rise through zero along a trajectory, unless it has come to rest."""
    i = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))
    i = i[np.abs((track.points[i + 1] - track.points[i]) / extent).max(axis=1) > AT_REST]
    share = heights[i] / (heights[i] - heights[i + 1])
    points = track.points[i] + share[:, None] * (track.points[i + 1] - track.points[i])
    return Track(track.times[i] + share * (track.times[i + 1] - track.times[i]), points)


def waits(crossed: list[Track]) -> np.ndarray:
    """Return the times between successive crossings."""
    return np.concatenate([np.diff(track.times) for track in crossed])


def best_plane(tracks: list[Track], space: Space, heights: Callable[[Track, np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the plane through the middle of one coordinate that trajectories return to most evenly.

    A plane that misses some turns, or cuts others twice, shows in uneven return times. The plane is
    given as (normal..., level, modulus).
    """
    dim, late = len(space.extent), [track.late() for track in tracks]
    points = np.concatenate([track.points for track in late])
    if np.median([np.ptp(track.points / space.extent, axis=0).max() for track in late]) < 100 * AT_REST:
        late, points = tracks, np.concatenate([track.points for track in tracks])
    middle = (np.quantile(points, 0.02, axis=0) + np.quantile(points, 0.98, axis=0)) / 2
    middle = np.where(space.modulus > 0, space.seam + space.modulus / 2, middle)
    # Rounded, so that the recorded section is the very one that was used.
    digits = 3 - np.floor(np.log10(space.extent)).astype(int)
    planes = [
        np.array([*(sign * np.eye(dim)[k]), sign * round(middle[k], digits[k]), space.modulus[k]])
        for k in range(dim)
        for sign in (1, -1)
    ]

    def unevenness(plane: np.ndarray) -> float:
        gaps = waits([crossings(track, heights(track, plane), space.extent) for track in late])
        return round(gaps.std() / gaps.mean() + 1 / np.sqrt(len(gaps)), 2) if len(gaps) else np.inf

    return min(planes, key=unevenness)


def describe(plane: np.ndarray) -> str:
    """Return a chosen plane in words."""
    k = int(np.argmax(np.abs(plane[:-2])))
    return f"x[{k}] = {plane[k] * plane[-2]:z.12g}, {'rising' if plane[k] > 0 else 'falling'}"


def with_step(stepper: Stepper, step: float) -> Stepper:
    """Return a flow's stepper with another time step."""
    return replace(stepper, args=stepper.args._replace(timing=stepper.args.timing._replace(step=np.float64(step))))


def calibrated(
    stepper: Stepper, space: Space, points: np.ndarray, wait: float, tolerance: float
) -> tuple[Stepper, float] | None:
    """Return the stepper with the longest accurate step, of at most its own, and its error; None if none is."""
    step, results = float(stepper.args.timing.step), []
    while wait / step < 2 * MOST_CHEAP_STEPS:
        results.append(with_step(stepper, step).advance(points.T))
        returned = np.isfinite(results[-1][1])
        if len(results) > 2 and returned.any():
            (coarse, coarse_time), (fine, fine_time) = results[-3], results[-1]
            # The exact stepper corrects a return time by a step or two at most.
            errors = np.where(np.abs(coarse_time - fine_time) < 2 * step, space.distance(coarse.T, fine.T), np.inf)
            error = float(np.quantile(np.nan_to_num(errors[returned], nan=np.inf), _MOST_RETURNS, method="higher"))
            if error < tolerance:
                return with_step(stepper, 2 * step), error
        step /= np.sqrt(2)
    return None
