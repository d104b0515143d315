"""What each seeding method is kept for: a search with it, and without."""

import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import upo_jax as upo
from benchmark_parts.chaotic_flows import REPORTED
from benchmark_parts.common import table
from upo_jax.search.driver import Driver

_SEEDS, _SECONDS = range(3), 20


def _baier_klein() -> upo.Map:
    return upo.Map(lambda r: jnp.array([1.76 - r[1] ** 2 - 0.1 * r[2], r[0], r[1]]), [0.1, 0.1, 0.1])


def _halvorsen() -> upo.Flow:
    field, x0 = REPORTED["Halvorsen"]
    return upo.Flow(lambda r: jnp.array(field(jnp, *r)), x0)


def _quartic() -> upo.Flow:
    def energy(r: jax.Array) -> jax.Array:
        return (r[2] ** 2 + r[3] ** 2 + (r[0] * r[1]) ** 2) / 2 + 0.05 * (r[0] ** 4 + r[1] ** 4) / 4

    turn = np.kron([[0, 1], [-1, 0]], np.eye(2))
    return upo.Flow(lambda r: turn @ jax.grad(energy)(r), [0.3, 0.1, 0.6, 0.8], conserved=energy, level=0.5)


def _all(system: Any, period: Any = None, **options: Any) -> Callable[..., upo.Orbits]:
    return lambda **settings: upo.find_all(_made(system), period, **options, **settings)


def _best(system: Any, period: int, count: int) -> Callable[..., upo.Orbits]:
    return lambda **settings: upo.least_unstable(_made(system), period, count, **settings)


def _made(system: Any) -> Any:
    return upo.builtin(system) if isinstance(system, str) else system()


# Each method's file in search/seeds, and a search.
CASES = [
    ("ladder", "The best 10 of Henon 28", _best("henon", 28, 10)),
    ("returns", "All of Duffing 1 to 3", _all("duffing", range(1, 4))),
    ("tangencies", "The best 3 of Henon 72", _best("henon", 72, 3)),
    ("descent", "The best 3 of Baier-Klein 40", _best(_baier_klein, 40, 3)),
    ("scatter", "All of coupled Henon 1 to 4", _all("coupled_henon", range(1, 5))),
    ("splices", "All of coupled Henon 12", _all("coupled_henon", 12)),
    ("repeats", "The best 3 of Lorenz 30", _best("lorenz", 30, 3)),
    ("swaps", "All of Henon 30", _all("henon", 30)),
    ("partners", "All of Baier-Klein 22", _all(_baier_klein, 22)),
    ("chains", "All of Halvorsen 1 to 3", _all(_halvorsen, range(1, 4))),
    ("stretches", "A quartic oscillator to the time 13.3", _all(_quartic, max_time=13.3)),
]


def _outcome(search: Callable[..., upo.Orbits], left_out: str) -> str:
    advanced, results = Driver.advanced, []

    def without(self: Any, key: Any, task: Any, request: Any, orders: Any, rung: Any = None, keep: Any = None) -> Any:
        orders = [order for order in orders if order[0].__module__.rpartition(".")[2] != left_out]
        return advanced(self, key, task, request, orders, None if left_out == "ladder" else rung, keep)

    start = time.process_time()
    with mock.patch.object(Driver, "advanced", without), warnings.catch_warnings(action="ignore"):
        for seed in _SEEDS:
            orbits = search(seed=seed, time_limit=_SECONDS)
            mean = sum(orbit.lyapunov for orbit in orbits) / max(len(orbits), 1)
            results.append(f"{mean:.4f}" if orbits.reports[0].wanted else f"{len(orbits):,}")
    return f"{'; '.join(results)} in {(time.process_time() - start) / len(_SEEDS):.1f} s"


def row(method: str, words: str, search: Callable[..., upo.Orbits]) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        search(seed=0, time_limit=3)  # which compiles
    return [method, words, _outcome(search, ""), _outcome(search, method)]


def report() -> str:
    method = (
        f"Each is left out in turn, on {len(_SEEDS)} seeds. A catalogue shows its number of orbits, and a ranking\n"
        "their mean exponent. Times are mean CPU seconds once the kernels are compiled."
    )
    return table("Seeding methods", method, ["Method", "Search", "With it", "Without"], [row(*case) for case in CASES])
