"""Arrays that stay on the devices: tables in sizes that seldom compile a kernel again, constants, and spare buffers."""

import functools
import math
import mmap
import threading
from collections.abc import Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np

Tree = TypeVar("Tree")

# Sizes rise by this factor. Untouched pages take no memory on the host, so the smallest can be large.
_GROWTH = 8
# Each thread keeps this many buffers for its next batch.
_SPARES = 12

_local = threading.local()


def size_class(*needs: float) -> int:
    """Return the factor on a table's smallest size that meets some needs, each given as a multiple of that size."""
    factor = 1
    while factor < max(needs):
        factor *= _GROWTH
    return factor


def padded(parts: Sequence[np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an array that begins with the rows of some parts, and goes on with zeros."""
    # Mapped memory is cleared only where it is touched, and is aligned so that a CPU device can share it.
    memory = mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize)
    array, start = np.frombuffer(memory, dtype).reshape(shape), 0
    for part in parts:
        array[start : start + len(part)], start = part, start + len(part)
    return array


class Resident(Generic[Tree]):
    """Arrays that never change, and are sent to each device once."""

    def __init__(self, arrays: Tree) -> None:
        self._arrays = arrays
        self._copies: dict[Any, Tree] = {}

    def here(self) -> Tree:
        """Return the copy on this task's device."""
        device = jax.default_device.value
        if device not in self._copies:
            self._copies[device] = jax.device_put(self._arrays)
        return self._copies[device]


@functools.lru_cache(4096)
def _constant(_device: Any, data: bytes, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    return jax.device_put(np.frombuffer(data, dtype).reshape(shape))


def constant(array: np.ndarray) -> jax.Array:
    """Return a small array on this task's device. Sending it anew would take longer than many a kernel."""
    return _constant(jax.default_device.value, array.tobytes(), array.shape, array.dtype)


@functools.lru_cache(4096)
def _counts(_device: Any, numbers: tuple[int, ...]) -> jax.Array:
    return jax.device_put(np.array(numbers, np.int32))


def counts(*numbers: int) -> jax.Array:
    """Return whole numbers as one constant."""
    return _counts(jax.default_device.value, numbers)


def spare(shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """Return a buffer on this task's device, for a kernel to overwrite. What it holds must not matter."""
    buffer = vars(_local).pop((jax.default_device.value, shape, dtype), None)  # type: ignore[call-overload]
    return jax.device_put(np.zeros(shape, dtype), may_alias=False) if buffer is None else buffer


def release(*buffers: jax.Array) -> None:
    """Keep buffers that are no longer needed for `spare` to hand out."""
    held: dict[Any, jax.Array] = vars(_local)
    held.update({(jax.default_device.value, buffer.shape, buffer.dtype): buffer for buffer in buffers})
    while len(held) > _SPARES:
        del held[next(iter(held))]
