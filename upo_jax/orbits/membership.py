"""The check that orbits belong to a system: they have its dimension, and close under it in their time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.orbit import Orbit, flattened
from upo_jax.solve import recurrences, steep
from upo_jax.systems.base import System, checked, model_of, near
from upo_jax.systems.dynamics import Dynamics, Legs
from upo_jax.systems.flows.dynamics import FlowDynamics

# Far above an orbit's residual, and far below what any other system or parameter leaves.
_CLOSED = 1e-6
# Orbits are checked so many at a time, which bounds the memory that their Jacobians take.
_AT_ONCE = 1024
# A step is followed for this share of its whole orbit's time.
_OVERTIME = 1.01
_REMEDY = "Give the system and parameters that the search had, or refine first."


def own(system: System, orbit: Any) -> Any:
    """Return an orbit with coordinates in place of states, if those are the system's."""
    return (
        flattened(orbit) if isinstance(orbit, Orbit) and Layout.of(orbit.points) == model_of(system).layout else orbit
    )


def held(system: System, orbit: Any) -> tuple[System, Any]:
    """Return a system with the scales round an orbit, if it has no attractor; and the orbit as its `own`."""
    orbit = own(checked(system), orbit)
    fits = isinstance(orbit, Orbit) and np.shape(orbit.points)[1:] == (system.dim,) and not model_of(system).matrix_free
    return near(system, orbit.points, float(orbit.time)) if fits else system, orbit


def check_orbit(system: System, orbit: Any) -> Legs:
    """Refuse anything but one orbit of the system, and return its legs."""
    return check_orbits(system, [orbit])[0]


def check_kind(system: System, orbits: Sequence[Any]) -> None:
    """Refuse anything but orbits with the system's dimension and symmetries."""
    subject = "The orbit does" if len(orbits) == 1 else "The orbits do"
    for other in (orbit for orbit in orbits if not isinstance(orbit, Orbit)):
        raise InputTypeError(f"orbit must be one Orbit, such as orbits[0], but is of type {type(other).__name__}.")
    for shape in {np.shape(orbit.points) for orbit in orbits}:
        if len(shape) != 2:
            raise InputError(f"An orbit's points must be (period, dim), but are {shape}. Take one orbit of the batch.")
        if shape[1] != system.dim:
            raise InputError(
                f"{subject} not close under {system.name}: {shape[1]} coordinates, where it has {system.dim}. "
                "Give the system that the search had."
            )
    group = model_of(system).conditions.group
    for orbit in orbits:
        if orbit.symmetry and max(orbit.symmetry) >= len(() if group is None else group.generators):
            raise InputError(f"{subject} not close under {system.name}, which lacks a symmetry. {_REMEDY}")


def open_error(system: System, fault: str, several: bool = False) -> InputError:
    """Return the error for orbits that do not close."""
    subject = "The orbits do" if several else "The orbit does"
    return InputError(f"{subject} not close under {system.name}: {fault}. {_REMEDY}")


def check_orbits(system: System, orbits: Sequence[Orbit]) -> list[Legs]:
    """Refuse orbits unless all are the system's, and return the legs of each."""
    model_of(system).refuse_matrix_free()
    check_kind(system, orbits := [own(system, orbit) for orbit in orbits])
    legs = []
    for start in range(0, len(orbits), _AT_ONCE):
        for found in _followed(model_of(system).dynamics, orbits[start : start + _AT_ONCE]):
            if isinstance(found, str):
                raise open_error(system, found, len(orbits) != 1)
            legs.append(found)
    return legs


def successors(dynamics: Dynamics, orbits: Sequence[Orbit]) -> np.ndarray:
    """Return the point (n, dim) that follows each of the orbits' points. The last is followed by the first's image."""
    following = np.concatenate([np.roll(orbit.points, -1, axis=0) for orbit in orbits])
    ends, group = np.cumsum([len(o.points) for o in orbits]) - 1, dynamics.group
    for word in {orbit.symmetry for orbit in orbits} if group is not None else ():
        rows = [k for k, orbit in enumerate(orbits) if orbit.symmetry == word]
        angles = np.transpose([group.angles_of(orbits[k].shift) for k in rows])  # type: ignore[union-attr]
        following[ends[rows]] = dynamics.quotient.applied(following[ends[rows]].T, word, angles).T
    return following


def _followed(dynamics: Dynamics, orbits: Sequence[Orbit]) -> Iterator[Legs | str]:
    """Yield each orbit's legs, or else what is wrong with it."""
    candidates, tolerance = [np.asarray(orbit.points) for orbit in orbits], max(_CLOSED, 10 * dynamics.exact.error)
    targets, ends, dynamics = successors(dynamics, orbits), np.cumsum(list(map(len, candidates))), dynamics.whole()
    limits = np.repeat([_OVERTIME * float(orbit.time) for orbit in orbits], list(map(len, candidates)))
    with np.errstate(all="ignore"):
        images, times = dynamics.steps_to(np.concatenate(candidates).T, targets.T, limits, tolerance)
        firsts = np.append(0, ends[:-1])
        gaps = np.maximum.reduceat(dynamics.space.distance(images.T, targets), firsts)
        lags = np.abs(np.add.reduceat(times, firsts) / np.array([orbit.time for orbit in orbits]) - 1)
    for orbit, candidate, end, gap, lag in zip(orbits, candidates, ends, gaps, lags):
        if gap <= tolerance and lag <= tolerance:
            yield Legs(candidate.T, np.zeros(len(candidate)), times[end - len(candidate) : end])
        elif (legs := _in_segments(dynamics, orbit, tolerance)) is not None:
            yield legs
        elif not np.isfinite(gap):
            yield "a step gives NaN or infinity"
        else:
            yield (
                f"a step misses by {gap:.1e} of the attractor's size"
                if gap > tolerance
                else f"the time is off by {lag:.1e} of itself"
            )


def _steep_at(dynamics: FlowDynamics, orbit: Orbit) -> Iterator[Legs]:
    """Yield orbits in short segments that may be this one: those that a search finds, and those through its point."""
    yield from (found.legs for found in steep.cycles_of(dynamics).steep)
    x = np.asarray(orbit.points[:1]).T
    met = recurrences.meetings(dynamics, x, orbit.period, float(orbit.time))
    closed = recurrences.closed(dynamics, recurrences.segments_of(dynamics, x, met))[0]
    for row in np.flatnonzero(steep.are_steep(dynamics, closed)):
        yield steep.exactly(dynamics, closed[row : row + 1])[0].legs(dynamics.exact)


def _in_segments(dynamics: Dynamics, orbit: Orbit, tolerance: float) -> Legs | None:
    """No step can follow a steep orbit from one of its points to the next, so it is found anew."""
    if not (isinstance(dynamics, FlowDynamics) and orbit.lyapunov > 0 and orbit.time > 0):
        return None
    with np.errstate(all="ignore"):
        timely = (legs for legs in _steep_at(dynamics, orbit) if abs(legs.times.sum() / orbit.time - 1) <= tolerance)
        return next(
            filter(None, (dynamics.begun_at(legs, np.asarray(orbit.points[0]), tolerance) for legs in timely)), None
        )


def on_section(system: System, orbit: Orbit) -> bool:
    """Return whether the system's own steps lead from each of an orbit's points to the next."""
    dynamics, candidate = model_of(system).dynamics, np.asarray(orbit.points)
    with np.errstate(all="ignore"):
        gaps = dynamics.space.distance(dynamics.whole().exact.advance(candidate.T)[0].T, successors(dynamics, [orbit]))
    return bool(gaps.max() <= max(_CLOSED, 10 * dynamics.exact.error))
