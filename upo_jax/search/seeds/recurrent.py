"""Seeds for multiple shooting: a costly flow's stretches, chains and excursions, closed with no regard to the section.

Such a flow's peaks come and go, so its return map leads to many orbits only from a sliver. The period of a candidate is
known once it has closed, so one set of them serves a round of every period.
"""

import threading
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from upo_jax.backend import devices, sharing
from upo_jax.search.attractor_sample import AttractorSample, log_uniform
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.search.return_sample import principal_axes
from upo_jax.search.seeds.chains import one_in_each_cell, points_walked, walks
from upo_jax.solve import floquet, newton, segments
from upo_jax.solve.segments import NEAR, PER_TURN, Segments
from upo_jax.solve.shooting import Problem
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.setup import felt_of
from upo_jax.systems.flows.stepper import FlowStepper

# Each set has new trajectories: so many, with so many stops, of which a usual return has the third number.
_LANES, _STOPS, _PER_RETURN = 256, 160, 5
# They begin with a kick, of a share within this range of the gap between two others, and then settle for some stops.
_KICKS, _SETTLING = (0.03, 0.7), 4
# A segment lasts this many stops.
_STRIDE = 2
# A set has batches of so many candidates, each of one kind: so many of stretches, of chains and of excursions.
_BATCH, _KINDS = 12, (8, 4, 3)
# They are drawn from the best so many of distinct places, among the second number of closest.
_CHOICE, _CLOSEST = 96, 3000
# In units of the attractor's spread: the range of the cells that make places distinct, the least size of a candidate,
# and how near to a known orbit one stays if it is likely to lead there. One in so many of those is tried all the same.
_CELL, _SMALLEST, _SHADOWING, _TRIED = (0.05, 0.2), 0.35, 0.3, 16
# An orbit whose time is a multiple of another's, to this share, counts as that one.
_SAME_TIME = 3e-4


class _Curve(NamedTuple):
    """A known orbit, in short segments."""

    points: np.ndarray  # (n, dim)
    times: np.ndarray  # (n,)
    exponent: float


