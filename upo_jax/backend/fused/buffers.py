"""Arrays in memory. All others are NumPy arrays of single numbers, which become registers."""

import functools
import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from upo_jax.backend.fused import numbers
from upo_jax.backend.fused.numbers import Complex, Number
from upo_jax.backend.fused.program import I64, MOST_OPERATIONS, Memory, Program, Unsupported, Value

# An array of up to this many numbers is kept in registers.
SMALL = 64
# Among up to this many numbers, an index chooses by comparisons. Among more, it reads from memory.
_COMPARED = 8

Size: TypeAlias = int | Value  # a value if it is only known at the launch


class Overwritten(Exception):
    """An array was read after an update in place. The argument numbers that update, which must be made on a copy."""


@dataclass(eq=False)
class Contents:
    """What some memory holds between two updates."""

    overwritten_by: int | None = None


@dataclass(frozen=True, eq=False)
class Buffer:
    """A contiguous array, from some offset of its memory on."""

    memory: Memory
    offset: Value
    shape: tuple[Size, ...]
    dtype: np.dtype
    contents: Contents

    @property
    def size(self) -> Value:
        return functools.reduce(operator.mul, self.shape, self.offset.like(1))

    def _places(self, index: Value | int) -> list[Value]:
        place = self.offset + index
        return [2 * place, 2 * place + 1] if self.dtype.kind == "c" else [place]

    def read(self, index: Value | int) -> Number:
        if self.contents.overwritten_by is not None:
            raise Overwritten(self.contents.overwritten_by)
        found = [self.offset.program.load(self.memory, place) for place in self._places(index)]
        return Complex(*found) if self.dtype.kind == "c" else found[0]

    def write(self, index: Value | int, number: Number) -> None:
        for place, part in zip(self._places(index), numbers.parts(number)):
            self.offset.program.store(self.memory, place, part)

    def assign(self, array: "Array") -> None:
        """Fill it with an array of its size."""
        if isinstance(array, np.ndarray):
            for k, number in enumerate(array.flat):
                self.write(k, number)
        elif isinstance(array, Buffer) or array.number is not None:
            self.offset.program.counted(self.size, lambda k: self.write(k, array.read(k)))

    def renewed(self) -> "Buffer":
        """Return the same memory, for new contents."""
        return replace(self, contents=Contents())


@dataclass(frozen=True, eq=False)
class Filled:
    """A large array of one number, which takes no memory until it is updated; of no number, if that is None."""

    number: Number | None
    shape: tuple[Size, ...]

    def read(self, _: Value | int) -> Number:
        if self.number is None:
            raise Unsupported("a read of an empty array")
        return self.number


Array: TypeAlias = np.ndarray | Buffer | Filled


def is_small(shape: Sequence[Any]) -> bool:
    return all(isinstance(size, int) for size in shape) and math.prod(shape) <= SMALL


def packed(items: Sequence[Number], shape: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def in_registers(array: Array) -> np.ndarray:
    """Return all the numbers of an array."""
    if isinstance(array, np.ndarray):
        return array
    sizes = [size for size in array.shape if isinstance(size, int)]
    if len(sizes) < len(array.shape) or math.prod(sizes) > MOST_OPERATIONS:
        raise Unsupported("its size")
    return packed([array.read(k) for k in range(math.prod(sizes))], sizes)


def allocated(program: Program, shape: tuple[Size, ...], dtype: np.dtype) -> Buffer:
    """Return a new array in the lane's scratch."""
    count = functools.reduce(operator.mul, shape, program.constant(1 + (dtype.kind == "c"), I64))
    return Buffer(program.allocated(numbers.real_type(dtype), count), count.like(0), shape, dtype, Contents())


def copied(program: Program, array: Array, dtype: np.dtype) -> Buffer:
    copy = allocated(program, array.shape, dtype)
    copy.assign(array)
    return copy


def constant(program: Program, data: Any, aval: Any) -> Array:
    """Return an array that is known now."""
    part = numbers.real_type(aval.dtype)
    if (data := np.asarray(data, aval.dtype)).size <= SMALL:
        return packed([numbers.constant(program, number, data.dtype) for number in data.flat], data.shape)
    memory = Memory("data", part, np.ascontiguousarray(data).ravel().view(part), program.entry)
    return Buffer(memory, program.constant(0, I64), data.shape, data.dtype, Contents())


def strides(shape: Sequence[Size]) -> list[Any]:
    return list(itertools.accumulate(shape[:0:-1], operator.mul, initial=1))[::-1][: len(shape)]


def picked(array: Array, indices: Sequence[Value], dtype: np.dtype) -> list[Number]:
    """Return the numbers at some places of the flattened array, which are within it."""
    if isinstance(array, np.ndarray):
        if all(index.fixed for index in indices):
            return [array.flat[index.detail] for index in indices]
        if array.size <= _COMPARED:
            return [chosen(index, list(array.flat)) for index in indices]
        array = copied(indices[0].program, array, dtype)
    return [array.read(index) for index in indices]


def chosen(index: Value, options: Sequence[Number]) -> Number:
    result = options[0]
    for k, option in enumerate(options[1:], 1):
        result = numbers.where(index if index.dtype.kind == "b" else index.equals(k), option, result)
    return result
