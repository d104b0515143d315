"""The elementary functions from plain arithmetic, so that a CPU computes a whole vector of lanes at once.

Each is good to a few units in the last place of a float64, at any argument. The series are Taylor's.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from upo_jax.backend.fused.program import F64, I64, Operand, Value

_LOG2 = (0.6931471805599453, 2.3190468138462996e-17)  # to twice the precision
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
# Adding this rounds a smaller number to an integer, and leaves that integer in the sum's last bits.
_ROUNDER = 1.5 * 2.0**52
# Up to here those three parts of pi / 2 reduce an angle in full. Beyond, the C library does.
_LARGEST_ANGLE = 2.0**30
_TINY = 2.0**-1022

Pair = tuple[Value, Value]  # a number as the sum of a float64 and its rounding error


def _fma(a: Value, b: Operand, c: Operand) -> Value:
    return a.apply("fma", b, c)


def _signed(size: Value, like: Value) -> Value:
    return size.apply("copysign", like)


def _series(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _nearest(x: Value) -> Pair:
    """Return the nearest integer as a float, and an int64 with the same last bits."""
    shifted = x + _ROUNDER
    return shifted - _ROUNDER, shifted.bits_as(I64)


def _power_of_two(n: Value) -> Value:
    return (_nearest(n)[1] + 1023).apply("shl", 52).bits_as(F64)


def _scaled(x: Value, n: Value) -> Value:
    """Return x 2^n, in two steps, as 2^n itself may be out of range."""
    half = (n * 0.5).apply("floor")
    return x * _power_of_two(half) * _power_of_two(n - half)


def _exponential(x: Value, error: Value | None = None) -> Pair:
    """Return n and t with exp(x + error) = 2^n (1 + t)."""
    x = x.clipped(-760.0, 720.0)
    n = _nearest(x * (1 / _LOG2[0]))[0]
    r = _fma(n, -_LOG2[1], _fma(n, -_LOG2[0], x))
    r = r if error is None else r + error
    return n, r + r * r * _series(r, [1 / math.factorial(k) for k in range(2, 14)])


def exp(x: Value, error: Value | None = None) -> Value:
    n, t = _exponential(x, error)
    return _scaled(1 + t, n)


def expm1(x: Value) -> Value:
    n, t = _exponential(x)
    power = _power_of_two(n.clipped(-100.0, 100.0))
    return _signed((n > 100).where(_scaled(1 + t, n), _fma(power, t, power - 1)), x)


def _mantissa(x: Value) -> Pair:
    """Return n and m, between the roots of 1/2 and 2, with x = 2^n m."""
    subnormal = x < _TINY
    bits = subnormal.where(x * 2.0**54, x).bits_as(I64)
    n = (bits - 0x3FE6A09E667F3BCD).apply("ashr", 52)
    whole = (n + x.like(_ROUNDER).bits_as(I64)).bits_as(F64) - subnormal.where(_ROUNDER + 54, _ROUNDER)
    return whole, (bits - n.apply("shl", 52)).bits_as(F64)


def _beyond_range(x: Value, logarithm: Value) -> Value:
    return ((x > 0) & (x < math.inf)).where(logarithm, x.equals(0).where(-math.inf, (x > 0).where(x, math.nan)))


def log(x: Value) -> Value:
    n, m = _mantissa(x)
    s = (f := m - 1) / (m + 1)
    rest = s * (f - s * s * _series(s * s, [2 / (2 * k + 3) for k in range(10)]))
    return _beyond_range(x, _fma(n, _LOG2[0], f - _fma(n, -_LOG2[1], rest)))


def log1p(x: Value) -> Value:
    u = 1 + x
    return u.equals(1).where(x, log(u) + ((u > 0) & (u < 2.0**53)).where((x - (u - 1)) / u, 0.0))


def _sum(a: Value, b: Value) -> Pair:
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def _product(a: Pair, b: Pair) -> Pair:
    rounded = a[0].apply("rounded_mul", b[0])
    return rounded, _fma(a[0], b[0], -rounded) + (a[0] * b[1] + a[1] * b[0])


def _long_log(x: Value) -> Pair:
    """Return log(x) to some twenty digits, which a power needs."""
    n, m = _mantissa(x)
    below, zero = _sum(m, m.like(1)), m.like(0)
    quotient = (m - 1) / below[0]
    s = quotient, (_fma(-quotient, below[0], m - 1) - quotient * below[1]) / below[0]
    square = _product(s, s)
    tail = square[0].apply("rounded_mul", _series(square[0], [2 / (2 * k + 5) for k in range(12)]))
    factor = _sum(m.like(2 / 3), tail)
    cubic = _product(_product(s, square), (factor[0], factor[1] + float(Fraction(2, 3) - Fraction(2 / 3))))
    whole = _product((n, zero), (m.like(_LOG2[0]), m.like(_LOG2[1])))
    first = _sum(whole[0], s[0] + s[0])
    second = _sum(first[0], cubic[0])
    total = _sum(second[0], second[1] + first[1] + whole[1] + 2 * s[1] + cubic[1])
    return _beyond_range(x, total[0]), total[1]


def power(x: Value, y: Value) -> Value:
    exponent, error = _product(_long_log(abs(x)), (y, y.like(0)))
    size = exp(exponent, (abs(exponent) < 1000).where(error, 0.0))
    size = (y.equals(0) | x.equals(1) | (x.equals(-1) & ~y.is_nan())).where(1.0, size)
    whole = y.apply("floor").equals(y)
    odd = whole & ~(y * 0.5).apply("floor").equals(y * 0.5)
    return ((x < 0) & (x > -math.inf) & ~whole).where(math.nan, odd.where(_signed(size, x), size))


def cbrt(x: Value) -> Value:
    guess = exp(log(size := abs(x)) * (1 / 3))
    return ((size > 0) & (size < math.inf)).where(_signed(guess + (size / (guess * guess) - guess) * (1 / 3), x), x)


def _sine_and_cosine(x: Value) -> Pair:
    n, quarter = _nearest(x * (2 / math.pi))
    r = _fma(n, -_HALF_PI[2], _fma(n, -_HALF_PI[1], _fma(n, -_HALF_PI[0], x)))
    square = r * r
    sine = r + r * square * _series(square, [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 9)])
    cosine = _series(square, [(-1) ** k / math.factorial(2 * k) for k in range(9)])
    odd = (quarter & 1).equals(1)

    def turned(value: Value, quarter: Value) -> Value:
        return (value.bits_as(I64) ^ (quarter & 2).apply("shl", 62)).bits_as(F64)

    sine, cosine = turned(odd.where(cosine, sine), quarter), turned(odd.where(sine, cosine), quarter + 1)
    program, large = x.program, (abs(x) > _LARGEST_ANGLE) & (abs(x) < math.inf)
    both = program.only_if(large, lambda: [program.call(name, x) for name in ("sin", "cos")], [sine, cosine])
    return x.equals(0).where(x, both[0]), both[1]


def _circular(x: Value) -> Pair:
    known = x.program.shared(("circular", x), lambda: _sine_and_cosine(x))
    return known[0], known[1]


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    low, high = steep.where(abs(x), abs(y)), steep.where(abs(y), abs(x))
    t = high.equals(0).where(low, low.equals(high).where(1.0, low / high))
    # The series is taken about the nearest of 0, 1/4, ... 1.
    centre, angle = t.like(0), t.like(0)
    for k in range(1, 5):
        beyond = t > (k - 0.5) / 4
        centre, angle = beyond.where(k / 4, centre), beyond.where(math.atan(k / 4), angle)
    u = (t - centre) / (1 + t * centre)
    angle += u + u * (u * u) * _series(u * u, [(-1) ** k / (2 * k + 1) for k in range(1, 9)])
    angle = steep.where(_HALF_PI[0] - (angle - _HALF_PI[1]), angle)
    return _signed((x.bits_as(I64) < 0).where(math.pi - (angle - 2 * _HALF_PI[1]), angle), y)


def _leg(x: Value) -> Value:
    return ((1 - x) * (1 + x)).apply("sqrt")


def tanh(x: Value) -> Value:
    t = expm1(-2 * abs(x))
    return _signed(t / (t + 2), x)


def _half_exp(x: Value) -> Value:
    n, t = _exponential(abs(x))
    return _scaled(1 + t, n - 1)


def sinh(x: Value) -> Value:
    t = expm1(abs(x))
    return _signed((abs(x) > 40).where(_half_exp(x), 0.5 * (t + t / (t + 1))), x)


def asinh(x: Value) -> Value:
    size, large = abs(x), abs(x) > 2.0**60
    less_one = large.where(size, size + x * x / (1 + (1 + x * x).apply("sqrt")))
    return _signed(log1p(less_one) + large.where(_LOG2[0], 0.0), x)


def acosh(x: Value) -> Value:
    t, large = (x < 1).where(math.nan, x - 1), x > 2.0**60
    return log1p(large.where(x, t + (t * (t + 2)).apply("sqrt"))) + large.where(_LOG2[0], 0.0)


def remainder(x: Value, y: Value) -> Value:
    """Return C's fmod, which is exact."""
    size, modulus = abs(x), abs(y)
    quotient = (size / modulus).apply("floor")
    rest = (size < modulus).where(size, _fma(-quotient, modulus, size))
    rest = _signed((rest < 0).where(rest + modulus, rest), x)
    large = (quotient >= 2.0**52) & (size < math.inf) & (modulus > 0)
    return x.program.only_if(large, lambda: [x.program.call("fmod", x, y)], [rest])[0]


