"""Reading and writing at indices that are computed. As in XLA, one out of range is clamped, filled or dropped."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax import lax

from upo_jax.backend.fused import buffers, numbers
from upo_jax.backend.fused.buffers import Array, Buffer, Size, in_registers, packed, strides
from upo_jax.backend.fused.numbers import Number
from upo_jax.backend.fused.program import BOOL, I64, Program, Unsupported, Value


def _corner(program: Program, shape: Sequence[Size], starts: dict[int, Value], sizes: Sequence[Size]) -> list[Value]:
    """Return the flat index at which a window begins, once clamped, and whether it lay within the array."""
    corner, inside = program.constant(0, I64), program.constant(True, BOOL)
    for axis, start in starts.items():
        last = program.constant(0, I64) + shape[axis] - sizes[axis]
        if shape[axis] is sizes[axis] or shape[axis] == sizes[axis]:
            clamped = start.like(0)
        else:  # in the index's own type, of which a vector may hold more
            top = last.clipped(0, min(np.iinfo(start.dtype).max, 2**62)).to(start.dtype)
            clamped = start.clipped(0, top) if start.dtype.kind == "i" else (start > top).where(top, start)
        corner, inside = corner + clamped.to(I64) * strides(shape)[axis], inside & clamped.equals(start)
    return [corner, inside]


def _offsets(shape: Sequence[Size], sizes: Sequence[Size]) -> list[Size]:
    """Return the flat indices of a window at the array's start."""
    if not all(isinstance(size, int) for size in sizes):
        raise Unsupported("a slice across long rows")
    steps, counts = strides(shape), [size for size in sizes if isinstance(size, int)]
    return [sum(k * step for k, step in zip(index, steps) if k) for index in np.ndindex(*counts)]


def _is_row(shape: Sequence[Size], sizes: Sequence[Size]) -> bool:
    return all(a is b or a == b for a, b in zip(shape[1:], sizes[1:]))


def dynamic_slice(
    program: Program, array: Array, starts: Sequence[Value], sizes: tuple[Size, ...], dtype: np.dtype
) -> Array:
    corner = _corner(program, array.shape, dict(enumerate(starts)), sizes)[0]
    if isinstance(array, Buffer) and not buffers.is_small(sizes) and _is_row(array.shape, sizes):
        return replace(array, offset=array.offset + corner, shape=sizes)
    return packed(buffers.picked(array, [corner + k for k in _offsets(array.shape, sizes)], dtype), sizes)


def dynamic_update_slice(program: Program, array: np.ndarray | Buffer, update: Array, starts: Sequence[Value]) -> Array:
    """A buffer is updated in place."""
    corner = _corner(program, array.shape, dict(enumerate(starts)), update.shape)[0]
    if isinstance(array, Buffer) and _is_row(array.shape, update.shape):
        replace(array, offset=array.offset + corner, shape=update.shape).assign(update)
        return array
    array = array.copy() if isinstance(array, np.ndarray) else array
    for k, number in zip(_offsets(array.shape, update.shape), in_registers(update).flat):
        _update(array, corner + k, lambda _, new=number: new)  # type: ignore[misc]
    return array


def _update(array: np.ndarray | Buffer, index: Value, change: Callable[[Number], Number]) -> None:
    if isinstance(array, Buffer):
        array.write(index, change(array.read(index)))
    elif index.fixed:
        array.flat[index.detail] = change(array.flat[index.detail])
    else:
        new = change(buffers.chosen(index, list(array.flat)))
        for k in range(array.size):
            array.flat[k] = numbers.where(index.equals(k), new, array.flat[k])


def _windows(
    program: Program,
    shape: Sequence[Size],
    indices: np.ndarray,
    axes: Sequence[int],
    paired: dict[int, int],
    sizes: Sequence[Size],
) -> list[tuple[Value, Value]]:
    """Return each number's flat index, window after window, and whether its window lay within the array.

    The indices' last axis runs through `axes`. Others of theirs may be `paired` with one of the array's.
    """
    places, offsets = [], _offsets(shape, sizes)
    for row in np.ndindex(indices.shape[:-1]):
        starts = dict(zip(axes, indices[row])) | {a: program.constant(row[b], I64) for a, b in paired.items()}
        corner, inside = _corner(program, shape, starts, sizes)
        places += [(corner + k, inside) for k in offsets]
    return places


def gather(program: Program, array: Array, indices: Array, dtype: np.dtype, params: dict[str, Any]) -> np.ndarray:
    dims, sizes, starts = params["dimension_numbers"], params["slice_sizes"], in_registers(indices)
    paired = dict(zip(dims.operand_batching_dims, dims.start_indices_batching_dims))
    places = _windows(program, array.shape, starts, dims.start_index_map, paired, sizes)
    found = buffers.picked(array, [index for index, _ in places], dtype)
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        filler = numbers.constant(program, np.nan if params["fill_value"] is None else params["fill_value"], dtype)
        found = [numbers.where(inside, number, filler) for (_, inside), number in zip(places, found)]
    window = [size for axis, size in enumerate(sizes) if axis not in (*dims.collapsed_slice_dims, *paired)]
    return np.moveaxis(packed(found, (*starts.shape[:-1], *window)), range(-len(window), 0), dims.offset_dims)


def scatter(
    program: Program,
    array: np.ndarray | Buffer,
    indices: Array,
    updates: Array,
    combine: Callable[[Number, Number], Number],
    params: dict[str, Any],
) -> Array:
    """A buffer is updated in place."""
    dims, array = params["dimension_numbers"], array.copy() if isinstance(array, np.ndarray) else array
    paired = dict(zip(dims.operand_batching_dims, dims.scatter_indices_batching_dims))
    window = iter(updates.shape[axis] for axis in dims.update_window_dims)
    sizes = [1 if axis in (*dims.inserted_window_dims, *paired) else next(window) for axis in range(len(array.shape))]
    places = _windows(program, array.shape, in_registers(indices), dims.scatter_dims_to_operand_dims, paired, sizes)
    ordered = np.moveaxis(in_registers(updates), dims.update_window_dims, range(-len(dims.update_window_dims), 0))
    for (index, inside), new in zip(places, ordered.flat):
        taken = inside | (params["mode"] == lax.GatherScatterMode.CLIP)
        _update(array, index, lambda old, new=new, taken=taken: numbers.where(taken, combine(old, new), old))  # type: ignore[misc]
    return array


def row(array: Any, index: Value) -> Any:
    """Return a row of an array in memory, at an index that is within it."""
    part = replace(array, shape=array.shape[1:])
    return replace(part, offset=part.offset + index * part.size) if isinstance(part, Buffer) else part
