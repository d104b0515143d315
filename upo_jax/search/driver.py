"""The pipeline that every search shares: seed, close, identify, rank, verify, round after round.

A round depends only on the seed, the period, the numbers of its replica and of itself, and the tasks before it. So a
period's result is the same whichever other periods are asked for, and wherever the search was stopped and resumed.
"""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from upo_jax.backend import devices, sharing
from upo_jax.errors import UpoWarning
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.conversion import orbits_of
from upo_jax.orbits.records import (
    CONVERGED,
    OUT_OF_REACH,
    POOR_FIT,
    UNMATCHED,
    WORK_LIMIT,
    Provenance,
    Report,
    origin_of,
)
from upo_jax.search import budget as budgets
from upo_jax.search import replicas, waves
from upo_jax.search.attractor_sample import AttractorSample
from upo_jax.search.evidence import shortfall
from upo_jax.search.growth import Growth
from upo_jax.search.library import Library
from upo_jax.search.progress import describe
from upo_jax.search.request import Given, Order, Request
from upo_jax.search.seeds import ladder
from upo_jax.search.seeds.images import absent_images, symmetries_of
from upo_jax.search.seeds.partners import partners
from upo_jax.search.seeds.splices import splices
from upo_jax.search.seeds.swaps import swaps
from upo_jax.search.task import Key, Tally, Task
from upo_jax.search.warm_up import before_survey, warm_up
from upo_jax.solve import intake as intakes
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.closing import NEAR_ENOUGH, approach
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.polish import Closed
from upo_jax.solve.steep import cycles_of
from upo_jax.systems.base import System, model_of
from upo_jax.systems.conditions.unstated import Symmetry
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.sections import GIVEN

# Every period up to this has a pilot search for longer ones. Beyond it, a period's two halves are.
_DENSE_PILOTS = 128
# Replicas beyond this many take the same pilot searches again, which bounds their memory.
PILOT_SETS = 24


def provenance_of(system: System, method: str, seed: int | None, dtype: str) -> Provenance:
    """Return what a result records of its origin."""
    dynamics = model_of(system).dynamics
    extent, wrap = dynamics.space.extent.tolist(), [m or None for m in dynamics.space.modulus.tolist()]
    geometry: Any = {"extent": tuple(extent), "wrap": tuple(wrap), "section": dynamics.section}
    return replace(origin_of(system), seed=seed, method=method, dtype=dtype, **geometry)


