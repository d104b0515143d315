"""Built-in systems. Each is made through the public interface, as a user's is."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from upo_jax.errors import InputError
from upo_jax.systems.base import System
from upo_jax.systems.maps import Map


def henon(r: jax.Array, a: float = 1.4, b: float = 0.3) -> jax.Array:
    """Henon map: x' = a - x^2 + b y, y' = x"""
    x, y = r
    return jnp.array([a - x**2 + b * y, x])


def ikeda(r: jax.Array, a: float = 1.0, b: float = 0.9, k: float = 0.4, eta: float = 6.0) -> jax.Array:
    """Ikeda map: z' = a + b z exp(i k - i eta / (1 + |z|^2)), z = x + i y"""
    x, y = r
    t = k - eta / (1 + x**2 + y**2)
    return jnp.array([a + b * (x * jnp.cos(t) - y * jnp.sin(t)), b * (x * jnp.sin(t) + y * jnp.cos(t))])


def lozi(r: jax.Array, a: float = 1.7, b: float = 0.5) -> jax.Array:
    """Lozi map: x' = 1 - a |x| + b y, y' = x"""
    x, y = r
    return jnp.array([1 - a * jnp.abs(x) + b * y, x])


def logistic(x: jax.Array, r: float = 4.0) -> jax.Array:
    """Logistic map: x' = r x (1 - x)"""
    return r * x * (1 - x)


def standard(r: jax.Array, k: float = 1.0) -> jax.Array:
    """Standard map, modulo 2 pi: p' = p + k sin(theta), theta' = theta + p'"""
    theta, p = r
    p = p + k * jnp.sin(theta)
    return jnp.array([theta + p, p])


def coupled_henon(r: jax.Array, a: float = 1.4, b: float = 0.3, coupling: float = 0.05) -> jax.Array:
    """Two Henon maps h: x' = (1 - coupling) h(x, y) + coupling h(u, v), y' = x, and likewise u, v"""
    x, y, u, v = r
    first, second = a - x**2 + b * y, a - u**2 + b * v
    pull = coupling * (second - first)
    return jnp.array([first + pull, x, second - pull, u])


_TURN = 2 * math.pi

# Each system's function, and how to make the system from it and the parameters that were given.
_GALLERY: dict[str, tuple[Callable[..., Any], Callable[..., System]]] = {
    "henon": (henon, lambda f, p: Map(f, [0.1, 0.1], params=p)),
    "ikeda": (ikeda, lambda f, p: Map(f, [0.1, 0.1], params=p)),
    "lozi": (lozi, lambda f, p: Map(f, [0.1, 0.1], params=p)),
    "logistic": (logistic, lambda f, p: Map(f, bounds=[(0, 1)], params=p)),
    "standard": (standard, lambda f, p: Map(f, bounds=[(0, _TURN)] * 2, wrap=[_TURN] * 2, params=p)),
    "coupled_henon": (coupled_henon, lambda f, p: Map(f, [0.1, 0.1, 0.3, 0.2], params=p)),
}


def descriptions() -> dict[str, str]:
    """Return each built-in system's name and equations."""
    return {name: str(f.__doc__).partition("\n")[0] for name, (f, _) in _GALLERY.items()}


def builtin(name: str, /, **params: Any) -> System:
    """Return a built-in system, with any parameters changed. `upo systems` lists them.

    Example:
        >>> import upo_jax as upo
        >>> upo.builtin("henon", a=1.39)
        Map(henon, dim=2, params={'a': 1.39, 'b': 0.3})
    """
    key = str(name).lower().replace("-", "_")
    if key not in _GALLERY:
        raise InputError(f"There is no built-in system {name!r}. Choose from {', '.join(_GALLERY)}.")
    f, make = _GALLERY[key]
    return make(f, params)
