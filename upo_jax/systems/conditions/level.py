"""One level of a flow's conserved quantities."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import lanes
from upo_jax.backend.function import Traced
from upo_jax.systems.checks import DENSE_DIM

# The name under which the level is one of a system's parameters.
LEVEL = "level"

# A point takes so many of Newton's steps to the level, none longer than this share of the extents.
_STEPS = 8
_LONGEST = 0.25


@dataclass(frozen=True)
class Level:
    """Its methods are JAX functions of one point (dim,)."""

    excess: Traced  # (size,): the quantities, less their levels
    size: int

    def gradients(self, x: jax.Array, params: jax.Array, extent: jax.Array) -> jax.Array:
        """Return (size, dim), in extents."""
        large = len(x) > DENSE_DIM
        return (jax.jacrev if large else jax.jacfwd)(self.excess)(x, 0, params) * extent

    def nearer(self, x: jax.Array, params: jax.Array, extent: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return a point after the shortest step that would reach the level, and that step's length in extents."""
        gradients, excess = self.gradients(x, params, extent), self.excess(x, 0, params)
        gram = (gradients[:, None] * gradients).sum(axis=-1)
        shares = excess / gram[0] if self.size == 1 else jnp.linalg.solve(gram, excess)
        step = (shares[:, None] * gradients).sum(axis=0)
        length = jax.lax.stop_gradient(jnp.abs(step).max())
        return x - extent * step / jnp.maximum(1, length / _LONGEST), length

    def reached(self, x: jax.Array, params: jax.Array, extent: jax.Array) -> jax.Array:
        """Return a point of the level close by, or NaN."""
        start = x, jnp.zeros((), x.dtype)
        x, last = lanes.repeated(_STEPS, lambda _, state: self.nearer(state[0], params, extent), start)
        return jnp.where(last < np.sqrt(np.finfo(x.dtype).eps), x, np.nan)
