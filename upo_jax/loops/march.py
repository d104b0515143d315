"""Solve s_(i+1) = J_i s_i + defect_i round a loop, on a device, at a cost linear in the period.

A link is the affine map [J_i | defect_i], (dim, dim + 1, lanes). A block of links is multiplied into one, which is
quick and gives up as many digits as the block stretches. Between blocks comes Godunov's stabilised march: the pairs
(s_0, s_i) that the links so far allow are an affine space, whose basis is made orthonormal again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import tiles
from upo_jax.backend.tiles import at, folded, product, put, repeated


class Marched(NamedTuple):
    """What the way round a loop leaves for the way back, and the product of its Jacobians."""

    record: jax.Array  # (room, 2, dim, dim + 1, lanes): for each block, its first shift and its change of basis
    monodromy: jax.Array  # (dim, dim, lanes), scaled to unit size
    log_scale: jax.Array  # (lanes,)


def unit_link(dim: int, dtype: Any) -> np.ndarray:
    """Return the link (dim, dim + 1, 1) that changes nothing."""
    return np.eye(dim, dim + 1, dtype=dtype)[..., None]


def rescaled(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return matrices (dim, dim, lanes) scaled to unit size, and the logs of their sizes."""
    size = jnp.maximum(folded(jnp.maximum, folded(jnp.maximum, jnp.abs(matrix))), np.finfo(matrix.dtype).tiny)
    return matrix / size, jnp.log(size)


def _after(link: jax.Array, earlier: jax.Array) -> jax.Array:
    last = np.arange(len(link) + 1)[:, None] == len(link)
    return product(link[:, :-1], earlier) + jnp.where(last, link[:, -1:], 0)


def _applied(link: jax.Array, vector: jax.Array) -> jax.Array:
    return product(link[:, :-1], vector[:, None])[:, 0] + link[:, -1]


def _orthonormalised(space: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Write [B | b], (2 dim, dim + 1, lanes), as [Q | q] after [R | r], by the modified Gram-Schmidt method."""
    dim = len(space) // 2
    column = np.arange(dim + 1, dtype=np.int32)[:, None]

    def eliminated(k: Any, state: Any) -> Any:
        space, triangle = state
        pivot = at(space, k, 1)[:, None]
        dots = folded(jnp.add, pivot * space)
        inverse = 1 / jnp.sqrt(jnp.maximum(at(dots, k), np.finfo(space.dtype).tiny))
        row = jnp.where(column > k, dots * inverse, jnp.where(column == k, 1 / inverse, 0))
        return jnp.where(column == k, pivot * inverse, space - pivot * inverse * row), put(triangle, k, row)

    return repeated(dim, eliminated, (space, jnp.zeros_like(space[:dim])))


def _undone(triangle: jax.Array, image: jax.Array) -> jax.Array:
    """Return the vector that [R | r] takes to `image`."""

    def substituted(back: Any, vector: jax.Array) -> jax.Array:
        k = len(image) - 1 - back
        row = at(triangle, k)
        return put(vector, k, (at(image, k) - row[-1] - folded(jnp.add, row[:-1] * vector)) / at(row, k))

    return repeated(len(image), substituted, jnp.zeros_like(image))


class Ring(NamedTuple):
    """The first `steps` of a loop's links, taken `block` at a time."""

    link: Callable[[Any], jax.Array]
    steps: Any
    block: Any

    @property
    def blocks(self) -> Any:
        return self.steps if isinstance(self.block, int) else lax.div(self.steps + self.block - 1, self.block)

    def _through(self, b: Any, body: Callable[[Any, Any], Any], state: Any) -> Any:
        if isinstance(self.block, int):  # one link
            return body(b, state)
        return lax.fori_loop(b * self.block, jnp.minimum((b + 1) * self.block, self.steps), body, state)

    def marched(self, record: jax.Array, damping: jax.Array) -> Marched:
        """Go round. Tikhonov's `damping` leaves alone a direction along which the loop stays closed."""
        dim, dtype = record.shape[2], record.dtype
        unit = jnp.broadcast_to(unit_link(dim, dtype), record.shape[2:])

        def forward(b: Any, state: Any) -> Any:
            space, (record, monodromy, log_scale) = state
            link = self._through(b, lambda i, earlier: _after(self.link(i), earlier), unit)
            first, here = space[:dim], _after(link, space[dim:])
            # After the last block the two ends must meet, in the sense of least squares.
            ends = tiles.chosen(b == self.blocks - 1, (first - here, damping * unit), (first, here))
            following, triangle = _orthonormalised(jnp.concatenate(ends))
            monodromy, log_size = rescaled(product(link[:, :-1], monodromy))
            return following, Marched(
                put(record, b, jnp.stack([space[dim:], triangle])), monodromy, log_scale + log_size
            )

        start = Marched(record, unit[:, :-1], jnp.zeros(unit.shape[-1], dtype))
        return repeated(self.blocks, forward, (jnp.concatenate([unit, unit]), start))[1]

    def solved(self, record: jax.Array, take: Callable[[Any, jax.Array, Any], Any], state: Any) -> Any:
        """Go back, and return the state after `take(i, shift, state)` has seen every shift (dim, lanes)."""

        def shifted(i: Any, inner: Any) -> Any:
            return _applied(self.link(i), inner[0]), take(i, *inner)

        def backward(back: Any, outer: Any) -> Any:
            b = self.blocks - 1 - back
            place, triangle = at(record, b)
            coordinates = _undone(triangle, outer[0])
            return coordinates, self._through(b, shifted, (_applied(place, coordinates), outer[1]))[1]

        return repeated(self.blocks, backward, (jnp.zeros_like(record[0, 0, :, 0]), state))[1]
