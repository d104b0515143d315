"""What the function of one lane is given, and what it is written with."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive

LANES = "lanes"  # the axis of the vmap route

# The least number among the lanes of a vector.
_LOWEST = Primitive("lowest_of_lanes")
_LOWEST.def_abstract_eval(lambda aval: aval)

_fusing: ContextVar[bool] = ContextVar("fusing", default=False)


@dataclass(frozen=True)
class Each:
    """An array with a row for each lane. `axes` names the row's first axes, whose lengths differ between launches."""

    array: Any  # NumPy's, or one that has stayed on a GPU
    axes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """An array that all lanes read. `axes` names its first axes, whose lengths differ between launches."""

    array: Any  # NumPy's, or one that has stayed on a GPU
    axes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Length:
    """The length of a named axis, which a lane is given as an `Axis`."""

    name: str
    count: int


@dataclass(frozen=True)
class Tile:
    """A lane is given the number of its tile, which is so many lanes in a row. What depends on that alone is shared."""

    lanes: int  # a multiple of 64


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


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return a @ b, in full precision on every device."""
    return lax.dot(a, b, precision="highest")


@functools.partial(jax.jit, static_argnums=1)
def size_of(array: jax.Array, axis: int | None = None) -> jax.Array:
    """Return the largest modulus in an array, or along one axis; NaN if it holds one.

    Numbers that are not negative rise as their bits do, with NaN above all. Those are quicker to compare.
    """
    bits = lax.bitcast_convert_type(lax.abs(array), f"int{8 * array.dtype.itemsize}")
    axes = tuple(range(array.ndim)) if axis is None else (axis % array.ndim,)
    return lax.bitcast_convert_type(lax.reduce_max(bits, axes), array.dtype)


def _unsigned(index: Any) -> Any:
    """An index that cannot be negative is kept in range with one operation."""
    return np.uint32(index) if isinstance(index, int) else lax.convert_element_type(index, np.uint32)


def at(array: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """Return the slice at an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, _unsigned(index), axis, keepdims=False)


def put(array: jax.Array, index: Any, value: jax.Array) -> jax.Array:
    """Return an array with one slice, or several in a row, replaced from an index of its first axis on."""
    return lax.dynamic_update_index_in_dim(array, value, _unsigned(index), 0)


def empty(shape: tuple[Any, ...], dtype: Any) -> jax.Array:
    """Return an array whose every row will be written before it is read."""
    return lax.empty(shape, dtype) if _fusing.get() else jnp.zeros(shape, dtype)


def each_row(function: Callable[[jax.Array], Any], axis: Axis) -> Any:
    """Return `function(i)` for every row of an axis, stacked. A fused lane takes them in turn, and XLA at once."""
    if not _fusing.get():
        return jax.vmap(function)(jnp.minimum(lax.iota(np.int32, axis.size), axis.count - 1))
    return lax.scan(lambda i, _: (i + 1, function(i)), jnp.int32(0), lax.empty((axis.size, 0), np.int32))[1]


def lowest(count: jax.Array) -> jax.Array:
    """Return the least int32 among lanes that run side by side, with which they keep in step."""
    return _LOWEST.bind(count) if _fusing.get() else lax.pmin(count, LANES)  # type: ignore[no-any-return]


def following(i: jax.Array, count: jax.Array) -> jax.Array:
    """Return the place after i, going round."""
    return lax.select(i + 1 < count, i + 1, np.int32(0))


def located(rising: jax.Array, value: jax.Array, count: jax.Array) -> jax.Array:
    """Return the first of `count` places that holds at least `value`, or else the last."""

    def halved(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, left = state
        half = lax.shift_right_logical(left, np.int32(1))
        return lax.select(at(rising, low + half - 1) < value, low + half, low), left - half

    return lax.while_loop(lambda state: state[1] > 1, halved, (jnp.int32(0), count))[0]


def _bulge(log: jax.Array) -> jax.Array:
    fraction = log - lax.floor(log)
    return np.float32(0.345) * fraction * (1 - fraction)


@jax.jit
def rough_log2(x: jax.Array) -> jax.Array:
    """Return a logarithm to about 0.01, in float32, at a fraction of the cost: a float's bits rise about as it does."""
    log = lax.bitcast_convert_type(x.astype(np.float32), np.int32).astype(np.float32) * np.float32(2**-23) - 127
    return log + _bulge(log)


@jax.jit
def rough_power(x: jax.Array, exponent: jax.Array) -> jax.Array:
    """Return a power to about a percent."""
    log = exponent.astype(np.float32) * rough_log2(x)
    return lax.bitcast_convert_type(((log - _bulge(log) + 127) * 2**23).astype(np.int32), np.float32).astype(x.dtype)


@jax.jit
def _mixed(bits: jax.Array) -> jax.Array:
    """The finaliser of MurmurHash3: every bit of the result depends on every bit given."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        bits = lax.mul(lax.bitwise_xor(bits, lax.shift_right_logical(bits, np.uint32(shift))), np.uint32(factor))
    return bits


def random_key(key: jax.Array, number: jax.Array) -> jax.Array:
    """Return the key of one of many streams of random numbers, from a uint32 key that they share."""
    return _mixed(lax.add(_mixed(key), number.astype(np.uint32)))


def uniform(key: jax.Array, count: int, dtype: Any, skipped: Any = 0) -> jax.Array:
    """Return a few random numbers of a stream, from 0 to below 1."""
    bits = min(31, np.finfo(dtype).nmant)
    words = _mixed(lax.add(key, (np.arange(count, dtype=np.uint32) + jnp.uint32(skipped)) * np.uint32(0x9E3779B9)))
    return lax.shift_right_logical(words, np.uint32(32 - bits)).astype(np.int32).astype(dtype) * 2.0**-bits


def seed_from(rng: np.random.Generator) -> np.uint32:
    """Return a key for the lanes of one launch."""
    return rng.integers(2**32, dtype=np.uint32)
