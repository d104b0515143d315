"""The stabilised kernel against C and against plain `jit(vmap)`."""

import platform
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import upo_jax as upo
from benchmark_parts.common import cold, in_c, table, timed, verdict
from upo_jax.systems import gallery

LANES, PERIOD, STEP = 8192, 20, 1e-3
# Each map's iterations; Henon's are the C program's. Plain vmap is given a tenth as many.
ITERATIONS = {"henon": 4000, "ikeda": 400, "coupled_henon": 2000}
_REPEATS = 9
_TURNS = 3


def henon(r: Any, a: float = 1.4, b: float = 0.3) -> Any:
    x, y = r
    return jnp.array([a - x**2 + b * y, x])


def _function(name: str) -> Any:
    return henon if name == "henon" else getattr(gallery, name)


def _starts(dim: int) -> np.ndarray:
    """The C baseline's starts."""
    lane = np.arange(LANES)
    return np.stack([0.01 * (lane % 32) + 1e-4 * (lane // 32), np.full(LANES, 0.1)] * (dim // 2), axis=1)


def _first_and_warm(work: Callable[[], Any]) -> tuple[float, float]:
    return timed(work).seconds, float(np.median([timed(work).seconds for _ in range(_REPEATS)]))


def ours(name: str, dim: int, iterations: int) -> tuple[float, float]:
    """Return the seconds of a first `stabilize`, and of a later one."""
    system, starts = upo.Map(_function(name), x0=[0.1] * dim), _starts(dim)
    seconds = _first_and_warm(lambda: upo.stabilize(system, starts, PERIOD, [np.eye(dim)], STEP, iterations))
    assert np.isfinite(upo.stabilize(system, starts, PERIOD, [np.eye(dim)], STEP, iterations)).mean() > 0.9
    return seconds


def plain(name: str, dim: int, iterations: int) -> tuple[float, float]:
    """The same for the iteration as one would first write it."""
    f, matrix = _function(name), jnp.eye(dim)

    def iteration(_: Any, r: jax.Array) -> jax.Array:
        return r + STEP * matrix @ (jax.lax.fori_loop(0, PERIOD, lambda _, y: f(y), r) - r)

    run = jax.jit(jax.vmap(lambda r: jax.lax.fori_loop(0, iterations, iteration, r)))
    return _first_and_warm(lambda: run(_starts(dim)).block_until_ready())


def _rate_of_c() -> float:
    flags = ["-fopenmp", f"-DSTEPS={ITERATIONS['henon']}"]
    flags += ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
    return float(np.median([float(in_c("stabilize_baseline.c", flags).result.split()[0]) for _ in range(_REPEATS)]))


def report() -> str:
    rows = []
    for (name, iterations), dim in zip(ITERATIONS.items(), (2, 2, 4)):
        work, turns = LANES * PERIOD * iterations, range(_TURNS if name == "henon" else 1)
        runs = [(*cold(ours, name, dim, iterations).result, _rate_of_c() if name == "henon" else 0) for _ in turns]
        first, warm, c = sorted(runs, key=lambda run: run[1] * run[2])[len(runs) // 2]
        rate, plain_rate = work / warm, work / 10 / cold(plain, name, dim, iterations // 10).result[1]
        row = [
            f"{name} ({dim})",
            f"{rate:.3g}",
            f"{first - warm:.2f}",
            f"{plain_rate:.3g}",
            f"{rate / plain_rate:.3g}x",
        ]
        if name == "henon":
            row += [f"{c:.3g}", verdict(rate / c, 0.9)]
        rows.append(row + [""] * (7 - len(row)))
    method = (
        f"`stabilize` at period {PERIOD} on {LANES:,} starts and all cores, in map evaluations a second, once it is\n"
        f"compiled. Henon runs {ITERATIONS['henon']:,} iterations, as C does. Times are medians of {_REPEATS}.\n"
        f"Henon and C run in turn, {_TURNS} times, and the pair with the median ratio is shown."
    )
    header = ["Map (dimension)", "upo-jax", "Compiling, s", "Plain `jit(vmap)`", "Ratio", "C", "Ratio"]
    return table("The kernel", method, header, rows)
