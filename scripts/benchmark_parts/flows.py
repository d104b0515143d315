"""Flows: searches beside an earlier release, chaotic flows from the literature, and three spellings of one field."""

import runpy
import warnings
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import upo_jax as upo
from benchmark_parts import release
from benchmark_parts.chaotic_flows import REPORTED
from benchmark_parts.common import cold, table, verdict

_SECONDS, _SHARE, _GAIN = 60, 0.9, 2
# Each call, its target, and how many pairs are run.
_SEARCHES = [
    ("The first Lorenz orbit", 'least_unstable(upo.builtin("lorenz"), 2)', 2, 3),
    ("Lorenz to 14 returns", 'find_all(upo.builtin("lorenz"), range(1, 15))', 4, 3),
    ("Kuramoto-Sivashinsky in 16 modes, to 4", 'find_all(upo.builtin("kuramoto_sivashinsky"), range(1, 5))', 3, 1),
]
_FIELDS = f"__import__('runpy').run_path({str(Path(__file__).with_name('chaotic_flows.py'))!r})['REPORTED']"


def searches() -> str:
    with release.checkout(release.UNFUSED) as folder:
        rows = [[case[0], *release.compared(folder, *case[1:])] for case in _SEARCHES]
    method = f"Default settings, on the fused route and on XLA's kernels, as commit {release.UNFUSED} has them."
    return table("Searches of flows", method, ["Search", "Orbits", "On XLA", "Ratio"], rows)


def _searched(name: str) -> upo.Orbits:
    field, x0 = REPORTED[name]
    warnings.simplefilter("ignore", upo.UpoWarning)
    return upo.least_unstable(upo.Flow(lambda r: jnp.array(field(jnp, *r)), x0), range(1, 4), 2, time_limit=_SECONDS)


def _gap(name: str, orbit: upo.Orbit, extent: tuple[float, ...]) -> float:
    """Return how far SciPy's trajectory is from closing, in extents."""
    field, start = REPORTED[name][0], orbit.points[0]
    end = solve_ivp(lambda t, r: field(np, *r), (0, orbit.time), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    return float(np.abs((end - start) / extent).max())


def literature() -> str:
    rows, converged = [], 0
    with release.checkout(release.UNFUSED) as folder:
        for name, (_, x0) in REPORTED.items():
            orbits, seconds, _ = cold(_searched, name)
            flow = f"upo.Flow(lambda r, f={_FIELDS}[{name!r}][0]: jnp.array(f(jnp, *r)), {x0})"
            theirs = release.run(folder, f"least_unstable({flow}, range(1, 4), 2, time_limit={_SECONDS})", False)
            gap = max((_gap(name, orbit, orbits.provenance.extent) for orbit in orbits), default=np.nan)
            converged += orbits.converged and gap < 1e-6
            endings = ", ".join(dict.fromkeys(report.ended for report in orbits.reports))
            times = f"{len(orbits)} in {seconds:.1f} s", f"{theirs.orbits} in {theirs.seconds:.1f} s"
            rows.append([name, *times, verdict(theirs.seconds / seconds, _GAIN), endings, f"{gap:.0e}"])
    outcome = "met" if converged >= _SHARE * len(rows) else "missed"
    method = (
        f"`least_unstable(flow, range(1, 4), count=2, time_limit={_SECONDS})`, with only `x0` given, here\n"
        f"and at commit {release.UNFUSED}. The defaults were tuned on ten other flows. The gap is the most by which\n"
        "SciPy's DOP853 fails to close an orbit, in extents.\n"
        f"**{converged} of {len(rows)}** converge (target {_SHARE:.0%}: {outcome})."
    )
    return table("Flows from the literature", method, ["Flow", "Orbits", "On XLA", "Ratio", "Ended", "Gap"], rows)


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
