"""Settle in many digits what lies at a candidate that float64 left in doubt: no orbit, one, or several."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from upo_jax.backend import digits
from upo_jax.solve import identity, kinks, precise
from upo_jax.solve.linear import solve_cyclic
from upo_jax.solve.precise import CLOSED, Candidate, Solver
from upo_jax.solve.verdicts import IN_DOUBT, NOT_ISOLATED, TOO_THIN
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space

# Orbits that float64 cannot tell apart are sought from this far to either side, beyond the candidate's radius.
_ASIDE = 1e-6
# A parabola's vertex is clear of zero if it lies this many times as high as the other terms could move it.
_CLEAR = 100
# It is judged only if its second derivative, in extents, is above this.
_LEAST_BEND = 0.1
# Points are nudged by this much, and then close to _SMOOTH unless the function jumps there.
_NUDGE = 1e-45
_SMOOTH = 1e-30
# A multiplier whose log a nudge moves by more than this is zero.
_VANISHED = 1.0
# A valley is measured this far along, in extents, with a damping that keeps a candidate in its place.
_ALONG = (0.001, -0.0017, 0.01, -0.017, 0.03, -0.045, 0.07)
_HOLD = 1e-8
_HOLD_STEPS = 8
# One that is shallower than this is shaped by the rounding of the function's constants. An affine
# function's valley is a plane, which that rounding tilts by a few times as much.
_EPS = np.finfo(float).eps
_SHALLOW = _EPS / 2
_TILT = 16 * _EPS
# Orbits nearer than this are one in float64.
_RESOLVED = 16 * _EPS
# Newton's step falls short of a multiple root by its multiplicity, which is taken to be at most this.
_MULTIPLICITY = 32
# From float64's digits, this many of Newton's steps close a simple orbit.
_SHARPENING_STEPS = 3
# A point this near a seam may be taken on either side of it.
_NEAR_SEAM = 1e-3


class Settled(NamedTuple):
    """An orbit that holds in many digits, rounded to float64."""

    points: np.ndarray  # (period, dim)
    radius: float
    log_modulus: np.ndarray  # (dim,)
    phase: np.ndarray  # (dim,)
    error: float  # of the leading exponent


class Unsettled(Exception):
    """Nothing can be said. The argument is the status that tells the user why."""


def settle(dynamics: Dynamics, points: np.ndarray, radius: float, crowded: bool, kinked: np.ndarray) -> list[Settled]:
    """Return the orbits that a candidate (period, dim) leads to, or raise Unsettled or digits.Unavailable.

    The candidate is `crowded` if it may stand for several orbits or for none, as near a fold. At the `kinked`
    steps it is tried on both sides.
    """
    with digits.precision(precise.BITS):
        solver = Solver(dynamics)
        starts = [start := solver.at(points.T)]
        if not np.isfinite(start.residual):
            raise Unsettled(IN_DOUBT)
        starts += [solver.moved(start, shift) for shift in kinks.crossings(kinked, dynamics.dim, radius)]
        if crowded:
            if _past_fold(solver, start):
                return []
            softest = _softest(solver, start)
            if not _in_chain(solver, start, softest):
                starts += [solver.moved(start, side * (_ASIDE + radius) * softest) for side in (1, -1)]
        candidates: list[Candidate] = []
        for index, candidate in enumerate(starts):
            if (orbit := _orbit(solver, candidate, given=index == 0)) and not _among(solver, orbit, candidates):
                candidates.append(orbit)
        if len(candidates) == 2 and crowded:  # a pitchfork has a third between them
            between = _orbit(solver, solver.at((candidates[0].points + candidates[1].points) / 2), given=False)
            candidates += [between] if between and not _among(solver, between, candidates) else []
        return _told_apart(dynamics.space, [_rounded(dynamics, solver, candidate) for candidate in candidates])


def _told_apart(space: Space, orbits: list[Settled]) -> list[Settled]:
    """Return orbits with radii that part those of opposite multipliers, if their rounded points do."""

    def radius(orbit: Settled) -> float:
        partners = (other for other in orbits if _opposite(orbit[2:4], other[2:4]))
        gap = min((space.distance(orbit.points, other.points).max() for other in partners), default=np.inf)
        if gap < _RESOLVED:
            raise Unsettled(IN_DOUBT)
        return float(min(orbit.radius, gap / 4))

    return [orbit._replace(radius=radius(orbit)) for orbit in orbits]


def _opposite(a: tuple[np.ndarray, ...], b: tuple[np.ndarray, ...]) -> bool:
    """Return whether two pairs of log moduli and phases are plainly those of different orbits."""
    return bool(identity.are_opposite(*(np.exp(np.minimum(logs, 700)) * phase for logs, phase in (a, b))))


def sharpened(dynamics: Dynamics, points: np.ndarray) -> dict[int, Settled]:
    """Return, by row, the orbits of candidates (n, period, dim) that float64 has shown to be there, all at once.

    It leaves to `settle` any whose multipliers the last step still moves, or that lies by a seam.
    """
    found = {}
    with digits.precision(precise.BITS), suppress(digits.Unavailable):
        solver = Solver(dynamics)
        last = solver.at(points.T)
        for _ in range(_SHARPENING_STEPS):
            before, last = last, solver.moved(last, solver.response(last, last.defects, CLOSED))
        rounded = dynamics.space.reduced(solver.snapped(last).astype(float).T)
        for row, orbit in enumerate(rounded):
            if precise.largest(last.defects[..., row]) <= CLOSED and not _turns(dynamics.space, orbit).any():
                (log_modulus, phase), (earlier, _) = (
                    precise.multipliers(x.jacobians[..., row]) for x in (last, before)
                )
                if (change := np.abs(log_modulus - earlier).max()) <= _EPS:
                    found[row] = Settled(orbit, identity.SMALLEST_RADIUS, log_modulus, phase, change)
    return found


def _among(solver: Solver, candidate: Candidate, others: list[Candidate]) -> bool:
    def agrees(other: Candidate) -> bool:
        if not _SMOOTH < (gap := solver.distance(candidate, other)) <= identity.SMALLEST_RADIUS:
            return gap <= _SMOOTH
        return not _opposite(precise.multipliers(candidate.jacobians), precise.multipliers(other.jacobians))

    return any(map(agrees, others))


def _past_fold(solver: Solver, start: Candidate) -> bool:
    """Return whether a candidate has plainly stalled where two orbits have become a complex pair.

    Along its Newton step the defect is then a parabola with no root: a second step, with the same Jacobians, is more
    than a quarter of the first. A step back shows how far it is from a parabola.
    """

    def response(defects: np.ndarray) -> np.ndarray:
        return solve_cyclic(start.jacobians.astype(float)[..., None], defects.astype(float)[..., None], 1e-30)[..., 0]

    step = response(start.defects)
    if not 0 < (length := np.abs(step).max()) < _ALONG[0]:
        return False
    sides = [solver.moved(start, side * step) for side in (1, -1)]
    ahead, behind = ((response(candidate.defects) * step).sum() / (step**2).sum() for candidate in sides)
    height, skew = 1 - 1 / (4 * ahead), abs(1 - (behind - 2) / ahead)  # the vertex's, as a share of the defect
    # In a pitchfork or a chain, the candidate can close nearly all of the bend, and higher terms decide.
    bend = ahead / (length * np.abs(response(_random(start))).max())
    return bool(bend > _LEAST_BEND and height > _CLEAR * (skew + length / bend))


def _random(candidate: Candidate) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, candidate.points.shape)


def _softest(solver: Solver, candidate: Candidate) -> np.ndarray:
    """Return the direction (dim, period) in which a candidate opens least."""
    response = solver.response(candidate, _random(candidate), _SMOOTH)
    if precise.largest(response) < 1 / _HOLD:  # damping hides a direction that is exactly free
        tilted = candidate._replace(jacobians=candidate.jacobians * (1 + _TILT * (2 + _random(candidate))))
        response = solver.response(tilted, _random(candidate), _SMOOTH)
    return response.astype(float) / max(precise.largest(response), CLOSED)


def _in_chain(solver: Solver, start: Candidate, softest: np.ndarray) -> bool:
    """Return whether a candidate lies in a long valley. Raise Unsettled if that is too shallow to hold orbits."""
    depths: list[float] = []
    affine = True
    for tried, distance in enumerate(_ALONG):
        if tried == 2 and not depths:
            break
        pushed = solver.moved(start, distance * softest)
        floor = solver.closed(pushed, _HOLD, _HOLD_STEPS)[0]
        if np.isfinite(floor.residual) and solver.distance(floor, pushed) < abs(distance) / 4:
            depths.append(floor.residual)
            affine &= precise.largest(floor.jacobians - start.jacobians) < CLOSED
            if sum(depth < _NUDGE for depth in depths) == 2:
                raise Unsettled(NOT_ISOLATED)
            if min(depths) >= _NUDGE and floor.residual > (_TILT if affine else _SHALLOW):
                return floor.residual < _ASIDE**2
    if len(depths) > 2:
        raise Unsettled(NOT_ISOLATED if affine else TOO_THIN)
    return False


def _orbit(solver: Solver, start: Candidate, given: bool) -> Candidate | None:
    """Return the orbit that Newton's method finds. At a jump, only exact points can decide."""
    best, after = solver.closed(start)
    if best.residual <= CLOSED and (turned := solver.reduced(best)) is not best:
        # A modulus such as 2 pi is rounded, so a whole turn away the function is not quite the same.
        best = min(solver.closed(turned)[0], best, key=lambda candidate: candidate.residual > CLOSED)
    if best.residual <= CLOSED:
        reached, near = best, _NUDGE
        jumps = any(candidate.residual > _SMOOTH for candidate in _nudged(solver, best))
    else:
        reached, near = after, _SMOOTH
        step = solver.distance(best, after)
        jumps = step < _ASIDE**2 and after.residual > np.sqrt(step)
    if best.residual > CLOSED and not jumps:
        return None
    snapped = solver.at(solver.snapped(reached))
    if snapped.residual <= CLOSED:
        return snapped
    if jumps and given and solver.distance(snapped, reached) > near:
        raise Unsettled(IN_DOUBT)
    return None if jumps else best


