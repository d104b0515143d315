"""Orbits from a noisy series, and how the time and memory of a file grow with its length."""

import tempfile
from pathlib import Path

import numpy as np

import upo_jax as upo
from benchmark_parts.common import aim, cold, table
from upo_jax.files.series import read_series

_SECONDS, _OFF = 60, 0.08


def _henon(count: int) -> np.ndarray:
    x = [0.1, 0.1]
    for _ in range(count + 100):
        x.append(1.4 - x[-1] ** 2 + 0.3 * x[-2])
    return np.array(x[-count:]) + 0.01 * np.std(x) * np.random.default_rng(0).normal(size=count)


def _orbits(path: Path) -> upo.Orbits:
    return upo.find_all(upo.fit(read_series(path)), range(1, 7))


def report() -> str:
    true = upo.find_all(upo.builtin("henon"), range(1, 7))
    on, rows = [true[0], *true[2:]], list[list[str]]()  # the second fixed point lies off the attractor
    for count in (5000, 400_000, 4_000_000):
        with tempfile.TemporaryDirectory() as folder:
            path, columns = Path(folder) / "run.csv", np.column_stack([np.arange(count) / 100, _henon(count)])
            np.savetxt(path, columns, "%.5f", ",", header="t,x", comments="")
            orbits, seconds, megabytes = cold(_orbits, path)
        assert orbits.converged and [orbit.period for orbit in orbits] == [orbit.period for orbit in on]
        off = max(abs(ours.lyapunov / theirs.lyapunov - 1) for ours, theirs in zip(orbits, on))
        aim(seconds < _SECONDS and off < _OFF, f"a fit should be within {_OFF:.0%}, in {_SECONDS} s")
        rows.append([f"{count:,}", f"{off:.1%}", f"{seconds:.0f}", f"{megabytes:.0f}"])
    method = (
        "From a CSV file of times and Henon's x, with 1% noise, to `find_all` of periods 1 to 6 on the fitted map.\n"
        "Each finds exactly the five orbits on the attractor."
    )
    return table("Fits", method, ["Samples", "Exponents off by", "Seconds", "Peak MB"], rows)
