"""A function of one point, applied on the host to any number of them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.function import Traced


def _lanes(static: Any, numbers: Any, *arrays: jax.Array) -> Any:
    return jax.vmap(lambda *lane: tuple(static[0](static[1], numbers, *lane)), in_axes=-1, out_axes=-1)(*arrays)


def each(
    function: Callable[..., Any], static: Any, numbers: Any, x: np.ndarray, *more: np.ndarray, most: int = 512
) -> list[np.ndarray]:
    """Return the results of `function(static, numbers, point, ...)` for points (dim, ...), the `most` at a time."""
    lanes, kernel = x.shape[1:], devices.compiled(_lanes)
    arrays = (a.reshape(*a.shape[: a.ndim - len(lanes)], x[0].size).astype(float) for a in (x, *more))
    width = 2 ** int(np.clip(np.log2(2**14 / len(x) ** 2), 3 * (len(x) < 2**14), np.log2(most)))
    with devices.on_host():
        results = devices.in_chunks(lambda *chunks: kernel((function, static), numbers, *chunks), width, *arrays)
    return [result.reshape(*result.shape[:-1], *lanes) for result in results]


def _value(f: Traced, params: Any, x: jax.Array, t: jax.Array) -> Any:
    return (f(x, t, x[:0] if params is None else params),)


def values_of(f: Traced, points: np.ndarray, t: Any = 0, params: np.ndarray | None = None) -> np.ndarray:
    """Return a function's values (n, ...) at points (n, dim)."""
    return each(_value, f, params, points.T, t + np.zeros(len(points)))[0].T
