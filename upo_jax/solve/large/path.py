"""A candidate as a curve: where it passes a state, and where it crosses its Poincare section."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from upo_jax.backend.pointwise import values_of
from upo_jax.solve.large.shooting import MOST_SEGMENTS, Candidate
from upo_jax.systems.conditions.alignment import Twist
from upo_jax.systems.flows.sections import GIVEN
from upo_jax.systems.large.propagator import Propagator
from upo_jax.systems.model import Model

# A turn of this length has one segment, and so many samples; a whole candidate has at least the second number.
TURN, _SAMPLES = 2 * np.pi, (48, 64)
# The time of the nearest passage is corrected so often.
_SLIDES = 4
# A function is constant along an orbit if it varies by less than this share.
_CONSTANT = 1e-5
# A maximum counts if it stands out by this share of the range. Slighter ones come and go from orbit to orbit.
_PROMINENT = 0.1


def section_of(model: Model, given: bool) -> str | None:
    """Return what results record of an autonomous flow's section."""
    if model.kind != "flow":
        return None
    return GIVEN if given else f"the main maxima of {'x[0]' if _by_first(model) else 'the norm'}"


def _by_first(model: Model) -> bool:
    return hasattr(model, "delays") and model.conditions.group is None


def _is_main(values: np.ndarray, top: int, closed: bool) -> bool:
    """Return whether the values fall well below one of their maxima on both sides, before they rise above it."""
    if closed:
        values, top = np.tile(values[:-1], 3), top % (len(values) - 1) + len(values) - 1
    sides = (side[: np.append(side[2:] > side[0], True).argmax() + 2] for side in (values[top:], values[top::-1]))
    return bool(values[top] - max(side.min() for side in sides) > _PROMINENT * np.ptp(values))


def through(propagator: Propagator, x: np.ndarray, time: float, parts: int = 1) -> Candidate:
    """Return the trajectory from a state in so many segments, not yet with the symmetry that may close it."""
    edges = np.linspace(0, time, 1 + int(np.clip(parts, 1, MOST_SEGMENTS)))
    edges = edges if propagator.autonomous else np.unique(edges.round())
    points = [x]
    for start, end in pairwise(edges[:-1]):
        points.append(propagator.advanced(points[-1], start, end - start))
    twist = Twist((), np.zeros(len(propagator.alignment.shifts)))
    return Candidate(np.array(points), np.diff(edges), propagator.steps_for(np.diff(edges)), twist)


def twisted(propagator: Propagator, candidate: Candidate) -> Candidate:
    """Return a candidate with the symmetry that carries its end nearest to its start."""
    if propagator.alignment.group is None:
        return candidate
    end = propagator.advanced(candidate.points[-1], candidate.starts[-1], candidate.times[-1], candidate.steps[-1])
    return candidate._replace(twist=propagator.alignment.nearest(end, candidate.points[0]).twist)


