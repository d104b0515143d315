"""Closing a batch of Lorenz orbits, against Newton shooting with SciPy's `solve_ivp`."""

from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import upo_jax as upo
from benchmark_parts.common import cold, table, timed, verdict

PERIOD, SHAKE = 12, 1e-3
_SCIPY_ORBITS = 8
_TOLERANCE = 1e-13


def _variational(t: float, state: np.ndarray) -> np.ndarray:
    x, y, z = state[:3]
    jacobian = np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]])
    field = [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]
    return np.concatenate([field, (jacobian @ state[3:].reshape(3, 3)).ravel()])


def _shoot(point: np.ndarray, time: float) -> float:
    """Return the time of the orbit near a point of the section z = 27."""
    # The tangents are left out of the error control, which is as quick as this solver gets.
    options: dict[str, Any] = {"method": "DOP853", "rtol": _TOLERANCE, "atol": [_TOLERANCE] * 3 + [1e6] * 9}
    for _ in range(20):
        end = solve_ivp(_variational, (0, time), np.concatenate([point, np.eye(3).ravel()]), **options).y[:, -1]
        matrix = np.column_stack([(end[3:].reshape(3, 3) - np.eye(3))[:, :2], _variational(0, end)[:3]])
        step = np.linalg.solve(matrix, point - end[:3])
        point, time = point + np.append(step[:2], 0), time + step[2]
        if np.abs(step).max() < 1e-9:
            return time
    raise RuntimeError("SciPy's shooting did not converge.")


def _catalogue() -> upo.Orbits:
    return upo.find_all(upo.builtin("lorenz"), PERIOD)


def _ours(guesses: np.ndarray) -> tuple[upo.Orbits, float]:
    lorenz = upo.builtin("lorenz")
    first = timed(upo.refine, lorenz, guesses[0]).seconds
    return upo.refine(lorenz, guesses), first


def report() -> str:
    orbits = cold(_catalogue).result
    points = np.array([orbit.points for orbit in orbits])
    guesses = points + SHAKE * np.random.default_rng(0).normal(size=points.shape) * [1, 1, 0]
    run = cold(_ours, guesses)
    (closed, setup), count = run.result, len(orbits)
    assert len(closed) == count
    # Single shooting multiplies an error by the multiplier, so it is given guesses that much closer.
    closer = [o.points[0] + (guess[0] - o.points[0]) / abs(o.multipliers[0]) for o, guess in zip(orbits, guesses)]
    theirs = [timed(_shoot, closer[k], orbits[k].time) for k in range(_SCIPY_ORBITS)]
    gap = max(abs(shot.result / orbit.time - 1) for shot, orbit in zip(theirs, closed))
    each, warm, slow = run.seconds / count, (run.seconds - setup) / count, np.mean([shot.seconds for shot in theirs])
    method = (
        f"`refine` on the {count} Lorenz orbits of {PERIOD} returns, moved by {SHAKE:g}, multipliers included. SciPy\n"
        f"closes {_SCIPY_ORBITS} of them by DOP853 at {_TOLERANCE:g}. Their times agree to {gap:.0e}, relative."
    )
    rows = [
        ["A first call, with compilation", f"{1e3 * each:.1f}", f"{1e3 * slow:.0f}", verdict(slow / each, 20)],
        ["A second call", f"{1e3 * warm:.1f}", f"{1e3 * slow:.0f}", verdict(slow / warm, 20)],
    ]
    return table("Closing a flow's orbits", method, ["", "upo-jax, ms an orbit", "SciPy", "Ratio"], rows)
