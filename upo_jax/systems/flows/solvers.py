"""A user's diffrax solver as a method: it takes each step in as many steps of its own as it needs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import optimistix

from upo_jax.backend import devices
from upo_jax.errors import InputTypeError
from upo_jax.systems.flows.methods import Field, Method, Scheme

# A step is as long as the solver gets in about this many of its own. One that takes the second number fails.
_USUAL = 16
_MOST = 256
# What one of its steps costs besides the field, in multiply-adds.
_OVERHEAD = 20_000
# Derivatives count this much in the solver's error.
_WEIGHT = 2.0**-8

Rate = Callable[[Any, jax.Array, Any], jax.Array]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solved(solver: Any, rate: Rate, start: jax.Array, numbers: Any, tolerance: jax.Array) -> tuple[Any, Any]:
    """Solve y' = rate(s, y, numbers) from s = 0 to 1. Return the end, and the number of steps."""
    sound = jnp.isfinite(rate(0.0, start, numbers)).all()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda s, y, _: jnp.where(sound, rate(s, y, numbers), 0)),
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


@_solved.defjvp
def _solved_jvp(solver: Any, rate: Rate, primals: Any, tangents: Any) -> Any:
    """diffrax would choose its steps by the state alone. So the variational equation is solved beside it."""
    start, numbers, tolerance = primals

    def both(s: Any, y: jax.Array, numbers: Any) -> jax.Array:
        return jnp.stack(jax.jvp(functools.partial(rate, s), (y[0], numbers[0]), (y[1], numbers[1])))

    moved, change = jax.tree.map(lambda tangent: _WEIGHT * tangent, tangents[:2])
    end, steps = _solved(solver, both, jnp.stack([start, moved]), (numbers, change), tolerance)
    return _solved(solver, rate, *primals), (end[1] / _WEIGHT, 0 * steps)


@dataclass(frozen=True)
class Foreign(Method):
    """An adaptive solver of diffrax."""

    solver: Any

    tightest: ClassVar[float] = 1e-10
    plain: ClassVar[bool] = False

    def cost(self, scheme: Scheme, field: float, dim: int) -> float:
        return _USUAL * (_OVERHEAD + 30 * field + dim**3)

    def attempt(
        self, field: Field, x: jax.Array, t: jax.Array, h: jax.Array, slope: jax.Array, scheme: Scheme
    ) -> tuple[jax.Array, jax.Array]:
        def rate(s: Any, way: jax.Array, numbers: Any) -> jax.Array:
            x, t, h, params, modes, extent = numbers
            return h * field.at_point(x + way * extent, t + s * h, params, modes) / extent

        def lane(x: jax.Array, t: jax.Array, h: jax.Array, modes: jax.Array) -> Any:
            numbers = x, t, h, field.params, modes, field.extent
            way, steps = _solved(self.solver, rate, jnp.zeros_like(x), numbers, scheme.tolerance)
            # No step is refused for its length, but the next is shorter.
            error = jnp.minimum((jax.lax.stop_gradient(steps) / _USUAL) ** scheme.order, 0.5) * scheme.tolerance
            return way * field.extent, error * jnp.minimum(jnp.abs(jax.lax.stop_gradient(x)), field.extent) + 0 * way

        return jax.vmap(lane, in_axes=-1, out_axes=-1)(x, t, h, field.modes)


@devices.own_settings()
def method_of(solver: Any) -> Foreign:
    """Return a user's solver as a method, if it can solve an ordinary differential equation."""
    remedy = "Leave it out, since stiff flows need none, or give one such as diffrax.Dopri8() or diffrax.Kvaerno5()."
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise InputTypeError(f"solver must be an adaptive diffrax solver, but is {solver!r:.60}. {remedy}")
    try:
        jax.eval_shape(lambda y: _solved(solver, lambda s, y, _: -y, y, (), y[0]), jax.ShapeDtypeStruct((2,), float))
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:100].rstrip(".")
        raise InputTypeError(f"{type(solver).__name__} cannot solve a flow's equation ({cause}). {remedy}") from error
    return Foreign(solver)
