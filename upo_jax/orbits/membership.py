"""The check that orbits belong to a system: they have its dimension, and close under it in their time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.base import System, model_of

# Far above an orbit's residual, and far below what any other system or parameter leaves.
_CLOSED = 1e-6
# Orbits are checked so many at a time, which bounds the memory that their Jacobians take.
_AT_ONCE = 1024
_REMEDY = "Give the system and parameters that the search had, or refine first."


def check_orbit(system: System, orbit: Any) -> None:
    """Refuse anything but one orbit of the system."""
    if not isinstance(orbit, Orbit):
        raise InputTypeError(f"orbit must be one Orbit, such as orbits[0], but is of type {type(orbit).__name__}.")
    check_orbits(system, [orbit])


def check_orbits(system: System, orbits: Sequence[Orbit]) -> None:
    """Refuse orbits unless all are the system's."""
    subject = "The orbit does" if len(orbits) == 1 else "The orbits do"
    for shape in {np.shape(orbit.points) for orbit in orbits}:
        if len(shape) != 2:
            raise InputError(f"An orbit's points must be (period, dim), but are {shape}. Take one orbit of the batch.")
        if shape[1] != system.dim:
            raise InputError(
                f"{subject} not close under {system.name}: {shape[1]} coordinates, where it has {system.dim}. "
                "Give the system that the search had."
            )
    for start in range(0, len(orbits), _AT_ONCE):
        if fault := _fault(system, orbits[start : start + _AT_ONCE]):
            raise InputError(f"{subject} not close under {system.name}: {fault}. {_REMEDY}")


def _fault(system: System, orbits: Sequence[Orbit]) -> str | None:
    dynamics, loops = model_of(system).dynamics, [np.asarray(orbit.points) for orbit in orbits]
    tolerance = max(_CLOSED, 10 * dynamics.exact.error)
    with np.errstate(all="ignore"):
        images, times, _ = dynamics.exact.linearise(np.concatenate(loops).T)
        gap = dynamics.space.distance(images.T, np.concatenate([np.roll(x, -1, axis=0) for x in loops])).max()
        durations = np.add.reduceat(times, np.cumsum([0, *map(len, loops[:-1])]))
        lag = np.abs(durations / np.array([orbit.time for orbit in orbits]) - 1).max()
    if not np.isfinite(gap):
        return "a step gives NaN or infinity"
    if gap > tolerance:
        return f"a step misses by {gap:.1e} of the extent"
    return None if lag <= tolerance else f"the time is off by {lag:.1e} of itself"
