"""An observable summed over the points of a map's orbits, or integrated along a flow's."""

import inspect
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, function
from upo_jax.backend.function import Traced
from upo_jax.backend.pointwise import values_of
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.membership import check_orbits
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.base import System, model_of
from upo_jax.systems.conditions import claims
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows import quadrature

MAX_ENTRIES = 2**16

# An observable is tested against the symmetries at this many of the orbits' points.
_TESTED = 4096


def sums(system: System, orbits: Sequence[Orbit], observable: Callable[..., Any]) -> np.ndarray:
    """Return the observable's sum or integral round each orbit."""
    compiled = traced(system, observable)
    if (group := model_of(system).conditions.group) is not None:
        remedy = "Average it over the symmetries first, or use a system without them."
        points = np.concatenate([orbit.points for orbit in orbits])
        samples = np.concatenate([points[:_TESTED], model_of(system).subject().points])
        claims.refuse_change(group, samples, lambda x: values_of(compiled, x, 1.0), "the observable", remedy)
    return totals(system, orbits, compiled)


def totals(system: System, orbits: Sequence[Orbit], compiled: Traced) -> np.ndarray:
    """Return (orbits, ...) for a traced observable of any shape, whether or not the symmetries keep it."""
    if model_of(system).kind == "map":
        points, counts = np.concatenate([orbit.points for orbit in orbits]), [orbit.period for orbit in orbits]
        values = _values(compiled, points)
    else:
        with devices.on_host():
            each = check_orbits(system, orbits)
            legs, counts = Legs(*(np.concatenate(part, axis=-1) for part in zip(*each))), [len(e.times) for e in each]
            points, values = legs.starts.T, _along(system, compiled, legs)
    if not (finite := np.isfinite(values).all(axis=1)).all():
        where = np.array2string(points[~finite][0], precision=6, threshold=6)
        raise InputError(f"The observable is NaN or infinite on the orbit through {where}. Keep it finite there.")
    return np.add.reduceat(values, np.cumsum([0, *counts[:-1]])).reshape(-1, *quadrature.shape_of(compiled))


def _values(compiled: Traced, points: np.ndarray) -> np.ndarray:
    """Return (n, entries)."""
    return values_of(compiled, points).T.reshape(-1, len(points)).T


def _called(system: System, observable: Any) -> Callable[..., Any]:
    if not callable(observable):
        raise InputTypeError(f"observable must be a function, such as lambda x: x[0], but is {observable!r:.60}.")
    timed = model_of(system).kind == "forced flow" and _needs_two(observable)
    return lambda x, t, _: observable(*((x, t) if timed else (x,)))


def shape_of(system: System, observable: Any) -> tuple[int, ...]:
    """Return the shape of an observable's value."""
    call, shape, state = _called(system, observable), (), model_of(system).layout.shaped(np.zeros(system.dim))
    with suppress(Exception):  # tracing it in earnest explains any fault
        shape = jax.eval_shape(lambda x, t: jnp.asarray(call(x, t, None)), state, 0.0).shape
    if not 0 < math.prod(shape) <= (most := max(MAX_ENTRIES, system.dim)):
        raise InputError(f"The observable has shape {shape}. Give one with 1 to {most:,} entries.")
    return shape


def traced(system: System, observable: Any, shape: tuple[int, ...] = ()) -> Traced:
    """Return the observable as kernels take it, or say what is wrong with it."""
    return function.trace(
        _called(system, observable), "The observable", model_of(system).layout, 0, shape, derivable=False
    )


def _needs_two(observable: Callable[..., Any]) -> bool:
    try:
        arguments = inspect.signature(observable).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(a.default is a.empty and a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD) for a in arguments) == 2


def _along(system: System, observable: Traced, legs: Legs) -> np.ndarray:
    dynamics: Any = model_of(system).dynamics
    # The integrator's tolerance is relative to the observable's size, which the section alone may not show.
    sizes = np.abs(_values(observable, np.concatenate([legs.starts.T, dynamics.backdrop(), dynamics.box.T])))
    sizes = sizes.max(axis=0, initial=0, where=np.isfinite(sizes))
    # The survey has not seen what the observable's narrowest peak needs, so the steps are the finest.
    return quadrature.integrals(dynamics.fine, observable, np.where(sizes > 0, sizes, 1), legs)
