"""The whole curve of a flow's orbit."""

from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputTypeError
from upo_jax.orbits.membership import check_orbit, holding
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.base import System, checked, model_of
from upo_jax.systems.checks import whole_number

MAX_SAMPLES = 10_000_000


def curve(system: System, orbit: Orbit, samples: int = 500) -> np.ndarray:
    """Return a flow's orbit as (samples, dim), at the times `np.linspace(0, orbit.time, samples)`.

    The curve begins at the orbit's first point, and ends there, or at its image under the orbit's symmetry and shift.
    """
    if model_of(checked(system)).kind == "map":
        raise InputTypeError(f"{system.name} is a map, whose orbits have no curve. Use orbit.points.")
    samples = whole_number(samples, "samples", MAX_SAMPLES // system.dim, least=2)
    legs = check_orbit(system := holding(system, orbit), orbit)
    dynamics: Any = model_of(system).dynamics
    times = np.linspace(0, legs.times.sum(), samples)
    return devices.spread(lambda legs: dynamics.curve(legs, times), [legs], on_host=True)[0]
