"""Chaotic flows from the literature, and three spellings of one field."""

import runpy
import warnings

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import upo_jax as upo
from benchmark_parts.chaotic_flows import REPORTED
from benchmark_parts.common import ROOT, aim, cold, table

_SECONDS, _SHARE = 60, 0.9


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
    for name in REPORTED:
        orbits, seconds, _ = cold(_searched, name)
        gap = max((_gap(name, orbit, orbits.provenance.extent) for orbit in orbits), default=np.nan)
        converged += orbits.converged and gap < 1e-6
        endings = ", ".join(dict.fromkeys(report.ended for report in orbits.reports))
        rows.append([name, len(orbits), f"{seconds:.1f}", endings, f"{gap:.0e}"])
    aim(converged >= _SHARE * len(rows), f"{_SHARE:.0%} of the flows should converge")
    method = (
        f"`least_unstable(flow, range(1, 4), count=2, time_limit={_SECONDS})`, with only `x0` given. The defaults\n"
        "were tuned on ten other flows. The gap is the most by which SciPy's DOP853 fails to close an orbit,\n"
        f"relative to the attractor's size. **{converged} of {len(rows)}** converge."
    )
    return table("Flows from the literature", method, ["Flow", "Orbits", "Seconds", "Ended", "Gap"], rows)


def _spelt(name: str) -> upo.Orbits:
    fields = runpy.run_path(str(ROOT / "tests" / "fields.py"))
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
