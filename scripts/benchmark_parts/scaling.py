"""How time and memory grow with ten times the starts, the period and the catalogue."""

import numpy as np

import upo_jax as upo
from benchmark_parts.common import cold, table
from benchmark_parts.searches import count_all


def iterate(starts: int, period: int) -> int:
    points = np.random.default_rng(0).uniform(0, 0.3, (starts, 2))
    upo.stabilize(upo.builtin("henon"), points, period, [np.eye(2)], 1e-3, 2000)
    return starts * period


def best(period: int) -> int:
    return period * upo.least_unstable(upo.builtin("henon"), period).reports[0].replicas


def report() -> str:
    cases = [
        ("`stabilize`, starts 100,000 to 1,000,000", iterate, (100_000, 20), (1_000_000, 20)),
        ("`stabilize`, period 20 to 200", iterate, (100_000, 20), (100_000, 200)),
        ("`least_unstable`, period 100 to 1,000", best, (100,), (1000,)),
        ("`find_all`, period 22 to 28", count_all, ("henon", 22, 22), ("henon", 28, 28)),
    ]
    rows = []
    for name, work, *sizes in cases:
        small, large = (cold(work, *size) for size in sizes)  # type: ignore[arg-type]
        seconds = f"{small.seconds:.1f} to {large.seconds:.1f} ({large.seconds / small.seconds:.1f}x)"
        rows.append(
            [name, f"{large.result / small.result:.3g}x", seconds, f"{small.megabytes:.0f} to {large.megabytes:.0f}"]
        )
    method = (
        "Henon, at about ten times the size. A catalogue's job is its number of orbits. That of `least_unstable` is\n"
        "the period times the replicas that it took, which are three to seven as chance has it."
    )
    return table("Growth", method, ["Work", "Job", "Seconds", "Peak MB"], rows)
