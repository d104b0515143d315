"""Check and describe what the plots of results are given."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits import display
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import Provenance, origin_of
from upo_jax.systems import checks
from upo_jax.systems.base import System

Drawable = Orbit | Iterable[Orbit]


def result_of(orbits: Any, system: System | None = None) -> Orbits:
    """Return a result as it is, and one orbit or a list of them as a result of the system."""
    if isinstance(orbits, Orbits):
        return orbits
    listed = list(orbits) if isinstance(orbits, Iterable) else [orbits]
    if isinstance(orbits, str) or not all(isinstance(orbit, Orbit) for orbit in listed):
        raise InputTypeError(f"Expected a search's result or some of its orbits, but got {orbits!r:.60}.")
    return Orbits(listed, origin_of(system) if system else Provenance(system=""))


def title_of(orbits: Orbits) -> str:
    """Return the system's name and parameters, with no more digits than a title has room for."""
    params = orbits.provenance.params
    short = {name: float(f"{value:.7g}") if isinstance(value, float) else value for name, value in params.items()}
    return display.title(replace(orbits.provenance, params=short))


def dimension_of(orbits: Orbits, system: System | None) -> int:
    """Return the number of coordinates that the orbits and the system share; 2 if nothing tells."""
    dims = {orbit.points.shape[1] for orbit in listing_of(orbits)}
    if len(dims) > 1:
        raise InputError("These orbits differ in dimension. Plot the orbits of one system at a time.")
    if system and dims - {system.dim}:
        raise InputError(f"The orbits have {dims.pop()} coordinates, but {system.name} has {system.dim}.")
    return dims.pop() if dims else system.dim if system else len(orbits.provenance.extent) or 2


def coordinates_of(coordinates: Any, dim: int) -> tuple[int, ...]:
    """Return one to three distinct indices of coordinates."""
    given = coordinates if np.iterable(coordinates) and not isinstance(coordinates, str) else [coordinates]
    chosen = tuple(checks.whole_number(k, "Each of coordinates", 2**63, least=-(2**63)) for k in given)
    if not 1 <= len(set(chosen)) == len(chosen) <= 3 or not all(0 <= k < dim for k in chosen):
        raise InputError(f"coordinates must be one to three different numbers from 0 to {dim - 1}, but are {chosen}.")
    return chosen
