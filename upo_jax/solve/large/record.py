"""Take a closed candidate to the record: make it prime, close it at two resolutions, and find its multipliers.

What the two resolutions differ by is the error. An orbit is listed only if both have it, and agree that it is isolated.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from upo_jax.solve.krylov import Recycled, Wanted
from upo_jax.solve.large import newton
from upo_jax.solve.large.path import TURN, Path, through, twisted
from upo_jax.solve.large.shooting import Candidate, Links
from upo_jax.solve.verdicts import IN_DOUBT, NOT_ISOLATED
from upo_jax.systems.conditions.alignment import Alignment, Twist
from upo_jax.systems.conditions.group import Word
from upo_jax.systems.large import setup
from upo_jax.systems.large.propagator import Propagator
from upo_jax.systems.large.steps import ORDER
from upo_jax.systems.space import Space

# A search closes candidates to these defects, in at most so many steps. Orbits this near are then one.
ROUGHLY, PATIENCE, SAME = 1e-6, 24, 1e-3
# So many multipliers are sought beyond those that expand.
MORE = 4

# The coarser resolution aims at this error, and its history's last terms at this share of the scale. It is raised as
# long as one pass round the orbit takes at most so many multiply-adds, and in any case to the last error.
_AIM, _TAIL, _AFFORDABLE, _COARSEST = 1e-9, 1e-4, 4e8, 3e-4
# An orbit is closed to this share of the error of its resolution, and at best to these defects.
_CLOSER, _TIGHTEST = 1e-3, 1e-12
# The resolution is raised again, at most so often, while two differ by this many times the aim.
_RAISINGS, _OFF = 3, 30
# Arnoldi's method may spend this many multiply-adds, and at most so many vectors, on multipliers that do not expand.
_SPARE = (2e10, 200)
# A multiplier this near to one is compared between the resolutions, and within the second it is one.
_NEAR_ONE, _ONE = 0.05, 1e-7
# A multiplier below this may be mostly the resolution's error, so both resolutions must have it.
_SMALL = 0.1
# A flow must carry its own velocity along, to this share. One with a jump does not.
_CARRIED = 0.03
# A map's points are kicked by this many times their defects.
_KICK = 10


class Verified(NamedTuple):
    """An orbit at the finer resolution."""

    links: Links
    multipliers: np.ndarray
    residual: float  # as a share of the scale
    error: float  # of the logarithm of the leading multiplier


class Cut(NamedTuple):
    """An orbit's returns, as a true stretch of trajectory."""

    points: np.ndarray  # (period, size)
    twist: Twist  # that carries the start to the end


