"""Where each method of `least_unstable` wins."""

import warnings

import upo_jax as upo
from benchmark_parts.common import cold, table

CASES = [("henon", 20), ("henon", 60), ("coupled_henon", 16), ("lorenz", 12), ("lorenz96", 6)]
METHODS = ("stabilize", "loop", "auto")
_COUNT, _SECONDS = 5, 20


def best(name: str, period: int, method: str) -> str:
    with warnings.catch_warnings(action="ignore"):
        orbits = upo.least_unstable(upo.builtin(name), period, _COUNT, method=method, time_limit=_SECONDS)
    exponents = [orbit.lyapunov for orbit in orbits]
    return f"{sum(exponents) / _COUNT:.4f}" if len(exponents) == _COUNT else f"{len(exponents)} orbits"


def report() -> str:
    rows = []
    for name, period in CASES:
        runs = [cold(best, name, period, method) for method in METHODS]
        rows.append([name, period, *(f"{run.result} in {run.seconds:.0f} s" for run in runs)])
    method = f"The mean exponent of the {_COUNT} best orbits found, so lower is better, with a limit of {_SECONDS} s."
    return table("Methods", method, ["System", "Period", *(f'`"{method}"`' for method in METHODS)], rows)
