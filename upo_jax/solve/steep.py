"""A flow's orbits that are too unstable for its return map, which would amplify any start past all its digits.

Such an orbit is closed as a ring of short legs. Rings are proposed from trajectories that run backwards in time,
which find what repels, and from forward ones that are swollen or shrunk, which find saddles nested in an attractor.
"""

import threading
import weakref
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.solve import floquet, identity
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.intake import refined
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.rings import LEGS, closed_rings, crossings
from upo_jax.systems.dynamics import Dynamics, Legs
from upo_jax.systems.flows.dynamics import FlowDynamics

# An orbit that a return stretches by less than this is left to the search.
_STEEP = 100.0
# Trajectories begin at this many points, settle for so many usual returns, and must come round within the last number.
_STARTS = 16
_SETTLING = 6
_LONGEST = 4
# Of those that have not gone this many extents away, so many are proposed: backward ones, and forward ones.
_REACH = 10.0
_KEPT = (4, 1)
_SWELLINGS = np.geomspace(0.25, 4, 16)
# Rings are proposed for this many multiply-adds, if each takes so many returns' work.
_WORK = 3e9
_RETURNS_EACH = 100
# A ring this small, in extents, is an equilibrium, and one with a log multiplier this small may not be isolated.
_SHRUNK = 1e-3
_NEUTRAL = 1e-6
_CLOSED = 1e-8


class Ring(NamedTuple):
    """A steep orbit."""

    legs: Legs
    orbit: OrbitSet  # of one candidate; of none if it misses the section or the bounds


def _stretches(dynamics: FlowDynamics, sign: int, count: int) -> np.ndarray:
    """Return up to `count` rings from where trajectories end up, forwards or backwards in time."""
    space, box, forced = dynamics.space, dynamics.box, dynamics.section is None
    step = sign * dynamics.wait
    x = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_STARTS, dynamics.dim)).T
    x = dynamics.quotient.started(x)[0]
    for _ in range(_SETTLING):
        x = dynamics.cheap.carried(x, 0, step).place.x
        x = x[:, space.distance(x.T, box.mean(axis=1)) < _REACH]
    times = np.full(x.shape[1], step)
    if not forced:
        path = dynamics.rough_path(x, _LONGEST * times, LEGS)[:, 1:]
        gaps = space.distance(path.T, x.T[:, None]).T
        farthest = np.maximum.accumulate(gaps)
        back = (gaps < np.minimum(np.roll(gaps, -1, axis=0), farthest / 2)) & (farthest > _SHRUNK)
        x, times = x[:, back.any(axis=0)], (_LONGEST * step * (1 + back.argmax(axis=0)) / LEGS)[back.any(axis=0)]
    x, times = x[:, :count], times[:count]
    nodes = dynamics.rough_path(x, times, LEGS)[:, :-1]
    last = times / LEGS * (np.arange(LEGS)[:, None] if forced else np.full((LEGS, 1), sign))
    return np.concatenate([nodes, last[None]]).T[:, sign * np.arange(LEGS)]


