"""Check every reference count and value over several seeds, with default settings.

    .venv/bin/python scripts/recheck.py [--seeds 0 1 2] [CHECK ...]

Each seed takes over an hour. The exit status is 1 if anything is wrong.
"""

import argparse
import importlib
import runpy
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from soak import soak

import upo_jax as upo
from upo_jax.systems import gallery

TESTS = Path(__file__).resolve().parents[1] / "tests"
KNOWN, FIELDS = (runpy.run_path(str(TESTS / name)) for name in ("reference.py", "fields.py"))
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
    known = KNOWN["HENON_LOWEST"] | KNOWN["HENON_RECORDS"]
    for orbit in upo.least_unstable(upo.builtin("henon"), list(known), seed=seed):
        if orbit.lyapunov > known[orbit.period] + 1e-6:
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


def durations(seed: int) -> Faults:
    orbits = upo.find_all(upo.Flow(gallery.lorenz, [1.0, 1.0, 20.0]), max_time=5.5, seed=seed)
    found, known = sorted(orbit.time for orbit in orbits), sorted(row[1] for row in KNOWN["LORENZ"] if row[1] <= 5.5)
    if not (orbits.converged and len(found) == len(known) and np.allclose(found, known, rtol=0, atol=1e-8)):
        yield f"Lorenz up to the time 5.5 has {len(found)} orbits, which are not the {len(known)} known ones"


def duffing(seed: int) -> Faults:
    """Its counts are this package's own, from searches run to saturation."""
    return counts(upo.find_all(upo.builtin("duffing"), range(1, 4), seed=seed), {1: 3, 2: 6, 3: 24})


def stiff_ring(_: int) -> Faults:
    choices: list[dict[str, Any]] = [{}, {"solver": diffrax.Kvaerno5(), "segments": 4}]
    for options in choices:
        flow = upo.Flow(FIELDS["slaved_ring"], [1.0, 0.1, 1.0], section=lambda r: r[1], **options)
        (orbit,) = upo.refine(flow, [[-1.01, 0.0, -1.01], [0.0, 0.0, 0.0]], period=1)
        closed = np.allclose([orbit.time, *orbit.points[0]], [2 * np.pi, -1, 0, -1], rtol=0, atol=1e-8)
        if not (closed and np.allclose(orbit.exponents, [-2, -2e6], rtol=1e-5)):
            yield f"with {options}, the time is {orbit.time} and the exponents are {orbit.exponents}"


def slopes(_: int) -> Faults:
    """Derivatives by a ripple that the orbit does not feel, and across a relay's switches."""
    flow = FIELDS["driven"](lambda t, eps: eps * jnp.cos(100 * t), {"eps": 0.0})
    orbit_at = upo.differentiable(flow, upo.refine(flow, [0, 2.0], 1)[0])
    slope, exact = jax.jacfwd(lambda eps: orbit_at({"eps": eps}).points[0])(0.0), np.array([1, 100j]) / (50j - 9999)
    if not np.allclose(slope, exact.real, rtol=1e-7, atol=0):
        yield f"the ripple moves the point by {slope}, not {exact.real}"
    flow = upo.Flow(FIELDS["relay"], [0.1, 0, 0])
    relay_at = upo.differentiable(flow, upo.find_all(flow, 1)[0])
    orbit, change = jax.jvp(lambda gain: (lambda o: (o.points, o.exponents))(relay_at({"gain": gain})), (9.0,), (9.0,))
    if not (np.allclose(change[0], orbit[0], rtol=0, atol=1e-8) and np.abs(change[1]).max() < 1e-7):
        yield f"a relay's gain only scales its orbit, but changes it by {change}"


def _failures(jobs: list[tuple[Any, ...]], threads: int) -> Faults:
    with ThreadPoolExecutor(threads) as pool:
        runs = [pool.submit(*job) for job in jobs]
    return (repr(run.exception()) for run in runs if run.exception())


def enclosures(seed: int) -> Faults:
    """A thousand random programs, on several threads."""
    programs, first = runpy.run_path(str(TESTS / "programs.py")), 1000 * (seed + 1)
    return _failures([(programs["checked"], first + k, name) for k in range(16) for name in programs["OPERATIONS"]], 4)


def proofs(seed: int) -> Faults:
    """The claims for random maps. A spiked one takes about twenty seconds."""
    countable, first = runpy.run_path(str(TESTS / "countable.py")), 1000 * (seed + 1)
    maps = [countable["polynomial"]] * 100 + [countable["spiked"]] * 20
    return _failures([(countable["claimed"], make, first + k) for k, make in enumerate(maps)], 1)


def calibration(seed: int) -> Faults:
    """Systems with known catalogues, on five seeds each: 99% of the claims must be right, and 90% of searches claim."""
    sys.path.insert(0, str(TESTS))
    judged = importlib.import_module("calibration.known").judged
    for part in ("tuned", "held_out"):
        cases = importlib.import_module(f"calibration.{part}").CASES
        runs = [(name, judged(case, 5 * seed + k)) for name, case in cases.items() for k in range(5)]
        for name, run in runs:
            if run.wrong or not run.claimed:
                print(f"    {name}: {'; '.join(run.wrong) or 'no claim'}")
        claimed, claims = sum(run.claimed for _, run in runs), sum(run.claims for _, run in runs)
        false, wrong = sum(run.claimed and bool(run.wrong) for _, run in runs), sum(len(run.wrong) for _, run in runs)
        print(f"    {part}: {claimed} of {len(runs)} converge, {false} wrongly; {claims} periods, {wrong} wrongly")
        if claimed < 0.9 * len(runs) or false > 0.01 * claimed or wrong > 0.01 * claims:
            yield f"the systems in {part} miss the rates"


def long_tests(_: int) -> Faults:
    """The tests that are too slow for every run of the suite."""
    command = [sys.executable, "-m", "pytest", "-q", "-m", "long"]
    run = subprocess.run(command, cwd=TESTS.parent, capture_output=True, text=True, check=False)
    if run.returncode:
        yield run.stdout


CHECKS: dict[str, Callable[[int], Faults]] = {
    check.__name__: check
    for check in (
        *(henon, ikeda, exact_counts, best, records, enclosures, proofs, calibration),
        *(lorenz, rossler, kuramoto_sivashinsky, durations, duffing, stiff_ring, slopes, long_tests, soak),
    )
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
