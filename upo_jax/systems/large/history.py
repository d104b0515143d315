"""A delay equation as a flow: its past is a piecewise polynomial, along which the present is carried away.

Each element is collocated at Radau's points. A whole delay is then exact to order 2 DEGREE - 1, and what is too fine
for the elements dies out.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from upo_jax.backend import function
from upo_jax.backend.function import Traced
from upo_jax.systems.conditions.group import Group

DEGREE = 8
# The share of an element that one stable step may carry the past along.
COURANT = 0.028

_NODES = np.append(0, (1 + legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real) / 2)
_NODES[-1] = 1
_TO_SERIES = np.linalg.inv(legendre.legvander(2 * _NODES - 1, DEGREE))
_SLOPES = 2 * legendre.legvander(2 * _NODES - 1, DEGREE - 1) @ legendre.legder(_TO_SERIES)


def _blocks(rows: Any, xp: Any) -> Any:
    """Return states (..., 1 + elements DEGREE, dim) by element, as (..., elements, 1 + DEGREE, dim)."""
    inner = rows[..., 1:, :].reshape(*rows.shape[:-2], -1, DEGREE, rows.shape[-1])
    return xp.concatenate([rows[..., :-1:DEGREE, None, :], inner], axis=-2)


def values_at(rows: Any, shares: Any, xp: Any = np) -> Any:
    """Return (..., n, dim) the states of histories (..., rows, dim), so many shares of the longest delay ago."""
    blocks, others = _blocks(rows, xp), ~np.eye(DEGREE + 1, dtype=bool)
    places = shares * blocks.shape[-3]
    element = xp.clip(xp.floor(places), 0, blocks.shape[-3] - 1)
    factors = ((places - element)[:, None, None] - _NODES) / np.where(others, _NODES[:, None] - _NODES, 1)
    weights = xp.where(others, factors, 1).prod(axis=-1)
    return (weights[..., None] * xp.take(blocks, element.astype(int), axis=-3)).sum(axis=-2)


def shares_of(elements: int) -> np.ndarray:
    """Return how long ago each row of a history lies, as a share of the longest delay."""
    return np.append(0, (np.arange(elements)[:, None] + _NODES[1:]).ravel() / elements)


def tail_of(rows: np.ndarray) -> np.ndarray:
    """Return the size (dim,) of the last term of the polynomials of histories (n, rows, dim)."""
    return np.abs(_TO_SERIES[-1] @ _blocks(rows, np)).max(axis=(0, 1))  # type: ignore[no-any-return]


@dataclass(frozen=True)
class History:
    """The rows of a state are the present, and then ever earlier states."""

    dim: int
    delays: Traced  # of the parameters

    def field(self, f: Traced, x: jax.Array, params: jax.Array) -> jax.Array:
        """Return the rate of a flat history. `f` takes the present and the delayed states, end to end."""
        rows = x.reshape(-1, self.dim)
        delays, blocks = self.delays(rows[0], 0, params), _blocks(rows, jnp)
        past = rows[-1:] if len(delays) == 1 else values_at(rows, delays / delays.max(), jnp)
        carried = (_SLOPES[1:, :, None] * blocks[:, None]).sum(axis=2) * (-len(blocks) / delays.max())
        return jnp.append(f(jnp.append(rows[0], past), 0, params), carried)


@functools.lru_cache(64)
def lifted(group: Group, rows: int) -> Group:
    """Return a group that moves so many states, end to end, alike."""

    def each(move: Traced) -> Traced:
        def moved(x: jax.Array, angle: jax.Array, none: jax.Array) -> jax.Array:
            return jax.vmap(lambda row: move(row, angle, none))(x.reshape(rows, -1)).ravel()

        return function.derived(moved, f"{rows} rows of ", [move], [(rows * move.jaxpr.in_avals[0].size,), (), (0,)])

    return replace(group, generators=tuple(map(each, group.generators)), shifts=tuple(map(each, group.shifts)))
