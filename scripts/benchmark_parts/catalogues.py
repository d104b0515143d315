"""Whole searches of maps and flows with default settings, and a large catalogue beside a C program."""

from collections.abc import Callable

import jax.numpy as jnp

import upo_jax as upo
from benchmark_parts.common import aim, cold, in_c, table, verdict
from benchmark_parts.searches import count_all

_OWN: dict[str, Callable[[], upo.Map]] = {
    "holmes": lambda: upo.Map(lambda r: jnp.array([r[1], 2.77 * r[1] - 0.2 * r[0] - r[1] ** 3]), [0.1] * 2),
    "baier_klein": lambda: upo.Map(lambda r: jnp.array([1.76 - r[1] ** 2 - 0.1 * r[2], r[0], r[1]]), [0.1] * 3),
}
# The system, its first and last period, and the count of `least_unstable`, or None for every orbit.
_SEARCHES = {
    "Henon 20": ("henon", 20, 20, None),
    "Henon 2 to 28": ("henon", 2, 28, None),
    "The best two of Henon 16 to 23: the paper's Table 1": ("henon", 16, 23, 2),
    "The best of Henon 60": ("henon", 60, 60, 1),
    "Holmes's cubic map, 2 to 15": ("holmes", 2, 15, None),
    "Logistic 2 to 18": ("logistic", 2, 18, None),
    "Baier-Klein in three dimensions, 2 to 20": ("baier_klein", 2, 20, None),
    "Lozi 2 to 26": ("lozi", 2, 26, None),
    "Ikeda 2 to 20": ("ikeda", 2, 20, None),
    "The first Lorenz orbit": ("lorenz", 2, 2, 1),
    "Lorenz 1 to 14": ("lorenz", 1, 14, None),
    "Kuramoto-Sivashinsky in 16 modes, 1 to 4": ("kuramoto_sivashinsky", 1, 4, None),
}
_LARGE, _LARGE_COUNT = 36, 516_064


def searched(name: str, first: int, last: int, count: int | None) -> int:
    system, periods = _OWN[name]() if name in _OWN else upo.builtin(name), range(first, last + 1)
    orbits = upo.least_unstable(system, periods, count) if count else upo.find_all(system, periods)
    assert orbits.converged
    return len(orbits)


def report() -> str:
    runs = {name: cold(searched, *search) for name, search in _SEARCHES.items()}
    rows = [[name, f"{run.result:,}", f"{run.seconds:.1f}", f"{run.megabytes:.0f}"] for name, run in runs.items()]
    method = "Default settings, on all cores. Every search converges."
    return table("Catalogues", method, ["System and periods", "Orbits", "Seconds", "Peak MB"], rows)


def large() -> str:
    ours = cold(count_all, "henon", _LARGE, _LARGE)
    c = in_c("henon_exhaustive.c", [], ["1.4", "0.3", str(_LARGE), str(_LARGE)])
    assert ours.result == int(c.result.split()[1]) == _LARGE_COUNT
    aim(ours.megabytes < 4000, "a large catalogue should fit in 4 GB")
    row = [f"{ours.result:,}", f"{ours.seconds:.0f}", f"{ours.megabytes:,.0f}", f"{c.seconds:.0f}"]
    method = (
        f"`find_all` of Henon's period {_LARGE} on all cores. `henon_exhaustive.c` serves Henon alone, on one core."
    )
    header = ["Orbits", "Seconds", "Peak MB", "C, seconds", "Ratio"]
    return table("A large catalogue", method, header, [[*row, verdict(c.seconds / ours.seconds, 0.7)]])
