"""The return map of a stiff flow on the user's implicit solver, at a loose tolerance."""

from dataclasses import dataclass
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import optimistix

from upo_jax.systems.flows.integrate import LOOSE, Integrator, propagate, scaled_field
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import Args

_MOST_STEPS = 2**13


@dataclass(frozen=True)
class ImplicitRule(FlowRule):
    """Adaptive implicit steps, where fixed ones would blow up."""

    integrator: Integrator

    needs_float64: ClassVar[bool] = True

    @property
    def native(self) -> bool:
        return False

    @property
    def width(self) -> int:
        return 16

    def advanced(self, x: jax.Array, t: Any, h: Any, args: Args) -> jax.Array:
        """Euler's step, for the last tiny way to the section: more stages would amplify the fast decay."""
        return x + h * self.velocity(x, t, args)

    def _solved(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        def height(t: Any, y: jax.Array, *_: Any, **__: Any) -> jax.Array:
            just_left = t * horizon < args.timing.step
            return jnp.where(just_left, 1.0, self.height(x + y * args.extent, args))

        sound, horizon = jnp.isfinite(x).all(), args.timing.horizon
        event, wanted = None, diffrax.RESULTS.successful
        if self.section is not None:
            event = diffrax.Event(height, optimistix.Newton(LOOSE, LOOSE), direction=True)
            wanted = diffrax.RESULTS.event_occurred
        field = scaled_field(self, args, jnp.where(sound, x, 0), 0, horizon)
        stop = jnp.where(sound, 1.0, 0.0)
        solution = self.integrator.solve(field, jnp.zeros_like(x), stop, _MOST_STEPS, event=event)
        failure = jnp.where(solution.result == wanted, 0, jnp.nan)
        return x + solution.ys[0] * args.extent + failure, horizon * solution.ts[0] + failure

    def to_section(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        # Differentiated through, the solver's root finders raise for the whole batch if one lane is NaN.
        # So tangents come from the variational equation, at a fixed time.
        def differentiated(primals: Any, tangents: Any) -> Any:
            (x, args), (end, time) = primals, self._solved(*primals)
            tangent_map = propagate(self, self.integrator, args, x, 0.0, time)[1]
            return (end, time), (args.extent * (tangent_map @ (tangents[0] / args.extent)), jnp.zeros_like(time))

        solved: Any = jax.custom_jvp(lambda x, args: self._solved(x, args))
        solved.defjvp(differentiated)
        return solved(x, args)

    def forced_step(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        x, time = self.to_section(x, args)
        return self.reduced(x, args), time
