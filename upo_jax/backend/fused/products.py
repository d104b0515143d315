"""Large matrix products as loops over blocks of sums. Written out, they would take LLVM seconds."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from upo_jax.backend.fused import buffers
from upo_jax.backend.fused.program import I64, Memory, Value

# Fewer terms than this are written out.
_LONG = 256
# A block has this many sums, which with their factors fill a core's registers, in at most so many columns.
_SUMS = 12
_COLUMNS = 4


def is_long(terms: int, a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether a product of two arrays, whose sums have so many terms, should be looped."""
    return terms > _COLUMNS and a.size * b.size >= max(_LONG * terms, _COLUMNS * terms**2)


def _in_blocks(x: np.ndarray, most: int) -> tuple[Callable[[Value], Any], int, int]:
    """Return how to read a matrix as (blocks, rows, width), with those two numbers. Its last column fills a block."""
    blocks = -(-x.shape[1] // most)
    width, first = -(-x.shape[1] // blocks), x[0, 0]
    x = x.take(np.arange(blocks * width), axis=1, mode="clip").reshape(len(x), blocks, width).swapaxes(0, 1)
    program, given = first.program, first.detail if first.op == "load" and first.detail.kind == "input" else None

    def reader(numbers: list[Value]) -> Callable[[Value], Value]:
        data = np.array([number.detail for number in numbers])
        return functools.partial(program.load, Memory("data", data.dtype, data, program.entry))

    if all(number.fixed for number in x.flat):
        return reader(list(x.flat)), blocks, width
    # A matrix that all lanes share is read where it lies.
    if given and all(number.detail is given and number.operands[0].fixed for number in x.flat):
        place = reader([number.operands[0] for number in x.flat])
        return lambda index: program.load(given, place(index)), blocks, width
    return buffers.copied(program, x, first.dtype).read, blocks, width


def looped(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return a' b, for two matrices of real numbers."""
    if a.shape[1] < b.shape[1]:
        return looped(b, a).T
    program, dtype, terms = a[0, 0].program, a[0, 0].dtype, len(a)
    right, across, width = _in_blocks(b, _COLUMNS)
    left, down, height = _in_blocks(a, _SUMS // width)
    result, zero = buffers.allocated(program, (down, height, across, width), dtype), program.constant(0, I64)

    def block(i: Value, j: Value) -> None:
        def added(state: list[Value]) -> list[Value]:
            k, *sums = state
            rows, columns = (i * terms + k) * height, (j * terms + k) * width
            factors: list[Any] = [right(columns + n) for n in range(width)]
            new = (left(rows + m) * factor for m in range(height) for factor in factors)
            return [k + 1, *(total + term for total, term in zip(sums, new))]

        start = [zero, *[program.constant(0, dtype)] * (height * width)]
        for k, total in enumerate(program.loop(start, lambda state: state[0] < terms, added)[1:]):
            result.write((i * height * across + j) * width + (k // width * across * width + k % width), total)

    program.counted(zero + down, lambda i: program.counted(zero + across, lambda j: block(i, j)))
    return buffers.in_registers(result).reshape(down * height, -1)[: a.shape[1], : b.shape[1]]