# By their names in C.
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{f.__name__: f for f in (exp, expm1, log, log1p, cbrt, atan2, tanh, sinh, asinh, acosh)},
    "pow": power,
    "exp2": lambda x: power(x.like(2), x),
    "log2": lambda x: _beyond_range(x, _mantissa(x)[0] + log(_mantissa(x)[1]) * (1 / _LOG2[0])),
    "sin": lambda x: _circular(x)[0],
    "cos": lambda x: _circular(x)[1],
    "tan": lambda x: _circular(x)[0] / _circular(x)[1],
    "atan": lambda x: atan2(x, x.like(1)),
    "asin": lambda x: atan2(x, _leg(x)),
    "acos": lambda x: atan2(_leg(x), x),
    "cosh": lambda x: _half_exp(x) + 0.25 / _half_exp(x),
    "atanh": lambda x: _signed(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x),
}
NAMES = (*_FUNCTIONS, "erf", "erfc", "lgamma")


def evaluate(name: str, *operands: Value) -> Value:
    """Return a function of real numbers. A CPU computes those of a float32 as of a float64, and rounds."""
    program, dtype = operands[0].program, operands[0].dtype
    if name == "fmod":
        return remainder(*(x.to(F64) for x in operands)).to(dtype)
    if program.library or name not in _FUNCTIONS:
        return program.call(name, *operands)
    return _FUNCTIONS[name](*(x.to(F64) for x in operands)).to(dtype)
