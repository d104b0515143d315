"""The number of periodic points up to period 23, from `find_all` and from Biham-Wenzel relaxation."""

from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import upo_jax as upo
from paper_parts.common import save_table
from upo_jax.analysis.biham_wenzel import Cycles

# Far below the distance between two orbits, and far above the error of either method.
_SAME = 1e-9


def write(orbits: upo.Orbits, cycles: dict[int, Cycles], folder: Path) -> None:
    """Write counts.csv. As in the paper, the points of a period include those of its divisors."""
    rows, total = [], 0
    for period, relaxed in cycles.items():
        found = orbits.of_period(period)
        points = sum(orbit.period for orbit in orbits if period % orbit.period == 0)
        total += points
        rows.append(
            {
                "period": period,
                "find_all": len(found),
                "biham_wenzel": len(relaxed.words),
                "in_both": _in_both(found, relaxed),
                "points": points,
                "points_so_far": total,
            }
        )
    save_table(rows, folder / "counts.csv")


def _in_both(found: upo.Orbits, relaxed: Cycles) -> int:
    """Return how many of the relaxed loops are, point for point, some shift of a found orbit."""
    if not found or not len(relaxed.words):
        return 0
    shifts = [np.roll(orbit.points, shift, axis=0).ravel() for orbit in found for shift in range(orbit.period)]
    gaps = KDTree(shifts).query(relaxed.points.reshape(len(relaxed.words), -1), p=np.inf)[0]
    return int((gaps < _SAME).sum())