def prime(path: Path) -> Candidate | None:
    """Return the shortest candidate that a closed one repeats, if there is one."""
    propagator, first = path.propagator, path.points[0]
    most = int(4 * path.length / TURN) + 2 if propagator.autonomous else round(path.time)
    for repeats in range(min(most, len(path.times)), 1, -1):
        if propagator.autonomous or round(path.time) % repeats == 0:
            later = path.at(time := path.time / repeats)
            if np.linalg.norm(propagator.alignment.gap(propagator.alignment.nearest(later, first).point, first)) < SAME:
                return twisted(propagator, through(propagator, first, time, -(-len(path.candidate.times) // repeats)))
    return None


def step_error(links: Links) -> float:
    """Return how far the segments' ends move if the steps are halved."""
    propagator, candidate = links.propagator, links.candidate
    if propagator.rule.is_map:
        return 0.0
    clocks = zip(candidate.points, candidate.starts, candidate.times, 2 * candidate.steps)
    ends = np.array([propagator.advanced(*clock) for clock in clocks])
    return float(np.nan_to_num(np.linalg.norm(propagator.alignment.gap(ends, links.ends)), nan=np.inf))


def _aim(propagator: Propagator) -> tuple[float, float]:
    """Return the error to aim at, and what a pass may cost for that. The user's own tolerance may cost anything."""
    model: Any = propagator.model
    tolerance = None if propagator.rule.is_map else model.solving.tolerance
    return (_AIM, _AFFORDABLE) if tolerance is None else (max(tolerance, _TIGHTEST), np.inf)


def resolved(propagator: Propagator, candidate: Candidate) -> tuple[Links, float]:
    """Return a candidate at the resolution that the record aims at, or can afford; and its steps' error."""
    propagator, (aim, budget) = setup.enriched(propagator, candidate.points, _TAIL), _aim(propagator)
    for _ in range(_RAISINGS):
        links = Links(propagator, candidate.at(propagator))
        if not aim < (error := step_error(links)) < np.inf:
            break
        wanted, needed = ((error / goal) ** (1 / ORDER) for goal in (aim, _COARSEST))
        if (factor := max(min(wanted, budget / propagator.cost / links.candidate.steps.sum()), needed)) < 1.5:
            break
        propagator = replace(propagator, step=propagator.longest / min(factor, 2**ORDER))
    return links, error


def is_rich(propagator: Propagator, candidate: Candidate) -> bool:
    """Return whether a history has about as many elements as the record needs."""
    return setup.enriched(propagator, candidate.points, _OFF * _TAIL).elements == propagator.elements


def tolerance_for(error: float) -> float:
    """Return the defects to close to, at a resolution with some error."""
    return float(np.clip(_CLOSER * error, _TIGHTEST, ROUGHLY / 100))


def _doubled(links: Links) -> Links:
    """Return a closed candidate at twice the resolution. A map's, which has none, is kicked."""
    finer, candidate = links.propagator.finer(), links.candidate
    if finer.rule.is_map:
        kicks = finer.free(np.random.default_rng(0).normal(size=candidate.points.shape)) * finer.scale
        return Links(finer, candidate._replace(points=candidate.points + _KICK * max(links.size, _TIGHTEST) * kicks))
    return Links(finer, candidate._replace(points=finer.lifted(candidate.points), steps=2 * candidate.steps))


def _change(coarse: Links, fine: Links) -> float:
    a, b, propagator = coarse.candidate, fine.candidate, fine.propagator
    present = propagator.alignment.gap(propagator.lifted(a.points[0]), b.points[0])[: propagator.model.dim]
    return float(max(np.linalg.norm(present) * np.sqrt(propagator.rows), abs(a.time / b.time - 1)))


def _miscarriage(links: Links) -> float:
    """Return by what share the first segment fails to carry a flow's velocity along."""
    if not links.propagator.autonomous:
        return 0.0
    candidate, propagator = links.candidate, links.propagator
    worst = 0.0
    for x, end, *clock in zip(candidate.points, links.velocities, candidate.starts, candidate.times, candidate.steps):
        (carried,) = propagator.pushed(x, propagator.velocity(x)[None], *clock)
        worst = max(worst, float(np.linalg.norm(carried - end) / np.linalg.norm(end)))
    return worst


def wanted_of(links: Links, tolerance: float, more: int = MORE) -> Wanted:
    """Return which multipliers the user asked for."""
    propagator = links.propagator
    blocks = _SPARE[0] / (propagator.cost * links.candidate.steps.sum())
    asked = propagator.model.multipliers
    return Wanted(tolerance, asked or 1, True, 0 if asked else more, int(min(blocks * propagator.band / 3, _SPARE[1])))


def _with_more(values: np.ndarray, rough: Links) -> np.ndarray:
    """Return multipliers with a few that contract. Where they crowd, only the search's resolution can afford them."""
    if (np.abs(values) < 1).sum() >= MORE or (wanted := wanted_of(rough, ROUGHLY)).patience < _SPARE[1] / 4:
        return values
    more = rough.spectrum(wanted)
    alike = (
        more is not None and len(more.values) > len(values) and np.allclose(more.values[: len(values)], values, SAME)
    )
    return np.append(values, more.values[len(values) :]) if alike else values  # type: ignore[union-attr]


def _confirmed(values: np.ndarray, coarse: Links) -> np.ndarray:
    """Return multipliers up to the first small one, beyond the leading one, that a coarser resolution does not have."""
    small = (np.abs(values) < _SMALL) & (np.abs(values) < abs(values[0]) * (1 - SAME))
    if coarse.propagator.rule.is_map or not small.any():
        return values
    other = coarse.spectrum(Wanted(ROUGHLY, 1, False, len(values), _SPARE[1]))
    gaps = np.abs(values[:, None] - (np.zeros(1) if other is None else other.values)).min(axis=1)
    return values[: np.append(small & (gaps > 2**ORDER * SAME * np.abs(values)), True).argmax()]


def verified(propagator: Propagator, candidate: Candidate, recycled: Recycled | None = None) -> Verified | str:
    """Return the orbit at a closed prime candidate, or else why it cannot be listed."""
    (links, error), (aim, budget) = resolved(propagator, candidate), _aim(propagator)
    fate, fine, recycled = newton.closed(links, tolerance_for(error), PATIENCE, recycled)
    for _ in range(_RAISINGS):
        coarse, error = fine, error / 2**ORDER
        if fate == newton.CLOSED:
            fine = _doubled(coarse)
        if fate == newton.CLOSED and not propagator.rule.is_map:
            fate, fine, recycled = newton.closed(fine, tolerance_for(error), PATIENCE, recycled)
        if fate != newton.CLOSED:
            return IN_DOUBT
        change, work = _change(coarse, fine), fine.propagator.cost * fine.candidate.steps.sum()
        if change <= _OFF * aim or (work > budget and change <= SAME) or fine.propagator.elements > setup.MAX_ELEMENTS:
            break
    coarse, fine = (fine, coarse) if propagator.rule.is_map else (coarse, fine)
    tolerance = max(change / 2**ORDER, _TIGHTEST)
    asked, spectrum = propagator.model.multipliers, fine.spectrum(wanted_of(fine, tolerance))
    if spectrum is None or not (spectrum.settled or (asked and len(spectrum.values) >= asked)):
        return IN_DOUBT
    nearest = int(np.abs(spectrum.values - 1).argmin())
    nearest *= bool((margin := abs(spectrum.values[nearest] - 1)) < _NEAR_ONE)
    if (other := coarse.spectrum(Wanted(tolerance, 1 + nearest, expanding=False))) is None:
        return IN_DOUBT
    if margin < _NEAR_ONE and not margin > max(4 * abs(np.abs(other.values - 1).min() - margin), _ONE):
        return NOT_ISOLATED
    # Just past a fold, defects as small as the square of that margin remain where there is no orbit.
    if change > SAME or margin**2 < _OFF * fine.size or _miscarriage(fine) > _CARRIED:
        return IN_DOUBT
    moduli = np.maximum(np.abs([spectrum.values[0], other.values[0]]), np.finfo(float).tiny)
    error = 2 * abs(np.log(moduli[0] / moduli[1])) + (spectrum.errors[0] + other.errors[0]) / moduli[0] + change
    residual = max(
        np.abs(fine.defects).max() * np.sqrt(fine.propagator.size), change * (not propagator.rule.is_map) / 4
    )
    values = spectrum.values[:asked] if asked else _with_more(spectrum.values, Links(propagator, candidate))
    return Verified(fine, _confirmed(values, coarse), float(residual), float(error))


def cut_at(path: Path, times: np.ndarray, word: Word | None = None) -> Cut:
    """Return an orbit's states at some rising times, of which the first may be negative. Its symmetry may be known."""
    alignment, back = path.propagator.alignment, path.candidate.twist
    points = [path.at(t) if t >= 0 else alignment.moved(path.at(t + path.time), back) for t in times]
    words = None if word is None else [word]
    return Cut(np.array(points), alignment.nearest(path.points[0], path.points[-1], words).twist)


def canonical(propagator: Propagator, cut: Cut) -> Cut:
    """Return the cut that all images of an orbit give, wherever they begin."""
    model, alignment = propagator.model, propagator.alignment
    present = Alignment(model.conditions.group, Space(*propagator.space.geometry[:, : model.dim]))
    images = [present.highest(x[: model.dim]) for x in cut.points]
    first = int(np.argmax([present.height(image.point) for image in images]))
    points = np.vstack([cut.points[first:], alignment.moved(cut.points[: first + 1], cut.twist)])
    points = alignment.moved(points, images[first].twist)
    return Cut(points[:-1], alignment.nearest(points[0], points[-1]).twist)