class _Found(NamedTuple):
    """What a set has led to."""

    candidates: list[np.ndarray]  # each (period, dim)
    known: list[_Curve]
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
        return rows[
            np.transpose(walks([flat[rows]], [flat[rows + _STRIDE]], count, points_walked(self._flow.cost), rng))[
                :_CLOSEST
            ]
        ]

    def _batch(
        self, points: np.ndarray, places: np.ndarray, curves: list[np.ndarray], chained: bool, rng: np.random.Generator
    ) -> Segments:
        """Return candidates of one duration. There are more long orbits than short ones, but those seed others."""
        most = int(np.clip(self._longest / self._interval, 2 * _STRIDE, places.shape[1] // 2))
        stops = max(2 * _STRIDE, int(np.ceil(most * rng.random() ** rng.choice([1, 1 / 3]))))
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

    def _excursions(
        self, points: np.ndarray, places: np.ndarray, orbit: _Curve, curve: np.ndarray, rng: np.random.Generator
    ) -> Segments:
        """Return stretches that leave a known orbit and come back, and then follow it to where they left.

        No trajectory shadows a very unstable orbit for long, so these reach the orbits that do.
        """
        time, size = orbit.times.sum(), len(curve)
        turns = int(rng.integers(max(1, int(self._longest / time) - 1)))
        most = min(int((self._longest - turns * time) / self._interval), places.shape[1] // 2) // _STRIDE
        stops = _STRIDE * int(rng.integers(2, max(most, 2) + 1))
        squares = (
            (places**2).sum(axis=-1)[..., None] - 2 * np.einsum("lsa,ja->lsj", places, curve) + (curve**2).sum(axis=1)
        )
        gaps, nearest, clock = squares.min(axis=2), squares.argmin(axis=2), np.append(0, np.cumsum(orbit.times))
        along = turns * time + (clock[nearest[:, :-stops]] - clock[nearest[:, stops:]]) % time
        away = sliding_window_view(gaps, stops + 1, axis=1).max(axis=2) > _SHADOWING**2
        scores = np.where(
            away & (along + stops * self._interval <= self._longest), gaps[:, :-stops] + gaps[:, stops:], np.inf
        )
        best = np.argsort(scores, axis=None)[: min(_CHOICE, np.isfinite(scores).sum())]
        lane, first = np.unravel_index(rng.permutation(best)[:_BATCH], scores.shape)
        leaving = points[lane[:, None], first[:, None] + np.arange(0, stops, _STRIDE)]
        met, count = nearest[lane, first + stops], int(np.ceil((turns + 1) * time / (_STRIDE * self._interval)))
        steps = turns * size + (nearest[lane, first] - met) % size
        nodes = met[:, None] + steps[:, None] * np.arange(count + 1) // count
        times = [
            np.full(leaving.shape[:2], _STRIDE * self._interval),
            np.diff(clock[nodes % size] + nodes // size * time),
        ]
        return Segments(np.concatenate([leaving, orbit.points[nodes[:, :-1] % size]], axis=1), np.hstack(times))

    def _closed(self, guesses: Segments) -> sharing.Arrays:
        """Return the orbits that guesses lead to: their segments' times and points, crossings and numbers of those."""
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
        return fine.times, flow.quotient.folded(fine.points), flow.quotient.folded(crossings), periods

    def _next(self, rng: np.random.Generator) -> _Found:
        known, quiet = (list(self._sets[-1].known), self._sets[-1].quiet) if self._sets else ([], 0)
        if len(points := self._trajectories(rng)) < 2:
            return _Found([], known, quiet + 1)
        if not self._sets:
            self._flow = devices.spread(self._for_segments, [points[:_BATCH, -1].T], on_host=True)[0]
        embedded = self._dynamics.space.embedded
        axes = principal_axes(embedded(points).reshape(points[..., 0].size, -1))
        places, curves = embedded(points) @ axes, [embedded(orbit.points) @ axes for orbit in known]

        # Excursions pay from orbits that are very unstable, and short enough to leave time for them.
        worth = np.fmax([orbit.exponent * (self._longest / orbit.times.sum() - 1) for orbit in known], 1e-6) ** 2

        def run(job: tuple[int, np.random.Generator]) -> sharing.Arrays:
            if job[0] < 2 or not curves:
                return self._closed(self._batch(points, places, curves, job[0] == 1, job[1]))
            k = job[1].choice(len(worth), p=worth / worth.sum())
            return self._closed(self._excursions(points, places, known[k], curves[k], job[1]))

        kinds, candidates, before = np.repeat(range(len(_KINDS)), _KINDS).tolist(), [], len(known)
        jobs = list(zip(kinds, rng.spawn(len(kinds))))
        for found in sharing.spread(run, jobs, lambda job: (job[1].bit_generator.state, points[0]), on_host=True):
            for times, curve, crossings, period in zip(*found):
                candidates.append(crossings[:period])
                repeats = times.sum() / np.array([other.times.sum() for other in known])
                if period and (np.abs(np.maximum(1, np.rint(repeats)) / repeats - 1) > _SAME_TIME).all():
                    known.append(self._measured(curve, times))
        return _Found(candidates, known, 0 if len(known) > before else quiet + 1)

    def _measured(self, points: np.ndarray, times: np.ndarray) -> _Curve:
        links = Problem(replace(self._flow, felt=None), per_step=0).links(points.T[..., None], times[:, None])
        return _Curve(points, times, floquet.eigenvalues_of_product(links.jacobians)[0].max() / times.sum())

    def _for_segments(self, x: np.ndarray) -> FlowStepper:
        """Return the stepper that follows the tangents which one segment hands on to the next, wherever it lies."""
        first = self._flow.carried(x, 0, _STRIDE * self._interval, len(x))
        second = self._flow.carried(first.place.x, 0, _STRIDE * self._interval, len(x))
        return replace(self._flow, felt=felt_of(*map(self._flow.tangents, (first, second))))
