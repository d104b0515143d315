"""The orbits of period 16 that 500 starts reach at lambda = 1e-4, by the iteration alone."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import upo_jax as upo
from paper_parts.common import C1, C2, C3, HENON, SHOWN_PERIOD, save_table

_STARTS = 500
_STEP = 1e-4
# The contracting direction relaxes as exp(-lambda n), so this brings a start within about 1e-8.
_ITERATIONS = 200_000
# The closest two periodic points are 1.7e-4 apart.
_REACHED = 1e-6
# The outcome depends on the starts, so the experiment is repeated with fresh ones.
_TRIALS = 10
# Consecutive points of a trajectory shadow the same orbit, so starts are taken this many steps apart.
_SPACING = 100
_NAMES = {"C1": C1, "C2": C2, "C3": C3}


def write(orbits: upo.Orbits, folder: Path) -> None:
    """Write period16_trials.csv for the paper's matrices, and period16_matrices.csv for all eight."""
    known, starts = orbits.of_period(SHOWN_PERIOD), _starts()
    trials = [_reached(known, points, np.array([C1, C2, C3])) for points in starts]
    rows = [_trial(str(number), *reached) for number, reached in enumerate(trials, 1)]
    rows.append(_trial("together", *(set().union(*column) for column in zip(*trials))))
    save_table(rows, folder / "period16_trials.csv")
    save_table(_by_matrix(known, starts[0]), folder / "period16_matrices.csv")


def _starts() -> np.ndarray:
    """Return (trials, starts, 2) points on the attractor. Python's floats give the same ones everywhere."""
    a, b, x, y, points = HENON.params["a"], HENON.params["b"], 0.1, 0.1, []
    for _ in range(_TRIALS * _STARTS):
        for _ in range(_SPACING):
            x, y = a - x * x + b * y, x
        points.append((x, y))
    return np.reshape(points, (_TRIALS, _STARTS, 2))


def _reached(known: upo.Orbits, starts: np.ndarray, matrices: np.ndarray) -> list[set[int]]:
    """Return, for each matrix, the indices of the known orbits on which some start ends."""
    tree, reached = KDTree(np.concatenate([orbit.points for orbit in known])), []
    for ends in upo.stabilize(HENON, starts, SHOWN_PERIOD, matrices, _STEP, _ITERATIONS):
        gap, point = tree.query(ends[np.isfinite(ends).all(axis=1)], p=np.inf)
        reached.append(set(point[gap < _REACHED] // SHOWN_PERIOD))
    return reached


def _trial(name: str, c1: set[int], c2: set[int], c3: set[int]) -> dict[str, Any]:
    return {
        "trial": name,
        "C1": len(c1),
        "C2": len(c2),
        "C3": len(c3),
        "C1_and_C2": len(c1 | c2),
        "C1_and_C3": len(c1 | c3),
    }


def _by_matrix(known: upo.Orbits, starts: np.ndarray) -> list[dict[str, Any]]:
    matrices = upo.signed_permutations(2)
    stable = sum(upo.critical_lambda(HENON, orbit, matrices).max(axis=1) > _STEP for orbit in known)
    return [
        {
            "matrix": str(matrix.astype(int).tolist()),
            "name": next((name for name, named in _NAMES.items() if (named == matrix).all()), ""),
            "orbits_with_a_stable_point": count,
            "reached_in_trial_1": len(reached),
        }
        for matrix, count, reached in zip(matrices, np.asarray(stable), _reached(known, starts, matrices))
    ]
