"""Arrays of float64 intervals, for the millions of boxes of a catalogue, which Arb would take one at a time.

Only NumPy's +, -, * and / are used, one to a call, so nothing is fused or reordered. Each result is moved outward
by more than any rounding mode could have moved it. Other functions are Arb's. NaN means unknown:
it spreads, and makes every certainty false.
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from flint import arb

from upo_jax.backend import digits
from upo_jax.proofs.balls import strictly

# Four units in the last place, and far more than any underflow loses.
ROUNDING = 2.0**-50
TINY = 2.0**-500
_BITS = 64


def above(x: Any) -> Any:
    """Return a number surely above the real one that one operation rounded to x."""
    return x + (np.abs(x) * ROUNDING + TINY)


def below(x: Any) -> Any:
    return x - (np.abs(x) * ROUNDING + TINY)


def check_processor() -> None:
    """Refuse a thread that takes the smallest numbers for zero, as a library built with -ffast-math may leave it."""
    if not (np.full(8, np.finfo(float).smallest_normal) / 4 * 4).all():
        raise digits.Unavailable("a processor that is set to flush small numbers to zero")


class Intervals:
    """The real numbers from `low` to `high`, in arrays that broadcast."""

    __slots__ = ("high", "low")

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    @classmethod
    def exact(cls, x: Any) -> Self:
        return cls(x := np.asarray(x, float), x)

    @classmethod
    def holding(cls, balls: Any) -> Self:
        """Return intervals round an array of Arb's balls."""
        flat, shape = np.ravel(balls).tolist(), np.shape(balls)
        middle = np.array([float(ball.mid()) for ball in flat]).reshape(shape)
        radius = above(np.array([float(ball.rad()) for ball in flat]).reshape(shape))
        with np.errstate(all="ignore"):
            middle = np.where(np.isfinite(middle + radius), middle, np.nan)
            return cls(below(below(middle) - radius), above(above(middle) + radius))

    @property
    def middle(self) -> Any:
        """A point within each interval."""
        return np.clip(self.low / 2 + self.high / 2, self.low, self.high)

    def radius(self, middle: Any) -> Any:
        """Return a bound on the distance from a point."""
        return above(np.maximum(self.high - middle, middle - self.low))

    def around(self) -> tuple[Any, Any]:
        """Return a middle and a radius."""
        return (middle := self.middle), self.radius(middle)

    def __getitem__(self, index: Any) -> "Intervals":
        return Intervals(self.low[index], self.high[index])

    def __setitem__(self, index: Any, other: "Intervals") -> None:
        self.low[index], self.high[index] = other.low, other.high

    def each(self, rearrange: Callable[[Any], Any]) -> "Intervals":
        """Return the intervals rearranged as an array would be."""
        return Intervals(rearrange(self.low), rearrange(self.high))

    def __and__(self, other: "Intervals") -> "Intervals":
        """Intersect. What is unknown takes nothing away."""
        return Intervals(np.fmax(self.low, other.low), np.fmin(self.high, other.high))

    @property
    def empty(self) -> Any:
        return self.low > self.high

    def __neg__(self) -> "Intervals":
        return Intervals(-self.high, -self.low)

    def __add__(self, other: "Intervals") -> "Intervals":
        return Intervals(below(self.low + other.low), above(self.high + other.high))

    def __sub__(self, other: "Intervals") -> "Intervals":
        return Intervals(below(self.low - other.high), above(self.high - other.low))

    def __mul__(self, other: "Intervals") -> "Intervals":
        ours, theirs = ((x.low,) if x.low is x.high else (x.low, x.high) for x in (self, other))
        low, *products = (a * b for a in ours for b in theirs)
        high = low
        for product in products:
            low, high = np.minimum(low, product), np.maximum(high, product)
        return Intervals(below(low), above(high))

    def inverse(self) -> "Intervals":
        unknown = np.where((self.low > 0) | (self.high < 0), 1, np.nan)
        return Intervals(below(unknown / self.high), above(unknown / self.low))

    def __truediv__(self, other: "Intervals") -> "Intervals":
        return self * other.inverse()

    def known_with(self, other: "Intervals") -> "Intervals":
        """Return these, unknown where the others are."""
        return self.each(lambda end: np.where(np.isnan(other.low) | np.isnan(other.high), np.nan, end))

    def __abs__(self) -> "Intervals":
        return Intervals(np.maximum(np.maximum(self.low, -self.high), 0), np.maximum(-self.low, self.high))

    def sign(self) -> "Intervals":
        """Return the slopes of `abs`, those on both sides of its kink included."""
        return Intervals(np.where(self.low > 0, 1.0, -1.0), np.where(self.high < 0, -1.0, 1.0))

    def square(self) -> "Intervals":
        size = abs(self)
        return Intervals(np.maximum(below(size.low * size.low), 0), above(size.high * size.high))

    def applied(self, function: Callable[[arb], arb], monotone: bool) -> "Intervals":
        """Return a function's values. A `monotone` one is defined on one interval, and takes its extremes at ends."""
        function = strictly(function)
        with digits.precision(_BITS):
            if not monotone:
                balls = np.frompyfunc(lambda middle, radius: function(arb(middle, radius)), 2, 1)
                middle, radius = self.around()
                known = np.isfinite(radius)
                return Intervals.holding(balls(np.where(known, middle, np.nan), np.where(known, radius, 0)))
            ends = np.frompyfunc(lambda x: function(arb(x)), 1, 1)
            first, last = Intervals.holding(ends(self.low)), Intervals.holding(ends(self.high))
        return Intervals(np.minimum(first.low, last.low), np.maximum(first.high, last.high))

    def outcomes(self, other: "Intervals") -> tuple[Any, Any, Any]:
        """Return where these may be less than the others, equal to them, and greater."""
        apart = (self.low > other.high) | (self.high < other.low)
        return ~(self.low >= other.high), ~apart, ~(self.high <= other.low)

    def floors(self) -> tuple[Any, Any]:
        """Return the least and the greatest whole part."""
        return np.floor(self.low), np.floor(self.high)

    def only(self) -> float | None:
        """Return the one number that all these are, if they plainly are."""
        return float(self.low) if np.ndim(self.low) == 0 and self.low == self.high else None
