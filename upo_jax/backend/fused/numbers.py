"""JAX's primitives on single numbers, real or complex, as XLA defines them where C or LLVM would not."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from upo_jax.backend.fused import elementary
from upo_jax.backend.fused.elementary import evaluate
from upo_jax.backend.fused.program import Program, Unsupported, Value


@dataclass(frozen=True, eq=False)
class Complex:
    """A complex number of one lane."""

    real: Value
    imag: Value

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: "Complex") -> "Complex":
        """Smith's method, in which no square overflows."""
        flat = abs(other.real) >= abs(other.imag)
        (a, b), (c, d) = ((flat.where(z.real, z.imag), flat.where(z.imag, -z.real)) for z in (self, other))
        ratio = d / c
        scale = c + d * ratio
        return Complex((a + b * ratio) / scale, (b - a * ratio) / scale)

    def __abs__(self) -> Value:
        a, b = abs(self.real), abs(self.imag)
        high, low = maximum(a, b), minimum(a, b)
        size = high * (1 + (low / high) * (low / high)).apply("sqrt")
        return (a.equals(math.inf) | b.equals(math.inf)).where(math.inf, high.equals(0).where(high, size))

    def equals(self, other: "Complex") -> Value:
        return self.real.equals(other.real) & self.imag.equals(other.imag)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def like(self, number: complex) -> "Complex":
        return Complex(self.real.like(number.real), self.real.like(number.imag))


Number: TypeAlias = Value | Complex


