"""A flow's orbits that are too unstable for its return map, which would amplify any start past all its digits.

Such an orbit is closed, measured and verified in short segments. Candidates come from trajectories that run backwards
in time, which find what repels; from forward ones scaled about their centre, which find saddles nested in an attractor;
and from round the equilibria. The milder cycles that they lead to seed the search, or show that its section hides them.
"""

import threading
import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.solve import equilibria, floquet, identity, recurrences, segments
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.intake import refined
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.segments import PER_TURN, Segments
from upo_jax.solve.shooting import Problem
from upo_jax.systems.dynamics import Dynamics, Legs
from upo_jax.systems.flows.dynamics import FlowDynamics

# A return is steep if it stretches by more than this. An orbit whose returns are milder is left to the search.
STEEP = 100.0
# Trajectories begin at this many points, and settle for so many usual returns.
_STARTS = 16
_SETTLING = 6
# Of those that have not gone this many extents away, so many are proposed: backward ones, and forward ones.
_REACH = 10.0
_KEPT = (4, 1)
_SCALINGS = np.geomspace(0.25, 4, 16)
# Candidates are proposed for this many multiply-adds, if each takes so many returns' work.
_WORK = 3e9
_RETURNS_EACH = 100
# If that leaves room for this many, a few dozen more begin round the equilibria.
_ROOM_FOR_FOCI = 8
# Mild cycles are one if their durations and their centres are this near. So many that miss the section are verified.
_SAME = 1e-2
_MOST_HIDDEN = 3
# A candidate this small, in extents, is an equilibrium, and one with a log multiplier this small may not be isolated.
SHRUNK = 1e-3
_NEUTRAL = 1e-6
_CLOSED = 1e-8
# For its multipliers, a candidate is cut as finely as this many usual returns would be.
_LONGEST = 4


class Steep(NamedTuple):
    """A steep orbit."""

    legs: Legs
    orbit: OrbitSet  # of one candidate; of none if it misses the section or the bounds


class Cycles(NamedTuple):
    """What closing in segments has found. It depends on no seed."""

    steep: list[Steep]
    mild: list[np.ndarray]  # candidates (period, dim)
    hidden: list[float]  # the durations of orbits that miss the section


def _first_turns(dynamics: FlowDynamics, x: np.ndarray, backwards: bool = False, count: int | None = None) -> Segments:
    met = recurrences.meetings(dynamics, x, 1, ways=(float(backwards),))
    return recurrences.segments_of(dynamics, x, met.part(np.flatnonzero(met.turns == 1)[:count]))


def _settled(dynamics: FlowDynamics, backwards: bool, count: int) -> Segments:
    """Return up to `count` candidates from where trajectories end up, forwards or backwards in time."""
    space, box = dynamics.space, dynamics.box
    x = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_STARTS, dynamics.dim)).T
    x = dynamics.quotient.started(x)[0]
    for _ in range(_SETTLING):
        x = dynamics.cheap.carried(x, 0, (-1) ** backwards * dynamics.wait).place.x
        x = x[:, space.distance(x.T, box.mean(axis=1)) < _REACH]
    return _first_turns(dynamics, x, backwards, count)


