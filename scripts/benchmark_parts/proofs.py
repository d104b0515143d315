"""The time that proofs take."""

import time

import numpy as np
from flint import arb

import upo_jax as upo
from benchmark_parts.common import ROOT, cold, table, timed
from upo_jax.backend import digits
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import Intervals
from upo_jax.systems import gallery
from upo_jax.systems.base import model_of

_CATALOGUES = [
    ("henon", [(-2, 2)] * 2, 14),
    ("henon", [(-2, 2)] * 2, 22),
    ("ikeda", [(-1, 2.5), (-2.6, 1.5)], 9),
    ("logistic", [(0, 1)], 14),
]
_BOXES = 20_000


def _orbit(name: str, period: int) -> tuple[float, float]:
    system = upo.builtin(name)
    found = upo.load(ROOT / "results" / "henon_sweep.npz") if name == "henon" else upo.least_unstable(system, period)
    proof, seconds, _ = timed(upo.prove, system, found.of_period(period)[0])
    assert proof.holds
    return float(np.ptp(proof.lyapunov)), seconds


def _catalogue(name: str, bounds: list[tuple[float, float]], last: int) -> int:
    orbits = upo.find_all(upo.Map(getattr(gallery, name), bounds=bounds), range(1, last + 1), prove=True)
    assert orbits.proven
    return len(orbits)


def _gain() -> float:
    """Return how many times as long Arb takes as float64 intervals, for the same boxes."""
    model, x = model_of(upo.builtin("henon")), np.random.default_rng(0).random((2, _BOXES))
    enclosure, balls = Enclosure(model.traced, model.parameters.vector()), np.frompyfunc(arb, 2, 1)(x, 1e-3)
    start = time.perf_counter()
    with digits.precision(53):
        enclosure.over_balls(np.asarray(balls))
    return (time.perf_counter() - start) / timed(enclosure.pieces, Intervals(x, x + 1e-3)).seconds


def report() -> str:
    rows = []
    for name, period in [("henon", 7), ("henon", 28), ("henon", 54), ("henon", 100), ("ikeda", 21)]:
        width, seconds = cold(_orbit, name, period).result
        rows.append([f"The best {name} orbit of period {period}", f"its exponent to {width:.0e}", f"{seconds:.1f} s"])
    for name, bounds, last in _CATALOGUES:
        count, seconds, _ = cold(_catalogue, name, bounds, last)
        rows.append(
            [f"{name} within {bounds}, periods 1 to {last}", f"{count:,} orbits, and no other", f"{seconds:.0f} s"]
        )
    method = (
        "`prove`, and `find_all` with `prove=True`, whose time includes the search. On Henon's boxes, float64\n"
        f"intervals are **{_gain():.0f} times** as fast as Arb."
    )
    return table("Proofs", method, ["Claim", "Proven", "Time"], rows)
