"""Large systems and delay equations: time, and the growth of memory."""

import runpy
import time
import warnings
from typing import Any

import numpy as np

import upo_jax as upo
from benchmark_parts.common import ROOT, cold, table
from upo_jax.systems import gallery

_DRIVEN, _SIZES = 3000, (100_000, 1_000_000)
# The shortest orbits' times, from the small flows alone.
_SHORTEST = {"lorenz": ([1.0, 1.0, 20.0], [1.558652, 2.305907]), "rossler": ([1.0, 1.0, 0.0], [5.881088, 11.758626])}


def _helpers() -> dict[str, Any]:
    warnings.simplefilter("ignore", upo.UpoWarning)
    return runpy.run_path(str(ROOT / "tests" / "large.py"))


def kolmogorov(grid: int) -> upo.Orbit:
    """Close the orbit of time 5.38 on a grid, from two decimals of one state on 48 x 48."""
    from scipy.signal import resample

    state = min(upo.load(ROOT / "results" / "kolmogorov.npz"), key=lambda orbit: abs(orbit.time - 5.38)).points[0]
    guess = resample(resample(state.round(2), grid, axis=0), grid, axis=1)
    return upo.refine(upo.Flow(gallery.kolmogorov, guess, shift=gallery.along_x), guess, time=5.4)[0]


def recurrent_flows(seconds: float) -> int:
    """Count the orbits of Kolmogorov flow that a search finds in some time."""
    return len(upo.find_all(upo.builtin("kolmogorov"), max_time=20, time_limit=seconds))


def _driven(name: str) -> tuple[float, int]:
    """Return when a search had both of the shortest orbits, and how many it had at its end."""
    (x0, times), helpers, start, both = _SHORTEST[name], _helpers(), time.perf_counter(), [np.inf]
    flow = upo.Flow(*helpers["driven"](getattr(gallery, name), x0, -np.linspace(1, 6, _DRIVEN - 3)))

    def note(progress: upo.Progress) -> None:
        if all(any(abs(orbit.time - wanted) < 1e-5 for orbit in progress.orbits or ()) for wanted in times):
            both.append(time.perf_counter() - start)

    count = len(upo.find_all(flow, max_time=1.04 * times[-1], progress=note))
    return min(both), count


def _delayed() -> int:
    _helpers()
    return len(upo.find_all(upo.builtin("mackey_glass"), max_time=11))


def _lattice(dim: int) -> int:
    helpers, points = _helpers(), upo.find_all(upo.builtin("henon"), 4)[0].points.round(2)
    system = upo.Map(*helpers["driven"](gallery.henon, [0.1, 0.1], np.linspace(-0.1, 0.1, dim - 2)))
    return len(upo.refine(system, helpers["mixing"](dim)[0](np.pad(points, [(0, 0), (0, dim - 2)]))))


def report() -> str:
    orbit, seconds, megabytes = cold(kolmogorov, 48)
    found = f"time {orbit.time:.7f}, {(np.abs(orbit.multipliers) > 1).sum()} expanding multipliers"
    rows = [["`refine` of Kolmogorov flow on 48 x 48, from two decimals", found, seconds, megabytes]]
    for name in _SHORTEST:
        (both, count), seconds, megabytes = cold(_driven, name)
        found = f"{count} orbits, the two shortest after {both:.0f} s"
        rows.append(
            [f"`find_all` of {name.title()} in {_DRIVEN:,} coordinates, by duration", found, seconds, megabytes]
        )
    count, seconds, megabytes = cold(_delayed)
    rows.append(["`find_all` of Mackey-Glass, `max_time=11`", f"{count} orbits", seconds, megabytes])
    for dim in _SIZES:
        count, seconds, megabytes = cold(_lattice, dim)
        rows.append([f"`refine` of Henon's period 4 in {dim:,} coordinates", f"{count} orbit", seconds, megabytes])
    method = (
        "A small system is made large by decaying coordinates that it drives, all mixed by an orthogonal matrix: the\n"
        "product of two reflections. Each search runs to its end."
    )
    cells = [[*row[:2], f"{row[2]:.0f}", f"{row[3]:,.0f}"] for row in rows]
    return table("Large systems", method, ["Work", "Found", "Seconds", "Peak MB"], cells)
