"""Seeds for multiple shooting: a costly flow's stretches and chains, closed with no regard to the section.

Such a flow's peaks come and go, so its return map leads to many orbits only from a sliver. The period of a candidate is
known once it has closed, so one set of them serves a round of every period.
"""

import threading
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from upo_jax.backend import devices, sharing
from upo_jax.search.attractor_sample import AttractorSample, log_uniform
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.search.return_sample import principal_axes
from upo_jax.search.seeds.chains import one_in_each_cell, walks
from upo_jax.solve import newton, segments
from upo_jax.solve.segments import NEAR, PER_TURN, Segments
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.setup import felt_of
from upo_jax.systems.flows.stepper import FlowStepper

# Each set has new trajectories: so many, with so many stops, of which a usual return has the third number.
_LANES, _STOPS, _PER_RETURN = 256, 160, 5
# They begin with a kick, of a share within this range of the gap between two others, and then settle for some stops.
_KICKS, _SETTLING = (0.03, 0.7), 4
# A segment lasts this many stops.
_STRIDE = 2
# A set has this many batches of so many candidates, each of one duration. One batch in the third number is of chains.
_BATCHES, _BATCH, _CHAINED = 12, 12, 3
# They are drawn from the best so many of distinct places, among the second number of closest.
_CHOICE, _CLOSEST = 96, 3000
# In units of the attractor's spread: the range of the cells that make places distinct, the least size of a candidate,
# and how near to a known orbit one stays if it is likely to lead there. One in so many of those is tried all the same.
_CELL, _SMALLEST, _SHADOWING, _TRIED = (0.05, 0.2), 0.35, 0.3, 16
# Orbits whose times agree to this share count as one.
_SAME_TIME = 3e-4


class _Found(NamedTuple):
    """What a set has led to."""

    candidates: list[np.ndarray]  # each (period, dim)
    known: list[tuple[float, np.ndarray]]  # the time and a curve of each orbit so far
    quiet: int  # the sets since the last new orbit


@dataclass(frozen=True, eq=False)
class _Given:
    """Seeds: candidates that are at hand."""

    points: np.ndarray

    indivisible: ClassVar[bool] = True

    def __call__(self, request: Request) -> Seeds:
        return Seeds(self.points)


