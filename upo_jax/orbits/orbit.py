"""One periodic orbit."""

from dataclasses import dataclass, field, fields

import jax
import numpy as np

# A multiplier whose log modulus is within this of zero counts as on the unit circle. A double
# multiplier is only known to the square root of the rounding error, which sets the size.
_NEUTRAL = 1e-7


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """A prime periodic orbit and its stability.

    Attributes:
        points: (period, dim) float64; for a flow, the section crossings.
        period: The prime period; for a flow, the number of returns.
        time: The duration, equal to `period` for a map.
        multipliers: Complex Floquet multipliers by falling modulus, without an autonomous flow's
            trivial one.
        exponents: log|multipliers| / time, finite even where a multiplier under- or overflows.
        residual: The largest one-step closing error, relative to the extent of each coordinate.
    """

    points: np.ndarray
    period: int = field(metadata={"static": True})
    time: float
    multipliers: np.ndarray
    exponents: np.ndarray
    residual: float

    def __post_init__(self) -> None:
        for array in (self.points, self.multipliers, self.exponents):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @property
    def lyapunov(self) -> float:
        """The largest exponent."""
        return self.exponents[0]

    @property
    def stability(self) -> str:
        """One of "unstable", "stable", "elliptic" and "marginal" (a leading multiplier of +1 or -1)."""
        growth = self.lyapunov * self.time
        if abs(growth) > _NEUTRAL:
            return "unstable" if growth > 0 else "stable"
        return "elliptic" if abs(self.multipliers[0].imag) > _NEUTRAL else "marginal"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Orbit):
            return NotImplemented
        return all(np.array_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self))

    def __hash__(self) -> int:
        return hash((self.period, float(self.time), float(self.lyapunov)))

    def __repr__(self) -> str:
        if not isinstance(self.exponents, np.ndarray):
            return f"Orbit(period={self.period}, time={self.time}, exponents={self.exponents})"
        return (
            f"Orbit(period={self.period}, time={self.time:.10g}, lyapunov={self.lyapunov:.8f}, "
            f"{self.stability}, through {np.array2string(self.points[0], precision=8, threshold=6)})"
        )
