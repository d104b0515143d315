"""JAX's primitives on NumPy arrays of Arb numbers. Branches are decided by the numbers' midpoints."""

import functools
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
        return x  # which is of that type already
    if x.dtype != object:
        return x.astype(new_dtype)
    if new_dtype.kind == "b":
        return ~np.asarray(middle(x) == 0, bool)
    return saturated(each(lambda v: _whole(_truncated(v.real)))(x), new_dtype)


def _whole(x: Any) -> int:
    return int(x.unique_fmpz())


def saturated(whole: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return Python's integers in a type, as XLA converts a float: those past its range become its ends."""
    return each(lambda n: min(max(n, np.iinfo(dtype).min), np.iinfo(dtype).max))(whole).astype(dtype)


def whole_power(x: Any, n: int, one: Any) -> Any:
    """Multiply it out. Arb's own power takes a logarithm, and so has no value about zero."""
    if n <= 1:
        return x if n == 1 else one if n == 0 else one / whole_power(x, -n, one)
    half = whole_power(x, n // 2, one)
    return half * half * x if n % 2 else half * half


def _power(x: Any, y: Any) -> Any:
    if isinstance(y, int | np.integer):
        return whole_power(x, int(y), type(x)(1))
    return _power(x, _whole(y.real)) if y.real.is_integer() and y.imag == 0 and abs(y) < 2**62 else x**y


def _root(x: Any) -> Any:
    """A square that is zero to all digits still has a root."""
    return x.nonnegative_part().sqrt() if isinstance(x, arb) and x.mid() >= 0 else x.sqrt()


def _iota(*, dtype: np.dtype, shape: tuple[int, ...], dimension: int, **_: Any) -> np.ndarray:
    return widened(np.indices(shape)[dimension].astype(dtype))


def _selected(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if ((which < 0) | (which >= len(cases))).any():
        raise NotImplementedError("of a case that it does not have")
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


def _sorted(*arrays: np.ndarray, dimension: int, **_: Any) -> list[np.ndarray]:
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


def _conjugate(z: Any) -> Any:
    return z.conjugate() if hasattr(z, "conjugate") else z


def _triangular_solve(a: np.ndarray, b: np.ndarray, *, conjugate_a: bool, **options: bool) -> np.ndarray:
    return moves.triangular_solve(each(_conjugate)(a) if conjugate_a else a, b, **options)


def _reduced(operation: np.ufunc) -> Rule:
    return lambda x, axes, **_: operation.reduce(
        np.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, list(axes)).astype(int))
    )


def _running(better: Callable[..., np.ndarray]) -> Rule:
    ufunc = np.frompyfunc(lambda a, b: better(np.array(a, object), np.array(b, object)).item(), 2, 1)
    return moves.accumulated(functools.partial(ufunc.accumulate, dtype=object))


def _plain(function: Callable[..., Any]) -> Rule:
    return lambda *arrays, **_: function(*arrays)


_METHODS = "acos acosh asin asinh atan atanh cos cosh digamma erf erfc exp expm1 log log1p rsqrt sin sinh tan tanh"
_ORDERS = ("eq", "lt", "le", "gt", "ge")

# Rules that serve integers and truth values too.
SHARED_RULES: dict[str, Rule] = {
    **{name: _plain(getattr(operator, name)) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: _compared(getattr(operator, name)) for name in _ORDERS},
    **moves.RULES,
    "ne": lambda a, b: ~_compared(operator.eq)(a, b),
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
    "reduce_or": lambda x, axes, **_: x.any(tuple(axes)),
    "reduce_and": lambda x, axes, **_: x.all(tuple(axes)),
}

RULES: dict[str, Rule] = {
    **SHARED_RULES,
    **{name: each(operator.methodcaller(name)) for name in _METHODS.split()},
    **{f"{name}_to": _compared(getattr(operator, name)) for name in ("eq", "lt", "le")},
    "div": operator.truediv,
    "square": lambda x: x * x,
    "pow": each(_power, 2),
    "integer_pow": lambda x, y: each(lambda x: _power(x, y))(x),
    "sqrt": each(_root),
    **{f"{name}pi": each(operator.methodcaller(f"{name}_pi")) for name in ("sin", "cos", "tan")},
    "log2": each(lambda x: x.log() / arb.const_log2()),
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
    "bitcast_convert_type": lambda x, **_: -(middle(x) < 0).astype(int),  # of which only the sign is read
    "is_finite": lambda x: each(lambda v: v.is_finite())(x).astype(bool),
    "complex": each(acb, 2),
    "real": each(lambda z: z.real),
    "imag": each(lambda z: z.imag),
    "conj": each(lambda z: acb(z).conjugate()),
    "reduce_sum": _reduced(np.add),
    "reduce_prod": _reduced(np.multiply),
    "reduce_max": lambda x, axes, **_: middle(x).max(tuple(axes)),
    "reduce_min": lambda x, axes, **_: middle(x).min(tuple(axes)),
    "argmax": lambda x, axes, index_dtype: middle(x).argmax(*axes).astype(index_dtype),
    "argmin": lambda x, axes, index_dtype: middle(x).argmin(*axes).astype(index_dtype),
    "cumsum": moves.accumulated(np.cumsum),
    "cumprod": moves.accumulated(np.cumprod),
    "cummax": _running(_max),
    "cummin": _running(_min),
    "sort": _sorted,
    "dot_general": _dot,
    "lu": _lu,
    "triangular_solve": _triangular_solve,
}
_COMPLEX = (
    "add add_any sub mul div neg abs sign square one_minus_square fma polynomial pow integer_pow eq ne complex real "
    "imag conj exp exp2 expm1 log log2 log1p logistic sqrt rsqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh "
    "atanh reduce_sum reduce_prod cumsum cumprod dot_general lu triangular_solve scatter-add scatter-sub scatter-mul"
)
COMPLEX_RULES = frozenset(_COMPLEX.split())