def _proposed(dynamics: FlowDynamics) -> np.ndarray:
    room = int(_WORK / (_RETURNS_EACH * dynamics.dim * dynamics.cheap.cost))
    if room == 0:
        return np.zeros((0, LEGS, dynamics.dim + 1))
    rings, space = [_stretches(dynamics, -1, _KEPT[0])], dynamics.space
    for ring in _stretches(dynamics, 1, _KEPT[1]):
        arms = (ring - ring.mean(axis=0)) * np.append(space.modulus == 0, False)
        rings.append(ring + (_SWELLINGS[:, None, None] - 1) * arms)
    if dynamics.section is None:  # a forced flow's orbit may stay near a point
        points = np.random.default_rng(0).uniform(
            dynamics.box[:, 0], dynamics.box[:, 1], (_STARTS // 2, 1, dynamics.dim)
        )
        phases = np.tile(dynamics.wait * np.arange(LEGS)[:, None] / LEGS, (len(points), 1, 1))
        rings.insert(1, np.concatenate([np.repeat(points, LEGS, axis=1), phases], axis=2))
    return np.concatenate(rings)[:room]


def _measured(dynamics: FlowDynamics, ring: np.ndarray) -> tuple[Legs, np.ndarray, np.ndarray, float] | None:
    """Return a ring closed exactly: its legs, its log multipliers and their phases (1, rank), and its residual."""
    closed, leg = closed_rings(dynamics.exact, ring[None])
    if len(closed) == 0:
        return None
    legs, short = leg.legs(closed.points.T), replace(dynamics, pieces=-(-_LONGEST * dynamics.pieces // LEGS))
    return legs, *floquet.multipliers(*short.tangents_of(legs, 1)), float(closed.residual[0])


def _verified(dynamics: FlowDynamics, ring: np.ndarray) -> Ring | None:
    first, second = _measured(dynamics, ring), _measured(dynamics.coarse(), ring)
    if first is None or second is None:
        return None
    (legs, log_modulus, phase, residual), space, time = first, dynamics.space, first[0].times.sum()
    candidate, radius = (
        space.reduced(crossings(dynamics, legs))[None],
        np.array([max(_CLOSED, 100 * dynamics.exact.noise)]),
    )
    gaps = space.distance(dynamics.fine.carried(*legs).place.x.T, np.roll(legs.starts.T, -1, axis=0))
    if not (gaps.max() <= radius[0] and np.abs(log_modulus).min() > _NEUTRAL):
        return None
    if candidate.size == 0 or not (space.contains(candidate) & identity.is_prime(space, candidate, radius))[0]:
        return Ring(legs, orbit_sets.empty(dynamics, 1))
    moved = abs(log_modulus[0, 0] / time - second[1][0, 0] / second[0].times.sum())
    error = 4 * moved + LEGS * dynamics.exact.error * max(1, log_modulus[0, 0]) / time
    numbers = {"residual": np.array([residual]), "time": np.array([time]), "error": np.array([error])}
    orbit = orbit_sets.unmeasured(dynamics, identity.from_first_point(space, candidate))
    # It has been closed twice, and no round of a search could meet it again.
    return Ring(
        legs, replace(orbit, radius=radius, log_modulus=log_modulus, phase=phase, hits=2 * orbit.hits, **numbers)
    )


def _in_quotient(dynamics: FlowDynamics, ring: Ring) -> Ring:
    """Return a ring with the stretch of it that the return map closes in the quotient, or else with that in doubt."""
    if len(whole := ring.orbit) == 0:
        return ring
    candidate, space = dynamics.quotient.folded(whole.points), dynamics.space
    gaps = {q: space.distance(candidate, np.roll(candidate, q, axis=1)).max() for q in identity.divisors(whole.period)}
    stretch = candidate[:, : min(q for q, gap in gaps.items() if gap <= 2 * whole.radius[0])]
    if len(orbit := refined(dynamics, stretch).orbit_set):
        return Ring(ring.legs, replace(orbit, hits=2 * orbit.hits))
    share = stretch.shape[1] / whole.period
    doubt = orbit_sets.unmeasured(dynamics, stretch)
    return Ring(ring.legs, replace(doubt, time=share * whole.time, log_modulus=share * whole.log_modulus))


def _searched(dynamics: FlowDynamics) -> list[Ring]:
    if dynamics.group is not None:  # a ring closes only where an orbit is truly periodic, as none is under a shift
        rings = [] if dynamics.exact.rule.conditions.shifts else _searched(dynamics.whole())
        return [_in_quotient(dynamics, ring) for ring in rings]
    closed = closed_rings(dynamics.cheap, _proposed(dynamics))[0]
    space, forced = dynamics.space, dynamics.section is None
    if len(closed) == 0:
        return []
    growth = floquet.eigenvalues_of_product(closed.jacobians[..., :-1, :-1].transpose(2, 3, 1, 0))[0].max(axis=1)
    turns = np.maximum(1, np.floor(closed.times.sum(axis=1) / dynamics.wait))
    nodes = closed.points[..., :-1]
    moves = space.distance(nodes, nodes[:, :1]).max(axis=1) > (_CLOSED if forced else _SHRUNK)
    rings = []
    for ring in closed.points[moves & (growth > turns * np.log(_STEEP))]:
        if not any(_holds(dynamics, known.legs, ring[0, :-1]) for known in rings):
            rings += filter(None, [_verified(dynamics, ring)])
    return rings


def _holds(dynamics: FlowDynamics, legs: Legs, point: np.ndarray) -> bool:
    return dynamics.begun_at(legs, point, 100 * dynamics.cheap.error) is not None


_found: weakref.WeakKeyDictionary[Dynamics, list[Ring]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def steep_rings(dynamics: Dynamics) -> list[Ring]:
    """Return the steep orbits that can be found; a map has none. They depend on no seed."""
    if not isinstance(dynamics, FlowDynamics):
        return []

    def find(_: None) -> list[Ring]:
        with _lock:
            if dynamics not in _found:
                _found[dynamics] = _searched(dynamics)
        return _found[dynamics]

    return _found[dynamics] if dynamics in _found else devices.spread(find, [None], on_host=True)[0]
