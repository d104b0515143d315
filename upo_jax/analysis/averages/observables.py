"""An observable summed over the points of a map's orbits, or integrated along a flow's."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, function
from upo_jax.backend.function import Traced
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.base import System, model_of
from upo_jax.systems.stepper import Args

_POINT_LANES = 4096
_CURVE_LANES = 16


def sums(system: System, orbits: Sequence[Orbit], observable: Callable[..., Any]) -> np.ndarray:
    """Return the observable's sum or integral round each orbit."""
    compiled, points = traced(system, observable), np.concatenate([orbit.points for orbit in orbits])
    with devices.on_host():
        values = (
            _at(compiled, points)
            if model_of(system).kind == "map"
            else _along(model_of(system).dynamics, compiled, points)
        )
    if not np.isfinite(values).all():
        where = np.array2string(points[~np.isfinite(values)][0], precision=6, threshold=6)
        raise InputError(f"The observable is NaN or infinite on the orbit through {where}. Keep it finite there.")
    return np.add.reduceat(values, np.cumsum([0] + [orbit.period for orbit in orbits[:-1]]))


def traced(system: System, observable: Any) -> Traced:
    """Return the observable as kernels take it, or say what is wrong with it."""
    if not callable(observable):
        raise InputTypeError(f"observable must be a function, such as lambda x: x[0], but is {observable!r:.60}.")
    timed = model_of(system).kind == "forced flow" and _needs_two(observable)
    return function.trace(
        lambda x, t, _: observable(*((x, t) if timed else (x,))), "The observable", system.dim, 0, (), derivable=False
    )


def _needs_two(observable: Callable[..., Any]) -> bool:
    try:
        arguments = inspect.signature(observable).parameters.values()
    except (TypeError, ValueError):
        return False
    return sum(a.default is a.empty and a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD) for a in arguments) == 2


def _values(observable: Traced, x: jax.Array) -> tuple[jax.Array]:
    return (jax.vmap(lambda x: observable(x, 0, jnp.zeros(0)), in_axes=-1)(x),)


def _at(observable: Traced, points: np.ndarray) -> np.ndarray:
    return devices.in_chunks(lambda x: devices.compiled(_values, False)(observable, x), _POINT_LANES, points.T)[0]


def _integrals(static: Any, args: Args, unit: jax.Array, x: jax.Array) -> tuple[jax.Array]:
    """Integrate over the return from each point (dim, lanes), with the integral as one more coordinate."""
    rule, integrator, observable = static

    def value(x: jax.Array, t: Any) -> jax.Array:
        return observable(rule.reduced(x, args), t, jnp.zeros(0))

    def lane(x: jax.Array) -> jax.Array:
        time = args.timing.horizon if rule.section is None else rule.step(x, args)[1]

        def field(s: Any, state: jax.Array) -> jax.Array:
            here = x + state[:-1] * args.extent
            return jnp.append(time * rule.velocity(here, s * time, args) / args.extent, value(here, s * time) / unit)

        solution = integrator.solve(field, jnp.zeros(len(x) + 1), 1.0)
        end = jnp.where(solution.ts[0] == 1, solution.ys[0], jnp.nan)
        near, integral = x + end[:-1] * args.extent, end[-1] * unit * time
        if rule.section is None:
            return integral
        # The cheap integrator's return time is a little off, and the rest of the way is one trapezium.
        image, true_time = rule.landed(near, time, args)
        return integral + (value(near, 0) + value(image, 0)) / 2 * (true_time - time)

    return (jax.vmap(lane, in_axes=-1)(x),)


def _along(dynamics: Any, observable: Traced, points: np.ndarray) -> np.ndarray:
    # The integrator's tolerance is relative to the observable's size, which the section alone may not show.
    sizes = np.abs(_at(observable, np.concatenate([points, dynamics.backdrop(), dynamics.box.T])))
    unit = np.float64(sizes[np.isfinite(sizes)].max(initial=0) or 1)
    exact, kernel = dynamics.exact, devices.compiled(_integrals, False)
    static = exact.rule, exact.integrator, observable
    return devices.in_chunks(lambda x: kernel(static, exact.args, unit, x), _CURVE_LANES, points.T)[0]
