"""JAX's primitives on NumPy arrays of Arb numbers. Branches are decided by the numbers' midpoints."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from flint import acb, arb

from upo_jax.backend import moves

Rule = Callable[..., Any]


def each(function: Callable[..., Any], arguments: int = 1) -> Rule:
    """Return a function of numbers as one of arrays."""
    ufunc = np.frompyfunc(function, arguments, 1)
    return lambda *arrays, **_: np.asarray(ufunc(*arrays), object)


_WIDENED, _middle = {"f": each(arb), "c": each(acb)}, each(operator.methodcaller("mid"))


def widened(array: Any) -> np.ndarray:
    """Return real or complex floats as Arb numbers, exactly. Integers and truth values stay as they are."""
    array = np.asarray(array)
    return _WIDENED.get(array.dtype.kind, np.asarray)(array)


def middle(array: np.ndarray) -> np.ndarray:
    """Return numbers without their radii, which would make comparisons undecided."""
    return _middle(array) if array.dtype == object else array


def _compared(compare: Callable[[Any, Any], Any]) -> Rule:
    return lambda a, b: np.asarray(compare(middle(a), middle(b)), bool)


_greater = _compared(operator.gt)


def _max(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(_greater(a, b), a, b)


def _min(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(_greater(a, b), b, a)


def _truncated(x: arb) -> arb:
    return x.mid().floor() if x.mid() > 0 else x.mid().ceil()


def _rounded(x: arb, to_even: bool) -> arb:
    size = abs(x.mid())
    nearest = (size + 0.5).floor()
    if to_even and nearest - size == 0.5 and not (nearest / 2).is_integer():
        nearest -= 1
    return nearest * x.mid().sgn()


def _sign(x: Any) -> Any:
    return x.mid().sgn() if isinstance(x, arb) else x.sgn()


def _converted(x: np.ndarray, *, new_dtype: np.dtype, **_: Any) -> np.ndarray:
    if new_dtype == np.complex128:
        return each(acb)(x if x.dtype == object else widened(x.astype(float)))
    if new_dtype == np.float64:
        return each(lambda z: z.real)(x) if x.dtype == object else widened(x.astype(float))
    if new_dtype.kind not in "iub":
        raise NotImplementedError(f"rounding to {new_dtype}")
    whole = each(lambda v: float(v if new_dtype.kind == "b" else _truncated(v)))
    return (whole(x).astype(float) if x.dtype == object else x).astype(new_dtype)


def _iota(*, dtype: np.dtype, shape: tuple[int, ...], dimension: int, **_: Any) -> np.ndarray:
    return widened(np.indices(shape)[dimension].astype(dtype))


def _selected(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    result = cases[0]
    for index, case in enumerate(cases[1:], 1):
        result = np.where(which == index, case, result)
    return result


def _dot(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    (summed_a, summed_b), (batch_a, batch_b) = dimension_numbers
    shared = dict(zip([*summed_b, *batch_b], [*summed_a, *batch_a]))
    of_a, of_b = list(range(a.ndim)), [shared.get(axis, a.ndim + axis) for axis in range(b.ndim)]
    free = [axis for axis in of_a + of_b if axis not in shared.values()]
    return np.einsum(a, of_a, b, of_b, [*batch_a, *free])


def _sorted(*arrays: np.ndarray, dimension: int, num_keys: int, **_: Any) -> list[np.ndarray]:
    if num_keys > 1:
        raise NotImplementedError("a sort by several keys")
    order = np.argsort(middle(arrays[0]), dimension, kind="stable")
    return [np.take_along_axis(array, order, dimension) for array in arrays]


def _lu(a: np.ndarray) -> list[np.ndarray]:
    a, size = a.copy(), min(a.shape[-2:])
    pivots = np.zeros((*a.shape[:-2], size), np.int32)
    order = np.zeros(a.shape[:-1], np.int32) + np.arange(a.shape[-2], dtype=np.int32)
    for index in np.ndindex(a.shape[:-2]):
        matrix, rows = a[index], order[index]
        for k in range(size):
            pivots[index][k] = pivot = k + int(np.argmax(middle(np.abs(matrix[k:, k]))))
            matrix[[k, pivot]], rows[[k, pivot]] = matrix[[pivot, k]], rows[[pivot, k]]
            matrix[k + 1 :, k] /= matrix[k, k]
            matrix[k + 1 :, k + 1 :] -= np.outer(matrix[k + 1 :, k], matrix[k, k + 1 :])
    return [a, pivots, order]


def _triangular_solve(a: np.ndarray, b: np.ndarray, *, conjugate_a: bool, **options: bool) -> np.ndarray:
    return moves.triangular_solve(RULES["conj"](a) if conjugate_a else a, b, **options)


def _plain(function: Callable[..., Any]) -> Rule:
    return lambda *arrays, **_: function(*arrays)


_METHODS = "acos acosh asin asinh atan atanh cos cosh digamma erf erfc exp expm1 log log1p rsqrt sin sinh sqrt tan tanh"
_ORDERS = ("eq", "ne", "lt", "le", "gt", "ge")

# Rules that serve integers and truth values too.
SHARED_RULES: dict[str, Rule] = {
    **{name: _plain(getattr(operator, name)) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: _compared(getattr(operator, name)) for name in _ORDERS},
    **moves.RULES,
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "max": _max,
    "min": _min,
    "clamp": lambda low, x, high: _min(_max(x, low), high),
    "select_n": _selected,
    "convert_element_type": _converted,
    "iota": _iota,
    "reduce_or": lambda x, axes: x.any(tuple(axes)),
    "reduce_and": lambda x, axes: x.all(tuple(axes)),
}

RULES: dict[str, Rule] = {
    **SHARED_RULES,
    **{name: each(operator.methodcaller(name)) for name in _METHODS.split()},
    **{f"{name}_to": _compared(getattr(operator, name)) for name in ("eq", "lt", "le")},
    "div": operator.truediv,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: 1 - x * x,
    "pow": each(lambda x, y: x ** (int(y) if isinstance(y, np.integer) else y), 2),
    "integer_pow": lambda x, y: x**y,
    "exp2": each(lambda x: 2**x),
    "cbrt": each(lambda x: _sign(x) * abs(x).root(3)),
    "logistic": each(lambda x: 1 / (1 + (-x).exp())),
    "lgamma": each(lambda x: acb(x).lgamma().real),
    "erf_inv": each(lambda x: x.erfinv()),
    "atan2": each(lambda y, x: arb.atan2(y.mid(), x.mid()), 2),
    "rem": each(lambda x, y: x - y * _truncated(x / y), 2),
    "floor": each(lambda x: x.mid().floor()),
    "ceil": each(lambda x: x.mid().ceil()),
    "round": lambda x, rounding_method: each(lambda v: _rounded(v, to_even=bool(rounding_method)))(x),
    "sign": each(_sign),
    "signbit": lambda x: [_greater(0 * x, x)],
    "is_finite": lambda x: each(lambda v: v.is_finite())(x).astype(bool),
    "complex": each(acb, 2),
    "real": each(lambda z: z.real),
    "imag": each(lambda z: z.imag),
    "conj": each(lambda z: z.conjugate() if hasattr(z, "conjugate") else z),
    "reduce_sum": lambda x, axes, **_: x.sum(tuple(axes), initial=arb(0)),
    "reduce_prod": lambda x, axes: x.prod(tuple(axes), initial=arb(1)),
    "reduce_max": lambda x, axes, **_: middle(x).max(tuple(axes)),
    "reduce_min": lambda x, axes, **_: middle(x).min(tuple(axes)),
    "argmax": lambda x, axes, index_dtype: middle(x).argmax(*axes).astype(index_dtype),
    "argmin": lambda x, axes, index_dtype: middle(x).argmin(*axes).astype(index_dtype),
    "cumsum": moves.accumulated(np.cumsum),
    "cumprod": moves.accumulated(np.cumprod),
    "sort": _sorted,
    "dot_general": _dot,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
