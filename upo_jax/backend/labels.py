"""Indexing on arrays of objects. JAX is given labels in their place, and says where each goes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from upo_jax.backend import jaxprs

MOVES = frozenset({"gather", "dynamic_slice", "dynamic_update_slice", "pad"})
_COMBINATIONS = {"scatter-add": np.add, "scatter-sub": np.subtract, "scatter-mul": np.multiply}


def moved(eqn: JaxprEqn, operands: list[np.ndarray], widened: Callable[[Any], np.ndarray]) -> np.ndarray:
    """Return the result of one of the `MOVES`. `widened` makes an object of a number."""
    pool = [x.ravel() for x in operands if x.dtype == object]
    if "fill_value" in eqn.params:
        fill = np.nan if eqn.params["fill_value"] is None else eqn.params["fill_value"]
        pool.append(widened(np.full(1, fill, jaxprs.avals(eqn.outvars)[0].dtype)))
    return np.concatenate(pool)[_sources(eqn, tuple(None if x.dtype == object else x.tobytes() for x in operands))]


@functools.lru_cache(1024)
def _sources(eqn: JaxprEqn, indices: tuple[bytes | None, ...]) -> np.ndarray:
    """Return where each entry of the result comes from, among those of the operands of floats and then the filling."""
    labels, count = [], 0
    for data, aval in zip(indices, jaxprs.avals(eqn.invars)):
        flat = count + np.arange(aval.size) if data is None else np.frombuffer(data, aval.dtype)
        labels.append(flat.reshape(aval.shape))
        count += aval.size * (data is None)
    params = eqn.params | ({"fill_value": count} if "fill_value" in eqn.params else {})
    return np.asarray(eqn.primitive.bind(*labels, **params))


@functools.lru_cache(256)
def _places(numbers: Any, clips: bool, shapes: tuple[tuple[int, ...], ...], dtype: np.dtype, data: bytes) -> np.ndarray:
    """Return the flat place that each update goes to, or -1 if it is dropped, from the transpose of their sum."""
    (shape, updates), indices = shapes[:2], np.frombuffer(data, dtype).reshape(shapes[2])

    def added(updates: jax.Array) -> jax.Array:
        return lax.scatter_add(np.zeros(shape), indices, updates, numbers, mode="clip" if clips else "drop")

    labels = 1.0 + np.arange(np.prod(shape)).reshape(shape)
    return np.asarray(jax.linear_transpose(added, np.zeros(updates))(labels)[0]).astype(int) - 1


def scattered(eqn: JaxprEqn, operands: list[np.ndarray], combined: Callable[[Any, Any], Any]) -> np.ndarray:
    """Return the result of any scatter. `combined` applies the function that it carries to an entry and its update."""
    (operand, indices, updates), name, body = operands, eqn.primitive.name, eqn.params["update_jaxpr"]
    clips, shapes = eqn.params["mode"] == lax.GatherScatterMode.CLIP, (operand.shape, updates.shape, indices.shape)
    places = _places(eqn.params["dimension_numbers"], clips, shapes, indices.dtype, indices.tobytes())
    result, updates, places = operand.flatten(), updates[places >= 0], places[places >= 0]
    if name == "scatter" and len(set(places.tolist())) < len(set(zip(places.tolist(), map(id, updates)))):
        raise NotImplementedError("with two values for one place")
    if name in _COMBINATIONS:
        _COMBINATIONS[name].at(result, places, updates)
    elif body is None:
        result[places] = updates
    else:
        for place, update in zip(places, updates):
            result[place] = combined(result[place], update)
    return result.reshape(operand.shape)
