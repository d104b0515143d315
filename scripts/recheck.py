"""Check every reference count and value over several seeds, with default settings.

    .venv/bin/python scripts/recheck.py [--seeds 0 1 2] [CHECK ...]

Each seed takes about ten minutes. The exit status is 1 if anything is wrong.
"""

import argparse
import runpy
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import upo_jax as upo

KNOWN = runpy.run_path(str(Path(__file__).resolve().parents[1] / "tests" / "reference.py"))
Faults = Iterator[str]


def counts(orbits: upo.Orbits, expected: dict[int, int]) -> Faults:
    """Compare each period's count, and require its stopping rule to have ended it."""
    for report in orbits.reports:
        if report.found != expected[report.period] or not report.converged:
            yield f"period {report.period}: {report.found} orbits, not {expected[report.period]}; {report.ended}"


def values(orbits: upo.Orbits, rows: list[tuple[int, float, float]]) -> Faults:
    """Look for each (period, time, multiplier), to 1e-9 and 1e-6."""
    for period, duration, multiplier in rows:
        found = [(orbit.time / duration, orbit.multipliers[0] / multiplier) for orbit in orbits.of_period(period)]
        if not any(abs(times - 1) < 1e-9 and abs(multipliers - 1) < 1e-6 for times, multipliers in found):
            yield f"period {period}: no orbit has time {duration} and multiplier {multiplier}"


def henon(seed: int) -> Faults:
    orbits = upo.find_all(upo.builtin("henon"), range(2, 29), seed=seed)
    yield from counts(orbits, KNOWN["HENON_COUNTS"])
    if max(orbit.residual for orbit in orbits) > 1e-12:
        yield "a residual is above 1e-12"


def ikeda(seed: int) -> Faults:
    return counts(upo.find_all(upo.builtin("ikeda"), range(2, 19), seed=seed), KNOWN["IKEDA_COUNTS"])


def exact_counts(seed: int) -> Faults:
    """Maps whose powers have known numbers of fixed points."""
    cat = np.array([[1, 1], [1, 2]])

    def quadratic(r: jax.Array) -> jax.Array:
        return jnp.array([r[0] ** 2 - r[1] ** 2 - 0.122561, 2 * r[0] * r[1] + 0.744862])

    cases: list[tuple[Any, int, Callable[[int], int]]] = [
        (upo.builtin("logistic"), 16, lambda p: 2**p),
        (upo.Map(lambda x: 4 * x**3 - 3 * x, bounds=[(-1, 1)]), 10, lambda p: 3**p),
        (upo.Map(lambda r: jnp.array([6 - r[0] ** 2 - r[1], r[0]]), bounds=[(-4, 4)] * 2), 16, lambda p: 2**p),
        (upo.Map(lambda r: cat @ r % 1, bounds=[(0, 1)] * 2), 11, lambda p: np.linalg.matrix_power(cat, p).trace() - 2),
        (upo.Map(quadratic, [0, 0]), 14, lambda p: 2**p),
    ]
    for system, longest, points in cases:
        periods = range(2, longest + 1)
        yield from counts(
            upo.find_all(system, periods, seed=seed), {p: KNOWN["prime_orbits"](points, p) for p in periods}
        )


def best(seed: int) -> Faults:
    for method in ("auto", "stabilize"):
        orbits = upo.least_unstable(upo.builtin("henon"), range(2, 29), 10, method=method, seed=seed)
        for period in range(2, 29):
            found, known = [orbit.lyapunov for orbit in orbits.of_period(period)], KNOWN["HENON_BEST"][period]
            if len(found) != len(known) or not np.allclose(found, known, rtol=0, atol=1e-8):
                yield f"period {period}: {method} gives {found}"


def records(seed: int) -> Faults:
    for orbit in upo.least_unstable(upo.builtin("henon"), list(KNOWN["HENON_RECORDS"]), seed=seed):
        if orbit.lyapunov > KNOWN["HENON_RECORDS"][orbit.period] + 1e-4:
            yield f"period {orbit.period}: {orbit.lyapunov} is above the record"
        if abs(orbit.exponents.sum() - np.log(0.3)) > 1e-9:
            yield f"period {orbit.period}: the exponents do not sum to ln 0.3"


def lorenz(seed: int) -> Faults:
    orbits = upo.find_all(upo.builtin("lorenz"), range(1, 12), seed=seed)
    yield from counts(orbits, {1: 0} | {p: KNOWN["prime_orbits"](lambda n: 2**n, p) for p in range(2, 12)})
    yield from values(orbits, KNOWN["LORENZ"])
    if max(abs(orbit.exponents.sum() + 41 / 3) for orbit in orbits) > 1e-5:
        yield "some exponents do not sum to -41/3"


def rossler(seed: int) -> Faults:
    orbits, periods = upo.find_all(upo.builtin("rossler"), range(1, 8), seed=seed), [row[0] for row in KNOWN["ROSSLER"]]
    yield from counts(orbits, {period: periods.count(period) for period in periods})
    yield from values(orbits, KNOWN["ROSSLER"])


def kuramoto_sivashinsky(seed: int) -> Faults:
    orbits = upo.find_all(upo.builtin("kuramoto_sivashinsky"), range(1, 5), seed=seed)
    yield from counts(orbits, KNOWN["KURAMOTO_SIVASHINSKY_COUNTS"])
    yield from values(orbits, KNOWN["KURAMOTO_SIVASHINSKY"])


CHECKS: dict[str, Callable[[int], Faults]] = {
    check.__name__: check
    for check in (henon, ikeda, exact_counts, best, records, lorenz, rossler, kuramoto_sivashinsky)
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=", ".join(CHECKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    arguments, wrong = parser.parse_args(), False
    if unknown := set(arguments.checks) - set(CHECKS):
        parser.error(f"there is no check {unknown.pop()!r}; choose from {', '.join(CHECKS)}")
    for seed in arguments.seeds:
        for name in arguments.checks or CHECKS:
            start, faults = time.perf_counter(), list(CHECKS[name](seed))
            outcome = "\n    ".join(["WRONG", *faults]) if faults else "right"
            print(f"seed {seed}  {name:<21}{time.perf_counter() - start:5.0f} s  {outcome}", flush=True)
            wrong = wrong or bool(faults)
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
