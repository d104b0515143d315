"""The stabilised kernel against C and against plain `jit(vmap)`."""

import platform
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import upo_jax as upo
from benchmark_parts.common import cold, in_c, table, timed, verdict
from upo_jax.systems import gallery

LANES, PERIOD, STEP = 8192, 20, 1e-3
# Each map's iterations by `stabilize`: some seconds' work. Plain vmap is given a tenth as many.
ITERATIONS = {"henon": 400_000, "ikeda": 15_000, "coupled_henon": 50_000}


def henon(r: Any, a: float = 1.4, b: float = 0.3) -> Any:
    x, y = r
    return jnp.array([a - x**2 + b * y, x])


def _function(name: str) -> Any:
    return henon if name == "henon" else getattr(gallery, name)


def _starts(dim: int) -> np.ndarray:
    """The C baseline's starts."""
    lane = np.arange(LANES)
    return np.stack([0.01 * (lane % 32) + 1e-4 * (lane // 32), np.full(LANES, 0.1)] * (dim // 2), axis=1)


def ours(name: str, dim: int, iterations: int) -> float:
    """Run `stabilize`, and return how many of the seconds went before its first iteration."""

    def first() -> upo.Map:
        system = upo.Map(_function(name), x0=[0.1] * dim)
        upo.stabilize(system, _starts(dim), PERIOD, [np.eye(dim)], STEP, 0)
        return system

    system, compiling, _ = timed(first)
    assert np.isfinite(upo.stabilize(system, _starts(dim), PERIOD, [np.eye(dim)], STEP, iterations)).mean() > 0.9
    return compiling


def plain(name: str, dim: int, iterations: int) -> None:
    """Run the same iteration as one would first write it."""
    f, matrix = _function(name), jnp.eye(dim)

    def iteration(_: Any, r: jax.Array) -> jax.Array:
        return r + STEP * matrix @ (jax.lax.fori_loop(0, PERIOD, lambda _, y: f(y), r) - r)

    jax.jit(jax.vmap(lambda r: jax.lax.fori_loop(0, iterations, iteration, r)))(_starts(dim)).block_until_ready()


def report() -> str:
    rows = []
    for (name, iterations), dim in zip(ITERATIONS.items(), (2, 2, 4)):
        work = LANES * PERIOD * iterations
        run, slow = (
            cold(ours, name, dim, iterations, repeats=3 if name == "henon" else 1),
            cold(plain, name, dim, iterations // 10),
        )
        rate, plain_rate = work / run.seconds, work / 10 / slow.seconds
        row = [f"{name} ({dim})", f"{rate:.3g}", f"{run.result:.2f}", f"{plain_rate:.3g}"]
        if name == "henon":
            flags = ["-fopenmp", f"-DSTEPS={iterations}"]
            flags += ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
            c = np.median([float(in_c("stabilize_baseline.c", flags).result.split()[0]) for _ in range(3)])
            rows.append([*row, verdict(rate / plain_rate, 8), f"{c:.3g}", verdict(rate / c, 0.6)])
        else:
            rows.append([*row, f"{rate / plain_rate:.3g}x", "", ""])
    method = (
        f"`stabilize` at period {PERIOD} on {LANES:,} lanes and all cores, in map evaluations a second, compilation\n"
        f"included. Henon runs {ITERATIONS['henon']:,} iterations, as the C program does. Its times are medians of 3."
    )
    header = ["Map (dimension)", "upo-jax", "Compiling, s", "Plain `jit(vmap)`", "Ratio", "C", "Ratio"]
    return table("The kernel", method, header, rows)