class Recurrent:
    """The sets of one search, each made once, by whichever period comes to it first."""

    def __init__(self, sample: AttractorSample, seed: int, longest: float) -> None:
        self._sample, self._seed, self._longest = sample, seed, longest
        assert isinstance(sample.dynamics, FlowDynamics)
        self._dynamics = sample.dynamics
        self._flow, self._interval = self._dynamics.cheap, self._dynamics.wait / _PER_RETURN
        self._sets, self._lock = list[_Found](), threading.Lock()

    def orders(self, number: int, period: int) -> tuple[list[Order], int]:
        """Return what one set offers a period, and for how many sets before it no new orbit has come."""
        with self._lock:
            while len(self._sets) <= number:
                self._sets.append(self._next(np.random.default_rng([self._seed, 2, len(self._sets)])))
        own = [points for points in self._sets[number].candidates if len(points) == period]
        return [(_Given(points[None]), 1) for points in own], self._sets[number].quiet

    def _trajectories(self, rng: np.random.Generator) -> np.ndarray:
        """Return representatives (lanes, stops, dim)."""
        x, space = self._sample.starts(rng, _LANES, scattered=0), self._dynamics.space
        x = space.moved(x, space.difference(rng.permutation(x), x) * log_uniform(rng, *_KICKS, _LANES)[:, None])

        def followed(x: np.ndarray) -> np.ndarray:
            path = self._flow.path(self._flow.quotient.started(x.T)[0], 0, np.full(len(x), self._interval), _STOPS)
            return self._flow.quotient.folded(path.x.T[:, _SETTLING:])  # type: ignore[no-any-return]

        points = np.concatenate(devices.spread(followed, np.array_split(x, _BATCH), on_host=True))
        return points[self._sample.within_reach(points).all(axis=1)]

    def _drawn(self, places: np.ndarray, stops: int, chained: bool, rng: np.random.Generator) -> np.ndarray:
        """Return stretches or chains (n, segments) of rows of the flattened places, the closest to closing first."""
        rows, count = np.arange(places[..., 0].size).reshape(places.shape[:2]), stops // _STRIDE
        if not chained:
            gaps = ((places[:, stops:] - places[:, :-stops]) ** 2).sum(axis=-1)
            return rows[:, :-stops].ravel()[np.argsort(gaps.ravel())[:_CLOSEST], None] + _STRIDE * np.arange(count)
        rows, flat = rng.permutation(rows[:, :-_STRIDE].ravel()), places.reshape(rows.size, -1)
        rows = rows[one_in_each_cell(flat[rows], float(log_uniform(rng, *_CELL, 1)[0]), rng)]
        return rows[np.transpose(walks([flat[rows]], [flat[rows + _STRIDE]], count, self._flow.cost, rng))[:_CLOSEST]]

    def _batch(
        self, points: np.ndarray, places: np.ndarray, curves: list[np.ndarray], chained: bool, rng: np.random.Generator
    ) -> Segments:
        """Return candidates of one duration. There are more long orbits than short ones."""
        most = int(np.clip(self._longest / self._interval, 2 * _STRIDE, places.shape[1] // 2))
        stops = max(2 * _STRIDE, int(np.ceil(most * rng.random() ** (1 / 3))))
        rows = self._drawn(places, stops, chained, rng)
        nodes = places.reshape(-1, places.shape[-1])[rows]
        wanted = np.ptp(nodes, axis=1).max(axis=1) > _SMALLEST * (stops > 3 * _STRIDE)
        for curve in curves:
            squares = (
                (nodes**2).sum(axis=-1)[..., None] - 2 * np.einsum("nia,ja->nij", nodes, curve) + (curve**2).sum(axis=1)
            )
            wanted &= (squares.min(axis=2).max(axis=1) > _SHADOWING**2) | (rng.integers(_TRIED, size=len(rows)) == 0)
        distinct = one_in_each_cell(nodes[wanted].mean(axis=1), float(log_uniform(rng, *_CELL, 1)[0]), rng)
        rows = rows[wanted][rng.permutation(distinct[:_CHOICE])[:_BATCH]]
        times = np.full(rows.shape, _STRIDE * self._interval)
        times[:, -1] += stops % _STRIDE * self._interval * (not chained)
        return Segments(points.reshape(-1, points.shape[-1])[rows], times)

    def _closed(self, guesses: Segments) -> sharing.Arrays:
        """Return the orbits that guesses lead to: their times, curves, crossings and numbers of those."""
        flow, nodes = self._flow, guesses.points.T.copy()
        for k in range(1, len(nodes[0])) if self._dynamics.group is not None else ():
            end = flow.carried(nodes[:, k - 1], 0, guesses.times[:, k - 1]).place.x
            nodes[:, k] = flow.quotient.matched(nodes[:, k], end)[0]
        limits = newton.roughly(flow, NEAR, newton.PATIENCE + 1, self._longest)
        closed = segments.closed(flow, Segments(nodes.T, guesses.times), 0, limits)[0]
        closed, parts = closed[np.isfinite(closed.times[:, 0])], PER_TURN * _STRIDE // _PER_RETURN
        legs, shape = closed.legs(flow), (len(closed), parts * guesses.times.shape[1])
        fine = segments.along(flow, legs.starts, legs.times / parts, parts)
        fine = Segments(fine.points.reshape(*shape, len(nodes)), fine.times.reshape(shape))
        crossings, periods = segments.crossings(flow, fine)
        return fine.times.sum(axis=1), flow.quotient.folded(fine.points), flow.quotient.folded(crossings), periods

    def _next(self, rng: np.random.Generator) -> _Found:
        known, quiet = (list(self._sets[-1].known), self._sets[-1].quiet) if self._sets else ([], 0)
        if len(points := self._trajectories(rng)) < 2:
            return _Found([], known, quiet + 1)
        if not self._sets:
            self._flow = devices.spread(self._for_segments, [points[:_BATCH, -1].T], on_host=True)[0]
        embedded = self._dynamics.space.embedded
        axes = principal_axes(embedded(points).reshape(points[..., 0].size, -1))
        places, curves = embedded(points) @ axes, [embedded(curve) @ axes for _, curve in known]

        def run(job: tuple[int, np.random.Generator]) -> sharing.Arrays:
            return self._closed(self._batch(points, places, curves, job[0] % _CHAINED == 0, job[1]))

        jobs, candidates, before = list(enumerate(rng.spawn(_BATCHES))), [], len(known)
        for found in sharing.spread(run, jobs, lambda job: (job[1].bit_generator.state, points[0]), on_host=True):
            for time, curve, crossings, period in zip(*found):
                candidates.append(crossings[:period])
                if period and all(abs(time / other - 1) > _SAME_TIME for other, _ in known):
                    known.append((time, curve))
        return _Found(candidates, known, 0 if len(known) > before else quiet + 1)

    def _for_segments(self, x: np.ndarray) -> FlowStepper:
        """Return the stepper that follows the tangents which one segment hands on to the next, wherever it lies."""
        first = self._flow.carried(x, 0, _STRIDE * self._interval, len(x))
        second = self._flow.carried(first.place.x, 0, _STRIDE * self._interval, len(x))
        return replace(self._flow, felt=felt_of(*map(self._flow.tangents, (first, second))))
