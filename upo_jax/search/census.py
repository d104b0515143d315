"""The driver of `find_all`: all seeding methods, until further rounds meet only orbits already known."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.orbits.records import CONVERGED, TOO_STEEP, WORK_LIMIT
from upo_jax.search.budget import affordable
from upo_jax.search.covering import Covering, covering_of
from upo_jax.search.driver import Driver, ended
from upo_jax.search.evidence import Shortfall, shortfall
from upo_jax.search.growth import Growth, growth_of
from upo_jax.search.request import Order, Request
from upo_jax.search.seeds import branches, ladder
from upo_jax.search.seeds.chains import chained_segments, chains, detours, has_steep_orbits
from upo_jax.search.seeds.images import own_images
from upo_jax.search.seeds.partners import partners
from upo_jax.search.seeds.returns import close_returns
from upo_jax.search.seeds.scatter import off_attractor
from upo_jax.search.seeds.splices import splices
from upo_jax.search.seeds.swaps import swaps
from upo_jax.search.task import Key, Tally, Task
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.steep import STEEP
from upo_jax.systems.base import System
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.stepper import SMALL_DIM

# A period is saturated when every orbit has been met twice and the last rounds, at least this many
# and at least this share of all candidates, brought nothing new.
_QUIET_ROUNDS = 3
_QUIET_SHARE = 0.3
_CANDIDATES_PER_ORBIT = 12
# While other evidence says that an orbit is missing, this many times as many must bring nothing.
_SUSPICION = 6
# A round gives its main seeding methods this many candidates for each orbit, so that three quiet rounds suffice.
_ROUND_SHARE = 1.08
# The search gives up after its budget's most rounds, and this many candidates for each orbit.
_MOST_CANDIDATES_PER_ORBIT = 250
# However few orbits are expected, a seeding method is given this much work, in multiply-adds.
_LEAST_WORK = 2e7
_LEAST_SIZE = (32, 512)
# The ladder's work in the first round, and in each later one.
_RUNG_WORK = (1e9, 2.5e8)
# A pilot search with this many candidates from each seeding method for each orbit needs no second round.
_SMALL_PILOT = 24
_PILOT_ROUNDS = 5
# No pilot search is given more candidates from a seeding method. Those of large periods then find only some orbits,
# which seed as well as all would.
_LARGEST_PILOT = 2**14
# A flow's rounds take this many coverings in turn.
_COVERINGS = 16


class Census(Driver):
    """Finds every orbit of a period."""

    def __init__(self, system: System, method: str, seed: int, dtype: str) -> None:
        super().__init__(system, method, seed, dtype)
        self._coverings: dict[int, Covering | None] = {}

    def next_round(self, key: Key, task: Task, request: Request) -> Task:
        period, tally, budget = key.period, task.tally, self.sample.budget
        recent = [orbit_set for q, orbit_set in request.library.orbit_sets.items() if q >= period - 2]
        least = least_size(self.sample.dynamics, period)
        if not key.pilot:
            growth = np.clip(budget.rise[0] ** (tally.rounds - _QUIET_ROUNDS), 1, budget.rise[1])
            least = int(least * growth * budget.first_share)
        found, before = (
            int(self.chosen(task.orbit_set).sum()),
            max((int(self.chosen(s).sum()) for s in recent), default=0),
        )
        size = int(round_size(least, found, before, bool(key.pilot) or tally.rounds == 0))
        size = min(size, _LARGEST_PILOT) if key.pilot else size
        keep = self.keep(task, size)
        if key.pilot:
            return self._pilot_round(key, task, request, size, least, keep)
        returned, spliced, swapped, pushed = (int(share * size) for share in budget.shares)
        orders = [
            *_returns(request, returned),
            (splices, spliced),
            (swaps, swapped),
            *off_attractor(request, max(least, size // 8)),
        ]
        orders += [(partners, max(least // 2, pushed)), *chained_segments(request, 2 * least)]
        orders += [*detours(request, 4 * least), *own_images(request, self.symmetries, least // 2)]
        orders += self.further(request, least)
        if (walks := self._walks(request, tally, 4 * least)) is not None:
            orders += branches.orders_for(request, walks)
        request = replace(request, size=_LEAST_SIZE[1])  # the ladder reaches few orbits, however many there are
        if tally.quiet_rounds >= _QUIET_ROUNDS and (lack := self._shortfall(task, request)):
            request = replace(request, favour=np.cumsum(lack.aim * np.diff(request.favour, prepend=0)))
        task = self.advanced(key, task, request, orders, rung if (rung := self.rung(task)) >= 0 else None, keep)
        if walks is not None and self._lacks_any(task, walks):
            task = replace(task, tally=replace(task.tally, unlisted=(*task.tally.unlisted, TOO_STEEP)))
        if self._verdict(task, 1) is None:
            # The last orbits to be found are mostly the images of known ones.
            return task if task.tally.quiet_rounds else self.with_images(task, request, early=True)
        task = self.with_images(task, request)
        lack = self._shortfall(task, request)
        verdict = self._verdict(task, _SUSPICION if lack else 1)
        return ended(task, (lack and lack.status) or verdict if verdict == CONVERGED else verdict)

    def _verdict(self, task: Task, suspicion: int) -> str | None:
        hits = task.orbit_set.hits[self.chosen(task.orbit_set)]
        return verdict_of(hits, task.tally, suspicion, self.sample.budget.most_rounds)

    def _walks(self, request: Request, tally: Tally, size: int) -> branches.Walks | None:
        """Return walks along a flow's rare branches, if some are steep. All periods share their rounds' coverings."""
        if (number := tally.rounds % _COVERINGS) not in self._coverings:
            rng = np.random.default_rng([self.provenance.seed or 0, 2, number])
            self._coverings[number] = covering_of(self.sample, rng)
        if (covering := self._coverings[number]) is None:
            return None
        steep = (covering.slopes > STEEP).any() or has_steep_orbits(request)
        return branches.walked(request, covering, size) if steep else None

    def _lacks_any(self, task: Task, walks: branches.Walks) -> bool:
        """Return whether a wanted orbit closed in segments, and whole returns then did not lead to it."""
        if TOO_STEEP in task.tally.unlisted or self.provenance.max_multiplier is not None:
            return False
        times = branches.unlisted(self.sample, walks.steep, task.orbit_set).times.sum(axis=1)
        return bool((times <= (self.provenance.max_time or np.inf)).any())

    def _shortfall(self, task: Task, request: Request) -> Shortfall | None:
        return shortfall(task.orbit_set, request.library.orbit_sets) if self.chosen(task.orbit_set).all() else None

    def _pilot_round(self, key: Key, task: Task, request: Request, size: int, least: int, keep: int | None) -> Task:
        first = task.tally.rounds == 0
        orders: list[Order] = [(splices, size // 2), (swaps, size)]
        if first:
            orders = [*_returns(request, size), (splices, size), *off_attractor(request, least // 4)]
            orders += chained_segments(request, least // 2)
        task = self.advanced(key, task, request, orders, keep=keep)
        # A short period's orbits go into most splices, so its pilot search goes on while it is cheap and grows.
        growing = size == _LEAST_SIZE[1] and not task.tally.quiet_rounds and task.tally.rounds < _PILOT_ROUNDS
        sparse = len(task.orbit_set) * _SMALL_PILOT >= size
        return ended(task, None if sparse and (first or growing) else CONVERGED)

    def further(self, request: Request, least: int) -> list[Order]:
        """Return what else a round orders, given the size of its smallest orders."""
        return []

    def keep(self, task: Task, size: int) -> int | None:
        return None

    def cheap_rung(self, task: Task) -> int:
        """The ladder finds orbits near tangencies. Each round's rung is lower than the last, as far as is cheap."""
        work = _RUNG_WORK[min(task.tally.rounds, 1)]
        return min(2 * task.tally.rounds + 2, ladder.deepest(self.sample, task.orbit_set.period, work))

    def rung(self, task: Task) -> int:
        """Return a round's rung; negative for none. The lowest is run again only while new orbits turn up."""
        rung, tally = self.cheap_rung(task), task.tally
        return -1 if tally.quiet_rounds and any(step <= ladder.step_of(rung) for step, *_ in tally.rungs) else rung

    def missing(self, orbit_set: OrbitSet, tally: Tally) -> float | None:
        """Chao's estimate, from the numbers of orbits that just one and just two rounds led to."""
        once, twice = (int((orbit_set.hits == hits).sum()) for hits in (1, 2))
        return once**2 / (2 * max(twice, 1)) if len(orbit_set) or tally.ended else None

    def _pilot_sets(self) -> list[OrbitSet]:
        """Return the orbits of the periods from 1 on, as far as their pilot searches had room for all."""
        orbit_sets: list[OrbitSet] = []
        while self.has_ended(key := Key(len(orbit_sets) + 1, True)):
            orbit_sets.append(self.tasks[key].orbit_set)
            if round_size(0, 0, len(orbit_sets[-1]), True) > _LARGEST_PILOT:
                break
        return orbit_sets

    def check(self, periods: list[int]) -> None:
        if growth := growth_of(self._pilot_sets(), periods):
            growth.refuse_excess(self.sample.dynamics.dim)

    def foreseen(self, periods: list[int]) -> Growth | None:
        for _ in self.pilot(max(periods), 1):
            if growth := growth_of(self._pilot_sets(), periods):
                return growth
        return None

    def take_over(self, catalogues: Mapping[int, Task], periods: Iterable[int]) -> None:
        super().take_over(catalogues, periods)
        for period, task in catalogues.items():
            if task.tally.ended:
                self.tasks[Key(period, True)] = Task(task.orbit_set, Tally(ended=CONVERGED))