def real_type(dtype: Any) -> np.dtype:
    """Return the type of a number's parts, or refuse a type that has no rules."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc" or dtype == np.float16:
        raise Unsupported(f"the type {dtype}")
    return np.dtype(f"f{dtype.itemsize // 2}") if dtype.kind == "c" else dtype


def constant(program: Program, number: Any, dtype: np.dtype) -> Number:
    part = real_type(dtype)
    if dtype.kind == "c":
        return Complex(program.constant(np.real(number), part), program.constant(np.imag(number), part))
    return program.constant(number, dtype)


def parts(x: Number) -> tuple[Value, ...]:
    return (x.real, x.imag) if isinstance(x, Complex) else (x,)


def where(condition: Value, a: Number, b: Number) -> Number:
    chosen = [condition.where(*pair) for pair in zip(parts(a), parts(b))]
    return Complex(*chosen) if isinstance(a, Complex) else chosen[0]


def maximum(a: Value, b: Value) -> Value:
    return ((a > b) | a.is_nan() if a.dtype.kind == "f" else a > b).where(a, b)


def minimum(a: Value, b: Value) -> Value:
    return ((a < b) | a.is_nan() if a.dtype.kind == "f" else a < b).where(a, b)


def precedes(a: Value, b: Value) -> Value:
    """Return whether a sorts before b, with NaN last."""
    return (a < b) | (b.is_nan() & ~a.is_nan()) if a.dtype.kind == "f" else a < b


def converted(x: Number, new_dtype: np.dtype, **_: object) -> Number:
    part = real_type(new_dtype)
    if isinstance(x, Complex):
        if new_dtype.kind == "c":
            return Complex(x.real.to(part), x.imag.to(part))
        return ~x.equals(x.like(0)) if new_dtype.kind == "b" else converted(x.real, new_dtype)
    if new_dtype.kind == "c":
        return Complex(x.to(part), x.program.constant(0, part))
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.to(new_dtype)
    limits = np.iinfo(new_dtype)  # XLA saturates, and takes NaN to zero
    inside = (x > float(limits.min)) & (x < float(limits.max))
    whole = inside.where(x, 0.0).to(new_dtype)
    return (x >= float(limits.max)).where(limits.max, (x <= float(limits.min)).where(limits.min, whole))


def _reinterpreted(x: Value, new_dtype: np.dtype) -> Value:
    if real_type(new_dtype).itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast between sizes")
    return x.bits_as(new_dtype)


def _divided(op: str, a: Value, b: Value) -> Value:
    """Divide integers. A processor would trap on 0, and on the least integer over -1."""
    overflows = a.equals(np.iinfo(a.dtype).min) & b.equals(-1) if a.dtype.kind == "i" else b.equals(0)
    return b.equals(0).where(-1 if op == "quotient" else a, a.apply(op, (b.equals(0) | overflows).where(1, b)))


def _shifted(op: str, x: Value, places: Value) -> Value:
    bits = 8 * x.dtype.itemsize
    inside = places.to(f"u{x.dtype.itemsize}") < bits
    shifted = x.apply(op, inside.where(places, bits - 1))
    return shifted if op == "ashr" else inside.where(shifted, 0)


def integer_power(x: Any, y: int) -> Number:
    if y <= 0:
        return x.like(1) if y == 0 else x.like(1) / integer_power(x, -y)
    half: Any = x if y == 1 else integer_power(x * x, y // 2)
    return half * x if y % 2 and y > 1 else half


def _rounded(x: Value, rounding_method: int) -> Value:
    if rounding_method:  # to even
        return x.apply("rint")
    whole = abs(x).apply("floor")
    return (abs(x) - whole >= 0.5).where(whole + 1, whole).apply("copysign", x)


def _add(a: Any, b: Any) -> Number:
    return a | b if isinstance(a, Value) and a.dtype.kind == "b" else a + b


def _exp(z: Complex) -> Complex:
    size = evaluate("exp", z.real)
    return Complex(size * evaluate("cos", z.imag), z.imag.equals(0).where(z.imag, size * evaluate("sin", z.imag)))


def _log(z: Complex) -> Complex:
    high, low = maximum(abs(z.real), abs(z.imag)), minimum(abs(z.real), abs(z.imag))
    ratio = (high.equals(0) | high.equals(math.inf)).where(0.0, low / high)
    return Complex(evaluate("log", high) + 0.5 * evaluate("log1p", ratio * ratio), evaluate("atan2", z.imag, z.real))


def _sqrt(z: Complex) -> Complex:
    large = (0.5 * abs(z) + 0.5 * abs(z.real)).apply("sqrt")
    small, right = large.equals(0).where(large, abs(z.imag) / (2 * large)), z.real >= 0
    return Complex(right.where(large, small), (z.imag < 0).where(-1 * (y := right.where(small, large)), y))


def _power(z: Complex, w: Complex) -> Number:
    at_zero = z.equals(z.like(0)) & (w.real > 0) & w.imag.equals(0)
    return where(w.equals(w.like(0)), z.like(1), where(at_zero, z.like(0), _exp(w * _log(z))))


def _wave(z: Complex, first: str, second: str, sign: int) -> Complex:
    real, imag = evaluate(first, z.real) * evaluate("cosh", z.imag), evaluate(second, z.real) * evaluate("sinh", z.imag)
    return Complex(real, sign * imag)


Rule = Callable[..., Number]
# The parameters that change a primitive's value. Others name a precision or a sharding.
PARAMETERS = ("new_dtype", "y", "rounding_method")

_SHARED: dict[str, Rule] = {
    **dict.fromkeys(["add", "add_any"], _add),
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: ~a.equals(b),
    "square": lambda x: x * x,
    "integer_pow": integer_power,
    "convert_element_type": converted,
}
_ORDERED: dict[str, Rule] = {
    **_SHARED,
    **{name: getattr(operator, name) for name in ("lt", "le", "gt", "ge")},
    "lt_to": precedes,
    "le_to": lambda a, b: ~precedes(b, a),
    "eq_to": lambda a, b: ~(precedes(a, b) | precedes(b, a)),
    "max": maximum,
    "min": minimum,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "sign": lambda x: (x > 0).where(x.like(1), (x < 0).where(-1, x)),
    "bitcast_convert_type": _reinterpreted,
}
_WHOLE: dict[str, Rule] = {
    **_ORDERED,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "lowest_of_lanes": lambda x: x.program.step("lowest", x.dtype, (x,)),
    "div": functools.partial(_divided, "quotient"),
    "rem": functools.partial(_divided, "rest"),
    "shift_left": functools.partial(_shifted, "shl"),
    "shift_right_logical": functools.partial(_shifted, "lshr"),
    "shift_right_arithmetic": functools.partial(_shifted, "ashr"),
}
_REAL: dict[str, Rule] = {
    **_ORDERED,
    **{name: functools.partial(evaluate, name) for name in elementary.NAMES},
    **{name: operator.methodcaller("apply", name) for name in ("sqrt", "floor", "ceil")},
    "div": operator.truediv,
    "rem": functools.partial(evaluate, "fmod"),
    "pow": lambda x, y: evaluate("pow", x, y.to(x.dtype)),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "logistic": lambda x: 1 / (1 + evaluate("exp", -x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "fma": lambda a, b, c: a.apply("fma", b, c),
    "round": _rounded,
    "is_finite": lambda x: abs(x) < math.inf,
    "complex": Complex,
}
_COMPLEX: dict[str, Rule] = {
    **_SHARED,
    "div": operator.truediv,
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": Complex.conjugate,
    "exp": _exp,
    "log": _log,
    "sqrt": _sqrt,
    "pow": lambda z, w: _power(z, w if isinstance(w, Complex) else Complex(w.to(z.real.dtype), z.real.like(0))),
    "sin": lambda z: _wave(z, "sin", "cos", 1),
    "cos": lambda z: _wave(z, "cos", "sin", -1),
}
# By the kind of the first operand's type.
RULES = {"b": _WHOLE | {"mul": operator.and_}, "i": _WHOLE, "u": _WHOLE, "f": _REAL, "c": _COMPLEX}
