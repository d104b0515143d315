"""Solve s_(i+1) = J_i s_i + defect_i round one lane's candidate, at a cost linear in the period.

A link is the affine map [J_i | defect_i], (dim, dim + 1). This is Godunov's stabilised march: the pairs (s_0, s_i) that
the links so far allow are an affine space. A block of links is applied to its basis, which is quick and gives up as
many digits as the block stretches, and then the basis is made orthonormal again.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import lanes
from upo_jax.backend.lanes import Axis, at, chosen, empty, product, put, repeated, size_of

# At most this many links are multiplied together.
_BLOCK = 16
# Up to this dimension, the columns of a basis are written out.
_WRITTEN_OUT = 4


@jax.jit
def raised(size: jax.Array, x: jax.Array) -> jax.Array:
    """Return sizes raised to some moduli, place by place. It passes over NaN, which makes it one instruction."""
    return lax.select(lax.abs(x) > size, lax.abs(x), size)


@jax.jit
def _orthonormalised(space: jax.Array) -> jax.Array:
    """Change coordinates, so that the first 2 dim rows of [B | b], (3 dim, dim + 1), become orthonormal [Q | q].

    This is the modified Gram-Schmidt method.
    """
    dim = len(space) // 3
    column = np.arange(dim + 1, dtype=np.int32)

    def eliminated(k: int | jax.Array, space: jax.Array) -> jax.Array:
        pivot = at(space, k, 1)
        dots = product(pivot[: 2 * dim], space[: 2 * dim])
        inverse = lax.rsqrt(at(dots, k) + np.finfo(space.dtype).tiny)
        pivot = (pivot * inverse)[:, None]
        return jnp.where(column == k, pivot, jnp.where(column > k, space - pivot * (dots * inverse), space))

    if dim > _WRITTEN_OUT:
        return repeated(dim, eliminated, space)
    return functools.reduce(lambda space, k: eliminated(k, space), range(dim), space)


def block_for(slope: jax.Array, growth: jax.Array) -> jax.Array:
    """Return how many links of some slope can be multiplied, at the loss of at most a factor `growth` in accuracy."""
    most = (lanes.rough_log2(growth) / lanes.rough_log2(slope)).astype(np.int32)
    return lanes.lowest(lax.clamp(np.int32(1), most, np.int32(_BLOCK)))


def solved(
    link: Callable[[jax.Array], jax.Array], period: Axis, dim: int, damping: jax.Array, block: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the shifts (period, dim) and their largest entry.

    Tikhonov's `damping` leaves alone a direction along which the candidate stays closed.
    """
    dtype, blocks = damping.dtype, lax.div(period.count + block - 1, block)
    unit, last_column = np.eye(dim, dim + 1, dtype=dtype), np.arange(dim + 1) == dim

    def through(b: jax.Array, body: Callable[[jax.Array, Any], Any], state: Any) -> Any:
        return lax.fori_loop(b * block, lax.min((b + 1) * block, period.count), body, state)

    def linked(i: jax.Array, here: jax.Array) -> jax.Array:
        jacobian, defect = lax.split(link(i), [dim, 1], 1)
        here = product(jacobian, here)
        return jnp.where(last_column, here + defect, here)

    def forward(b: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        first, before, record = state
        here = through(b, linked, before)
        # After the last link the two ends must meet, in the sense of least squares.
        ends = chosen(b + 1 == blocks, [first - here, damping * unit], [first, here])
        first, here, change = lax.split(_orthonormalised(lax.concatenate([*ends, unit], 0)), [dim] * 3)
        return first, here, put(record, b, lax.concatenate([before, change], 0))

    def shifted(i: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        shift, sizes, shifts = state
        return _applied(link(i), shift), raised(sizes, shift), put(shifts, i, shift)

    def backward(back: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        place, change = lax.split(at(record, b := blocks - 1 - back), [dim] * 2)
        coordinates = _applied(change, state[0])
        last, sizes, shifts = through(b, shifted, (_applied(place, coordinates), *state[1:]))
        return coordinates, sizes + 0 * last, shifts  # a NaN lasts to the end of its block

    record = repeated(blocks, forward, (unit, unit, empty((period.size, 2 * dim, dim + 1), dtype)))[-1]
    zero = np.zeros(dim, dtype)
    _, sizes, shifts = repeated(blocks, backward, (zero, zero, empty((period.size, dim), dtype)))
    return shifts, size_of(sizes)


@jax.jit
def _applied(link: jax.Array, vector: jax.Array) -> jax.Array:
    return product(link[:, :-1], vector) + link[:, -1]
