"""Close a user's guesses, and say what became of those that gave no orbit nearby."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.backend import devices
from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.conversion import orbits_of
from upo_jax.orbits.membership import own
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import CONVERGED, INTERRUPTED, TIME_LIMIT, Report, origin_of
from upo_jax.search import settings
from upo_jax.search.api import warned
from upo_jax.search.driver import provenance_of
from upo_jax.search.duration import cut_for, step_time
from upo_jax.search.fates import AFAR, AT_REST, LOST, NO_RETURN, OPEN, OUTSIDE, TOLD, UNVERIFIED
from upo_jax.search.large.refining import Refinement
from upo_jax.search.settings import Periods
from upo_jax.search.task import Tally, Task
from upo_jax.solve import closing, identity, newton, recurrences, segments, steep
from upo_jax.solve import intake as intakes
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.polish import Closed
from upo_jax.solve.segments import Segments
from upo_jax.solve.shooting import Problem
from upo_jax.systems import checks
from upo_jax.systems.base import System, checked, model_of, near
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.space import Space

# In extents: a flow's guess that ends further off than the first is tried again with no regard to the section, as
# another orbit may lie nearer. Within the second it lies beside an orbit, and beyond the third that is reported.
_ON, _BESIDE, _FAR = 1e-6, 0.01, 0.1
# So many guesses of a period are tried again, those that did not close first, each from its few closest meetings.
_SECOND_TRIES = 256
_MEETINGS = 4
# They are then integrated exactly, if a return takes fewer multiply-adds than this, for so many times its steps.
_COSTLIEST, _PATIENCE = 2e7, 16
# Guesses are taken this many batches at a time, so that a time limit keeps what is done.
_BATCHES = 32
# A return is sampled this often, and the sample nearest to a guess then slides so many times along the flow.
_SAMPLES, _SLIDES = 32, 4


def refine(
    system: System,
    guess: ArrayLike | Orbit,
    period: Periods | None = None,
    *,
    time: float | None = None,
    time_limit: float | None = None,
) -> Orbits:
    """Return the prime orbits that guesses converge to, each once.

    The result's `reports` say what became of each guess that gave no orbit, or one far from it. A flow's orbit that
    misses its Poincare section is returned as a search by duration would return it.

    Args:
        system: A `Map` or a `Flow`. It needs no attractor.
        guess: With `period` or `time`, one starting point (dim,) or many (n, dim). Without, one whole orbit
            (period, dim) or many (n, period, dim); for a flow, its crossings of the section. A point has x0's
            shape. Or an `Orbit`, as of parameters close by.
        period: The prime period, or several to try. For an orbit that misses the section, its number of turns.
        time: About how long a flow's orbit lasts, in place of `period`.
        time_limit: Seconds after which to return what has closed, with `converged` false. Ctrl-C does the same.

    Examples:
        >>> import upo_jax as upo
        >>> upo.refine(upo.builtin("henon"), [[1.4, -0.7], [-0.7, 1.4]])[0].points.round(4)
        array([[-0.6661,  1.3661],
               [ 1.3661, -0.6661]])
    """
    system, whole = checked(system), [own(system, guess)] if isinstance(guess, Orbit) else []
    if isinstance(guess, Orbit) and not (period is None and time is None):
        raise InputTypeError("An Orbit has its own period and time. Leave those out.")
    guess, loops = guess.points if isinstance(guess, Orbit) else guess, period is None and time is None
    guesses = _guesses(guess, model_of(system).layout, loops)
    if time is not None:
        period, time = _timed(system, period, time)
    periods = settings.periods_of(guesses.shape[1] if loops else period)
    checks.refuse_size(len(guesses) * max(periods) * system.dim, "These guesses' orbits")
    guesses, pending, ended = guesses if loops else guesses[:, None], periods, CONVERGED
    matrix_free = model_of(system).matrix_free
    work = Refinement(system, guesses, time, whole) if matrix_free else _Refinement(system, guesses, loops, time)
    with devices.time_limit(settings.seconds_of(time_limit)), np.errstate(all="ignore"):
        try:
            while pending:
                work.close(pending[0])
                pending = pending[1:]
        except (devices.OutOfTime, KeyboardInterrupt) as stop:
            ended = INTERRUPTED if isinstance(stop, KeyboardInterrupt) else TIME_LIMIT
    return warned(work.result(dict.fromkeys(pending, ended)))


def _timed(system: System, period: Any, time: Any) -> tuple[int, float | None]:
    """Return the period that a guessed duration stands for, and that duration if it is free."""
    if period is not None:
        raise InputTypeError("Give period or time, and not both: either says how long the orbit is.")
    if model_of(system).kind == "map":
        raise InputTypeError(f"time is the duration of a flow's orbit, and {system.name} is a map. Give period.")
    time, step = checks.positive_number(time, "time"), step_time(system)
    return (1, time) if step is None else (max(1, round(min(time / step, 2 * settings.MAX_PERIOD))), None)


def _guesses(guess: ArrayLike, layout: Layout, loops: bool) -> np.ndarray:
    array, dim = checks.coordinates(guess, "guess", layout), layout.dim
    shape = array.shape
    if dim == 1 and array.ndim < 2:
        array = array.reshape(-1, 1)
    if array.ndim == 1 + loops:
        array = array[None]
    if array.ndim != 2 + loops or array.shape[-1] != dim or array.size == 0:
        expected = (
            f"a whole orbit (period, {dim}) or several (n, period, {dim}); for starting points, give period"
            if loops
            else f"a point ({dim},) or points (n, {dim}); for whole orbits, leave out period"
        )
        raise InputError(f"guess has shape {shape}, but must be {expected}.")
    return array


def _distances(dynamics: Dynamics, points: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """Return how far the nearest images of points (n, count, dim) lie from guesses, as differences."""
    points, guesses = np.broadcast_arrays(points, guesses)
    if dynamics.group is not None:
        points = dynamics.quotient.matched(points.T, guesses.T)[0].T
    return dynamics.space.difference(points, guesses)


def _from_curves(dynamics: FlowDynamics, closed: Segments, guesses: np.ndarray, parts: int) -> np.ndarray:
    """Return how far guesses (n, 1, dim) lie from closed candidates, whose segments are sampled so often each."""
    flow, legs, rows = dynamics.cheap, closed.legs(dynamics.cheap), np.arange(len(closed))
    nodes = segments.along(flow, legs.starts, legs.times / parts, parts).points
    nodes = nodes.reshape(len(closed), closed.times.shape[1] * parts, dynamics.dim)
    nearest = np.abs(_distances(dynamics, nodes, guesses)).max(axis=-1).argmin(axis=1)
    x, lag, gaps = nodes[rows, nearest].T, np.zeros(len(closed)), []
    most = np.abs(closed.times[rows, nearest // parts]) / parts
    for _ in range(_SLIDES):
        flight = flow.carried(x, 0, lag)
        x, velocity = flight.place.x, flight.control.velocity.T / dynamics.space.extent
        gaps.append(way := _distances(dynamics, guesses, x.T[:, None])[:, 0])
        lag = np.clip(np.nan_to_num((way * velocity).sum(axis=1) / (velocity**2).sum(axis=1)), -most, most)
    return np.fmin.reduce(np.abs(gaps).max(axis=-1))  # type: ignore[no-any-return]


def _faithful(dynamics: FlowDynamics) -> FlowDynamics:
    """Return dynamics that close exactly, if they can afford to: near a fold, a rough stepper leads to either orbit."""
    exact = dynamics.exact.retimed(most=_PATIENCE * dynamics.exact.usual_steps)
    return replace(dynamics, cheap=exact) if exact.cost < _COSTLIEST and not exact.route.obstacle() else dynamics


def _partnered(orbit_set: OrbitSet) -> np.ndarray:
    """Return the rows of orbits so near a partner that verifying either has given both."""
    return np.flatnonzero(orbit_set.radius < identity.SMALLEST_RADIUS / 4)


def _nearest_partners(space: Space, orbit_set: OrbitSet, candidates: np.ndarray) -> Iterator[np.ndarray]:
    """Yield, for each candidate beside some close partners, the points of the nearest."""
    if not len(partners := orbit_set[_partnered(orbit_set)]):
        return
    ours, theirs = partners.index(space).matches(candidates, np.full(len(candidates), identity.LARGEST_RADIUS))
    for row in np.unique(ours):
        turned = np.array([np.roll(candidates[row], shift, axis=0) for shift in range(partners.period)])
        yield min(partners.points[theirs[ours == row]], key=lambda x: space.distance(turned, x).max(axis=1).min())


class _Refinement:
    """Guesses (n, points, dim), and what they have led to so far."""

    def __init__(self, system: System, guesses: np.ndarray, loops: bool, time: float | None) -> None:
        self._given, self._guesses, self._loops, self._time = system, guesses, loops, time
        self._tasks: dict[tuple[bool, int], Task] = {}  # by whether their points are peaks, and by period
        self._fates: dict[int, dict[int, tuple[str, float]]] = defaultdict(dict)  # by period and guess
        self._meant: set[bytes] = set()  # the points of those close partners that a guess was nearest to

    @cached_property
    def _system(self) -> System:
        return near(self._given, self._guesses[:, 0], self._time)

    @cached_property
    def _by_peaks(self) -> System:
        dynamics: Any = model_of(self._system).dynamics
        longest = max(2 * (self._time or 0), dynamics.cheap.args.timing.horizon)
        return near(cut_for(self._system, longest, at_peaks=True), self._guesses[:, 0], self._time)

    def _dynamics(self, peaks: bool = False) -> Any:
        return model_of(self._by_peaks if peaks else self._system).dynamics

    def close(self, period: int) -> None:
        """Close all guesses for one period."""
        dynamics, tries = self._dynamics(), _SECOND_TRIES if isinstance(self._dynamics(), FlowDynamics) else 0
        if self._time is not None:
            period = int(np.clip(round(min(self._time / dynamics.wait, 1e9)), 1, None))
            checks.refuse_size(period * segments.PER_TURN * _SECOND_TRIES * dynamics.dim, "An orbit of this time")
            for rows in np.array_split(np.arange(len(self._guesses)), -(-len(self._guesses) // tries)):
                self._tell(period, rows, NO_RETURN, np.inf)
                returns = self._returns(period, rows) if dynamics.guarded else 0 * rows
                for count in np.unique(returns[returns > 0]).tolist():
                    for row in rows[returns == count]:
                        self._fates[period].pop(row, None)
                    self._by_returns(count, rows[returns == count], 0)
                if len(rows := rows[returns == 0]):
                    self._without_section(period, rows, np.full(len(rows), np.inf))
            return
        self._by_returns(period, np.arange(len(self._guesses)), tries)

    def _returns(self, usual: int, rows: np.ndarray) -> np.ndarray:
        """Return how many returns of guesses last about the time; 0 if none. No segment could end at an impact."""
        flow = self._dynamics().cheap
        x, waits = flow.advance(self._guesses[rows, 0].T)[0], []
        for _ in range(2 * usual + 1):
            x, wait = flow.advance(x)
            waits.append(wait)
        lags = np.nan_to_num(np.abs(np.cumsum(waits, axis=0) - self._time), nan=np.inf)
        return np.where(np.isfinite(lags[0]), lags.argmin(axis=0) + 1, 0)

    def _by_returns(self, period: int, every: np.ndarray, tries: int) -> None:
        """Close some guesses by whole steps, and so many of a flow's again in segments."""
        dynamics = self._dynamics()
        share = closing.Closer(dynamics.cheap, dynamics.route, dynamics.space, period).share
        for rows in np.array_split(every, -(-len(every) // (_BATCHES * share))):
            parts = devices.spread(
                lambda some: self._stepped(period, some), np.array_split(rows, -(-len(rows) // share))
            )
            candidates, radius, gaps, residuals = map(np.concatenate, zip(*parts))
            lost = np.isinf(gaps) & np.isinf(residuals)
            self._tell(period, rows[lost], LOST if dynamics.section is None else NO_RETURN, np.inf)
            self._tell(period, rows[np.isinf(gaps) & ~lost], OPEN, residuals[np.isinf(gaps) & ~lost])
            again = np.argsort(-gaps, kind="stable")[: min(tries, (gaps > (_FAR if self._loops else _ON)).sum())]
            if len(again):
                tries -= len(again)
                gaps[again[self._without_section(period, rows[again], gaps[again])]] = np.inf
            closed = np.isfinite(gaps)
            untaken = self._take(period, False, Closed(rows, candidates, radius)[closed], gaps[closed])
            # The return map may close what it cannot verify.
            if len(again := np.setdiff1d(untaken, rows[again])[:tries]):
                self._without_section(period, again, np.full(len(again), np.inf), only_steep=True)

    def _stepped(self, period: int, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the candidates that whole steps lead to, their radii, distances from the guesses and residuals."""
        dynamics, guesses = self._dynamics(), self._guesses[rows]
        off_section = not self._loops and dynamics.section is not None
        loops = guesses if self._loops else dynamics.cheap.follow(guesses[:, 0], period - 1 + off_section)[:, -period:]
        limits = newton.roughly(dynamics.cheap, closing.NEAR_ENOUGH, newton.LONG_PATIENCE)
        found = Problem(dynamics.cheap, dynamics.route).solved(
            dynamics.space.reduced(dynamics.quotient.folded(loops)), limits
        )
        points, closed = np.asarray(found.points), found.marks.status == newton.CLOSED
        gaps = np.abs(_distances(dynamics, points[:, : guesses.shape[1]], guesses)).max(axis=(1, 2))
        if off_section and (some := closed & (gaps > _ON)).any():
            gaps[some] = _from_curves(dynamics, Segments(points[some], found.times[some]), guesses[some], _SAMPLES)
        radius = np.minimum(found.marks.radius, closing.NEAR_ENOUGH)
        return points, radius, np.where(closed, np.nan_to_num(gaps, nan=1), np.inf), np.asarray(found.marks.best)

    def _without_section(self, period: int, rows: np.ndarray, gaps: np.ndarray, only_steep: bool = False) -> np.ndarray:
        """Close a flow's guesses in short segments. Return which of them now have an orbit nearer than their `gaps`."""
        dynamics, guesses, timed = self._dynamics(), self._guesses[rows, :1], self._time is not None
        x = dynamics.quotient.started(guesses[:, 0].T)[0]
        met = recurrences.meetings(dynamics, x, period, self._time)
        met = met.part(np.lexsort((met.gaps, met.rows)))
        met = met.part(np.arange(len(met.rows)) - np.searchsorted(met.rows, met.rows) < _MEETINGS * (1 + timed))
        pieces, dynamics = recurrences.segments_of(dynamics, x, met), _faithful(dynamics)
        closed, marks = recurrences.closed(dynamics, pieces)
        moving = dynamics.space.distance(closed.points, closed.points[:, :1]).max(axis=1) > steep.SHRUNK
        nearness = np.where(moving, _from_curves(dynamics, closed, guesses[met.rows], 2), np.inf)
        points, returns = segments.crossings(dynamics.cheap, closed)
        # Of orbits that pass by a guess, the one nearest to the time that was guessed is meant.
        lag = 0 if self._time is None else np.nan_to_num(np.abs(closed.times.sum(axis=1) / self._time - 1))
        better, steeps = np.zeros(len(rows), bool), steep.are_steep(dynamics, closed)
        for k in np.argsort(-marks.best) if timed else ():
            fate = (OPEN, marks.best[k]) if np.isnan(closed.times[k, 0]) else (AT_REST, 0)
            self._tell(period, rows[met.rows[[k]]], *(fate if marks.best[k] < np.inf else (NO_RETURN, np.inf)))
        for k in np.argsort(np.maximum(nearness, timed * _BESIDE) + _FAR * lag):
            row, one, cut = met.rows[k], closed[k : k + 1], points[k : k + 1, : returns[k]]
            if better[row] or not nearness[k] < 0.9 * gaps[row] - _ON or (only_steep and not steeps[k]):
                continue
            if peaks := bool(returns[k] == 0):
                try:
                    cut, count = segments.crossings(_faithful(self._dynamics(peaks)).cheap, one)
                    cut = cut[:, : count[0]]
                except InputError:  # as where symmetries that are not linear keep no peaks
                    self._tell(period, rows[[row]], "closes on an orbit that misses the section", 0)
            if not cut.size:
                continue
            radius = np.array([10 * max(dynamics.cheap.error, closing.NEAR_ENOUGH)])
            (prime,) = identity.prime_periods(dynamics.space, dynamics.quotient.folded(cut), radius)
            if timed or cut.shape[1] == period or (peaks and met.turns[k] == period):
                better[row], cut = True, cut[:, :prime] if timed else cut
                self._take(
                    period,
                    peaks,
                    Closed(rows[[row]], cut, np.array([closing.NEAR_ENOUGH])),
                    nearness[[k]],
                    one if steeps[k] else None,
                )
            elif nearness[k] <= _BESIDE and np.isinf(gaps[row]):
                self._tell(period, rows[[row]], f"lies beside an orbit of period {prime}", 0)
        return better

    def _take(
        self, asked: int, peaks: bool, closed: Closed, gaps: np.ndarray, one: Segments | None = None
    ) -> np.ndarray:
        """List the orbits at closed candidates, or at `one` steep one. Return the guesses that were not verified."""
        dynamics, period, rows = self._dynamics(peaks), closed.points.shape[1], closed.source
        space, candidates = dynamics.space, dynamics.quotient.folded(closed.points)
        task = self._tasks.get((peaks, period)) or Task(orbit_sets.empty(dynamics, period), Tally(ended=CONVERGED))
        rough = Closed(np.full(len(rows), -1), candidates, closed.radius)
        intake = intakes.admit(dynamics, task.orbit_set, intakes.recognisable(space, task.orbit_set), [rough])
        radius, listed = np.full(len(rows), identity.LARGEST_RADIUS), np.zeros(len(rows), bool)
        for index in (intakes.recognisable(space, intake.orbit_set), intake.orbit_set.index(space)):
            listed[index.matches(candidates, radius)[0]] = True
        if one is not None and dynamics.group is None and (found := steep.verified(dynamics, one)):
            intake = intakes.including(space, intake._replace(doubts=intake.doubts[:0]), [found.orbit])
            listed[:] = len(found.orbit)
        self._tasks[peaks, period] = Task(intake.orbit_set, task.tally.noting(intake, space))
        self._meant.update(x.tobytes() for x in _nearest_partners(space, intake.orbit_set, candidates))

        for row in rows[listed] if self._fates[asked] else ():
            self._fates[asked].pop(row, None)
        self._tell(period, rows[listed & (gaps > _FAR)], AFAR, gaps[listed & (gaps > _FAR)])
        rows, candidates, radius = (part[~listed][:TOLD] for part in (rows, candidates, radius))
        fates = np.full(len(rows), UNVERIFIED, object)
        unverified = fates.copy()
        fates[~space.contains(candidates)] = OUTSIDE
        fates[~dynamics.are_orbits(candidates)] = "closes on no orbit of the system"
        for k, prime in enumerate(identity.prime_periods(space, candidates, radius / 100)):
            self._tell(asked, rows[[k]], fates[k] if prime == period else f"closes on an orbit of period {prime}", 0)
            unverified[k] = prime == period and fates[k] == unverified[k]
        return rows[unverified.astype(bool)]

    def _tell(self, period: int, rows: np.ndarray, fate: str, distances: Any) -> None:
        told = zip(rows[:TOLD].tolist(), np.broadcast_to(distances, rows.shape)[:TOLD].tolist())
        self._fates[period] |= {row: (fate, float(distance)) for row, distance in told}

    def result(self, unfinished: dict[int, str]) -> Orbits:
        """Return what has closed. Some periods may have ended short."""
        for key, task in self._tasks.items():
            unmeant = [
                row for row in _partnered(task.orbit_set) if task.orbit_set.points[row].tobytes() not in self._meant
            ]
            self._tasks[key] = replace(task, orbit_set=task.orbit_set.without(np.array(unmeant, int)))
        with np.errstate(all="ignore"):
            orbits = [orbits_of(self._dynamics(peaks), task.orbit_set) for (peaks, _), task in self._tasks.items()]
        # A period whose guesses all turned out to have another needs no report.
        periods = {period for (_, period), task in self._tasks.items() if len(task.orbit_set) or task.tally.doubts}
        periods |= {period for period, fates in self._fates.items() if fates} | set(unfinished)
        reports = [self._report(period, unfinished.get(period)) for period in periods]
        if "_system" not in vars(self):
            return Orbits((), replace(origin_of(self._given), method="refine"), reports)
        used = sorted({peaks for (peaks, _), task in self._tasks.items() if len(task.orbit_set)}) or [False]
        origins = [
            provenance_of(self._by_peaks if peaks else self._system, "refine", None, "float64") for peaks in used
        ]
        section = "; or ".join(origin.section for origin in origins if origin.section) or None
        return Orbits(listing_of(*orbits), replace(origins[0], section=section), reports)

    def _report(self, period: int, cut_short: str | None) -> Report:
        tasks = [task for (_, length), task in self._tasks.items() if length == period]
        doubts = tuple((doubt[0], doubt[2:]) for task in tasks for doubt in task.tally.doubts)
        endings = (task.tally.status(CONVERGED, bool(doubts)) for task in tasks)
        ended = cut_short or next((ending for ending in endings if ending != CONVERGED), CONVERGED)
        fates = tuple((row, *fate) for row, fate in sorted(self._fates[period].items())[:TOLD])
        found = sum(len(task.orbit_set) for task in tasks)
        return Report(period, ended, found=found, candidates=len(self._guesses), doubts=doubts, guesses=fates)
