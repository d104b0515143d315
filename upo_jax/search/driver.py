"""The loop that every search shares: propose, close, identify, rank, verify, round after round.

A round depends only on the seed, the period, the round's number and the tasks before it. So a period's
result is the same whichever other periods are asked for, and wherever the search was stopped and resumed.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, MutableMapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.loops import intake as intakes
from upo_jax.loops import shelf as shelves
from upo_jax.loops import sieve
from upo_jax.loops.closing import Closer, approach
from upo_jax.loops.frame import Frame, frame_of
from upo_jax.loops.polish import Closed
from upo_jax.loops.shelf import Shelf
from upo_jax.loops.steep import steep_rings
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import CONVERGED, WORK_LIMIT, Provenance, Report, origin_of
from upo_jax.orbits.shelved import orbits_of
from upo_jax.search import replicas
from upo_jax.search.library import Library
from upo_jax.search.proposers import ladder
from upo_jax.search.proposers.partners import partners
from upo_jax.search.proposers.splices import lengths_of_first_part, splices
from upo_jax.search.proposers.swaps import swaps
from upo_jax.search.rehearsal import rehearse
from upo_jax.search.request import Order, Request, fulfil
from upo_jax.search.task import Key, Tally, Task
from upo_jax.search.terrain import Terrain
from upo_jax.systems.base import System, model_of
from upo_jax.systems.dynamics import Dynamics

# Every period up to this is drafted for longer ones. Beyond it, a period's two halves are.
_DENSE_DRAFTS = 128
# Replicas beyond this many take the same drafts again, which bounds their memory.
DRAFT_SETS = 24
# Where the least that a proposer should make would cost more multiply-adds than this, it makes fewer.
_DEAREST = 1e9
_FEWEST = 12


def provenance_of(system: System, method: str, seed: int | None, dtype: str) -> Provenance:
    """Return what a result records of its origin."""
    dynamics = model_of(system).dynamics
    extent, wrap = dynamics.space.extent.tolist(), [m or None for m in dynamics.space.modulus.tolist()]
    geometry: Any = {"extent": tuple(extent), "wrap": tuple(wrap), "section": dynamics.section}
    return replace(origin_of(system), seed=seed, method=method, dtype=dtype, **geometry)


def _halves(period: int) -> set[int]:
    if period <= _DENSE_DRAFTS:
        return set()
    halves = {period // 2, period - period // 2}
    return halves.union(*map(_halves, halves))


class Driver(ABC):
    """Searches periods one at a time. `tasks` holds all its state, and may be any mutable mapping."""

    wanted: int | None = None  # the number of best orbits asked for; None for all
    longest = np.inf  # the duration beyond which candidates are not even closed
    effort = 1

    def __init__(self, system: System, method: str, seed: int, dtype: str) -> None:
        self.terrain = Terrain(model_of(system).dynamics, seed, dtype)
        self.provenance = provenance_of(system, method, seed, dtype)
        self.tasks: MutableMapping[Key, Task] = {}
        self._seed = seed
        self._frames: set[Frame] = set()
        self._locks: dict[Key, threading.Lock] = {}

    def run(self, period: int) -> Iterator[tuple[Key, Task]]:
        """Search one period to its end, and yield each task as it stands after each round.

        Several threads may do so at once. Whichever comes to a round first runs it.
        """
        goal = Key(period, False)
        while not self.has_ended(goal):
            drafts = self._drafts_for(goal)
            for q in [*self._shorter(period), period] if self.uses_drafts() else []:
                yield from self._rounds(Key(q, drafts), drafts, period)
            yield from self._rounds(goal, drafts, period)

    def _drafts_for(self, key: Key) -> int:
        """Return the set of drafts that a task's next round builds on. Each replica has its own."""
        if key.draft:
            return key.draft
        replica = 0 if (task := self.tasks.get(key)) is None else (task.past or task).tally.replicas
        return 1 + replica % DRAFT_SETS + DRAFT_SETS * self.needs_plain_drafts(key.period)

    def needs_plain_drafts(self, period: int) -> bool:
        """Return whether a period builds on further sets of drafts, which are made without tangencies."""
        return False

    def _rounds(self, key: Key, drafts: int, period: int) -> Iterator[tuple[Key, Task]]:
        request = None
        while not self.has_ended(key) and self._drafts_for(key) == drafts:
            with self._locks.setdefault(key, threading.Lock()), np.errstate(all="ignore"):
                task = self.tasks[key] if key in self.tasks else self._begun(key)
                if not self.has_ended(key) and self._drafts_for(key) == drafts:
                    task = replace(self._begun(key), past=task) if task.tally.replicas else task
                    task = task if key.draft else self._verified(task)
                    request = self._request(key, task, request)
                    if request.frame not in self._frames:
                        self._frames.add(request.frame)
                        rehearse(request, varying=self.uses_drafts() and period > 2)
                    self.tasks[key] = task = self.next_round(key, task, request)
            yield key, task

    def result(self, periods: Iterable[int], otherwise: str) -> Orbits:
        """Return what is known of the periods. Those that have not ended are reported as `otherwise`."""
        orbits, reports = [], []
        for period in periods:
            key = Key(period, False)
            task = self.tasks[key] if key in self.tasks else self._begun(key)
            with devices.time_limit(None), np.errstate(all="ignore"):
                task = self._verified(replace(task, shelf=task.shelf[self.chosen(task.shelf)]))
                if self.wanted and task.past is not None:
                    task = replicas.pooled(self.terrain.space, task, self.wanted, finished=False)
                shelf, tally = task.shelf[self.chosen(task.shelf)], task.tally
                orbits += orbits_of(self.terrain.dynamics, shelf)
            doubts = tuple((d[0], d[2:]) for d in tally.doubts if self.would_list(shelf, *d[:2]))
            once, missing = int((shelf.hits == 1).sum()), self.missing(shelf, tally)
            evidence = tally.candidates, tally.quiet, once, missing, tally.rungs, doubts
            status = tally.status(otherwise, bool(doubts)) if self.has_ended(key) else otherwise
            status = WORK_LIMIT if status == CONVERGED and not self.terrain.thrift.conclusive else status
            votes = tally.replicas, tally.agreed, self.effort
            reports.append(Report(period, status, self.wanted, len(shelf), *evidence, *votes))
        return Orbits(orbits, self.provenance, reports)

    def periods(self) -> Iterator[int]:
        """Yield the periods to search where none are given, each once the one before has ended."""
        yield from ()

    def expected(self) -> list[int]:
        """Return those of `periods` that are sure to come."""
        return []

    def check(self, periods: list[int]) -> None:  # noqa: B027
        """Refuse periods that the tasks so far show to be out of reach."""

    @abstractmethod
    def next_round(self, key: Key, task: Task, request: Request) -> Task:
        """Run one round, and set the tally's `ended` if it was the last."""

    def chosen(self, shelf: Shelf) -> np.ndarray:
        """Return which orbits belong in the result; the others only seed candidates."""
        return np.arange(len(shelf)) < (self.wanted or len(shelf))

    def would_list(self, chosen: Shelf, lyapunov: float, time: float) -> bool:
        """Return whether an orbit of this exponent and duration would belong in the result."""
        return self.wanted is None or len(chosen) < self.wanted or bool(lyapunov < chosen.lyapunov[-1])

    def _verified(self, task: Task) -> Task:
        """Return a task with the loops that it took over from a draft, or from an older release, verified."""
        if not np.isnan(task.shelf.error).any():
            return task
        intake = intakes.adopt(self.terrain.dynamics, task.shelf, self.wanted)
        tally = task.tally.noting(intake, self.terrain.space)
        if len(intake.shelf) != len(task.shelf):
            tally = replace(tally, quiet_rounds=0, quiet=0)
        return replace(task, shelf=intake.shelf, tally=tally)

    def missing(self, shelf: Shelf, tally: Tally) -> float | None:
        return None

    def worth(self, shelf: Shelf) -> np.ndarray | float:
        """Return how much each orbit of a catalogue is worth varying."""
        return 1.0

    def is_greedy(self, task: Task) -> bool:
        return self.wanted is not None

    def uses_drafts(self) -> bool:
        return True

    def _shorter(self, period: int) -> list[int]:
        return sorted({*range(1, min(period, _DENSE_DRAFTS + 1)), *_halves(period)}) if self.uses_drafts() else []

    def has_ended(self, key: Key) -> bool:
        return key in self.tasks and self.tasks[key].tally.ended is not None

    @cached_property
    def _draft_dynamics(self) -> Dynamics:
        return self.terrain.dynamics.draft()

    def _dynamics(self, key: Key) -> Dynamics:
        return self._draft_dynamics if key.draft else self.terrain.dynamics

    def _draft_is_exact(self) -> bool:
        return self.terrain.dynamics.cheap is self.terrain.dynamics.exact

    def _begun(self, key: Key) -> Task:
        draft = Key(key.period, self._drafts_for(key))
        if self._draft_is_exact() and draft in self.tasks:
            return Task(self.tasks[draft].shelf)
        return Task(shelves.empty(self._dynamics(key), key.period))

    def _request(self, key: Key, task: Task, held: Request | None) -> Request:
        """Return a round's request. The tables of the last one, `held`, may serve again."""
        rounds = task.tally.rounds + (0 if task.past is None else task.past.tally.rounds)
        rng = np.random.default_rng([self._seed, key.period, key.draft, rounds])
        frame = frame_of(self.terrain.stepper, key.period)
        if held is None:
            drafts = self._drafts_for(key)
            library = Library(
                frame, key.period, {q: self.tasks[Key(q, drafts)].shelf for q in self._shorter(key.period)}
            )
        else:
            library = held.library
        if held is None or held.shelf.loops is not task.shelf.loops:
            geometry = self.terrain.dynamics.cheap.args.geometry
            known = sieve.known(frame, geometry, intakes.recognisable(task.shelf), task.shelf.radius)
        else:
            known = held.known
        # A greedy search varies the best orbits, and another those that are rarely met: the missing lie beside them.
        greedy, hits = self.is_greedy(task), task.shelf.hits
        favour = np.cumsum(1 / (4 + np.arange(len(hits))) if greedy else self.worth(task.shelf) / hits)
        return Request(self.terrain, frame, rng, task.shelf, known, library, greedy, favour, self.longest)

    def affordable(self, period: int, work: float, least: int, most: int) -> int:
        """Return how many loops can be linearised once for about `work` multiply-adds, within limits."""
        dynamics = self.terrain.dynamics
        each = period * dynamics.dim * (dynamics.cheap.cost + dynamics.dim**2)
        return int(np.clip(work / each, np.clip(_DEAREST / each, _FEWEST, least), most))

    def advanced(
        self,
        key: Key,
        task: Task,
        request: Request,
        orders: list[Order],
        rung: int | None = None,
        keep: int | None = None,
    ) -> Task:
        """Return the task after each proposer has made its number of candidates, and the ladder has run a rung."""
        terrain, moving, shelf = self.terrain, task.moving, task.shelf
        able: dict[Any, int] = {
            splices: len(lengths_of_first_part(request)),
            partners: len(shelf),
            swaps: len(shelf) * (key.period > 2),
        }
        orders = [order for order in orders if able.get(order[0], True)]
        ceiling = float(shelf.lyapunov[-1]) if keep is not None and len(shelf) >= keep else np.inf
        wanted = keep, ceiling, self.longest
        closer = Closer(terrain.stepper, terrain.space, request.frame, key.period, request.known, *wanted)
        if rung is not None:
            settled, moving = ladder.climb(request, rung, moving)
            orders += settled
        rough, met, count = fulfil(request, closer, orders)
        if terrain.stepper.dtype != np.float64:
            rough = approach(terrain.dynamics.cheap, terrain.space, rough.loops, origins=rough.source)
        first = task.tally.rounds == 0 and not key.draft
        if first and not self._draft_is_exact() and self.uses_drafts():
            drafted = self.tasks[Key(key.period, self._drafts_for(key))].shelf
            rough = Closed.joined([rough, Closed(np.full(len(drafted), -1), drafted.loops, drafted.radius)])
        intake = intakes.admit(self._dynamics(key), shelf, rough, met, keep, key.draft > 0, self.wanted)
        if first:
            intake = intakes.including(terrain.space, intake, [ring.orbit for ring in steep_rings(terrain.dynamics)])

        shelf, tally = intake.shelf, task.tally.noting(intake, self.terrain.space)
        changed = self.chosen(shelf)[intake.new].any()
        best = float(shelf.lyapunov[0]) if len(shelf) else None
        tally = replace(
            tally,
            rounds=tally.rounds + 1,
            quiet_rounds=0 if changed else tally.quiet_rounds + 1,
            candidates=tally.candidates + count,
            quiet=0 if changed else tally.quiet + count,
            rungs=tally.rungs if rung is None else (*tally.rungs, (ladder.step_of(rung), len(shelf), best)),
        )
        return Task(shelf, tally, moving, task.past)


def ended(task: Task, reason: str | None) -> Task:
    """Return the task as ended for a reason, or as it is if there is none."""
    return task if reason is None else Task(task.shelf, replace(task.tally, ended=reason))
