"""Compare cycle expansions of the Lyapunov exponent, under both truncations, with a long time average.

Usage: python scripts/averages.py [--out FOLDER] [--keep FOLDER]. docs/analysis.md explains what is written.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from paper_parts.common import save_figure, save_table

import upo_jax as upo
from upo_jax.systems import gallery


class Case(NamedTuple):
    name: str
    period: int
    max_multiplier: float
    start: list[float]
    step: float | None  # of the Runge-Kutta method that follows a flow


CASES = [
    Case("henon", 26, 3000, [0.1, 0.1], None),
    Case("ikeda", 18, 1000, [0.1, 0.1], None),
    Case("lorenz", 11, 300, [1.0, 1.0, 20.0], 0.005),
]
TRAJECTORIES = 256
TRANSIENT = 20_000
STEPS = 1_000_000


def stepped(case: Case) -> Callable[[jax.Array], jax.Array]:
    """Return the map, or one classical Runge-Kutta step of the flow. The package's own steppers take no part."""
    f, h = getattr(gallery, case.name), case.step
    if h is None:
        return f

    def runge_kutta(x: jax.Array) -> jax.Array:
        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + f(x + h * k3))

    return runge_kutta


def time_average(case: Case) -> tuple[float, float]:
    """Return the growth rate of a tangent vector, and its standard error over independent trajectories."""
    step = stepped(case)

    def advance(_: int, state: Any) -> Any:
        x, tangent = jax.jvp(step, (state[0],), (state[1],))
        growth = jnp.linalg.norm(tangent)
        return x, tangent / growth, state[2] + jnp.log(growth)

    def exponent(x: jax.Array) -> jax.Array:
        x, tangent, _ = jax.lax.fori_loop(0, TRANSIENT, advance, (x, jnp.ones_like(x), 0.0))
        return jax.lax.fori_loop(0, STEPS, advance, (x, tangent, 0.0))[2] / (STEPS * (case.step or 1))

    starts = case.start + 1e-3 * np.random.default_rng(0).normal(size=(TRAJECTORIES, len(case.start)))
    exponents = np.asarray(jax.jit(jax.vmap(exponent, in_axes=1))(starts.T))
    return exponents.mean(), exponents.std(ddof=1) / np.sqrt(TRAJECTORIES)


def kept(search: Callable[[], upo.Orbits], folder: Path | None, name: str) -> upo.Orbits:
    """Return a search's result, from the folder if it is there already."""
    if folder is None:
        return search()
    if not (path := folder / f"{name}.npz").exists():
        folder.mkdir(parents=True, exist_ok=True)
        search().save(path)
    return upo.load(path)


def expansions(case: Case, folder: Path | None) -> Iterator[upo.CycleExpansion]:
    """Yield the expansion by period, and the one by stability."""
    system, period, cutoff = upo.builtin(case.name), case.period, case.max_multiplier
    orbits = kept(lambda: upo.find_all(system, range(1, period + 1)), folder, f"{case.name}_period_{period}")
    yield upo.CycleExpansion(system, orbits)
    orbits = kept(lambda: upo.find_below(system, cutoff), folder, f"{case.name}_below_{cutoff}")
    yield upo.CycleExpansion(system, orbits, max_multiplier=cutoff)


def summary(case: Case, expansion: upo.CycleExpansion, reference: float, noise: float) -> dict[str, Any]:
    """Return a row of the whole expansion's results."""
    lyapunov = expansion.lyapunov()
    row = {"system": case.name, "truncation": lyapunov.truncation, "cut": f"{lyapunov.cuts[-1]:g}"}
    row |= {"orbits": str(len(expansion.orbits)), "time_average": f"{reference:.6f}", "time_error": f"{noise:.1e}"}
    for name in ("lyapunov", "entropy", "conservation"):
        estimate = getattr(expansion, name)()
        row |= {name: f"{estimate.value:.6f}", f"{name}_error": f"{estimate.error:.1e}"}
    return row


def sequence(estimate: upo.Estimate, reference: float) -> list[dict[str, Any]]:
    """Return a row for each truncation."""
    return [
        {"truncation": estimate.truncation, "cut": f"{cut:.6g}", "orbits": count}
        | {"lyapunov": f"{value:.6f}", "less_time_average": f"{value - reference:.2e}"}
        for cut, count, value in zip(estimate.cuts, estimate.counts, estimate.values)
        if count
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=str(__doc__).partition("\n")[0])
    parser.add_argument("--out", type=Path, default=Path(__file__).resolve().parents[1] / "results", metavar="FOLDER")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="store the catalogues here, and use them again")
    arguments = parser.parse_args()
    folder = arguments.out / "averages"
    folder.mkdir(parents=True, exist_ok=True)
    matplotlib.use("agg")
    warnings.filterwarnings("ignore", "Period 1: stable orbits")  # Ikeda's sink, which has a basin of its own

    rows, panels = [], plt.subplots(1, len(CASES), figsize=(11, 4.2), layout="constrained")[1]
    for case, ax in zip(CASES, panels):
        (reference, noise), both = time_average(case), list(expansions(case, arguments.keep))
        estimates = [expansion.lyapunov() for expansion in both]
        rows += [summary(case, expansion, reference, noise) for expansion in both]
        save_table([row for e in estimates for row in sequence(e, reference)], folder / f"{case.name}.csv")
        upo.plot.convergence(estimates, reference=reference, ax=ax)
        ax.set(title=f"{case.name}: time average {reference:.5f}", ylabel="error of the Lyapunov exponent")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), frameon=False)
    save_table(rows, folder / "summary.csv")
    save_figure(panels[0], folder / "convergence.png")


if __name__ == "__main__":
    main()
