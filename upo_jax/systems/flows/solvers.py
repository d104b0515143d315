"""A user's diffrax solver as a method: it takes each step in as many steps of its own as it needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from upo_jax.backend import devices
from upo_jax.errors import InputTypeError
from upo_jax.systems.flows.jets import value_of
from upo_jax.systems.flows.methods import Field, Scheme, Stepwise

# A step is as long as the solver gets in about this many of its own. One that takes the second number fails.
_USUAL = 16
_MOST = 256
# What one of its steps costs besides the field, in multiply-adds.
_OVERHEAD = 20_000
# Derivatives count this much in the solver's error.
_WEIGHT = 2.0**-8


def _solved(solver: Any, rate: Callable[[Any, Any], Any], start: jax.Array, tolerance: jax.Array) -> tuple[Any, Any]:
    """Solve y' = rate(s, y) from s = 0 to 1. Return the end, and the number of steps."""
    sound = jnp.isfinite(rate(0.0, start)).all()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: jnp.where(sound, rate(s, y), 0)),
        solver,
        0.0,
        1.0,
        1.0,
        start,
        stepsize_controller=diffrax.PIDController(tolerance, tolerance, norm=optimistix.max_norm),
        adjoint=diffrax.ForwardMode(),
        max_steps=_MOST,
        throw=False,
    )
    end = jnp.where(sound & (solution.result == diffrax.RESULTS.successful), solution.ys[0], jnp.nan)
    return end, solution.stats["num_steps"].astype(start.dtype)


@dataclass(frozen=True)
class Foreign(Stepwise):
    """An adaptive solver of diffrax."""

    solver: Any

    tightest: ClassVar[float] = 1e-10
    obstacle: ClassVar[str] = "a solver of diffrax"

    def cost(self, scheme: Scheme, field: float, dim: int) -> float:
        return _USUAL * (_OVERHEAD + 30 * field + dim**3)

    def attempt(self, field: Field, x: jax.Array, h: jax.Array, scheme: Scheme) -> tuple[jax.Array, jax.Array]:
        unit = field.extent / np.where(np.arange(x.size).reshape(x.shape) < x.shape[-1], 1, _WEIGHT)

        def rate(s: Any, way: jax.Array) -> jax.Array:
            return h * field.velocity(x + way * unit, s * h) / unit

        way, steps = _solved(self.solver, rate, jnp.zeros_like(x), scheme.tolerance)
        # No step is refused for its length, but the next is shorter.
        error = jnp.minimum((steps / _USUAL) ** scheme.order, 0.5) * scheme.tolerance
        return way * unit, error * jnp.minimum(jnp.abs(value_of(x, 1)), field.extent) * (unit == field.extent) + 0 * way


@devices.own_settings()
def method_of(solver: Any) -> Foreign:
    """Return a user's solver as a method, if it can solve an ordinary differential equation."""
    remedy = "Leave it out, since stiff flows need none, or give one such as diffrax.Dopri8() or diffrax.Kvaerno5()."
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputTypeError(f"solver must be an adaptive diffrax solver, but is {solver!r:.60}. {remedy}")
    try:
        jax.eval_shape(lambda y: _solved(solver, lambda s, y: -y, y, y[0]), jax.ShapeDtypeStruct((2,), float))
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:100].rstrip(".")
        raise InputTypeError(f"{type(solver).__name__} cannot solve a flow's equation ({cause}). {remedy}") from error
    return Foreign(solver)
