"""JAX's primitives on NumPy arrays of jets. Each means the exact operation on real numbers; any other is refused."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from upo_jax.backend import digit_rules, digits, moves
from upo_jax.backend.digit_rules import Rule, each, saturated, whole_power
from upo_jax.proofs.jets import Jet, Pair
from upo_jax.proofs.paths import Path

# These rules of the many-digit arithmetic only rearrange numbers, or use the jets' own operators.
_BORROWED = (
    "add sub mul div neg add_any eq ne lt le gt ge eq_to lt_to le_to max min clamp select_n square reduce_sum "
    "reduce_prod reduce_max reduce_min argmax argmin cumsum cumprod cummax cummin sort dot_general lu triangular_solve"
)
_COMPLEX = (
    "add add_any sub mul div neg abs square one_minus_square fma polynomial integer_pow complex real imag conj exp "
    "reduce_sum reduce_prod cumsum cumprod dot_general scatter-add scatter-sub scatter-mul"
)
_WAVES = ("sin", "cos", "sin_pi", "cos_pi", "cosh")


def _real(name: str, x: Jet) -> Jet:
    return x.applied(operator.methodcaller(name), _SLOPES[name], monotone=name not in _WAVES)


def _rsqrt(x: Jet) -> Jet:
    return 1 / _real("sqrt", x)


def _pi(x: Jet) -> Jet:
    return 4 * _real("atan", x.like(1))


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
    "sin_pi": lambda x, y: _pi(x) * _real("cos_pi", x),
    "cos_pi": lambda x, y: -_pi(x) * _real("sin_pi", x),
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
    return whole_power(x, n, x.like(1))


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
    **moves.RULES,
    **{name.replace("_", ""): each(lambda x, name=name: _real(name, x)) for name in _SLOPES},
    "exp": each(_exp),
    "abs": each(_abs),
    "rsqrt": each(_rsqrt),
    "cbrt": each(_cbrt),
    "tan": each(lambda x: _real("sin", x) / _real("cos", x)),
    "tanpi": each(lambda x: _real("sin_pi", x) / _real("cos_pi", x)),
    "log2": each(lambda x: _real("log", x) / _real("log", x.like(2))),
    "exp2": each(lambda x: _real("exp", x * _real("log", x.like(2)))),
    "logistic": each(lambda x: 1 / (1 + _real("exp", -x))),
    "atan2": each(_atan2, 2),
    "pow": each(_power, 2),
    "integer_pow": lambda x, y: each(lambda x: _whole_power(x, y))(x),
    "rem": each(lambda x, y: x - y * (x / y).truncated(), 2),
    "floor": each(lambda x: x.like(x.floor())),
    "ceil": each(lambda x: x.like(-(-x).floor())),
    "round": lambda x, rounding_method: each(lambda x: _rounded(x, bool(rounding_method)))(x),
    "sign": each(lambda x: x if x != x else x.like(-1 if x < 0 else int(x > 0))),
    "bitcast_convert_type": each(lambda x: -int(x.signbit())),  # of which only the sign is read
    "is_finite": lambda x: each(lambda x: -np.inf < x < np.inf)(x).astype(bool),
    "complex": each(Pair, 2),
    "real": each(lambda z: z.real),
    "imag": each(lambda z: z.imag),
    "conj": each(lambda z: z.conjugate() if isinstance(z, Pair) else Pair(z, z.like(0))),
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
        if new_dtype.kind in "iub":  # from a float, since the others need no jets
            if new_dtype.kind == "b":
                return each(lambda z: bool(z.real) or bool(z.imag) if isinstance(z, Pair) else bool(z))(x)
            return saturated(each(lambda x: int(x.truncated()))(x), new_dtype)
        x = x if x.dtype == object else widened(x.astype(float))
        return each(Pair(zero, zero).like if new_dtype.kind == "c" else lambda z: z.real if isinstance(z, Pair) else z)(
            x
        )

    own: dict[str, Rule] = {
        "convert_element_type": converted,
        "iota": lambda *, dtype, shape, dimension, **_: widened(np.indices(shape)[dimension].astype(dtype)),
    }
    return digits.Arithmetic(widened, _RULES | own, frozenset(_COMPLEX.split()))