def _halves(period: int) -> set[int]:
    if period <= _DENSE_PILOTS:
        return set()
    halves = {period // 2, period - period // 2}
    return halves.union(*map(_halves, halves))


class Driver(ABC):
    """Searches periods one at a time. `tasks` holds all its state, and may be any mutable mapping."""

    wanted: int | None = None  # the number of best orbits asked for; None for all
    longest = np.inf  # the duration beyond which candidates are not even closed
    effort = 1

    def __init__(self, system: System, method: str, seed: int, dtype: str) -> None:
        if "dynamics" not in vars(model_of(system)):
            before_survey(model_of(system).wrap)
        self.sample = AttractorSample(model_of(system).dynamics, seed, dtype)
        self.provenance = provenance_of(system, method, seed, dtype)
        self.tasks: MutableMapping[Key, Task] = {}
        self.given: dict[int, np.ndarray] = {}  # candidates for the first round of some periods
        self._seed, self._warm = seed, False
        self._locks: dict[Key, threading.Lock] = {}

    def run(self, period: int) -> Iterator[tuple[Key, Task]]:
        """Search one period to its end, and yield each task as it stands after each round.

        Several threads may do so at once. Whichever comes to a round first runs it.
        """
        goal = Key(period, False)
        while not self.has_ended(goal):
            yield from self.next_replica(goal)

    def next_replica(self, goal: Key) -> Iterator[tuple[Key, Task]]:
        """Do what `run` does, for one independent search of the period. A catalogue has only one."""
        pilots = self._pilots_for(goal)
        yield from self.pilot(goal.period, pilots)
        yield from self._rounds(goal, pilots)

    describe = staticmethod(describe)

    @property
    def dynamics(self) -> Dynamics:
        return self.sample.dynamics

    @property
    def kind(self) -> str:
        """A name that only hosts which round alike share. The extents come from a chaotic trajectory."""
        return sharing.digest(self.sample.space.extent, self.sample.lanes, devices.platform(), jax.__version__)

    def later_pilots(self, period: int) -> list[int]:
        """Return the further sets of pilot searches that a period will most likely need."""
        return []

    def pilot(self, period: int, pilots: int) -> Iterator[tuple[Key, Task]]:
        """Make one set of the pilot searches that a period builds on."""
        for q in [*self._shorter(period), period] if self.uses_pilots() else []:
            yield from self._rounds(Key(q, pilots), pilots)

    def pilots_of(self, period: int, replica: int) -> int:
        """Return the set of pilot searches that a replica builds on."""
        return 1 + replica % PILOT_SETS + PILOT_SETS * self.needs_plain_pilots(period)

    def _pilots_for(self, key: Key) -> int:
        """Return the set of pilot searches that a task's next round builds on. Each replica has its own."""
        if key.pilot:
            return key.pilot
        return self.pilots_of(key.period, 0 if (task := self.tasks.get(key)) is None else task.replica)

    def needs_plain_pilots(self, period: int) -> bool:
        """Return whether a period builds on further sets of pilot searches, which are made without tangencies."""
        return False

    def _rounds(self, key: Key, pilots: int) -> Iterator[tuple[Key, Task]]:
        request = None
        while not self.has_ended(key) and self._pilots_for(key) == pilots:
            with self._locks.setdefault(key, threading.Lock()), np.errstate(all="ignore"):
                task = self.tasks[key] if key in self.tasks else self._begun(key)
                if not self.has_ended(key) and self._pilots_for(key) == pilots:
                    task = replace(self._begun(key), past=task) if task.tally.replicas else task
                    task = task if key.pilot else self._verified(task)
                    request = self._request(key, task, request)
                    if not self._warm:
                        warm_up(request, varying=self.uses_pilots())
                        self._warm = True
                    self.tasks[key] = task = self.next_round(key, task, request)
            yield key, task

    def result(self, periods: Iterable[int], otherwise: str) -> Orbits:
        """Return what is known of the periods. Those that have not ended are reported as `otherwise`."""
        orbits, reports, route = [], [], str(self.sample.route) or None
        for period in periods:
            key = Key(period, False)
            task = self.tasks[key] if key in self.tasks else self._begun(key)
            with devices.time_limit(None), np.errstate(all="ignore"):
                unreached = self.has_ended(key) and not len(task.orbit_set) and self._nothing_stays(period)
                task = self._verified(replace(task, orbit_set=task.orbit_set[self.chosen(task.orbit_set)]))
                if self.wanted and task.past is not None:
                    task = replicas.pooled(self.sample.space, task, self.wanted, finished=False)
                orbit_set, tally = task.orbit_set[self.chosen(task.orbit_set)], task.tally
                orbit_set = orbit_set[self.dynamics.told_apart(orbit_set.points)]
                orbits.append(orbits_of(self.sample.dynamics, orbit_set))
            doubts = tuple((d[0], d[2:]) for d in tally.doubts if self.would_list(orbit_set, *d[:2]))
            once, missing = int((orbit_set.hits == 1).sum()), self.missing(orbit_set, tally)
            evidence = tally.candidates, tally.quiet, once, missing, tally.rungs, doubts
            status = tally.status(otherwise, bool(doubts)) if self.has_ended(key) else otherwise
            status = WORK_LIMIT if status == CONVERGED and not self.sample.budget.conclusive else status
            status = OUT_OF_REACH if status == CONVERGED and unreached else status
            whole = status == CONVERGED and self.wanted is None and self.provenance.max_multiplier is None
            returns = self.dynamics.unmatched(orbit_set.points) if whole else ()
            status = POOR_FIT if status == CONVERGED and not self.dynamics.trusted else UNMATCHED if returns else status
            votes = tally.replicas, tally.agreed, self.effort
            reports.append(
                Report(period, status, self.wanted, len(orbit_set), *evidence, *votes, route=route, returns=returns)
            )
        if self._warm and any(report.converged for report in reports):
            self._warn_of_hidden()
        return Orbits(listing_of(*orbits), self.provenance, reports)

    def _nothing_stays(self, period: int) -> bool:
        """Return whether no trajectory is known that stays for long enough to have come near a period's orbits."""
        if not self.sample.stepper.rule.integrates:
            return period > self.sample.dynamics.longest_shown
        shorter = (self.tasks.get(Key(q, self.pilots_of(period, 0))) for q in self._shorter(period))
        return not any(task and len(task.orbit_set) for task in shorter) and not len(self.sample.visited)

    def _warn_of_hidden(self) -> None:
        """A section that the user gave is taken to be the one that is meant."""
        if (section := self.provenance.section) != GIVEN and (times := cycles_of(self.sample.dynamics).hidden):
            remedy = "Search by duration, with max_time and no period, or give another section"
            remedy = "Give a section that it crosses" if self.provenance.impacts else remedy
            warnings.warn(
                f"{self.provenance.system} has an orbit of time {min(times):.6g} that misses the section {section}, "
                f"so no period lists it. {remedy}.",
                UpoWarning,
                stacklevel=5,
            )

    def periods(self) -> Iterator[int]:
        """Yield the periods to search where none are given, each once the one before has ended."""
        yield from ()

    def expected(self) -> list[int]:
        """Return those of `periods` that are sure to come."""
        return []

    def check(self, periods: list[int]) -> None:  # noqa: B027
        """Refuse periods that the tasks so far show to be out of reach."""

    def foreseen(self, periods: list[int]) -> Growth | None:
        """Make pilot searches until they show how many orbits some periods would have, if they can show that."""
        return None

    @abstractmethod
    def next_round(self, key: Key, task: Task, request: Request) -> Task:
        """Run one round, and set the tally's `ended` if it was the last."""

    def chosen(self, orbit_set: OrbitSet) -> np.ndarray:
        """Return which orbits belong in the result; the others only seed candidates."""
        return np.arange(len(orbit_set)) < (self.wanted or len(orbit_set))

    def would_list(self, chosen: OrbitSet, lyapunov: float, time: float) -> bool:
        """Return whether an orbit of this exponent and duration would belong in the result."""
        return self.wanted is None or len(chosen) < self.wanted or bool(lyapunov < chosen.lyapunov[-1])

    def _verified(self, task: Task) -> Task:
        """Return a task with what it took over from a pilot search, or from an older release, verified."""
        if not np.isnan(task.orbit_set.error).any():
            return task
        intake = intakes.adopt(self.sample.dynamics, task.orbit_set, self.wanted)
        tally = task.tally.noting(intake, self.sample.space)
        if len(intake.orbit_set) != len(task.orbit_set):
            tally = replace(tally, quiet_rounds=0, quiet=0)
        return replace(task, orbit_set=intake.orbit_set, tally=tally)

    def missing(self, orbit_set: OrbitSet, tally: Tally) -> float | None:
        return None

    def worth(self, orbit_set: OrbitSet) -> np.ndarray | float:
        """Return how much each orbit of a catalogue is worth varying."""
        return 1.0

    def is_greedy(self, task: Task) -> bool:
        return self.wanted is not None

    def uses_pilots(self) -> bool:
        return True

    def _shorter(self, period: int) -> list[int]:
        return sorted({*range(1, min(period, _DENSE_PILOTS + 1)), *_halves(period)}) if self.uses_pilots() else []

    def has_ended(self, key: Key) -> bool:
        return key in self.tasks and self.tasks[key].tally.ended is not None

    @cached_property
    def _pilot_dynamics(self) -> Dynamics:
        return self.sample.dynamics.pilot()

    def _dynamics(self, key: Key) -> Dynamics:
        return self._pilot_dynamics if key.pilot else self.sample.dynamics

    def _pilot_is_exact(self) -> bool:
        return self.sample.dynamics.cheap is self.sample.dynamics.exact

    def _begun(self, key: Key) -> Task:
        pilot = Key(key.period, self._pilots_for(key))
        if self._pilot_is_exact() and pilot in self.tasks:
            return Task(self.tasks[pilot].orbit_set)
        return Task(orbit_sets.empty(self._dynamics(key), key.period))

    def _request(self, key: Key, task: Task, held: Request | None) -> Request:
        """Return a round's request. The tables of the last one, `held`, may serve again."""
        entropy = [self._seed, key.period, key.pilot, task.tally.rounds]
        rng = np.random.default_rng(entropy + [task.replica] * bool(task.replica))
        if held is None:
            pilots = self._pilots_for(key)
            shorter = {q: self.tasks[Key(q, pilots)].orbit_set for q in self._shorter(key.period)}
            library = Library(key.period, shorter, self.sample.stepper.dtype)
        else:
            library = held.library
        if held is None or held.orbit_set.points is not task.orbit_set.points:
            known = intakes.recognisable(self.sample.space, task.orbit_set)
        else:
            known = held.known
        # A greedy search varies the best orbits, and another those that are rarely met: the missing lie beside them.
        greedy, hits = self.is_greedy(task), task.orbit_set.hits
        favour = np.cumsum(1 / (4 + np.arange(len(hits))) if greedy else self.worth(task.orbit_set) / hits)
        return Request(self.sample, rng, task.orbit_set, known, library, greedy, favour, self.longest)

    @cached_property
    def symmetries(self) -> list[Symmetry]:
        """Those that the system has, and was not told of."""
        return symmetries_of(self.sample.dynamics)

    def with_images(self, task: Task, request: Request, early: bool = False) -> Task:
        """Add the images of its orbits. Any that is new shows that the candidates had not done their work.

        Those that are added `early` in a search must still be met by a later round.
        """
        dynamics = self.sample.dynamics
        # An image may cross a flow's section another number of times.
        shorter = [] if dynamics.section is None or early else list(request.library.orbit_sets.values())
        while self.symmetries:
            sources = [s[self.chosen(s)] for s in (task.orbit_set, *shorter)]
            known = intakes.recognisable(dynamics.space, task.orbit_set)
            closed = approach(dynamics, absent_images(dynamics, self.symmetries, sources, request.period))
            closed = closed.without(known.matches(closed.points, closed.radius)[0])
            found = intakes.admit(dynamics, task.orbit_set, known, [closed])
            hits = found.orbit_set.hits + (np.isin(np.arange(len(found.orbit_set)), found.new) & (not early))
            tally, shorter = task.tally.noting(found, dynamics.space), []
            task = replace(task, orbit_set=replace(found.orbit_set, hits=hits), tally=tally)
            if not self.chosen(found.orbit_set)[found.new].any():
                break
            task = replace(task, tally=replace(tally, quiet_rounds=0, quiet=0))
        return task

    def affordable(self, period: int, work: float, least: int, most: int) -> int:
        return budgets.affordable(self.sample.dynamics, period, work, least, most)

    def take_over(self, catalogues: Mapping[int, Task], periods: Iterable[int]) -> None:
        """Begin from catalogues of the periods from 1 on. Those stand that have converged, and pass the evidence."""
        dynamics, orbit_sets = self.sample.dynamics, {q: task.orbit_set for q, task in catalogues.items()}
        for period in catalogues.keys() & periods:
            task, shorter = self._verified(catalogues[period]), {q: s for q, s in orbit_sets.items() if q < period}
            stands = (
                task.tally.ended == CONVERGED and task.tally.quiet_rounds and not shortfall(task.orbit_set, shorter)
            )
            if stands and not len(absent_images(dynamics, self.symmetries, [task.orbit_set], period)):
                votes = int(self.wanted is not None)
                self.tasks[Key(period, False)] = replace(task, tally=replace(task.tally, replicas=votes, agreed=votes))
            else:
                self.given[period] = task.orbit_set.points[self.chosen(task.orbit_set)]

    def advanced(
        self,
        key: Key,
        task: Task,
        request: Request,
        orders: list[Order],
        rung: int | None = None,
        keep: int | None = None,
    ) -> Task:
        """Return the task after each seeding method has made its candidates, and the ladder has run a rung."""
        sample, dynamics, moving, orbit_set = self.sample, self._dynamics(key), task.moving, task.orbit_set
        able: dict[Any, int] = {
            splices: int(request.library.splits.any()),
            partners: len(orbit_set),
            swaps: len(orbit_set) * (key.period > 2),
        }
        orders = [order for order in orders if able.get(order[0], True)]
        if rung is not None:
            settled, moving = ladder.climb(request, rung, moving)
            orders += settled
        first = task.tally.rounds == 0 and not key.pilot
        if first and task.past is None and len(given := self.given.get(key.period, moving[:0])):
            orders.append((Given(given), len(given)))
        if first and len(returns := sample.dynamics.close_returns(key.period)):
            orders.append((Given(returns), len(returns)))
        closed = []
        if first and not self._pilot_is_exact() and self.uses_pilots():
            piloted = self.tasks[Key(key.period, self._pilots_for(key))].orbit_set
            closed.append(Closed(np.full(len(piloted), -1), piloted.points, piloted.radius))
        if not key.pilot and (mild := [x for x in cycles_of(sample.dynamics).mild if len(x) == key.period]):
            closed.append(Closed(np.full(len(mild), -1), np.array(mild), np.full(len(mild), NEAR_ENOUGH)))
        intake, tried = waves.admitted(dynamics, request, orders, closed, keep, key.pilot > 0, self.wanted)
        if first:
            intake = intakes.including(sample.space, intake, [one.orbit for one in cycles_of(sample.dynamics).steep])

        orbit_set, tally = intake.orbit_set, task.tally.noting(intake, self.sample.space)
        changed = self.chosen(orbit_set)[intake.new].any()
        best = float(orbit_set.lyapunov.min()) if len(orbit_set) else None
        tally = tally.after(tried, bool(changed))
        if rung is not None:
            tally = replace(tally, rungs=(*tally.rungs, (ladder.step_of(rung), len(orbit_set), best)))
        return Task(orbit_set, tally, moving, task.past)


def ended(task: Task, reason: str | None) -> Task:
    """Return the task as ended for a reason, or as it is if there is none."""
    return task if reason is None else Task(task.orbit_set, replace(task.tally, ended=reason))