def _nudged(solver: Solver, candidate: Candidate) -> list[Candidate]:
    return [solver.moved(candidate, side * _NUDGE * _random(candidate)) for side in (1, -1)]


def _rounded(dynamics: Dynamics, solver: Solver, candidate: Candidate) -> Settled:
    (log_modulus, phase), period = precise.multipliers(candidate.jacobians), candidate.points.shape[1]
    error, vanished = 0.0, np.zeros(len(phase), bool)
    for beside in _nudged(solver, candidate):
        if beside.residual <= _SMOOTH:
            change = np.nan_to_num(np.abs(precise.multipliers(beside.jacobians)[0] - log_modulus), posinf=np.inf)
            kink = precise.largest(beside.jacobians - candidate.jacobians) > np.sqrt(_SMOOTH)
            vanished |= (change > _VANISHED) & ~kink
            error = max(error, 0 if vanished[0] else change[0] / period)
    # Beside a critical point, a residual that is far below CLOSED may still decide the multiplier.
    step = solver.response(candidate, candidate.defects, CLOSED**2)
    if not vanished[0] and precise.largest(step) > _NUDGE:
        further = solver.moved(candidate, step)
        if (
            further.residual <= CLOSED
            and abs(precise.multipliers(further.jacobians)[0][0] - log_modulus[0]) > _ASIDE**2
        ):
            raise Unsettled(IN_DOUBT)
    log_modulus[vanished], phase[vanished] = -np.inf, 1
    points = dynamics.space.reduced(solver.snapped(candidate).astype(float).T)
    radius = (
        identity.SMALLEST_RADIUS + _MULTIPLICITY * precise.largest(step) + _across_seam(dynamics, solver, candidate)
    )
    return Settled(points, radius, log_modulus, phase, error)


def _turns(space: Space, points: np.ndarray) -> np.ndarray:
    """Return the whole turns that take the points (..., dim) by a seam to its other side."""
    turn = np.where(space.modulus > 0, (points - space.seam) / np.where(space.modulus > 0, space.modulus, 1), 0.5)
    return np.where(np.abs(turn - np.rint(turn)) < _NEAR_SEAM, 1 - 2 * np.rint(turn), 0)


def _across_seam(dynamics: Dynamics, solver: Solver, candidate: Candidate) -> float:
    """Return how far an orbit moves if its points by a seam are taken on the other side, which is as true."""
    space, points = dynamics.space, candidate.points.astype(float).T
    if not (turns := _turns(space, points)).any():
        return 0.0
    start = solver.at(candidate.points + (turns * space.modulus).T)
    other = solver.closed(start)[0]
    gap = solver.distance(start, other)
    return 2 * gap if other.residual <= CLOSED and gap < _NEAR_SEAM else 0.0
