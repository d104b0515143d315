"""Numbers with their derivatives, stacked along leading axes: first the value, then one derivative for each direction.

A second leading axis gives second derivatives. An array with fewer axes than another has derivatives along the outer
ones alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax


class Place(NamedTuple):
    """What moves."""

    x: Any  # (..., dim)
    t: Any


class Given(NamedTuple):
    """What stays."""

    params: Any  # (..., size)
    until: Any  # the time to stop at


def value_of(jet: Any, rank: int = 0) -> Any:
    """Return an array of `rank` axes without its derivatives."""
    return jet if jet.ndim == rank else value_of(lax.index_in_dim(jet, 0, keepdims=False), rank)


def lifted(function: Callable[[Place, Given], Any], place: Place, given: Given) -> Any:
    """Return a function's results with their derivatives."""
    jets = [*place, *given]
    if not (moving := [k for k, rank in enumerate((1, 0, 1, 0)) if jets[k].ndim > rank]):
        return function(place, given)

    def inner(*values: jax.Array) -> Any:
        x, t, params, until = (values[moving.index(k)] if k in moving else jet for k, jet in enumerate(jets))
        return lifted(function, Place(x, t), Given(params, until))

    values = tuple(lax.index_in_dim(jets[k], 0, keepdims=False) for k in moving)
    along = jax.vmap(lambda *slopes: jax.jvp(inner, values, slopes), out_axes=(None, 0))
    results = along(*(lax.slice_in_dim(jets[k], 1, None) for k in moving))
    return jax.tree.map(lambda value, slopes: lax.concatenate([value[None], slopes], 0), *results)
