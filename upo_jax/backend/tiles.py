"""Arithmetic on a tile of lanes, the lanes last, in the forms that XLA is quickest at on a CPU."""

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


def least(values: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the minima along the first axis, and where each first occurs. XLA's own argmin is slow on a CPU."""
    lowest = jnp.min(values, axis=0)
    places = lax.broadcasted_iota(np.int32, values.shape, 0)
    return lowest, jnp.min(jnp.where(values == lowest, places, np.int32(len(values) - 1)), axis=0)
