"""A case, its judgement, and ways to count orbits that owe nothing to the search."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np
from reference import prime_orbits

import upo_jax as upo


class Case(NamedTuple):
    """A system, and either its number of orbits for each period, or the times of all that last up to `max_time`."""

    system: object  # a function that makes it
    known: object  # a function that gives those counts or times
    max_time: float | None = None


class Judgement(NamedTuple):
    claimed: bool  # whether the whole search converged
    claims: int  # how many periods did; for a search by duration, 1 or 0
    wrong: list[str]  # those claims that are false


def judged(case, seed):
    known = case.known()
    with warnings.catch_warnings(action="ignore", category=upo.UpoWarning):
        orbits = upo.find_all(case.system(), None if case.max_time else known, max_time=case.max_time, seed=seed)
    if case.max_time:
        times = sorted(orbit.time for orbit in orbits)
        right = len(times) == len(known) and np.allclose(times, sorted(known), rtol=1e-7, atol=0)
        return Judgement(orbits.converged, int(orbits.converged), [f"times {times}"] * (orbits.converged and not right))
    claims = [report for report in orbits.reports if report.converged]
    wrong = [f"period {r.period}: {r.found}, not {known[r.period]}" for r in claims if r.found != known[r.period]]
    return Judgement(orbits.converged, len(claims), wrong)


def by_points(points, longest):
    """From the number of points that each power of a map fixes."""
    return lambda: {period: prime_orbits(points, period) for period in range(1, longest + 1)}


def full_shift(symbols, longest):
    return by_points(lambda n: symbols**n, longest)


def subshift(transitions, longest):
    return by_points(lambda n: int(np.linalg.matrix_power(transitions, n).trace()), longest)


def toral(matrix, longest):
    """For any map of a torus that is conjugate to the one with this matrix."""
    unit = np.eye(len(matrix))
    return by_points(lambda n: round(abs(np.linalg.det(np.linalg.matrix_power(matrix, n) - unit))), longest)


def by_words(pieces, piece_of, longest):
    """For a piecewise affine map, with a (matrix, offset) for each piece: solve each word, and test its pieces."""

    def is_followed(word):
        matrix, offset = np.eye(dim := len(pieces[0][1])), np.zeros(dim)
        for a, b in (pieces[k] for k in word):
            matrix, offset = a @ matrix, a @ offset + b
        x = np.linalg.solve(np.eye(dim) - matrix, offset)
        for k in word:
            if piece_of(x) != k:
                return False
            x = pieces[k][0] @ x + pieces[k][1]
        return True

    def count(period):
        words = itertools.product(range(len(pieces)), repeat=period)
        return sum(is_followed(w) for w in words if all(w < w[k:] + w[:k] for k in range(1, period)))

    return lambda: {period: count(period) for period in range(1, longest + 1)}


def by_sign_changes(f, low, high, longest):
    """For a continuous map of an interval into itself, whose ends are not periodic: scan a fine grid."""

    def counts():
        x = image = np.linspace(low, high, 4_000_003)
        points = {}
        for n in range(1, longest + 1):
            points[n] = np.count_nonzero(np.diff((image := f(np, image)) > x))
        return by_points(points.get, longest)()

    return counts
