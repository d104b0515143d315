"""pynamicalsys's Newton search on the Henon map. Only the time inside its solver is counted."""

import time
from collections.abc import Iterator

import numpy as np

# Its own Henon map, x' = 1 - a x^2 + y, y' = b x, is ours in other units.
A, B = 1.4, 0.3
_SEEDS = 200_000
_SAME = 1e-7


def _loop(point: np.ndarray, period: int) -> tuple[np.ndarray, float]:
    """Return the x of each point of a cycle, and its exponent."""
    (x, y), xs, monodromy = point, [], np.eye(2)
    for _ in range(period):
        xs.append(x)
        monodromy = np.array([[-2 * A * x, 1], [B, 0]]) @ monodromy
        x, y = 1 - A * x**2 + y, B * x
    return np.array(xs), float(np.log(np.abs(np.linalg.eigvals(monodromy)).max()) / period)


def _attempts(period: int) -> Iterator[tuple[float, np.ndarray | None]]:
    """Yield the seconds spent so far, and what the next attractor point led to."""
    from pynamicalsys import DiscreteDynamicalSystem

    system, seconds = DiscreteDynamicalSystem(model="henon map"), 0.0
    system.set_parameters([A, B])
    seeds = system.trajectory([0.1, 0.1], _SEEDS, transient_time=1000)
    system.find_periodic_orbit(np.array([0.63, 0.19]), 1, prime_period=True, convergence_threshold=1e-10, max_iter=50)
    while True:
        for seed in seeds:
            start = time.perf_counter()
            try:
                point = system.find_periodic_orbit(
                    seed, period, prime_period=True, convergence_threshold=1e-10, max_iter=50
                )
            except (RuntimeError, np.linalg.LinAlgError):
                point = None
            seconds += time.perf_counter() - start
            yield seconds, point
        seeds = system.trajectory(seeds[-1], _SEEDS, transient_time=1)


def time_to_reach(period: int, count: int) -> float:
    """Return the seconds that it takes to find `count` distinct orbits."""
    known = np.empty((0, period))
    for seconds, point in _attempts(period):
        if point is not None and not (np.abs(known - point[0]) < _SAME).any():
            known = np.vstack([known, _loop(point, period)[0]])
            if len(known) == count:
                return seconds
    raise AssertionError


def lowest_exponent(period: int, allowed: float) -> float | None:
    """Return the lowest exponent that it finds in the seconds allowed."""
    exponents = []
    for seconds, point in _attempts(period):
        if point is not None:
            exponents.append(_loop(point, period)[1])
        if seconds > allowed:
            break
    return min(exponents, default=None)
