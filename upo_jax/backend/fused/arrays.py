"""JAX's primitives on small arrays, written out number by number: sums, products, sorts and solves."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from upo_jax.backend import moves
from upo_jax.backend.fused import numbers, products
from upo_jax.backend.fused.buffers import chosen, packed
from upo_jax.backend.fused.numbers import Complex, Number
from upo_jax.backend.fused.program import I32, MOST_OPERATIONS, Program, Unsupported, Value

_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or", "xor": "xor"}


def each(function: Callable[..., Any], *arrays: Any) -> np.ndarray:
    """Return a function of numbers at every place of some arrays."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _along(x: np.ndarray, axes: Sequence[int], combine: Callable[[list[Any]], Number]) -> np.ndarray:
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    kept = moved.shape[: x.ndim - len(axes)]
    return packed([combine(list(moved[(*index, ...)].flat)) for index in np.ndindex(kept)], kept)


class Rules:
    """The rules for one equation, whose first result has a type. Each is named as its primitive is."""

    def __init__(self, program: Program, dtype: np.dtype) -> None:
        self._program, self._dtype = program, dtype

    def named(self, name: str) -> Callable[..., Any] | None:
        if name.removeprefix("reduce_") in _REDUCTIONS and name.startswith("reduce_"):
            return functools.partial(self._reduced, _REDUCTIONS[name.removeprefix("reduce_")])
        if name.removeprefix("cum") in _REDUCTIONS and name.startswith("cum"):
            combine = numbers.RULES[self._dtype.kind][_REDUCTIONS[name.removeprefix("cum")]]
            return moves.accumulated(functools.partial(np.frompyfunc(combine, 2, 1).accumulate, dtype=object))
        return moves.RULES.get(name) or getattr(self, name, None)

    def _constant(self, number: float) -> Number:
        return numbers.constant(self._program, number, self._dtype)

    def _neutral(self, name: str) -> Any:
        """Return what a reduction of no numbers gives."""
        whole = np.iinfo(self._dtype) if self._dtype.kind in "iu" else None
        low, high = (whole.min, whole.max) if whole else (False, True) if self._dtype.kind == "b" else (-np.inf, np.inf)
        return {"max": low, "min": high, "mul": 1, "and": -1}.get(name, 0)

    def _reduced(self, name: str, x: np.ndarray, *, axes: Sequence[int], **_: object) -> np.ndarray:
        def combined(row: list[Number]) -> Number:
            rule = numbers.RULES[self._dtype.kind][name]
            return functools.reduce(rule, row) if row else self._constant(self._neutral(name))

        return _along(x, axes, combined)

    def _place_of_best(self, x: np.ndarray, axes: Sequence[int], better: Callable[[Value, Value], Value]) -> np.ndarray:
        def place(row: list[Value]) -> Value:
            best, index = row[0], self._program.constant(0, self._dtype)
            for k, value in enumerate(row[1:], 1):
                wins = better(value, best) | (value.is_nan() & ~best.is_nan())
                best, index = wins.where(value, best), wins.where(k, index)
            return index

        return _along(x, axes, place)

    def argmax(self, x: np.ndarray, *, axes: Sequence[int], **_: object) -> np.ndarray:
        return self._place_of_best(x, axes, operator.gt)

    def argmin(self, x: np.ndarray, *, axes: Sequence[int], **_: object) -> np.ndarray:
        return self._place_of_best(x, axes, operator.lt)

    def select_n(self, *arrays: np.ndarray) -> np.ndarray:
        return each(lambda which, *options: chosen(which, options), *arrays)

    def iota(self, *, shape: tuple[int, ...], dimension: int, **_: object) -> np.ndarray:
        return each(self._constant, np.indices(shape)[dimension])

    def pad(self, x: np.ndarray, filler: np.ndarray, *, padding_config: Sequence[Sequence[int]]) -> np.ndarray:
        for axis, (low, high, between) in enumerate(padding_config):
            places = low + (between + 1) * np.arange(x.shape[axis])
            length = low + high + x.shape[axis] + between * max(x.shape[axis] - 1, 0)
            padded, kept = np.full((length, *np.delete(x.shape, axis)), filler), (places >= 0) & (places < length)
            padded[places[kept]] = np.moveaxis(x, axis, 0)[kept]
            x = np.moveaxis(padded, 0, axis)
        return x

    def dot_general(self, a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: object) -> np.ndarray:
        (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
        a, b = (
            np.moveaxis(
                each(lambda v: numbers.converted(v, self._dtype), x), (*batch, *summed), range(len(batch + summed))
            )
            for x, batch, summed in ((a, tuple(batch_a), tuple(summed_a)), (b, tuple(batch_b), tuple(summed_b)))
        )
        shared = len(batch_a) + len(summed_a)
        if not batch_a and self._dtype.kind == "f" and products.is_long(count := math.prod(a.shape[:shared]), a, b):
            result = products.looped(a.reshape(count, -1), b.reshape(count, -1))
            return result.reshape(a.shape[shared:] + b.shape[shared:])
        a, b = np.expand_dims(a, tuple(range(shared - b.ndim, 0))), np.expand_dims(b, tuple(range(shared, a.ndim)))
        if np.broadcast(a, b).size > MOST_OPERATIONS:
            raise Unsupported("its size")
        terms = each(numbers.RULES[self._dtype.kind]["mul"], a, b)
        return self._reduced("add", terms, axes=range(len(batch_a), shared))

    def sort(self, *arrays: np.ndarray, dimension: int, num_keys: int, **_: object) -> list[np.ndarray]:
        """Neighbours are exchanged, so equal keys keep their order."""
        if any(isinstance(number, Complex) for key in arrays[:num_keys] for number in key.flat):
            raise Unsupported("a sort of complex numbers")
        rows = np.moveaxis(np.stack(arrays), (dimension + 1, 0), (-2, -1)).copy()
        for index in np.ndindex(rows.shape[:-2]):
            for turn in range(len(row := rows[index])):
                for k in range(turn % 2, len(row) - 1, 2):
                    wrong = numbers.precedes(row[k + 1, num_keys - 1], row[k, num_keys - 1])
                    for first, second in row[k : k + 2, : num_keys - 1].T[::-1]:
                        wrong = numbers.precedes(second, first) | (~numbers.precedes(first, second) & wrong)
                    _exchange(wrong, row, k, k + 1)
        return list(np.moveaxis(rows, (-2, -1), (dimension + 1, 0)))

    def lu(self, a: np.ndarray) -> list[np.ndarray]:
        (height, width), whole = a.shape[-2:], functools.partial(self._program.constant, dtype=I32)
        labels = np.broadcast_to(each(whole, np.arange(height))[:, None], (*a.shape[:-1], 1))
        both, pivots = np.concatenate([a, labels], -1), np.empty((*a.shape[:-2], min(height, width)), object)
        for index in np.ndindex(a.shape[:-2]):
            rows = both[index]
            for k in range(min(height, width)):
                sizes = each(lambda x: sum(map(abs, numbers.parts(x)[1:]), abs(numbers.parts(x)[0])), rows[k:, k])
                pivots[index][k] = pivot = Rules(self._program, I32).argmax(sizes, axes=[0]).item() + k
                for i in range(k + 1, height):
                    _exchange(pivot.equals(i), rows, k, i)
                scale = numbers.where(rows[k, k].equals(self._constant(0)), self._constant(1), rows[k, k])
                rows[k + 1 :, k] /= packed([scale], ())
                rows[k + 1 :, k + 1 : width] -= rows[k + 1 :, k, None] * rows[k, k + 1 : width]
        return [both[..., :width], pivots, both[..., width]]

    def lu_pivots_to_permutation(self, pivots: np.ndarray, *, permutation_size: int) -> np.ndarray:
        order = each(self._constant, np.indices((*pivots.shape[:-1], permutation_size))[-1])
        for index in np.ndindex(pivots.shape[:-1]):
            for k, pivot in enumerate(pivots[index]):
                for i in range(permutation_size):
                    _exchange(pivot.equals(i), order[index], k, i)
        return order

    def cholesky(self, a: np.ndarray) -> np.ndarray:
        if self._dtype.kind == "c":
            raise Unsupported("a complex Cholesky factor")
        a = a.copy()
        for index in np.ndindex(a.shape[:-2]):
            rows, sound = a[index], self._program.constant(True, np.dtype(bool))
            for k in range(len(rows)):
                sound, rows[k, k] = sound & (rows[k, k] > 0), rows[k, k].apply("sqrt")
                rows[k + 1 :, k] /= rows[k, k, ...]
                rows[k + 1 :, k + 1 :] -= rows[k + 1 :, k, None] * rows[k + 1 :, k]
            rows[:] = each(lambda x, sound=sound: sound.where(x, np.nan), rows)
        return a

    def triangular_solve(self, a: np.ndarray, b: np.ndarray, *, conjugate_a: bool, **options: bool) -> np.ndarray:
        a = each(Complex.conjugate, a) if conjugate_a and self._dtype.kind == "c" else a
        return moves.triangular_solve(a, b, **options)


def _exchange(condition: Value, rows: np.ndarray, i: int, j: int) -> None:
    rows[[i, j]] = each(functools.partial(numbers.where, condition), rows[[j, i]], rows[[i, j]])
