"""Primitives whose rules serve NumPy arrays of any kind of number, since they mostly move numbers about."""

from collections.abc import Callable
from typing import Any

import numpy as np

Rule = Callable[..., Any]


def _broadcast(x: np.ndarray, *, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: object) -> Any:
    sizes = dict(zip(broadcast_dimensions, x.shape))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def accumulated(accumulate: Callable[..., np.ndarray]) -> Rule:
    """Return the rule of a running sum or product, from NumPy's."""

    def rule(x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
        return np.flip(accumulate(np.flip(x, axis), axis), axis) if reverse else accumulate(x, axis)

    return rule


def triangular_solve(a: np.ndarray, b: np.ndarray, *, left_side: bool, lower: bool, **options: bool) -> np.ndarray:
    """Solve by substitution. The caller has conjugated the matrix, if that was asked."""
    if options["transpose_a"] == left_side:
        a, lower = a.swapaxes(-1, -2), not lower
    x = (b if left_side else b.swapaxes(-1, -2)).copy()
    for k in range(a.shape[-1]) if lower else reversed(range(a.shape[-1])):
        if not options["unit_diagonal"]:
            x[..., k, :] /= a[..., k, k, None]
        rest = slice(k + 1, None) if lower else slice(k)
        x[..., rest, :] -= a[..., rest, k, None] * x[..., None, k, :]
    return x if left_side else x.swapaxes(-1, -2)


RULES: dict[str, Rule] = {
    **dict.fromkeys(["copy", "copy_p", "stop_gradient", "stage"], lambda x, **_: x),
    **dict.fromkeys(["optimization_barrier", "device_put"], lambda *arrays, **_: arrays),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "stack": lambda *arrays, axis: np.stack(arrays, axis),
    "unstack": lambda x, axis: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions: np.squeeze(x, dimensions),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(dimensions or range(x.ndim)).reshape(new_sizes),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "tile": lambda x, reps: np.tile(x, reps),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
}
