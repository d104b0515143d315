"""Arrays of Arb's balls, with the methods of `Intervals`. They have the digits that `digits.precision` sets."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from flint import arb

from upo_jax.backend.digit_rules import each, widened


def strictly(function: Callable[[arb], arb]) -> Callable[[arb], arb]:
    """Return a function that leaves the unknown unknown. Some of Arb's give a number for NaN, as its arcsine does."""
    return lambda x: function(x) if x.is_finite() else arb.nan()


class Balls:
    """Real numbers within radii of midpoints, in arrays that broadcast."""

    __slots__ = ("array",)

    def __init__(self, array: Any) -> None:
        self.array = np.asarray(array, object)

    @classmethod
    def exact(cls, x: Any) -> Self:
        return cls(widened(np.asarray(x, float)))

    def __getitem__(self, index: Any) -> "Balls":
        return Balls(self.array[index])

    def __neg__(self) -> "Balls":
        return Balls(-self.array)

    def __add__(self, other: "Balls") -> "Balls":
        return Balls(self.array + other.array)

    def __sub__(self, other: "Balls") -> "Balls":
        return Balls(self.array - other.array)

    def __mul__(self, other: "Balls") -> "Balls":
        return Balls(self.array * other.array)

    def __truediv__(self, other: "Balls") -> "Balls":
        return Balls(self.array / other.array)

    def square(self) -> "Balls":
        return self * self

    def applied(self, function: Callable[[arb], arb], monotone: bool) -> "Balls":
        return Balls(each(strictly(function))(self.array))

    def known_with(self, other: "Balls") -> "Balls":
        return Balls(each(lambda x, y: x if y.is_finite() else arb.nan(), 2)(self.array, other.array))

    def outcomes(self, other: "Balls") -> tuple[Any, Any, Any]:
        """Arb's comparisons are true only where they are certain."""
        a, b = self.array, other.array
        at_least, less, greater, at_most = (np.asarray(sure, bool) for sure in (a >= b, a < b, a > b, a <= b))
        return ~at_least, ~(less | greater), ~at_most

    def floors(self) -> tuple[Any, Any]:
        def whole(x: arb) -> float:
            return float(x) if x.is_exact() and abs(x) < 2**53 else np.nan

        floor = each(lambda x: whole(x.floor()))(self.array).astype(float)
        return floor, floor

    def only(self) -> float | None:
        return float(x) if self.array.ndim == 0 and (x := self.array.item()) == float(x) else None
