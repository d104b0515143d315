"""The whole curve of a flow's orbit."""

from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputTypeError
from upo_jax.orbits import large
from upo_jax.orbits.membership import check_orbit, held
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.base import System, checked, model_of
from upo_jax.systems.checks import MOST_NUMBERS, whole_number

MAX_SAMPLES = 10_000_000


def curve(system: System, orbit: Orbit, samples: int = 500) -> np.ndarray:
    """Return a flow's orbit as states (samples, ...), at the times `np.linspace(0, orbit.time, samples)`.

    The curve begins at the orbit's first point, and ends there, or at its image under the orbit's symmetry and shift.
    """
    if model_of(checked(system)).kind == "map":
        raise InputTypeError(f"{system.name} is a map, whose orbits have no curve. Use orbit.points.")
    numbers = MOST_NUMBERS if model_of(system).matrix_free else MAX_SAMPLES
    samples = whole_number(samples, "samples", numbers // system.dim, least=2)
    (system, orbit), model = held(system, orbit), model_of(system)
    if model.matrix_free:
        return model.layout.shaped(devices.spread(lambda _: _sampled(system, orbit, samples), [None], on_host=True)[0])  # type: ignore[no-any-return]
    legs = check_orbit(system, orbit)
    dynamics: Any = model_of(system).dynamics
    times = np.linspace(0, legs.times.sum(), samples)
    return model.layout.shaped(devices.spread(lambda legs: dynamics.curve(legs, times), [legs], on_host=True)[0])  # type: ignore[no-any-return]


def _sampled(system: System, orbit: Orbit, samples: int) -> np.ndarray:
    path = large.path_of(system, orbit)
    points = np.array([x[: system.dim].copy() for x in path.along(np.linspace(0, path.time, samples))])
    return model_of(system).geometry()[0].reduced(points)
