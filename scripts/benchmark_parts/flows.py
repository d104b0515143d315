"""Flows: Lorenz beside version 0.1, chaotic flows from the literature, and three spellings of one field."""

import runpy
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import upo_jax as upo
from benchmark_parts import release
from benchmark_parts.chaotic_flows import REPORTED
from benchmark_parts.common import cold, table, verdict

_SECONDS, _SHARE = 20, 0.9
# Each call, and its target.
_LORENZ = [
    ("The first orbit", 'least_unstable(upo.builtin("lorenz"), 2)', 3),
    ("Every orbit to 11 returns", 'find_all(upo.builtin("lorenz"), range(1, 12))', 3),
]


def _lorenz_14() -> upo.Orbits:
    return upo.find_all(upo.builtin("lorenz"), 14)


def lorenz() -> str:
    rows = []
    with release.checkout() as folder:
        for name, call, target in _LORENZ:
            ours, theirs = release.run(release.ROOT, call), release.run(folder, call)
            times = (f"{run.seconds:.1f}" for run in (ours, theirs))
            rows.append([name, ours.orbits, *times, verdict(theirs.seconds / ours.seconds, target)])
    run = cold(_lorenz_14)
    exact = "met" if len(run.result) == 1161 and run.result.converged else "missed"
    rows.append(
        ["Every orbit of 14 returns", f"{len(run.result):,}", f"{run.seconds:.1f}", "", f"Exactly 1,161: {exact}"]
    )
    method = f"Default settings, here and at commit {release.COMMIT}."
    return table("The Lorenz flow", method, ["Work", "Orbits", "Seconds", "Version 0.1", "Ratio"], rows)


def _searched(name: str) -> upo.Orbits:
    field, x0 = REPORTED[name]
    return upo.least_unstable(upo.Flow(lambda r: jnp.array(field(jnp, *r)), x0), range(1, 4), 2, time_limit=_SECONDS)


def _gap(name: str, orbit: upo.Orbit, extent: tuple[float, ...]) -> float:
    """Return how far SciPy's trajectory is from closing, in extents."""
    field, start = REPORTED[name][0], orbit.points[0]
    end = solve_ivp(lambda t, r: field(np, *r), (0, orbit.time), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return float(np.abs((end - start) / extent).max())


def literature() -> str:
    rows, converged = [], 0
    for name in REPORTED:
        orbits, seconds, _ = cold(_searched, name)
        gap = max((_gap(name, orbit, orbits.provenance.extent) for orbit in orbits), default=np.nan)
        converged += orbits.converged and gap < 1e-6
        endings = ", ".join(dict.fromkeys(report.ended for report in orbits.reports))
        rows.append([name, len(orbits), f"{seconds:.1f}", endings, f"{gap:.0e}"])
    outcome = "met" if converged >= _SHARE * len(rows) else "missed"
    method = (
        f"`least_unstable(flow, range(1, 4), count=2, time_limit={_SECONDS})`, with only `x0` given. The defaults\n"
        "were tuned on ten other flows. The gap is the most by which SciPy's DOP853 fails to close an orbit, in\n"
        f"extents. **{converged} of {len(rows)}** converge (target {_SHARE:.0%}: {outcome})."
    )
    return table("Flows from the literature", method, ["Flow", "Orbits", "Seconds", "Ended", "Gap"], rows)


def _spelt(name: str) -> upo.Orbits:
    fields = runpy.run_path(str(Path(__file__).resolve().parents[2] / "tests" / "fields.py"))
    flow = (
        upo.Flow(fields[name], 0.1 / fields["K"], section=lambda a: a[0])
        if name
        else upo.builtin("kuramoto_sivashinsky")
    )
    return upo.find_all(flow, range(1, 5))


def spellings() -> str:
    rows = []
    for words, name in (("Matrix products", ""), ("`jnp.convolve`", "by_convolution"), ("FFTs", "by_transforms")):
        orbits, seconds, _ = cold(_spelt, name)
        rows.append([words, len(orbits), f"{seconds:.0f}", "yes" if orbits.converged else "no"])
    method = "`find_all` to four returns on the Kuramoto-Sivashinsky flow in 16 modes."
    return table("Spellings of a field", method, ["Written with", "Orbits", "Seconds", "Converged"], rows)
