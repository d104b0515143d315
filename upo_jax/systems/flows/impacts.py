"""A flow's guards as switches, and what a lane makes of them when it has landed on one.

A guard's mode is its sign, so it is located in both directions as any switch is. An impact is a landing on one that is
negative and rising. A guard that jumps across zero, at a switch of its own or at a reset, only changes its mode.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import function, jaxprs
from upo_jax.backend.function import Traced
from upo_jax.backend.switches import Switches, switches_of

# A reset that leaves a guard rising at less than this share of its rate has not passed it, but sticks to it.
_STUCK = 1e-3


class Impacts(NamedTuple):
    """What a lane has met. A flow with no guards carries none of it."""

    count: Any  # each guard counts a different amount, so that orbits with other impacts differ
    time: Any  # of the last
    doubtful: Any  # 1 if two guards were met at once


class Guards(NamedTuple):
    """The guards at a point."""

    armed: Any  # whether each is held to be negative
    value: Any
    rate: Any

    @classmethod
    def of(cls, modes: jax.Array, margin: jax.Array, rate: jax.Array, rows: slice) -> "Guards":
        sign = 2 * modes[rows] - 1
        return cls(sign < 0, sign * margin[rows], sign * rate[rows])

    def near(self, lead: Any) -> jax.Array:
        """Return which rise through zero within some time, before or after."""
        return lax.abs(self.value) < lead * self.rate  # type: ignore[no-any-return]

    def passed(self, lead: Any) -> jax.Array:
        """Return which are positive so much later."""
        return self.value + lead * self.rate > 0  # type: ignore[no-any-return]


def passed_after(before: Guards, after: Guards, landed: jax.Array, hit: jax.Array, nudge: Any) -> jax.Array:
    """Return which guards count as positive after a landing on one of them or on a switch. None is passed unmet."""
    residual = lax.abs(before.value) + _STUCK * nudge * lax.abs(before.rate)
    beyond = jnp.where(hit, after.value + nudge * after.rate > residual, after.value > 2 * nudge * lax.abs(after.rate))
    return jnp.where(before.armed, beyond & (hit | ~landed), after.passed(nudge))


def noted(old: Impacts, hit: jax.Array, t: Any, doubtful: Any) -> Impacts:
    """Return the record after an impact on one guard."""
    return Impacts(
        old.count + jnp.sum(hit * np.sqrt(np.arange(1, len(hit) + 1))), t, jnp.maximum(old.doubtful, doubtful)
    )


@functools.lru_cache(64)
def with_guards(f: Traced, guards: Traced) -> Switches:
    """Return the switches of a field and of its guards, and last the guards themselves."""
    shapes, dim = [atom.shape for atom in jaxprs.shapes(f.jaxpr.jaxpr.invars)], f.jaxpr.out_avals[0].size
    both = function.derived(lambda *given: jnp.append(f(*given), guards(*given)), "guarded", [f, guards], shapes)
    inner, count = switches_of(both), guards.jaxpr.out_avals[0].size
    size = count + (0 if inner is None else inner.size)

    def values(*given: jax.Array) -> jax.Array:
        return both(*given[:3]) if inner is None else inner.held(*given[:3], given[3][:-count])  # type: ignore[arg-type]

    def margins(*given: jax.Array) -> jax.Array:
        own = (2 * given[3][-count:] - 1) * values(*given)[dim:]
        return own if inner is None else jnp.append(inner.margins(*given[:3], given[3][:-count]), own)  # type: ignore[arg-type]

    def modes(*given: jax.Array) -> jax.Array:
        own = lax.stop_gradient(guards(*given) > 0).astype(float)
        return own if inner is None else jnp.append(inner.modes(*given), own)

    held = function.derived(lambda *given: values(*given)[:dim], "held field", [both], [*shapes, (size,)])
    return Switches(
        size,
        held,
        function.derived(margins, "guarded margins", [both], [*shapes, (size,)]),
        function.derived(modes, "guarded modes", [both], shapes),
    )
