"""A scan beside a loop over `find_all`, and at ten times its size."""

import numpy as np

import upo_jax as upo
from benchmark_parts.common import aim, cold, in_c, table, verdict

_PERIODS = range(3, 13)


def _values(count: int) -> np.ndarray:
    return np.linspace(1.0, 1.4, count)


def scanned(count: int, periods: range = _PERIODS) -> list[list[int]]:
    scan = upo.scan(upo.builtin("henon"), {"a": _values(count)}, periods)
    assert scan.converged
    return [[report.found for report in orbits.reports] for orbits in scan]


def _looped(count: int) -> None:
    system = upo.builtin("henon")
    assert all(upo.find_all(system.with_params(a=a), _PERIODS).converged for a in _values(count))


def _exhaustive(a: float) -> list[int]:
    lines = in_c("henon_exhaustive.c", [], [repr(a), "0.3", str(_PERIODS[0]), str(_PERIODS[-1])]).result
    return [int(line.split()[1]) for line in lines.splitlines()]


def report() -> str:
    ours, loop = cold(scanned, 40, repeats=3), cold(_looped, 40)
    assert ours.result == list(map(_exhaustive, _values(40).tolist()))
    small, large = (cold(scanned, count, range(1, 17)) for count in (100, 1000))
    growth = large.seconds / small.seconds
    aim(growth <= 10, "ten times the values should take at most ten times as long")
    rows = [
        (
            "40, periods 3 to 12",
            ours,
            f"A loop over `find_all`: {loop.seconds:.1f} s",
            verdict(loop.seconds / ours.seconds, 3),
        ),
        ("100, periods 1 to 16", small, "", ""),
        ("1,000, periods 1 to 16", large, "100 values", f"**{growth:.2g}x** the time"),
    ]
    cells = [
        [name, f"{sum(map(sum, r.result)):,}", f"{r.seconds:.1f}", f"{r.megabytes:.0f}", *rest]
        for name, r, *rest in rows
    ]
    method = "Henon from a = 1 to 1.4. In the first row, every count is that of `henon_exhaustive.c`."
    return table("Scans", method, ["Values", "Orbits", "Seconds", "Peak MB", "Against", "Ratio"], cells)
