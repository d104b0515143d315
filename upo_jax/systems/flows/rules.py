"""A flow's return map on cheap fixed steps, for searching. Nothing that is reported rests on it."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import tiles
from upo_jax.backend.function import Traced
from upo_jax.systems.stepper import Args, Rule, join, split

# Newton's method on the time of a crossing: its steps, and how small the last must be, in time steps.
_LANDING_STEPS = 4
_LANDED = 1e-3
# A point that would move less than this share of the extents in a whole return is an equilibrium.
AT_REST = 1e-5


class Timing(NamedTuple):
    """A flow's traced numbers."""

    step: Any  # the cheap integrator's time step
    horizon: Any  # the forcing period, or else the longest wait for a return
    section: Any  # the section's parameters
    decay: Any = None  # (dim,), the rates that exponential steps take exactly


@dataclass(frozen=True)
class FlowRule(Rule):
    """The classical Runge-Kutta method, up to the next crossing or over one forcing period."""

    section: Traced | None  # None for a forced flow

    loops: ClassVar[bool] = True

    @property
    def native(self) -> bool:
        return super().native and (self.section is None or self.section.native)

    @property
    def width(self) -> int:
        return 2 ** int(np.clip(np.log2(2048 / self.dim**2), 3, 7))

    def velocity(self, x: jax.Array, t: Any, args: Args) -> jax.Array:
        """Return the vector field."""
        return self.f(x, t, args.params, self.for_cpu)

    def height(self, x: jax.Array, args: Args) -> jax.Array:
        """Return the section function, which rises through zero at a return."""
        assert self.section is not None
        return self.section(self.reduced(x, args), 0, args.timing.section, self.for_cpu)

    def _height_and_rate(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda x: self.height(x, args), (x,), (self.velocity(x, 0, args),))

    def advanced(self, x: jax.Array, t: Any, h: Any, args: Args) -> jax.Array:
        k1 = self.velocity(x, t, args)
        k2 = self.velocity(x + h / 2 * k1, t + h / 2, args)
        k3 = self.velocity(x + h / 2 * k2, t + h / 2, args)
        k4 = self.velocity(x + h * k3, t + h, args)
        return x + h / 6 * (k1 + 2 * (k2 + k3) + k4)

    def landed(self, x: jax.Array, time: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        """Move a point along the flow onto the section just beside it, and correct its time.

        Differentiating this accounts for the changing return time. A graze or an equilibrium gives NaN.
        """
        h = args.timing.step

        def newton(_: Any, state: Any) -> Any:
            x, time = join(state[0], self.dim), state[1]
            height, rate = self._height_and_rate(x, args)
            shift = jnp.where(rate > 0, jnp.clip(-height / rate, -h, h), jnp.nan)
            return split(self.advanced(x, 0, shift, args)), time + shift, shift

        parts, time, shift = lax.fori_loop(0, _LANDING_STEPS, newton, (split(x), time, jnp.zeros_like(time)))
        x = join(parts, self.dim)
        moves = jnp.sum(jnp.abs(self.velocity(x, 0, args) / args.extent)) * time > AT_REST
        sound = jnp.where(moves & (jnp.abs(shift) <= _LANDED * h), 0, jnp.nan).astype(x.dtype)
        return self.reduced(x, args) + sound, time + sound

    def step(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        return self.forced_step(x, args) if self.section is None else self.landed(*self.to_section(x, args), args)

    def forced_step(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        period = args.timing.horizon
        steps = jnp.ceil(period / args.timing.step)
        h = period / steps

        def advance(state: Any) -> Any:
            return split(self.advanced(join(state[0], self.dim), state[1].astype(x.dtype) * h, h, args)), state[1] + 1

        count = steps.astype(jnp.int32)
        parts, _ = tiles.while_going(lambda state: state[1] < count, advance, (split(x), np.int32(0)), self.in_strides)
        return self.reduced(join(parts, self.dim), args), jnp.asarray(period)

    def to_section(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        """Return a point beside the next crossing, and its time; NaN past the horizon."""
        return self.marched(x, args, overshoot=True)

    def marched(self, x: jax.Array, args: Args, overshoot: bool) -> tuple[jax.Array, jax.Array]:
        """Take even steps to the first point past the next crossing, or to the last before it."""
        h, horizon = args.timing.step, args.timing.horizon

        # The phase counts 0 while a start is still rising to the section, which is no return, 1 above
        # the section, 2 below it, and 3 once it is back.
        def going(state: Any) -> jax.Array:
            return (state[2] < 3) & (state[1] < horizon)

        def advance(state: Any) -> Any:
            before, time, phase = join(state[0], self.dim), state[1], state[2]
            x = self.advanced(before, 0, h, args)
            height = self.height(x, args)
            phase = jnp.where(jnp.where(phase == 1, height < 0, height >= 0), phase + 1, phase)
            later = jnp.where(jnp.isfinite(height), time + h, jnp.nan)
            if not overshoot:
                x, later = jnp.where(phase == 3, before, x), jnp.where(phase == 3, time, later)
            return split(x), later, phase

        height, rate = self._height_and_rate(x, args)
        phase = jnp.where(height >= 0, 1, jnp.where(rate > 0, 0, 2)).astype(x.dtype)
        parts, time, phase = tiles.while_going(
            going, advance, (split(x), jnp.zeros_like(phase), phase), self.in_strides
        )
        return join(parts, self.dim), jnp.where(phase == 3, time, jnp.nan)
