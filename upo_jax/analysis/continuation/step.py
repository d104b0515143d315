"""One exact step of a system, with its linearisation, in pure JAX."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from upo_jax.systems.stepper import Args


class Step(NamedTuple):
    """One step and its linearisation, in units of the extents. A loop's steps stack along a first axis."""

    image: Any  # (dim,)
    time: Any
    jacobian: Any  # (dim, dim)
    tangents: Any  # (pieces, dim, dim): the Jacobian's factors
    velocity: Any = None  # (pieces, dim): an autonomous flow's, where each piece ends
    log_volume: Any = None  # the log determinant, where the factors cannot resolve it


@dataclass(frozen=True)
class Family:
    """A map's family. Kernels are compiled for each family, and take the numbers as `Args`."""

    rule: Any
    moving: tuple[int, ...]  # the entries of `args.params` that it has derivatives by
    noise: float

    def step(self, x: jax.Array, args: Args, plane: jax.Array) -> Step:
        """Return the step from a point (dim,). It can be differentiated in forward mode.

        A flow's step ends on its section, unless it has a `plane` of its own, as `planes_of` gives them.
        """
        image, time, jacobian = self.rule.linearised(x, args)
        jacobian = jacobian * args.extent / args.extent[:, None]
        return Step(image, time, jacobian, jacobian[None])


@jax.jit
def factors(steps: Step) -> jax.Array:
    """Return matrices (count, rank, rank) whose product has the multipliers of a loop as eigenvalues."""
    dim = steps.image.shape[-1]
    tangents = steps.tangents.reshape(-1, dim, dim)
    if steps.velocity is None:
        return tangents
    # The flow carries its own direction along, so the trivial multiplier goes with that direction.
    v = steps.velocity.reshape(-1, dim)
    v = v / jnp.linalg.norm(v, axis=1, keepdims=True)
    v = v.at[:, 0].add(jnp.where(v[:, 0] < 0, -1, 1))
    across = (jnp.eye(dim) - v[:, :, None] * v[:, None] / jnp.abs(v[:, :1, None]))[:, :, 1:]
    return across.mT @ tangents @ jnp.roll(across, 1, axis=0)
