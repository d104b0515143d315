"""Primitives of newer releases of JAX, written in older ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from upo_jax.backend import devices, jaxprs


def _sinpi(x: jax.Array) -> jax.Array:
    return (1 - 2 * (jnp.round(x) % 2)) * jnp.sin(np.pi * (x - jnp.round(x)))


def _cospi(x: jax.Array) -> jax.Array:
    return (1 - 2 * (jnp.round(x) % 2)) * jnp.sin(np.pi * (0.5 - abs(x - jnp.round(x))))


# These are the same functions of real numbers, but for the rounding of pi in the last three.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "polynomial": lambda x, *terms: functools.reduce(lambda high, low: high * x + low, terms[::-1]) + jnp.zeros_like(x),
    "fma": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "sinpi": _sinpi,
    "cospi": _cospi,
    "tanpi": lambda x: _sinpi(x) / _cospi(x),
}


def expansion(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """Return the jaxpr that an equation stands for, if it is of such a primitive."""
    return _traced(eqn) if eqn.primitive.name in (*_FUNCTIONS, "call_hi_primitive") else None


@functools.lru_cache(256)
@devices.own_settings()
def _traced(eqn: JaxprEqn) -> ClosedJaxpr:
    function = _FUNCTIONS.get(eqn.primitive.name) or functools.partial(eqn.primitive.to_lojax, **eqn.params)
    return jax.make_jaxpr(function)(*jaxprs.shapes(eqn.invars))
