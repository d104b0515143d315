"""Loops inside a kernel. A CPU stops where the work ends; a GPU would wait for the host at every such test."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.flatten_util import ravel_pytree

# This many entries of Jacobians fit the cache of a core.
CACHE_ENTRIES = 2**18
# Sums up to this long are written out, which keeps XLA's vectors along the lanes.
_WRITTEN_OUT = 12
# An accelerator takes this many turns of an open-ended loop between two tests.
_STRIDE = 16


def repeated(count: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
    """Return `state = body(i, state)` after `count` turns, counted in 32 bits."""
    return lax.fori_loop(np.int32(0), np.int32(count) if isinstance(count, int) else count, body, state)


def chosen(condition: Any, new: Any, old: Any) -> Any:
    """Return one of two trees of arrays."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def while_going(going: Callable[[Any], Any], body: Callable[[Any], Any], state: Any, in_strides: bool) -> Any:
    """Apply `body` to a small state for as long as it is `going`."""
    if not in_strides:
        return lax.while_loop(going, body, state)
    return lax.while_loop(going, lambda s: repeated(_STRIDE, lambda _, s: chosen(going(s), body(s), s), s), state)


def as_one_function(work: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Ask XLA for one native function on a CPU, where it would dispatch each operation of each loop."""

    def call(counts: jax.Array, *operands: Any) -> jax.Array:
        # XLA aborts on such a call if an operand goes unused, so all the real numbers travel as one.
        numbers, unpacked = ravel_pytree(operands)
        result = jax.jit(lambda numbers, counts: work(counts, *unpacked(numbers)))(numbers, counts)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return call


def folded(combine: Callable[[Any, Any], Any], array: jax.Array) -> jax.Array:
    """Reduce the first axis by `jnp.add`, `jnp.maximum` or `jnp.minimum`."""
    if len(array) > _WRITTEN_OUT:
        reductions: dict[Any, Any] = {jnp.add: jnp.sum, jnp.maximum: jnp.max, jnp.minimum: jnp.min}
        return reductions[combine](array, axis=0).astype(array.dtype)
    result = array[0]
    for k in range(1, len(array)):
        result = combine(result, array[k])
    return result


def product(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the matrix products of a (i, j, lanes) and b (j, k, lanes)."""
    if len(b) > _WRITTEN_OUT:
        return jnp.einsum("ijn,jkn->ikn", a, b, precision="highest")
    return sum((a[:, j, None] * b[j] for j in range(1, len(b))), a[:, 0, None] * b[0])


def at(array: jax.Array, index: Any, axis: int = 0) -> jax.Array:
    """Return the slice at an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def put(array: jax.Array, index: Any, value: jax.Array) -> jax.Array:
    """Return an array with one slice, or several in a row, replaced from an index of its first axis on."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def rows(array: jax.Array, index: jax.Array) -> jax.Array:
    """Return `array[index]`, for indices that are known to be in range."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def least(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the minima along the first axis, and where each first occurs. XLA's own argmin is slow on a CPU."""
    lowest = jnp.min(values, axis=0)
    places = lax.broadcasted_iota(np.int32, values.shape, 0)
    return lowest, jnp.min(jnp.where(values == lowest, places, np.int32(len(values) - 1)), axis=0)


def order(scores: jax.Array, count: int, for_cpu: bool) -> jax.Array:
    """Return the places of the `count` lowest scores, rising, and equal ones in their own order."""
    if for_cpu:  # several times as quick as a sort
        return lax.top_k(-scores.astype(np.float32), count)[1]
    return lax.sort_key_val(scores, lax.iota(np.int32, len(scores)))[1][:count]


def over(work: Callable[..., Any], span: jax.Array, for_cpu: bool, results: Any, *inputs: Any) -> Any:
    """Replace the tiles of `results` from span[0] up to span[1] by `work(result, *inputs)`. Tiles come first."""
    return over_with(lambda _, *tiles: ((), work(*tiles)), (), span, for_cpu, results, *inputs)[1]


def over_with(
    work: Callable[..., Any], scratch: Any, span: jax.Array, for_cpu: bool, results: Any, *inputs: Any
) -> Any:
    """As `over`, but `work` and this also take and return some scratch first, which a CPU then need never clear."""

    def tile_at(index: Any, results: Any) -> Any:
        return jax.tree.map(lambda array: at(array, jnp.minimum(index, len(array) - 1)), results)

    # A turn writes its tile and only then reads the next, or XLA would copy the whole array in every turn.
    def next_tile(index: Any, state: Any) -> Any:
        scratch, tile = work(*state[1:], *tile_at(index, inputs))
        results = jax.tree.map(lambda array, part: put(array, index, part), state[0], tile)
        return results, scratch, tile_at(index + 1, results)

    def any_tile(index: Any, old: Any, *inputs: Any) -> Any:
        return chosen((index >= span[0]) & (index < span[1]), work(scratch, old, *inputs)[1], old)

    if for_cpu:
        return lax.fori_loop(span[0], span[1], next_tile, (results, scratch, tile_at(span[0], results)))[1::-1]
    return scratch, jax.vmap(any_tile)(np.arange(len(jax.tree.leaves(results)[0]), dtype=np.int32), results, *inputs)
