"""Searching by duration: every orbit up to a time, whichever sections it meets."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from upo_jax.errors import InputError
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import WORK_LIMIT
from upo_jax.search.census import Census
from upo_jax.search.driver import ended
from upo_jax.search.request import Order, Request
from upo_jax.search.seeds.chains import detours, uses_chains
from upo_jax.search.seeds.partners import partners
from upo_jax.search.seeds.recurrent import Recurrent
from upo_jax.search.seeds.returns import close_returns
from upo_jax.search.seeds.stretches import stretches
from upo_jax.search.task import Key, Task
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.systems.base import System, model_of, with_model
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.model import FlowModel
from upo_jax.systems.stepper import SMALL_DIM

# Periods go on this far past the most returns that a trajectory or an orbit made in the time: a share, and a number.
_FURTHER = (0.15, 1)
_MOST_RETURNS = 256
# Orbits that last longer than this factor times the limit are varied this much less often.
_BEYOND = (1.1, 0.1)
# A small flow's round has this many more close returns for each candidate of its smallest orders, up to a number.
_MORE_RETURNS = (12, 1024)
# Some orbits that graze the cut are reached by stretches alone, and by one of several hundred.
_MORE_STRETCHES = 4
# The steepest are reached by detours alone, and by one of a few thousand.
_MORE_DETOURS = 12
# A costly flow ends once so many sets of recurrences have brought nothing, with so many partners of each orbit.
_QUIET_SETS, _PARTNERS = 6, 4
# An orbit that lasts the limit, to rounding, is within it.
_ROUNDING = 1 + 1e-12


def step_time(system: System) -> float | None:
    """Return how long each step of a system lasts; None for an autonomous flow, or a map with a time."""
    if (model := model_of(system)).attached.time is not None:
        return None
    return None if model.kind == "flow" else model.period if isinstance(model, FlowModel) else 1.0


def periods_within(system: System, periods: list[int] | None, max_time: float, longest: int) -> list[int]:
    """Return those of the periods, by default all, that a map or a forced flow completes within a time."""
    step: Any = step_time(system)
    last = max_time * _ROUNDING / step
    if periods is None and last >= longest + 1:
        raise InputError(f"max_time={max_time:g} is more than {longest:,} steps of {system.name}. Give a shorter one.")
    within = [period for period in periods or range(1, int(last) + 1) if period <= last]
    if not within:
        raise InputError(f"max_time={max_time:g} is less than the {step * min(periods or [1]):g} that an orbit lasts.")
    return within


def best_of(orbits: Orbits, count: int) -> Orbits:
    """Return the `count` least unstable of a result, whatever their periods."""
    best = sorted(orbits, key=lambda orbit: orbit.lyapunov)[:count]
    reports = [replace(report, wanted=count, missing=None) for report in orbits.reports]
    return Orbits(best, orbits.provenance, reports)


def cut_for(system: System, max_time: float, at_peaks: bool) -> System:
    """Return an autonomous flow that waits for a return as long as an orbit may last; a map as it is."""
    if not isinstance(model := model_of(system), FlowModel):
        model.refuse_matrix_free("max_time, for a map with a time,")
        return system
    return with_model(system, model.for_durations(max_time, at_peaks))


class Duration(Census):
    """Finds every orbit of an autonomous flow, or of a map with a time, that lasts at most `max_time`."""

    def __init__(self, system: System, seed: int, dtype: str, max_time: float) -> None:
        super().__init__(system, "find_all", seed, dtype)
        self.provenance, self._limit = replace(self.provenance, max_time=max_time), max_time * _ROUNDING
        self.longest = self.sample.budget.overtime * max_time
        self._recurrent = Recurrent(self.sample, seed, self.longest) if self.sample.dynamics.expensive else None

    def uses_pilots(self) -> bool:
        return self._recurrent is None

    def last_period(self, seen: int = 0) -> int:
        """Return the period to search up to, once an orbit of the period `seen` has been within the time."""
        dynamics, is_flow = self.sample.dynamics, isinstance(self.sample.dynamics, FlowDynamics)
        most = dynamics.most_returns(self._limit) if is_flow else int(self._limit / self._least_step())  # type: ignore[attr-defined]
        if most > _MOST_RETURNS:
            raise InputError(
                f"max_time={self._limit:.9g} is {most:,} returns of {self.provenance.system}, and the limit is "
                f"{_MOST_RETURNS}. Give a shorter time, or search by period."
            )
        return int((1 + _FURTHER[0] * is_flow) * max(seen, most)) + _FURTHER[1]

    def _least_step(self) -> float:
        """Return the least mean time of a step of a map's known orbits; at most the usual time."""
        known = [task.orbit_set for task in list(self.tasks.values()) if len(task.orbit_set)]
        return min([self._usual_step, *(float(orbit_set.time.min()) / orbit_set.period for orbit_set in known)])

    @cached_property
    def _usual_step(self) -> float:
        if isinstance(dynamics := self.sample.dynamics, FlowDynamics):
            return dynamics.wait
        times = dynamics.step_times(
            (self.sample.landmarks if len(self.sample.landmarks) else dynamics.samples)[:, None]
        )
        return float(np.median(times[times > 0])) if (times > 0).any() else self._limit

    def expected(self) -> list[int]:
        return list(range(1, self.last_period() + 1))

    def periods(self) -> Iterator[int]:
        """Yield 1, 2, ... for as long as the periods before, once searched, suggest that there is more."""
        period = seen = 0
        while period < self.last_period(seen):
            yield (period := period + 1)
            seen = period if self.chosen(self.tasks[Key(period, False)].orbit_set).any() else seen

    def check(self, periods: list[int]) -> None:
        super().check([int(np.clip(self._limit / self._usual_step, 1, max(periods)))])

    def next_round(self, key: Key, task: Task, request: Request) -> Task:
        """Trajectories of a few dozen returns leave out some regions, so each round of a small flow has its own."""
        if self._recurrent is not None:
            most = self.sample.budget.most_rounds
            orders, quiet = self._recurrent.orders(min(task.tally.rounds, most - 1), key.period)
            last = quiet >= _QUIET_SETS or task.tally.rounds + 1 >= most
            task = self.advanced(key, task, request, orders + [(partners, _PARTNERS * len(task.orbit_set))] * last)
            return ended(task, WORK_LIMIT if last else None)
        if task.tally.rounds and not key.pilot and self.sample.stepper.rule.integrates and not uses_chains(request):
            request = replace(request, sample=self.sample.redrawn(request.rng))
        return super().next_round(key, task, request)

    def further(self, request: Request, least: int) -> list[Order]:
        """Peaks come and go from one orbit to the next. So many graze the cut, or are no splice of shorter ones."""
        if request.dim > SMALL_DIM or not self.sample.stepper.rule.integrates:
            return []
        return [
            *stretches(request, _MORE_STRETCHES * least),
            *detours(request, _MORE_DETOURS * least),
            *close_returns(request, min(_MORE_RETURNS[0] * least, _MORE_RETURNS[1])),
        ]

    def chosen(self, orbit_set: OrbitSet) -> np.ndarray:
        return orbit_set.time <= self._limit

    def would_list(self, chosen: OrbitSet, lyapunov: float, time: float) -> bool:
        return time <= self._limit

    def worth(self, orbit_set: OrbitSet) -> np.ndarray | float:
        return np.where(orbit_set.time <= _BEYOND[0] * self._limit, 1, _BEYOND[1])
