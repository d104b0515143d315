"""An observable's total, once round an orbit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from upo_jax.analysis.averages import observables
from upo_jax.analysis.geometry import large
from upo_jax.backend import devices
from upo_jax.orbits.membership import check_orbit, held
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.base import System, model_of


def integral(system: System, orbit: Orbit, observable: Callable[..., Any]) -> float | np.ndarray:
    """Return the sum of an observable over a map's orbit, or its integral in time along a flow's.

    The observable is a real JAX function of x, or for a forced flow of (x, t). It gives a number or an array, and so
    does this. Divide by `orbit.time` for the mean. An orbit that closes by a symmetry is taken once, as it is listed.

    Examples:
        >>> import upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> print(f"{upo.integral(logistic, upo.find_all(logistic, 2)[0], lambda x: x[0]):.6f}")
        1.250000
    """
    with devices.on_host(), np.errstate(all="ignore"):
        system, orbit = held(system, orbit)
        shape = observables.shape_of(system, observable)
        traced = observables.traced(system, observable, shape)
        if model_of(system).matrix_free:
            total = large.total(system, orbit, traced)
        else:
            check_orbit(system, orbit)
            total = observables.totals(system, [orbit], traced)[0]
    return total if shape else float(total)
