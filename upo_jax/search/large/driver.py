"""The search of a large system or a delay equation: close recurrences, round after round, until few are new.

It finds orbits of all periods at once. So it is one task, filed as a pilot search, and each period takes its orbits
from that. A round either closes a batch of seeds or verifies what the last one closed.
"""

from collections.abc import Callable, Iterable, Iterator, MutableMapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import jax
import numpy as np

from upo_jax.backend import devices, lockstep, sharing
from upo_jax.orbits import large
from upo_jax.orbits.collection import Orbits, are_alike
from upo_jax.orbits.orbit import Orbit, known_digits
from upo_jax.orbits.records import WORK_LIMIT, Report
from upo_jax.search.large import recurrences, trajectories
from upo_jax.search.large import state as states
from upo_jax.search.large.state import Record, State
from upo_jax.search.progress import Progress
from upo_jax.search.task import Key, Tally, Task
from upo_jax.solve.large import newton, record
from upo_jax.solve.large.path import Path
from upo_jax.solve.large.shooting import Candidate, Links
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.systems.base import System, model_of
from upo_jax.systems.large import setup
from upo_jax.systems.large.propagator import LEAST_STATES, Propagator

# A CPU's round closes the first number of seeds if a pass over the longest takes more multiply-adds than the last, and
# else the second. It looks at so many times as many, since it passes over those that shadow a known orbit.
_BATCH, _COSTLY, _LOOKED = (4, 8), 1e8, 8
# The search ends once so many seeds, and half of all, have brought nothing; and in any case after so many rounds.
_QUIET, _MOST_ROUNDS = 32, 2000
# Seeds may last this many times the longest orbit that is wanted.
_OVERTIME = 1.1
# A seed shadows an orbit if it lies within so many of its gaps, and at most so far. So does a candidate within so many
# of its defects, once those are so small.
_SHADOW, _CONVERGING = (1.5, 0.2), (3, 0.01)
_NO_ORBITS = OrbitSet(np.zeros((0, 1, 1)), *[np.zeros(0)] * 9)