def _proposed(dynamics: FlowDynamics) -> list[Segments]:
    if (room := int(_WORK / (_RETURNS_EACH * dynamics.dim * dynamics.cheap.cost))) == 0:
        return []
    batches, flat = [_settled(dynamics, True, _KEPT[0])], dynamics.space.modulus == 0
    if dynamics.section is None:  # a forced flow's orbit may stay near a point
        points = np.random.default_rng(0).uniform(
            dynamics.box[:, 0], dynamics.box[:, 1], (_STARTS // 2, 1, dynamics.dim)
        )

        def resting(count: int) -> Segments:
            return Segments(np.repeat(points, count, axis=1), np.full((len(points), count), dynamics.wait / count))

        batches.append(segments.cut(dynamics.cheap, resting, PER_TURN))
    for points, times in zip(*_settled(dynamics, False, _KEPT[1]).columns()):
        scaled = points + (_SCALINGS[:, None, None] - 1) * (points - points.mean(axis=0)) * flat
        batches.append(Segments(scaled, np.tile(times, (len(scaled), 1))))
    before = np.cumsum([0, *map(len, batches)])
    batches = [batch[: room - taken] for batch, taken in zip(batches, before) if taken < room]
    if dynamics.section is not None and room >= _ROOM_FOR_FOCI and (rays := equilibria.rays(dynamics)):
        batches.append(_first_turns(dynamics, np.hstack([equilibria.starts_on(dynamics, ray) for ray in rays])))
        batches += [equilibria.on_border(dynamics, ray) for ray in rays if ray.attracts]
    return list(filter(len, batches))


def exactly(dynamics: FlowDynamics, one: Segments) -> tuple[Segments, float]:
    """Return a candidate closed by the exact stepper, NaN if it cannot be, and its residual."""
    one, marks = segments.closed_fully(dynamics.exact, one, 0)
    return one, float(marks.residual[0])


def _measured(dynamics: FlowDynamics, one: Segments) -> tuple[Segments, np.ndarray, np.ndarray, float] | None:
    """Return a candidate closed exactly, its log multipliers and their phases (1, rank), and its residual."""
    one, residual = exactly(dynamics, one)
    if np.isnan(one.times).any():
        return None
    short = replace(dynamics, pieces=-(-_LONGEST * dynamics.pieces // one.times.size))
    return one, *floquet.multipliers(*short.tangents_of(one.legs(dynamics.exact), 1)), residual


def verified(dynamics: FlowDynamics, one: Segments) -> Steep | None:
    """Return the orbit at a roughly closed candidate, if it closes alike at two tolerances and with finer steps."""
    if (first := _measured(dynamics, one)) is None or (second := _measured(dynamics.coarse(), first[0])) is None:
        return None
    (one, log_modulus, phase, residual), space, time = first, dynamics.space, first[0].times.sum()
    legs, radius = one.legs(dynamics.exact), np.array([max(_CLOSED, 100 * dynamics.exact.noise)])
    points, (period,) = segments.crossings(dynamics.exact, one)
    candidate = space.reduced(points[:, :period])
    gaps = space.distance(dynamics.fine.carried(*legs).place.x.T, np.roll(legs.starts.T, -1, axis=0))
    if not (gaps.max() <= radius[0] and np.abs(log_modulus).min() > _NEUTRAL):
        return None
    if dynamics.guarded and dynamics.impacts_on(legs).count.any():  # only the return map's kicks show a grazing
        return None
    if period == 0 or not (space.contains(candidate) & identity.is_prime(space, candidate, radius))[0]:
        return Steep(legs, orbit_sets.empty(dynamics, 1))
    moved = abs(log_modulus[0, 0] / time - second[1][0, 0] / second[0].times.sum())
    error = 4 * moved + max(128, len(legs.times)) * dynamics.exact.error * max(1, log_modulus[0, 0]) / time
    numbers = {"residual": np.array([residual]), "time": np.array([time]), "error": np.array([error])}
    orbit = orbit_sets.unmeasured(dynamics, identity.from_first_point(space, candidate))
    # It has been closed twice, and no round of a search could meet it again.
    orbit = replace(orbit, radius=radius, log_modulus=log_modulus, phase=phase, hits=2 * orbit.hits, **numbers)
    return Steep(legs, orbit)


def _in_quotient(dynamics: FlowDynamics, steep: Steep) -> Steep:
    """Return an orbit with the stretch of it that the return map closes in the quotient, or else with that in doubt."""
    if len(whole := steep.orbit) == 0:
        return steep
    candidate, space = dynamics.quotient.folded(whole.points), dynamics.space
    stretch = candidate[:, : identity.prime_periods(space, candidate, whole.radius)[0]]
    if len(orbit := refined(dynamics, stretch).orbit_set):
        return Steep(steep.legs, replace(orbit, hits=2 * orbit.hits))
    share = stretch.shape[1] / whole.period
    doubt = orbit_sets.unmeasured(dynamics, stretch)
    return Steep(steep.legs, replace(doubt, time=share * whole.time, log_modulus=share * whole.log_modulus))


def are_steep(dynamics: FlowDynamics, closed: Segments) -> np.ndarray:
    """Return which closed candidates move, and stretch so much that a return map may not hold them."""
    jacobians = Problem(replace(dynamics.cheap, felt=None), per_step=0).links(closed.points.T, closed.times.T).jacobians
    growth = floquet.eigenvalues_of_product(jacobians)[0].max(axis=1)
    turns = np.maximum(1, np.floor(closed.times.sum(axis=1) / dynamics.wait))
    size = dynamics.space.distance(closed.points, closed.points[:, :1]).max(axis=1)
    return (size > (_CLOSED if dynamics.section is None else SHRUNK)) & (growth > turns * np.log(STEEP))  # type: ignore[no-any-return]


def _mild(dynamics: FlowDynamics, closed: Segments) -> tuple[list[np.ndarray], list[Segments]]:
    """Return one of each cycle among closed candidates: by its crossings, or else in segments."""
    space, times = dynamics.space, closed.times.sum(axis=1)
    centres = (space.embedded(closed.points) * closed.times[..., None]).sum(axis=1) / times[:, None]
    gaps = np.abs(centres[:, None] - centres).max(axis=2, initial=0) + np.abs(times[:, None] / times - 1)
    if not len(closed := closed[~np.tril(gaps < _SAME, -1).any(axis=1)]):
        return [], []
    points, periods = segments.crossings(dynamics.cheap, closed)
    unseen = np.flatnonzero((periods == 0) & space.contains(closed.points))
    return [x[:period] for x, period in zip(points, periods) if period], [closed[row : row + 1] for row in unseen]


def _searched(dynamics: FlowDynamics) -> Cycles:
    if dynamics.group is not None:  # these close only where an orbit is truly periodic, as none is under a shift
        if dynamics.exact.rule.conditions.shifts:
            return Cycles([], [], [])
        whole, near = _searched(dynamics.whole()), np.array([_SAME])
        folded = (dynamics.quotient.folded(candidate[None]) for candidate in whole.mild)
        mild = [x[0, : identity.prime_periods(dynamics.space, x, near)[0]] for x in folded]
        return Cycles([_in_quotient(dynamics, steep) for steep in whole.steep], mild, whole.hidden)
    found, unseen = Cycles([], [], []), list[Segments]()
    for batch in _proposed(dynamics):
        closed = recurrences.closed(dynamics, batch)[0]
        for row in np.flatnonzero(steep := are_steep(dynamics, closed)):
            point = closed.points[row, 0]
            if all(dynamics.begun_at(known.legs, point, 100 * dynamics.cheap.error) is None for known in found.steep):
                found.steep.extend(filter(None, [verified(dynamics, closed[row : row + 1])]))
        moving = dynamics.space.distance(closed.points, closed.points[:, :1]).max(axis=1) > SHRUNK
        crossing, missing = _mild(dynamics, closed[moving & ~steep])
        found, unseen = found._replace(mild=found.mild + crossing), unseen + missing
    for orbit in [*found.steep, *filter(None, (verified(dynamics, one) for one in unseen[:_MOST_HIDDEN]))]:
        curve = Segments(orbit.legs.starts.T[None], orbit.legs.times[None])
        size = dynamics.space.distance(curve.points, curve.points[:, :1]).max()
        if (
            size > SHRUNK
            and dynamics.space.contains(curve.points)[0]
            and not segments.crossings(dynamics.cheap, curve)[1]
        ):
            found.hidden.append(float(curve.times.sum()))
    return found


_found: weakref.WeakKeyDictionary[Dynamics, Cycles] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def cycles_of(dynamics: Dynamics) -> Cycles:
    """Return what closing in segments finds; for a map, nothing."""
    if not isinstance(dynamics, FlowDynamics):
        return Cycles([], [], [])

    def find(_: None) -> Cycles:
        with _lock, np.errstate(all="ignore"):
            if dynamics not in _found:
                _found[dynamics] = _searched(dynamics)
        return _found[dynamics]

    return _found[dynamics] if dynamics in _found else devices.spread(find, [None], on_host=True)[0]
