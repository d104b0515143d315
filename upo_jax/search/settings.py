"""Check a search's arguments, and make its driver."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError
from upo_jax.search.census import Census
from upo_jax.search.driver import Driver
from upo_jax.search.ranking import METHODS, Ranking
from upo_jax.systems.base import checked
from upo_jax.systems.checks import positive_number, whole_number

MAX_PERIOD = 10_000
MAX_COUNT = 100_000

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
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        if name in ("float64", "float32"):
            return name
    raise InputError(f'dtype must be "float64" or "float32", but is {dtype!r:.60}.')


def driver_for(system: Any, count: int | None, method: str, seed: int, dtype: Any) -> Driver:
    """Return the driver that finds the `count` best orbits of a period, or all of them if it is None."""
    system, seed, dtype = checked(system), seed_of(seed), precision_of(dtype)
    if count is None:
        return Census(system, "find_all", seed, dtype)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    return Ranking(system, method, seed, dtype, whole_number(count, "count", MAX_COUNT))
