"""JAX's primitives on NumPy arrays of jets. Each means the exact operation on real numbers; any other is refused."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from upo_jax.backend import digit_rules, digits
from upo_jax.backend.digit_rules import Rule, each
from upo_jax.proofs.jets import Jet, Pair
from upo_jax.proofs.paths import Path

# These rules of the many-digit arithmetic only rearrange numbers, or use the jets' own operators.
_BORROWED = (
    "add sub mul div neg add_any eq ne lt le gt ge eq_to lt_to le_to max min clamp select_n copy copy_p stop_gradient "
    "stage optimization_barrier device_put broadcast_in_dim concatenate stack unstack split squeeze reshape transpose "
    "rev slice square one_minus_square reduce_max reduce_min argmax argmin cumsum cumprod sort dot_general lu "
    "triangular_solve conj"
)


def _real(name: str, x: Jet) -> Jet:
    if not isinstance(x, Jet):
        raise NotImplementedError
    return x.applied(operator.methodcaller(name), _SLOPES[name], monotone=name not in ("sin", "cos", "cosh"))


def _rsqrt(x: Jet) -> Jet:
    return 1 / _real("sqrt", x)


def _bell(x: Jet) -> Jet:
    return _real("exp", -(x * x)) * _rsqrt(_real("atan", x.like(1)))


# Each function's derivative, from its argument and its value.
_SLOPES: dict[str, Callable[[Jet, Jet], Jet]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + 1,
    "log": lambda x, y: 1 / x,
    "log1p": lambda x, y: 1 / (x + 1),
    "sqrt": lambda x, y: 0.5 / y,
    "sin": lambda x, y: _real("cos", x),
    "cos": lambda x, y: -_real("sin", x),
    "asin": lambda x, y: _rsqrt(1 - x * x),
    "acos": lambda x, y: -_rsqrt(1 - x * x),
    "atan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: _real("cosh", x),
    "cosh": lambda x, y: _real("sinh", x),
    "tanh": lambda x, y: 1 - y * y,
    "asinh": lambda x, y: _rsqrt(x * x + 1),
    "acosh": lambda x, y: _rsqrt(x * x - 1),
    "atanh": lambda x, y: 1 / (1 - x * x),
    "erf": lambda x, y: _bell(x),
    "erfc": lambda x, y: -_bell(x),
}


def _exp(z: Any) -> Any:
    if isinstance(z, Jet):
        return _real("exp", z)
    size = _real("exp", z.real)
    return Pair(size * _real("cos", z.imag), size * _real("sin", z.imag))


def _abs(z: Any) -> Any:
    return _real("sqrt", z.norm()) if isinstance(z, Pair) else abs(z)


def _whole_power(x: Any, n: int) -> Any:
    if n <= 1:
        return x if n == 1 else x.like(1) if n == 0 else x.like(1) / _whole_power(x, -n)
    half = _whole_power(x, n // 2)
    return half * half * x if n % 2 else half * half


def _power(x: Any, y: Any) -> Any:
    fixed = float(y) if not isinstance(y, Jet) else None if y.slopes else y.value.only()
    if fixed is None:
        return _real("exp", y * _real("log", x))
    if fixed.is_integer():
        return _whole_power(x, int(fixed))
    return x.applied(lambda ball: ball**fixed, lambda x, power: fixed * power / x, monotone=True)


def _cbrt(x: Jet) -> Jet:
    return x.applied(lambda ball: -(-ball).root(3) if ball < 0 else ball.root(3), lambda x, y: y / (3 * x), True)


def _atan2(y: Jet, x: Jet) -> Jet:
    """By the half angle, which has no value on the cut."""
    return 2 * _real("atan", y / (_real("sqrt", x * x + y * y) + x))


def _rounded(x: Jet, to_even: bool) -> Jet:
    nearest = (x + 0.5).floor()
    if (nearest % 2 if to_even else nearest <= 0) and x + 0.5 == nearest:
        nearest -= 1
    return x.like(nearest)


_RULES: dict[str, Rule] = {
    **{name: digit_rules.RULES[name] for name in _BORROWED.split()},
    **{name: each(lambda x, name=name: _real(name, x)) for name in _SLOPES},
    "exp": each(_exp),
    "abs": each(_abs),
    "rsqrt": each(_rsqrt),
    "cbrt": each(_cbrt),
    "tan": each(lambda x: _real("sin", x) / _real("cos", x)),
    "exp2": each(lambda x: _real("exp", x * _real("log", x.like(2)))),
    "logistic": each(lambda x: 1 / (1 + _real("exp", -x))),
    "atan2": each(_atan2, 2),
    "pow": each(_power, 2),
    "integer_pow": lambda x, y: each(lambda x: _whole_power(x, y))(x),
    "rem": each(lambda x, y: x - y * (x / y).truncated(), 2),
    "floor": each(lambda x: x.like(x.floor())),
    "ceil": each(lambda x: x.like(-(-x).floor())),
    "round": lambda x, rounding_method: each(lambda x: _rounded(x, bool(rounding_method)))(x),
    "sign": each(lambda x: x.like(-1 if x < 0 else int(x > 0))),
    "is_finite": lambda x: each(lambda x: -np.inf < x < np.inf)(x).astype(bool),
    "complex": each(Pair, 2),
    "real": each(lambda z: z.real),
    "imag": each(lambda z: z.imag),
}


def arithmetic(path: Path, numbers: Any) -> digits.Arithmetic:
    """Return the arithmetic of jets of some kind of numbers, along a path."""
    zero = Jet(path, numbers.exact(0), {})

    def constant(x: Any) -> Any:
        return Pair(zero.like(x.real), zero.like(x.imag)) if isinstance(x, complex) else zero.like(x)

    def widened(array: Any) -> np.ndarray:
        array = np.asarray(array)
        return each(constant)(array) if array.dtype.kind in "fc" else array

    def converted(x: np.ndarray, *, new_dtype: np.dtype, **_: Any) -> np.ndarray:
        if new_dtype.kind in "iub":
            whole = each(bool if new_dtype.kind == "b" else lambda x: int(x.truncated()))
            return (whole(x) if x.dtype == object else x).astype(new_dtype)
        x = x if x.dtype == object else widened(x.astype(float))
        if new_dtype == np.complex128:
            return each(Pair(zero, zero).like)(x)
        if new_dtype == np.float64:
            return each(lambda z: z.real if isinstance(z, Pair) else z)(x)
        raise NotImplementedError

    def reduced(operation: Any, empty: int) -> Rule:
        return lambda x, axes, **_: (
            operation.reduce(np.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, list(axes))))
            if x.size
            else widened(np.full(np.delete(x.shape, list(axes)), float(empty)))
        )

    own: dict[str, Rule] = {
        "convert_element_type": converted,
        "iota": lambda *, dtype, shape, dimension, **_: widened(np.indices(shape)[dimension].astype(dtype)),
        "reduce_sum": reduced(np.add, 0),
        "reduce_prod": reduced(np.multiply, 1),
    }
    return digits.Arithmetic(widened, _RULES | own)
