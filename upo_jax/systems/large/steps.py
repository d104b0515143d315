"""The kernels of a large system: equal steps of one state, with their derivatives.

A flow takes Krogstad's exponential Runge-Kutta steps, of order 4. They solve a diagonal part of the field exactly, and
without one they are the classical steps. Since they are equal, a segment's end is smooth in its start and its duration.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend.function import Traced
from upo_jax.backend.layout import Layout
from upo_jax.systems.large.history import History

ORDER = 4
# A reverse pass through a flow keeps the states of this many steps.
_STORED = 8
_TERMS = 18


class Numbers(NamedTuple):
    """What the kernels take besides a state."""

    params: Any
    diagonal: Any = None  # of the stiff part of the field; for a complex state, complex and half as long


@dataclass(frozen=True)
class Rule:
    """What the kernels are compiled for."""

    f: Traced
    is_map: bool
    history: History | None = None

    @property
    def stored(self) -> int:
        """The number of steps that `pulled` takes."""
        return 1 if self.is_map else _STORED

    def field(self, x: jax.Array, t: Any, params: jax.Array) -> jax.Array:
        return self.f(x, t, params) if self.history is None else self.history.field(self.f, x, params)

    def stepper(self, numbers: Numbers, h: jax.Array) -> Callable[[jax.Array, Any], jax.Array]:
        """Return the step from a state at a time."""

        def field(x: jax.Array, t: Any) -> jax.Array:
            return self.field(x, t, numbers.params)

        if self.is_map:
            return field
        return _classical(field, h) if numbers.diagonal is None else _exponential(field, h, numbers.diagonal)


def _classical(field: Callable[..., jax.Array], h: jax.Array) -> Callable[[jax.Array, Any], jax.Array]:
    def step(x: jax.Array, t: Any) -> jax.Array:
        a = field(x, t)
        b = field(x + h / 2 * a, t + h / 2)
        c = field(x + h / 2 * b, t + h / 2)
        return x + h / 6 * (a + 2 * (b + c) + field(x + h * c, t + h))

    return step


def _phis(z: jax.Array) -> list[jax.Array]:
    """Return exp(z), and the next three of phi_(k+1) = (phi_k - 1 / k!) / z."""
    small = jnp.abs(z) < 1
    near, far, phis = jnp.where(small, z, 0), jnp.where(small, 1, z), [jnp.exp(z)]
    for k in range(3):
        series = jnp.polyval(np.array([1 / math.factorial(k + j) for j in range(_TERMS, 0, -1)]), near)
        phis.append(jnp.where(small, series, (phis[-1] - 1 / math.factorial(k)) / far))
    return phis


def _exponential(field: Callable[..., jax.Array], h: jax.Array, diagonal: Any) -> Callable[[jax.Array, Any], jax.Array]:
    layout, half, whole = (
        Layout(diagonal.shape, jnp.iscomplexobj(diagonal)),
        _phis(h / 2 * diagonal),
        _phis(h * diagonal),
    )

    def rest(u: jax.Array, t: Any) -> Any:
        return h * (layout.shaped(field(layout.flat(u), t)) - diagonal * u)

    def step(x: jax.Array, t: Any) -> Any:
        a = rest(u := layout.shaped(x), t)
        b = rest(middle := half[0] * u + half[1] / 2 * a, t + h / 2)
        c = rest(middle + half[2] * (b - a), t + h / 2)
        d = rest((euler := whole[0] * u + whole[1] * a) + 2 * whole[2] * (c - a), t + h)
        return layout.flat(euler + whole[2] * (2 * (b + c) - 3 * a - d) + 4 * whole[3] * (a - b - c + d))

    return step


def flown(rule: Rule, numbers: Numbers, x: jax.Array, t: jax.Array, h: jax.Array, steps: jax.Array) -> tuple[jax.Array]:
    """Return a state after some steps."""
    step = rule.stepper(numbers, h)
    return (lax.fori_loop(0, steps, lambda i, x: step(x, t + i * h), x),)


def _along(function: Callable[[jax.Array], jax.Array], x: jax.Array, vectors: jax.Array) -> Any:
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 0))(vectors)


def pushed(rule: Rule, numbers: Numbers, x: jax.Array, vectors: jax.Array, *clock: jax.Array) -> Any:
    """Do what `flown` does, with some tangent vectors (n, dim)."""
    return _along(lambda x: flown(rule, numbers, x, *clock)[0], x, vectors)


def pulled(rule: Rule, numbers: Numbers, x: jax.Array, w: jax.Array, t: jax.Array, h: jax.Array) -> Any:
    """Carry a gradient back over the `stored` steps from a state."""
    step = jax.checkpoint(rule.stepper(numbers, h))
    times = t + h * jnp.arange(rule.stored)
    return jax.vjp(lambda x: lax.scan(lambda x, t: (step(x, t), None), x, times)[0], x)[1](w)


def rate(rule: Rule, numbers: Numbers, x: jax.Array, t: jax.Array) -> tuple[jax.Array]:
    """Return the field at a state."""
    return (rule.field(x, t, numbers.params),)


def slopes(rule: Rule, numbers: Numbers, x: jax.Array, vectors: jax.Array, t: jax.Array) -> Any:
    """Return the field, and its derivatives along some vectors (n, dim)."""
    return _along(lambda x: rule.field(x, t, numbers.params), x, vectors)
