"""Check a search's arguments, and plan it."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import Provenance, Report, origin_of
from upo_jax.search import duration
from upo_jax.search.census import Census
from upo_jax.search.driver import Driver
from upo_jax.search.duration import Duration
from upo_jax.search.large.driver import Recurrent
from upo_jax.search.ranking import METHODS, Ranking
from upo_jax.systems.base import System, checked, model_of
from upo_jax.systems.checks import positive_number, whole_number

MAX_PERIOD = 10_000
MAX_COUNT = 100_000
MAX_EFFORT = 1000

Periods = int | Iterable[int]


def periods_of(period: Any) -> list[int]:
    """Return the distinct periods asked for, rising."""
    if isinstance(period, str | bytes):
        raise InputTypeError(f"period must be an integer or integers, such as range(16, 24), but is {period!r:.60}.")
    periods = sorted({whole_number(p, "period", MAX_PERIOD) for p in (period if np.iterable(period) else [period])})
    if not periods:
        raise InputError("period is empty. Give at least one positive integer.")
    return periods


def seconds_of(time_limit: Any) -> float | None:
    """Return a time limit in seconds, or None."""
    unlimited = time_limit is None or (isinstance(time_limit, float) and time_limit == np.inf)
    return None if unlimited else positive_number(time_limit, "time_limit")


def seed_of(seed: Any) -> int:
    """Return a seed as an integer."""
    return whole_number(seed, "seed", 2**63 - 1, least=0)


def precision_of(dtype: Any) -> str:
    """Return "float64" or "float32"; by default the first, except on a TPU."""
    if dtype is None:
        return "float32" if devices.platform() == "tpu" else "float64"
    with suppress(TypeError, ValueError):
        abstract = any(dtype is kind for kind in (np.floating, np.inexact, np.number))  # older NumPy takes for float64
        name = dtype if isinstance(dtype, str) or abstract else np.dtype(dtype).name
        if name in ("float64", "float32"):
            return name
    raise InputError(f'dtype must be "float64" or "float32", but is {dtype!r:.60}.')


@dataclass(frozen=True)
class Plan:
    """A search whose arguments have been checked. Making its driver surveys the system."""

    system: System
    periods: list[int] | None  # None for as many as a flow's orbits make within the time
    count: int | None  # of the best orbits; None for all
    method: str
    seed: int
    dtype: str
    max_time: float | None = None
    effort: int = 1

    @property
    def by_duration(self) -> bool:
        """Whether the time decides which of a period's orbits are wanted."""
        return self.max_time is not None and duration.step_time(self.system) is None

    @property
    def origin(self) -> Provenance:
        """What a result records if the system has not been surveyed."""
        return replace(origin_of(self.system), seed=self.seed, method=self.method, dtype=self.dtype)

    def unsearched(self, ended: str, periods: list[int] | None = None) -> list[Report]:
        """Return the reports of its periods, or of others, that were not begun."""
        return [Report(period, ended, self.count, effort=self.effort) for period in periods or self.periods or ()]

    def searcher(self) -> Driver | Recurrent:
        """Return the driver that suits the system's size."""
        if not model_of(self.system).matrix_free:
            return self.driver()
        max_time, count = (self.max_time, None) if self.by_duration else (None, self.count)
        return Recurrent(
            self.system, self.seed, self.periods, max_time, count, "find_all" if count is None else self.method
        )

    def driver(self) -> Driver:
        if self.max_time is not None and self.by_duration:
            return Duration(self.system, self.seed, self.dtype, self.max_time)
        if self.count is None:
            return Census(self.system, self.method, self.seed, self.dtype)
        return Ranking(self.system, self.method, self.seed, self.dtype, self.count, self.effort)

    def finished(self, orbits: Orbits) -> Orbits:
        """Return what was asked for, of what the driver found."""
        return orbits if self.max_time is None or self.count is None else duration.best_of(orbits, self.count)


def plan_of(
    system: Any, period: Any, count: Any, method: Any, seed: Any, dtype: Any, max_time: Any = None, effort: Any = 1
) -> Plan:
    """Return the plan that finds the `count` best orbits, or all of them if it is None."""
    if period is None and max_time is None:
        raise InputTypeError("Give period, an integer or integers such as range(16, 24), or max_time.")
    periods = None if period is None else periods_of(period)
    system, seed, dtype = checked(system), seed_of(seed), precision_of(dtype)
    if count is not None and (not isinstance(method, str) or method not in METHODS):
        raise InputError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    count, method = (None, "find_all") if count is None else (whole_number(count, "count", MAX_COUNT), method)
    effort = whole_number(effort, "effort", MAX_EFFORT)
    if effort > 1 and (count is None or (max_time is not None and duration.step_time(system) is None)):
        raise InputError("effort is for the best orbits of a period. A catalogue, or a search by duration, takes none.")
    if model_of(system).matrix_free:
        if method not in ("auto", "find_all") or effort > 1:
            raise InputError(f"{system.name} is searched by its recurrences alone. Leave out method and effort.")
        dtype = "float64"
    if max_time is not None:
        max_time = positive_number(max_time, "max_time")
        if duration.step_time(system) is not None:
            periods = duration.periods_within(system, periods, max_time, MAX_PERIOD)
        elif method not in ("auto", "find_all"):
            raise InputError(f"A search by duration ranks a whole catalogue, and takes no method={method!r}.")
        else:
            system = duration.cut_for(system, max_time, at_peaks=periods is None and not model_of(system).given)
    return Plan(system, periods, count, method, seed, dtype, max_time, effort)
