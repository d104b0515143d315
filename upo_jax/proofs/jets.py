"""One number of a function, enclosed over many boxes, with its derivatives by the chain rule.

So the function itself is differentiated: no `custom_jvp` rule and no `stop_gradient` has a say.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from flint import arb

from upo_jax.proofs.paths import Path


class Jet:
    """A value, as `Intervals` or `Balls`, and its slopes along the coordinates that it depends on."""

    __slots__ = ("path", "slopes", "value")
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, path: Path, value: Any, slopes: dict[int, Any]) -> None:
        self.path, self.value, self.slopes = path, value, slopes

    def like(self, x: Any) -> "Jet":
        """Return a constant as a jet."""
        return x if isinstance(x, Jet) else Jet(self.path, self.value.exact(x), {})

    def _chained(self, value: Any, slope: Callable[[], Any]) -> "Jet":
        factor = slope() if self.slopes else None
        return Jet(self.path, value, {k: factor * inner for k, inner in self.slopes.items()})

    def applied(self, function: Callable[[arb], arb], slope: Callable[["Jet", "Jet"], "Jet"], monotone: bool) -> "Jet":
        """Return a function of this. `slope` gives its derivative, from its argument and its value."""
        value = self.value.applied(function, monotone)
        pair = Jet(self.path, self.value, {}), Jet(self.path, value, {})
        return self._chained(value, lambda: slope(*pair).value.known_with(value))

    def __neg__(self) -> "Jet":
        return Jet(self.path, -self.value, {k: -slope for k, slope in self.slopes.items()})

    def __add__(self, other: Any) -> "Jet":
        other = self.like(other)
        return Jet(self.path, self.value + other.value, _summed(self.slopes, other.slopes))

    def __sub__(self, other: Any) -> "Jet":
        return self + -self.like(other)

    def __rsub__(self, other: Any) -> "Jet":
        return -self + other

    def __mul__(self, other: Any) -> "Jet":
        if other is self:
            return self._chained(self.value.square(), lambda: self.value + self.value)
        other = self.like(other)
        ours, theirs = (
            {k: b.value * slope for k, slope in a.slopes.items()} for a, b in ((self, other), (other, self))
        )
        return Jet(self.path, self.value * other.value, _summed(ours, theirs))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Jet":
        other = self.like(other)
        value = self.value / other.value
        above = _summed(self.slopes, {k: -value * slope for k, slope in other.slopes.items()})
        return Jet(self.path, value, {k: slope / other.value for k, slope in above.items()})

    def __rtruediv__(self, other: Any) -> "Jet":
        return self.like(other) / self

    def __abs__(self) -> "Jet":
        if self.path.forking:  # the mean value theorem holds across a kink, with the slopes of both sides
            return self._chained(abs(self.value), self.value.sign)
        return -self if self < 0 else self

    def _is(self, other: Any, wanted: int) -> bool:
        """Decide whether this is less (0), equal (1) or greater (2)."""

        def options() -> dict[bool, Any]:
            outcomes = self.value.outcomes(self.like(np.inf if other is self else other).value)
            if other is self:  # as isnan asks. Only what is unknown may differ from itself, or be above infinity.
                outcomes = outcomes[2], np.True_, outcomes[2]
            return {True: outcomes[wanted], False: outcomes[wanted - 1] | outcomes[wanted - 2]}

        return bool(self.path.decided(options))

    def __lt__(self, other: Any) -> bool:
        return self._is(other, 0)

    def __eq__(self, other: object) -> bool:
        return self._is(other, 1)

    def __gt__(self, other: Any) -> bool:
        return self._is(other, 2)

    def __le__(self, other: Any) -> bool:
        return not self > other

    def __ge__(self, other: Any) -> bool:
        return not self < other

    def __bool__(self) -> bool:
        return self != 0

    def signbit(self) -> bool:
        """Zero may have either sign, and so may what is unknown."""

        def options() -> dict[bool, Any]:
            less, equal, greater = self.value.outcomes(self.like(0).value)
            return {True: less | equal, False: greater | equal}

        return bool(self.path.decided(options))

    def floor(self) -> float:
        return self.path.floor(self.value.floors)

    def truncated(self) -> float:
        return -(-self).floor() if self < 0 else self.floor()

    def mid(self) -> "Jet":
        """Rules that would branch on a midpoint get the whole jet, whose comparisons are rigorous."""
        return self


def _summed(a: dict[int, Any], b: dict[int, Any]) -> dict[int, Any]:
    return a | b | {k: a[k] + b[k] for k in a.keys() & b.keys()}


class Pair:
    """A complex number of two jets."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Jet, imag: Jet) -> None:
        self.real, self.imag = real, imag

    def like(self, x: Any) -> "Pair":
        return x if isinstance(x, Pair) else Pair(self.real.like(x), self.real.like(0))

    def conjugate(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def norm(self) -> Jet:
        """Return the squared modulus."""
        return self.real * self.real + self.imag * self.imag

    def __neg__(self) -> "Pair":
        return Pair(-self.real, -self.imag)

    def __add__(self, other: Any) -> "Pair":
        other = self.like(other)
        return Pair(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> "Pair":
        return self + -self.like(other)

    def __mul__(self, other: Any) -> "Pair":
        other = self.like(other)
        return Pair(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Pair") -> "Pair":
        product, norm = self * other.conjugate(), other.norm()
        return Pair(product.real / norm, product.imag / norm)