class Known:
    """The closed candidates, as curves."""

    def __init__(self, propagator: Propagator, candidates: Sequence[Candidate]) -> None:
        self._paths = devices.spread(lambda one: Path(propagator, one.at(propagator)), candidates, on_host=True)

    def add(self, path: Path) -> None:
        self._paths.append(path)

    def hold(self, points: np.ndarray, time: float, radius: float) -> bool:
        """Return whether a stretch through some states lies within a distance of one of them, run once or more."""
        points = points[:: -(-len(points) // 3)]
        for path in self._paths:
            repeats = max(1, round(time / path.time))
            timely = abs(repeats * path.time / time - 1) <= (radius if path.propagator.autonomous else 0)
            if timely and all(path.distance(x, radius) < radius for x in points):
                return True
        return False


class Recurrent:
    """Finds some of the orbits of some periods, or of those up to a time. `tasks` holds all its state."""

    dynamics = None

    def __init__(
        self,
        system: System,
        seed: int,
        periods: list[int] | None,
        max_time: float | None,
        count: int | None,
        method: str,
        x0: np.ndarray | None = None,
    ) -> None:
        model: Any = model_of(system)
        self._seed, self._periods, self._max_time, self.wanted = seed, periods, max_time, count
        self._given = model.kind == "flow" and model.section is not None and periods is not None
        start = setup.unfitted(model), model.x0 if x0 is None else x0, max_time, max(periods or [1]), self._given
        (self._first,) = devices.spread(lambda _: trajectories.begun(*start), [None], on_host=True)
        origin = large.provenance_of(system, self._first.propagator, method, seed, self._given)
        self.provenance = replace(origin, max_time=max_time)
        self.kind = sharing.digest(self._first.ends, devices.platform(), jax.__version__)
        self.tasks: MutableMapping[Key, Task] = {}
        self._key = Key(max(periods or [1]), 1)
        self._unsaved: list[Orbit] = []  # verified in a round that has not ended

    def _task(self) -> Task:
        return self.tasks[self._key] if self._key in self.tasks else Task(_NO_ORBITS, state=self._first.to_arrays())

    def _state(self, task: Task) -> State:
        return State.from_arrays(task.state, self._first.propagator)

    def has_ended(self, key: Key) -> bool:
        return key in self.tasks and self.tasks[key].tally.ended is not None

    def run(self, period: int) -> Iterator[tuple[Key, Task]]:
        """Search to the end, and yield the task after each round, and last the period's."""
        while not self.has_ended(self._key):
            before = self._state(task := self._task())
            with np.errstate(all="ignore"):
                advance = self._verifying if before.verified < len(before.known) else self._closing
                state, tally = advance(before, replace(task.tally, rounds=task.tally.rounds + 1))
            self.tasks[self._key] = task = Task(_NO_ORBITS, tally, state=state.to_arrays())
            for changed in {orbit.period for orbit in state.orbits[len(before.orbits) :]}:
                self.tasks[Key(changed, False)] = Task(_NO_ORBITS, Tally(rounds=tally.rounds))
            yield self._key, task
        self.tasks[Key(period, False)] = task = Task(_NO_ORBITS, self._task().tally)
        yield Key(period, False), task

    def _sizes(self, state: State) -> tuple[int, int]:
        """Return the number of seeds in a batch and in a team."""
        propagator = state.propagator
        costly = propagator.cost * propagator.steps_for(state.longest) > _COSTLY
        room = max(1, propagator.capacity // LEAST_STATES)
        team = min(propagator.width, room) if devices.platform() == "gpu" else 1
        return max(_BATCH[not costly], team), team

    def _shared(self, task: Callable[[Any], Record], items: Sequence[Any], team: int, tally: Tally) -> list[Record]:
        """Return `task(item)` for each item, in teams, with the other hosts."""

        def run(rows: range) -> sharing.Arrays:
            return [states.packed(lockstep.together(task, items[rows.start : rows.stop]))]

        teams, keys = (
            [range(k, k + team) for k in range(0, len(items), team)],
            sharing.digest(*self._task().state.values()),
        )
        parts = sharing.spread(run, teams, lambda rows: (keys, self._seed, tally.rounds, rows.start), on_host=team == 1)
        return [one for (data,) in parts for one in states.unpacked(data)]

    def _closing(self, state: State, tally: Tally) -> tuple[State, Tally]:
        (batch, team), rng = self._sizes(state), np.random.default_rng([self._seed, tally.rounds])
        (seeds, state), tried = self._seeds(state, batch, rng), []
        propagator, known = state.propagator, Known(state.propagator, state.known)

        def hopeless(links: Links) -> bool:
            candidate, radius = links.candidate, _CONVERGING[0] * links.size + record.SAME
            return links.size < _CONVERGING[1] and known.hold(candidate.points, candidate.time, radius)

        def closed(seed: Candidate) -> Record:
            first = Links(propagator, seed.at(propagator))
            fate, links, _ = newton.closed(
                newton.descended(first), record.ROUGHLY, record.PATIENCE, None, first, hopeless
            )
            if fate == newton.CLOSED and (shorter := record.prime(Path(propagator, links.candidate))) is not None:
                fate, links, _ = newton.closed(Links(propagator, shorter), record.ROUGHLY, record.PATIENCE)
            return states.of_candidate(links.candidate) | {"closed": np.array(fate == newton.CLOSED)}

        new = []
        for seed, outcome in zip(seeds, self._shared(closed, seeds, team, tally)):
            candidate = states.candidate_of(outcome)
            if outcome["closed"] and not known.hold(candidate.points, candidate.time, record.SAME):
                known.add(Path(propagator, candidate))
                new.append(candidate)
            else:
                tried.append(seed.time)
        state = replace(state, known=(*state.known, *new), tried=np.append(state.tried, tried))
        tally = replace(tally, candidates=tally.candidates + batch, quiet=tally.quiet + batch)
        return state, tally if new else self._judged(tally)

    def _judged(self, tally: Tally) -> Tally:
        spent = tally.quiet >= max(_QUIET, tally.candidates / 2) or tally.rounds >= _MOST_ROUNDS
        return replace(tally, ended=WORK_LIMIT if spent else None)

    def _seeds(self, state: State, batch: int, rng: np.random.Generator) -> tuple[list[Candidate], State]:
        """Return a round's seeds, none of which shadows a known orbit, and the state after its trajectories."""
        width = state.propagator.width
        team = min(width, batch, max(1, state.propagator.capacity // 2048))
        starts = list(trajectories.starts(state, max(2, team), rng))

        def followed(some: list[np.ndarray]) -> list[Path]:
            return lockstep.together(lambda x: trajectories.followed(state, x), some)

        paths = [
            path
            for some in devices.spread(followed, [starts[k : k + team] for k in range(0, len(starts), team)])
            for path in some
        ]
        longest = state.longest * (_OVERTIME if state.propagator.autonomous else 1)
        shortest = 0 if self._periods is None else longest * (self._periods[0] - 0.5) / self._periods[-1] / 3

        def sought(lane: int) -> list[recurrences.Recurrence]:
            return recurrences.recurrences(paths[lane], lane, shortest, longest, self._periods)

        found = [one for some in devices.spread(sought, range(len(paths)), on_host=True) for one in some]
        found = list(islice(recurrences.in_turn(found, state.tried, 1 / _LOOKED), _LOOKED * batch))
        known = Known(state.propagator, state.known)

        def is_shadow(one: recurrences.Recurrence) -> bool:
            path = paths[one.lane]
            points = path.points[one.start : np.searchsorted(path.times, path.times[one.start] + one.time - 1e-9)]
            return known.hold(points, one.time, min(_SHADOW[0] * one.gap + record.SAME, _SHADOW[1]))

        shadows = devices.spread(is_shadow, found, on_host=True)
        chosen = islice(
            recurrences.in_turn([one for one, shadow in zip(found, shadows) if not shadow], state.tried), batch
        )
        seeds = devices.spread(lambda one: recurrences.candidate_of(paths[one.lane], one), chosen, on_host=True)
        (after,) = devices.spread(lambda _: trajectories.carried_on(state, paths), [None], on_host=True)
        return seeds, after

    def _is_wanted(self, path: Path) -> bool:
        if self._max_time is not None and path.time > self._max_time * (1 + record.SAME):
            return False
        times = path.crossings(self._given)
        return large.within_bounds(path, times) and (self._periods is None or len(times) in self._periods)

    def _verifying(self, state: State, tally: Tally) -> tuple[State, Tally]:
        propagator, team = state.propagator, self._sizes(state)[1]

        def verified(candidate: Candidate) -> Record:
            if not self._is_wanted(Path(propagator, candidate.at(propagator))):
                return {"verdict": np.array("")}
            if isinstance(found := record.verified(propagator, candidate), str):
                return {"verdict": np.array(found)}
            self._unsaved.append(orbit := large.orbit_of(found, self._given)[0])
            return states.of_orbit(orbit)

        orbits, pending, unlisted = list(state.orbits), state.known[state.verified :], set(tally.unlisted)
        for outcome in self._shared(verified, pending, min(team, len(pending)), tally):
            unlisted.add(str(outcome.get("verdict", "")))
            if "verdict" not in outcome and self._is_new(orbit := states.orbit_of(outcome), orbits):
                orbits.append(orbit)
        self._unsaved, quiet = [], tally.quiet * (len(orbits) == len(state.orbits))
        tally = replace(tally, quiet=quiet, unlisted=tuple(sorted(unlisted - {""})))
        return replace(state, verified=len(state.known), orbits=tuple(orbits)), self._judged(tally)

    def _is_new(self, orbit: Orbit, orbits: list[Orbit]) -> bool:
        wanted = orbit.time <= (self._max_time or np.inf) and orbit.period in (self._periods or [orbit.period])
        return wanted and not any(are_alike(orbit, other, self.provenance) for other in orbits)

    def orbits(self) -> list[Orbit]:
        """Return all that it has found, in that order."""
        orbits = list(self._state(self._task()).orbits)
        for orbit in list(self._unsaved):
            orbits += [orbit] * self._is_new(orbit, orbits)
        return orbits

    def result(self, periods: Iterable[int], otherwise: str) -> Orbits:
        """Return what is known of the periods. It never claims that they are complete."""
        found, tally, orbits, reports = self.orbits(), self._task().tally, [], []
        for period in periods:
            own = sorted((o for o in found if o.period == period), key=lambda o: o.lyapunov)[: self.wanted]
            ended = otherwise if not self.has_ended(Key(period, False)) else next(iter(tally.unlisted), WORK_LIMIT)
            reports.append(
                Report(period, ended, self.wanted, len(own), tally.candidates, tally.quiet, route="matrix-free")
            )
            orbits += own
        return Orbits(orbits, self.provenance, reports)

    def describe(self, period: int, done: int, total: int, key: Key, task: Task) -> Progress:
        """Return the progress after a round, with the orbits so far."""
        orbits, tally = self.orbits(), task.tally
        message = f"round {tally.rounds}, {tally.candidates} recurrences, {len(orbits)} held"
        if orbits:
            last = orbits[-1]
            message += f"; last of time {last.time:.6g}, exponent {known_digits(last.lyapunov, last.lyapunov_error, 6)}"
        progress = Progress(period, done + (not key.pilot), total, len(orbits), message)
        progress.orbits = Orbits(orbits, self.provenance)
        return progress

    def last_period(self, seen: int = 0) -> int:
        """Return the most returns that an orbit within the time has made."""
        return max([1, seen, *(orbit.period for orbit in self.orbits())])

    def expected(self) -> list[int]:
        return list(range(1, self.last_period() + 1))

    def periods(self) -> Iterator[int]:
        yield 1
        yield from self.expected()[1:]

    def check(self, periods: list[int]) -> None:
        """Its orbits come too slowly to fill the memory."""

    def foreseen(self, periods: list[int]) -> None:
        return None
