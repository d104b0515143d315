"""Cheap steps for a flow whose stiffness lies on its Jacobian's diagonal, as in a spectral model of a PDE.

The exponential Runge-Kutta method of Cox and Matthews takes each coordinate's own decay exactly, so the
step is set by the slow motion and not by the fastest decay.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import Args

# Below this |z| the closed forms cancel, and this many terms of their series reach rounding.
_SMALL = 0.5
_TERMS = 13
_LANDING_STEPS = 3


def _phis(z: jax.Array) -> list[jax.Array]:
    """Return phi_1, phi_2 and phi_3, where phi_k(z) is the sum of z^n / (n + k)!."""
    small = jnp.abs(z) < _SMALL
    near, far = jnp.where(small, z, 0), jnp.where(small, 1, z)
    series: Any = 0.0
    for n in reversed(range(_TERMS)):
        series = series * near + 1 / math.factorial(n + 3)
    second = series * near + 1 / 2
    first = jnp.expm1(far) / far
    closed = first, (first - 1) / far, ((first - 1) / far - 1 / 2) / far
    return [jnp.where(small, a, b) for a, b in zip((second * near + 1, second, series), closed)]


@dataclass(frozen=True)
class ExponentialRule(FlowRule):
    """Fourth-order exponential steps, with the decay rates in `timing.decay`."""

    @property
    def native(self) -> bool:
        return False

    def advanced(self, x: jax.Array, t: Any, h: Any, args: Args) -> jax.Array:
        decay = args.timing.decay
        half, (phi1, phi2, phi3) = h / 2 * _phis(h / 2 * decay)[0], _phis(h * decay)

        def rest(y: jax.Array, t: Any) -> jax.Array:  # the field less the decay, about x
            return self.velocity(x + y, t, args) - decay * y

        k1 = rest(jnp.zeros_like(x), t)
        k2 = rest(half * k1, t + h / 2)
        k3 = rest(half * k2, t + h / 2)
        k4 = rest((1 + half * decay) * half * k1 + half * (2 * k3 - k1), t + h)
        return x + h * (phi1 * k1 + phi2 * (2 * (k2 + k3) - 3 * k1 - k4) + 4 * phi3 * (k1 - k2 - k3 + k4))

    def to_section(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        """Reach the section from the point before it: a step back in time would amplify what decays."""
        x, time = self.marched(x, args, overshoot=False)
        h = args.timing.step

        def newton(_: Any, last: jax.Array) -> jax.Array:
            height, rate = jax.jvp(lambda s: self.height(self.advanced(fixed, 0, s, args), args), (last,), (h,))
            return jnp.clip(last - h * height / rate, 0, h)

        fixed = jax.lax.stop_gradient(x)  # `landed` differentiates the time
        last = jax.lax.fori_loop(0, _LANDING_STEPS, newton, h / 2 + 0 * time)
        return self.advanced(x, 0, last, args), time + last