def least_size(dynamics: Dynamics, period: int) -> int:
    """Return how many candidates a seeding method makes, however few orbits are expected."""
    return affordable(dynamics, period, _LEAST_WORK, *_LEAST_SIZE)


def round_size(least: Any, found: Any, before: Any, first: Any) -> Any:
    """Return the size of a round, given the orbits found, and the most of the last two periods. They may be arrays."""
    return np.maximum(np.maximum(least, np.int64(_ROUND_SHARE * found)), (1 + first) * before)


def _returns(request: Request, size: int) -> list[Order]:
    """A large flow's populations are too small for their close returns to be worth closing."""
    chained = chains(request, size)
    if chained and request.dim > SMALL_DIM:
        return chained
    return chained + close_returns(request, size, request.sample.budget.ends)


def verdict_of(hits: np.ndarray, tally: Tally, suspicion: int, rounds: int) -> str | None:
    """Return how a catalogue's period ends by the stopping rule, or None if it takes another round."""
    found = len(hits)
    quiet = max(_QUIET_SHARE * tally.candidates, suspicion * _CANDIDATES_PER_ORBIT * found)
    if tally.quiet_rounds >= _QUIET_ROUNDS and tally.quiet >= quiet and not (hits == 1).any():
        return CONVERGED
    spent = tally.candidates >= _MOST_CANDIDATES_PER_ORBIT * found or tally.quiet_rounds >= rounds
    # Where most orbits are still met only once, they go on without end, as among the poles of a function.
    spent |= 2 * (hits == 1).sum() > found
    return WORK_LIMIT if tally.rounds >= rounds and spent else None
