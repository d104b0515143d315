"""What the function of one lane is given, and what it is written with."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_fusing: ContextVar[bool] = ContextVar("fusing", default=False)


@dataclass(frozen=True)
class Each:
    """An array with a row for each lane. `axes` names the row's first axes, whose lengths differ between launches."""

    array: np.ndarray
    axes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """An array that all lanes read. `axes` names its first axes, whose lengths differ between launches."""

    array: np.ndarray
    axes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Length:
    """The length of a named axis, which a lane is given as an `Axis`."""

    name: str
    count: int


class Axis(NamedTuple):
    """An axis whose `count` is only known at the launch. Its arrays have a `size` that may be larger."""

    count: jax.Array  # type: ignore[assignment]
    size: Any


@contextmanager
def fusing() -> Iterator[None]:
    """Trace lanes for a fused route."""
    token = _fusing.set(True)
    try:
        yield
    finally:
        _fusing.reset(token)


def repeated(count: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    """Return `state = body(i, state)` after `count` turns, counted in 32 bits."""
    return lax.fori_loop(np.int32(0), np.int32(count) if isinstance(count, int) else count, body, state)


def chosen(condition: Any, new: Any, old: Any) -> Any:
    """Return one of two trees of arrays."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def at(array: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """Return the slice at an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def put(array: jax.Array, index: Any, value: jax.Array) -> jax.Array:
    """Return an array with one slice, or several in a row, replaced from an index of its first axis on."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def empty(shape: tuple[Any, ...], dtype: Any) -> jax.Array:
    """Return an array whose every row will be written before it is read."""
    return lax.empty(shape, dtype) if _fusing.get() else jnp.zeros(shape, dtype)


def each_row(function: Callable[[jax.Array], Any], axis: Axis) -> Any:
    """Return `function(i)` for every row of an axis, stacked. A fused lane takes them in turn, and XLA at once."""
    if not _fusing.get():
        return jax.vmap(function)(jnp.minimum(lax.iota(np.int32, axis.size), axis.count - 1))
    return lax.scan(lambda i, _: (i + 1, function(i)), jnp.int32(0), lax.empty((axis.size, 0), np.int32))[1]