class Path:
    """Samples of a candidate, with its end. Those of a map or a forced flow are all its points."""

    def __init__(self, propagator: Propagator, candidate: Candidate, samples: int | None = None) -> None:
        self.propagator, self.candidate, self.time = propagator, candidate, candidate.time
        if samples is None and propagator.autonomous:
            speed = np.mean([np.linalg.norm(propagator.velocity(x)) for x in candidate.points])
            wanted = np.nan_to_num(_SAMPLES[0] * speed * self.time / TURN, posinf=0)
            samples = int(np.clip(wanted, _SAMPLES[1], max(_SAMPLES[1], propagator.capacity // 8)))
        times, points = [], []
        for x, start, time, steps in zip(candidate.points, candidate.starts, candidate.times, candidate.steps):
            count = min(steps, round(1 + samples * time / self.time)) if samples else round(time)
            marks = np.linspace(0, steps, 1 + count).round() if samples else steps / count * np.arange(1 + count)
            for mark, taken in zip(marks, np.diff(marks)):
                times.append(start + time * mark / steps)
                points.append(x)
                x = propagator.advanced(x, times[-1], time * taken / steps, int(np.ceil(taken - 1e-9)))
        self.times, self.points = np.array([*times, self.time]), np.array([*points, x])

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.propagator.alignment.gap(self.points[1:], self.points[:-1]), axis=1).sum())

    def at(self, t: float) -> np.ndarray:
        """Return the state at a time from 0 to the end."""
        k = max(int(np.searchsorted(self.times, t + 1e-13 * self.time)) - 1, 0)
        return self.propagator.advanced(self.points[k], self.times[k], max(t - self.times[k], 0))

    def along(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the states at rising times."""
        before, x = -np.inf, self.points[0]
        for t in times:
            fresh = self.times[max(int(np.searchsorted(self.times, t)) - 1, 0)] > before
            before, x = t, self.at(t) if fresh else self.propagator.advanced(x, before, t - before)
            yield x

    def passage(self, x: np.ndarray, t: float, exactly: bool = False, closed: bool = True) -> tuple[float, float]:
        """Return when, about some time, it passes nearest to an image of a state or to that `exactly`; and how near."""
        propagator, alignment, best = self.propagator, self.propagator.alignment, (np.inf, t)
        for _ in range(_SLIDES if propagator.autonomous else 1):
            here = self.at(t)
            gap = alignment.gap(x if exactly else alignment.nearest(x, here).point, here)
            best = min(best, (float(np.nan_to_num(np.linalg.norm(gap), nan=np.inf)), t))
            if propagator.autonomous and np.isfinite(gap).all():
                ways = np.vstack([propagator.velocity(here), alignment.directions(here)[: 0 if exactly else None]])
                most = np.diff(self.times).max()
                t += float(np.clip(np.linalg.lstsq(ways.T, gap)[0][0], -most, most))
                t = t % self.time if closed else float(np.clip(t, 0, self.time))
        return best[::-1]

    def distance(self, x: np.ndarray, within: float) -> float:
        """Return how near a closed path comes to a state's images; roughly, if that is not within some distance."""
        rough = self.propagator.alignment.distances(x[None], self.points)[0]
        spacing = self.length / len(self.times) * self.propagator.autonomous
        shifted = len(self.propagator.alignment.shifts) * 0.1
        if not rough.min() < within + 4 * spacing + shifted:
            return float(rough.min())
        dips = np.flatnonzero((rough <= np.roll(rough, 1)) & (rough <= np.roll(rough, -1)))
        dips = dips if self.propagator.autonomous else np.arange(len(rough) - 1)
        return min(self.passage(x, self.times[k])[1] for k in dips[np.argsort(rough[dips])[:3]])

    def _heights(self, given: bool) -> Iterator[tuple[Callable[[np.ndarray], float], Any]]:
        """Yield functions that rise through zero at each return, each with the values of which those are the maxima."""
        propagator, model, dim = self.propagator, self.propagator.model, self.propagator.model.dim
        extent, alignment = propagator.space.extent[:dim], propagator.alignment
        if given:
            yield lambda x: float(values_of(model.section, x[None, :dim])[0]), None  # type: ignore[attr-defined]
            return
        if _by_first(model):
            yield lambda x: -propagator.velocity(x)[0], self.points[:, 0]
        first, norms = self.points[0], np.linalg.norm(self.points[:, :dim], axis=1)
        images = [alignment.moved(first, Twist(word, np.ones(len(alignment.shifts)))) for word in alignment.words]
        if not propagator.space.modulus.any() and np.allclose(
            np.linalg.norm(np.array(images)[:, :dim], axis=1), norms[0]
        ):
            yield lambda x: -(x[:dim] * extent) @ propagator.velocity(x)[:dim], norms
        # With angles, or where the norm is conserved, the speed serves in its place.
        speeds = np.array([np.linalg.norm(propagator.velocity(x)[:dim]) for x in self.points])
        yield lambda x: -(v := propagator.velocity(x))[:dim] @ propagator.slope(x, v)[:dim], speeds
        weights = np.sin(np.arange(1.0, dim + 1) ** 2)
        yield lambda x: -propagator.velocity(x)[:dim] @ weights, (self.points - first)[:, :dim] / extent @ weights

    def crossings(self, given: bool, closed: bool = True) -> np.ndarray:
        """Return the times of its returns to the section that the user has `given`, or else of its peaks."""
        from scipy.optimize import brentq  # a third of a second to import

        if not self.propagator.autonomous:
            return self.times[:-1]
        varying = (
            pair
            for pair in self._heights(given)
            if pair[1] is None or np.ptp(pair[1]) > _CONSTANT * np.abs(pair[1]).max()
        )
        (height, values), found = next(varying, (lambda _: 1.0, None)), []
        heights = np.array(list(map(height, self.points)))
        below = np.append(heights[:-1], heights[0 if closed else -1]) < 0
        for k in np.flatnonzero(below[:-1] & ~below[1:]):
            if values is not None and not _is_main(values, k + values[k : k + 2].argmax(), closed):
                continue
            start, end = self.times[k : k + 2]
            crossed = height(self.at(start)) < 0 <= height(self.at(end))
            found.append(brentq(lambda t: height(self.at(t)), start, end, xtol=1e-14 * self.time) if crossed else end)
        return np.sort(np.array(found) % self.time)
