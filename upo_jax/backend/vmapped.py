"""The vmap route: a stage under `jax.vmap`, padded to a few sizes, since XLA compiles each anew."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from upo_jax.backend import devices, rewrite
from upo_jax.backend.fused.lowering import EACH, SHARED
from upo_jax.backend.lanes import LANES, Each, Table
from upo_jax.backend.stages import Launch, Stage, number_of

# By whether a launch is on the host: the widths at which it may be compiled, and the most multiply-adds in one
# call, which cannot be interrupted.
_WIDTHS = {True: (1, 8, 256), False: (4096, 65536)}
_CALL_WORK = {True: 2e8, False: 2e10}
# The share of that work which may go into padding.
_PADDING = 0.02
# No lane goes through all the rows of a table, so its sizes can lie far apart.
_LEAST_TABLE, _TABLE_GROWTH = 2**12, 8


def _size(stage: Stage, name: str, length: int) -> int:
    if name not in stage.counted and any(leaf.passing == SHARED and name in leaf.shape[:1] for leaf in stage.leaves):
        size = _LEAST_TABLE
        while size < length:
            size *= _TABLE_GROWTH
        return size
    return 8 if length <= 8 else max(32, 1 << (length - 1).bit_length())


def _padded(array: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    padded = np.zeros((*sizes, *array.shape[len(sizes) :]), array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def batch(static: tuple[Stage, tuple[int, ...], int, bool], first: jax.Array, *values: jax.Array) -> list[jax.Array]:
    """The kernel, for a stage, the sizes of its named axes, a width, and whether float64 must be kept out."""
    stage, sizes, width, single = static
    lane, numbers = functools.partial(stage.lane, dict(zip(stage.names, sizes))), np.arange(width, dtype=np.int32)
    axes = 0, 0, None, *(0 if leaf.passing == EACH else None for leaf in stage.leaves)
    every = jax.vmap(lane, axes, axis_name=LANES)
    return jax.tree.leaves((rewrite.in_single(every) if single else every)(numbers, numbers, first, *values))


def run(launch: Launch, work: float, on_host: bool, only: int | None) -> None:
    """Fill the results of a launch, whose lanes take some work each. Lanes past the last repeat it."""
    stage, widths = launch.stage, (only,) if only and on_host else _WIDTHS[on_host]
    sizes = {name: _size(stage, name, launch.lengths[name]) for name in stage.names}
    most = min(launch.count + _PADDING * _CALL_WORK[on_host] / work, _CALL_WORK[on_host] / work)
    width = max((width for width in widths if width <= most), default=widths[0])
    static = stage, tuple(sizes.values()), width, stage.single and not on_host
    tables: dict[Any, jax.Array] = {}

    def given(x: Any, first: int) -> Any:
        if isinstance(x, Each):
            rows = x.array.take(np.arange(first, first + width), axis=0, mode="clip")
            return _padded(rows, [width, *(sizes[name] for name in x.axes)])
        if not isinstance(x, Table):
            return number_of(x)
        if (key := (id(x), jax.default_device.value)) not in tables:
            tables[key] = jax.device_put(_padded(x.array, [sizes[name] for name in x.axes]))
        return tables[key]

    def call(first: int) -> None:
        found = devices.compiled(batch)(static, np.int32(first), *(given(x, first) for x in launch.values))
        for result, part in zip(launch.results, found):
            own = result[first : first + width]
            own[...] = np.asarray(part)[tuple(map(slice, own.shape))]

    devices.spread(call, range(0, launch.count, width), on_host=on_host)
