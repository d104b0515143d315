"""The targets on an NVIDIA GPU. Without one, the section says so."""

import csv
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import upo_jax as upo
from benchmark_parts.common import ROOT, aim, cold, table, timed, verdict
from benchmark_parts.matrix_free import kolmogorov, recurrent_flows
from benchmark_parts.scans import scanned
from benchmark_parts.searches import count_all
from upo_jax.backend import devices

_LANES, _PERIOD, _ITERATIONS = 2**20, 20, 2000  # as the CUDA program has them
# The first and last period of each catalogue, its number of orbits, and the target in seconds.
_CATALOGUES = [(2, 28, 46_356, 6), (38, 38, 1_238_950, 30), (42, 42, 7_200_563, 180)]


def card() -> str:
    """Name the GPU. A process of its own asks, since JAX would keep most of its memory."""
    return devices.local_devices()[0].device_kind if devices.platform() == "gpu" else ""


def iteration_rate() -> float:
    system, starts = upo.builtin("henon"), np.stack([1e-6 * np.arange(_LANES) - 0.5, np.full(_LANES, 0.1)], axis=1)
    runs = [timed(upo.stabilize, system, starts, _PERIOD, [np.eye(2)], 1e-4, _ITERATIONS).seconds for _ in range(4)]
    return _LANES * _PERIOD * _ITERATIONS / min(runs)


def cuda_rate() -> float:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).with_name("stabilize_baseline.cu")
        subprocess.run(["nvcc", "-O3", "-arch=native", source, "-o", f"{folder}/program"], check=True)
        return float(subprocess.check_output([f"{folder}/program"]))


def table_1() -> bool:
    return upo.least_unstable(upo.builtin("henon"), range(16, 24), count=2).converged


def long_periods() -> bool:
    with (ROOT / "results" / "henon_sweep.csv").open() as file:
        known = {int(row["period"]): float(row["lowest_exponent_found"]) for row in csv.DictReader(file)}
    found = upo.least_unstable(upo.builtin("henon"), range(29, 101))
    return len(found) == 72 and all(orbit.lyapunov <= known[orbit.period] + 1e-6 for orbit in found)


def _row(name: str, seconds: float, right: bool, target: float) -> list[str]:
    aim(right and seconds <= target, f"{name} should be right, in {target} s")
    return [name, f"{seconds:.1f} s" if right else "wrong"]


def report() -> str:
    if not (name := cold(card).result):
        return "## On a GPU\n\nNot measured: this machine has none. `scripts/benchmark.py gpu` needs one, and nvcc.\n"
    ours, theirs = cold(iteration_rate).result, cuda_rate()
    ratio = verdict(ours / theirs, 0.8)
    rows = [["Eq. 1, evaluations a second", f"{ours:.3g}; CUDA by hand, {theirs:.3g}: {ratio}"]]
    run = cold(table_1)
    rows.append(_row("Table 1", run.seconds, run.result, 6))
    for first, last, count, target in _CATALOGUES:
        run = cold(count_all, "henon", first, last)
        rows.append(_row(f"Henon {first}" + f" to {last}" * (last > first), run.seconds, run.result == count, target))
    run = cold(long_periods)
    rows.append(_row("The best of every period from 29 to 100", run.seconds, run.result, 120))
    run = cold(count_all, "lorenz", 1, 11)
    rows.append(_row("Lorenz to 11 returns", run.seconds, run.result == 410, 8))
    run = cold(count_all, "lorenz", 1, 20)
    rows.append(_row("Lorenz to 20 returns", run.seconds, run.result == 111_011, 120))
    run = cold(scanned, 1000, range(1, 17))
    rows.append(_row("A scan of Henon at 1,000 values, to period 16", run.seconds, True, 30))
    run = cold(kolmogorov, 128)
    rows.append(
        _row("`refine` of Kolmogorov flow on 128 x 128", run.seconds, abs(run.result.time - 5.3804) < 5e-5, 120)
    )
    count = cold(recurrent_flows, 600).result
    aim(count >= 10, "ten recurrent flows in 10 min")
    rows.append(["Its search on 48 x 48, for 10 min", f"{count} orbits"])
    method = (
        f"On one {name}. Eq. 1 is timed once it is compiled, from NumPy's arrays and back; CUDA's is its kernel alone."
    )
    return table("On a GPU", method, ["Work", "Measured"], rows)
