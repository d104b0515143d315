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


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "polynomial": lambda x, *terms: functools.reduce(lambda high, low: high * x + low, terms[::-1]) + jnp.zeros_like(x),
    "sinpi": _sinpi,
    "cospi": _cospi,
    "tanpi": lambda x: _sinpi(x) / _cospi(x),
}


def expansion(eqn: JaxprEqn) -> ClosedJaxpr | None:
    """Return the jaxpr that an equation stands for, if it is of such a primitive."""
    if (function := _FUNCTIONS.get(eqn.primitive.name)) is None:
        if eqn.primitive.name != "call_hi_primitive":
            return None
        function = functools.partial(eqn.primitive.to_lojax, **eqn.params)
    with devices.own_settings():
        return jax.make_jaxpr(function)(*jaxprs.shapes(eqn.invars))
