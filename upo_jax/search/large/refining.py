"""Close a user's guesses at the orbits of a large system or a delay equation."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from upo_jax.backend import devices, lockstep
from upo_jax.orbits import large
from upo_jax.orbits.collection import Orbits, are_alike
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import CONVERGED, Report, origin_of
from upo_jax.search import fates
from upo_jax.search.large.driver import Recurrent
from upo_jax.solve.large import newton, record
from upo_jax.solve.large.path import TURN, Path, section_of, through, twisted
from upo_jax.solve.large.shooting import Candidate, Links
from upo_jax.systems.base import System, model_of
from upo_jax.systems.conditions.alignment import Twist
from upo_jax.systems.dynamics import NoAttractor
from upo_jax.systems.large import setup
from upo_jax.systems.large.propagator import Propagator

# A flow's guess is followed for this many times the time that was guessed, and closed from so many of its returns.
_OVERTIME, _RETURNS = 1.25, 2
# A return counts for worse by its gap, plus so many times the share by which it misses the time.
_LAG = 1.0
# An orbit that lies further than this from its guess, as a share of its own size, is reported.
_FAR = 0.5
# A delay equation's search ends once an orbit passes this near to a guess.
_PASSING = 0.02


def _returns(path: Path, period: int, time: float | None, given: bool) -> list[float]:
    """Return the best few times at which a trajectory comes back: about some time, or after so many returns."""
    gaps = np.nan_to_num(path.propagator.alignment.distances(path.points[:1], path.points)[0], nan=np.inf)
    dips = 1 + np.flatnonzero((gaps[1:-1] < gaps[:-2]) & (gaps[1:-1] <= gaps[2:]))
    if time is None:
        crossings = path.crossings(given, closed=False)
        lags = np.abs(np.searchsorted(crossings, path.times[dips]) - period).clip(0.1) / 2
        dips, lags = dips[lags < 1], lags[lags < 1] / period
    else:
        lags = np.abs(path.times[dips] / time - 1)
        dips, lags = dips[lags < _OVERTIME - 1], lags[lags < _OVERTIME - 1]
    best = dips[np.argsort(gaps[dips] + _LAG * lags)[:_RETURNS]]
    return [path.passage(path.points[0], t, closed=False)[0] for t in path.times[best]] + [time] * (time is not None)  # type: ignore[list-item]


def _candidates(start: Propagator, guess: np.ndarray, period: int, time: float | None, given: bool) -> Iterator[Links]:
    """Yield the candidates that one guess (points, dim) may stand for."""
    if not start.autonomous:
        propagator = setup.fitted(start, guess[0], 1 if len(guess) > 1 else period)[0]
        candidate = through(propagator, guess[0], period, period)
        if len(guess) > 1:
            propagator, times = setup.scaled(propagator, guess), np.ones(period)
            candidate = Candidate(guess, times, propagator.steps_for(times), candidate.twist)
        yield Links(propagator, twisted(propagator, candidate))
        return
    propagator, stretch = setup.fitted(start, guess[0], _OVERTIME * (time or 0), 0 if time else period + 1.5)
    if not stretch.times[-1] > 0:
        return
    path = Path(propagator, through(propagator, guess[0], stretch.times[-1]))
    if len(guess) > 1:
        legs = [large.leg(propagator, x, y, path.time) for x, y in pairwise(guess)]
        last = Path(propagator, through(propagator, guess[-1], path.time))
        if (times := np.array([*legs, large.passing(last, guess[0], exactly=False)])).min() > 0:
            candidate = Candidate(guess, times, propagator.steps_for(times), Twist())
            yield Links(propagator, twisted(propagator, candidate))
    for duration in _returns(path, period, time, given)[:_RETURNS]:
        parts = round(np.nan_to_num(path.length) / path.time * duration / TURN)
        yield Links(propagator, twisted(propagator, through(propagator, guess[0], duration, parts)))


def _coarser(propagator: Propagator, candidate: Candidate) -> Links:
    """A stored history has the finer of two resolutions."""
    propagator = replace(propagator, elements=-(-propagator.elements // 2))
    return Links(propagator, candidate.at(propagator))


class Refinement:
    """Guesses (n, points, dim), and what they have led to so far."""

    def __init__(self, system: System, guesses: np.ndarray, time: float | None, orbits: list[Orbit]) -> None:
        model: Any = model_of(system)
        self._system, self._guesses, self._time, self._whole = system, guesses, time, orbits
        self._start, self._given = setup.unfitted(model), model.kind == "flow" and model.section is not None
        self._origin = large.provenance_of(system, self._start, "refine", None, self._given)
        self._found: dict[tuple[int, int], tuple[Orbit, np.ndarray, bool]] = {}  # by period and guess
        self._fates: dict[int, dict[int, tuple[str, float]]] = defaultdict(dict)
        self._unlisted: dict[int, str] = {}

    def close(self, period: int) -> None:
        """Close all guesses for one period."""
        rows = range(len(self._guesses))
        if self._start.elements and not self._whole:
            for row in rows:
                self._searched(period, row)
            return
        team = self._start.width if devices.platform() == "gpu" else 1
        teams = [rows[k : k + team] for k in rows[::team]]
        devices.spread(lambda some: lockstep.together(lambda row: self._closed(period, row), some), teams)

    def _closed(self, period: int, row: int) -> None:
        tried = _candidates(self._start, self._guesses[row], period, self._time, self._given)
        fate: tuple[str, float] = (fates.NO_RETURN if self._start.autonomous else fates.LOST, np.inf)
        for first in [_coarser(*large.candidate_of(self._system, self._whole[row]))] if self._whole else tried:
            propagator = first.propagator
            ended, links, recycled = newton.closed(first, record.ROUGHLY, record.PATIENCE)
            if ended == newton.OPEN:
                ended, links, recycled = newton.closed(
                    newton.descended(first), record.ROUGHLY, record.PATIENCE, None, first
                )
            if ended == newton.CLOSED and (shorter := record.prime(Path(propagator, links.candidate))) is not None:
                ended, links, recycled = newton.closed(Links(propagator, shorter), record.ROUGHLY, record.PATIENCE)
            if ended == newton.CLOSED:
                if (told := self._listed(period, row, links, first, recycled)) is None:
                    return
                fate = told
            elif ended == newton.AT_REST:
                fate = fates.AT_REST + " or a travelling wave" * bool(propagator.alignment.shifts), 0
            elif ended == newton.OPEN and links.size < fate[1]:
                fate = fates.OPEN, links.size
        self._fates[period][row] = fate

    def _listed(self, period: int, row: int, links: Links, first: Links, recycled: Any) -> tuple[str, float] | None:
        """List the orbit at a closed candidate, or else return the guess's fate."""
        propagator, path = links.propagator, Path(links.propagator, links.candidate)
        if not len(times := path.crossings(self._given)):
            times = path.crossings(False)
        if self._time is None and not self._whole and len(times) != period:
            return f"closes on an orbit of period {len(times)}", 0
        if not large.within_bounds(path, times):
            return fates.OUTSIDE, 0
        if isinstance(found := record.verified(propagator, links.candidate, recycled), str):
            self._unlisted[period] = found
            return fates.UNVERIFIED, 0
        orbit, given = large.orbit_of(found, self._given)
        self._found[period, row] = orbit, propagator.scale, given
        if (distance := path.distance(first.candidate.points[0], _FAR)) > _FAR:
            self._fates[orbit.period][row] = fates.AFAR, distance
        return None

    def _searched(self, period: int, row: int) -> None:
        """A guess fixes only the present. So search from that constant history, for the orbit that passes nearest."""
        guess, time, best = self._guesses[row], self._time, (np.inf, None)
        try:
            asked: Any = (None, _OVERTIME * time) if time else ([period], None)
            driver = Recurrent(self._system, 0, asked[0], asked[1], None, "refine", guess[0])
        except NoAttractor:
            self._fates[period][row] = fates.NO_RETURN, np.inf
            return
        scale, rated = np.array(driver.provenance.extent), 0
        for _ in driver.run(period):
            for orbit in driver.orbits()[rated:]:
                lag, rated = abs(orbit.time / (time or orbit.time) - 1), rated + 1
                # A point of a whole guess lies at a return; any other may lie anywhere along the orbit.
                points = (
                    orbit.points
                    if len(guess) > 1 or not time
                    else large.path_of(self._system, orbit).points[:, : len(guess[0])]
                )
                distance = np.sqrt((((guess[:, None] - points) / scale) ** 2).mean(axis=2)).min(axis=1).max()
                if lag < _OVERTIME - 1 and distance + lag < best[0]:
                    best = distance + lag, orbit  # type: ignore[assignment]
                    self._found[period, row] = orbit, scale, self._given and not time
            if best[0] < 2 * _PASSING:
                return
        if best[1] is None:
            self._fates[period][row] = "leads to no orbit of this " + ("time" if time else "period"), 0
        elif best[0] > _FAR:
            self._fates[best[1].period][row] = fates.AFAR, best[0]

    def result(self, unfinished: dict[int, str]) -> Orbits:
        """Return what has closed. Some periods may have ended short."""
        found, orbits = [entry for _, entry in sorted(self._found.copy().items())], list[Orbit]()
        sections = [section_of(self._start.model, given) for given in sorted({given for *_, given in found})]
        origin = replace(origin_of(self._system), method="refine")
        if found:
            section = "; or ".join(filter(None, sections[::-1])) or None
            origin = replace(self._origin, extent=tuple(found[0][1].tolist()), section=section)
        for orbit, *_ in found:
            orbits += [orbit] * (not any(are_alike(orbit, other, origin) for other in orbits))
        reports = []
        for period in (
            {orbit.period for orbit in orbits} | {p for p, told in self._fates.items() if told} | set(unfinished)
        ):
            told = tuple(
                (row, fate, float(gap)) for row, (fate, gap) in sorted(self._fates[period].items())[: fates.TOLD]
            )
            ended, count = (
                unfinished.get(period) or self._unlisted.get(period, CONVERGED),
                sum(o.period == period for o in orbits),
            )
            reports.append(Report(period, ended, found=count, candidates=len(self._guesses), guesses=told))
        return Orbits(orbits, origin, reports)
