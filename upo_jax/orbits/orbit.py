"""One periodic orbit."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import numpy as np

from upo_jax.backend.layout import Layout
from upo_jax.orbits.proof import Proof
from upo_jax.orbits.support import Support

# Where an orbit's error is unknown, its log multiplier is taken to hold to this. A double multiplier is
# only known to the square root of the rounding error, which sets the size.
_NEUTRAL = 1e-7
_STABILITIES = np.array(["unstable", "stable", "marginal", "elliptic", "lost", "uncertain"])
# A log multiplier beyond this is far from zero.
_FAR = 0.1


def known_places(error: float, most: int) -> int:
    """Return how many decimal places, up to `most`, an error leaves; all of them if it is NaN."""
    return int(np.floor(-np.log10(min(error, 10.0)) + 1e-9)) if error > 10.0**-most else most


def known_digits(value: float, error: float, most: int) -> str:
    """Return a number with no decimal place beyond its error."""
    places = known_places(error, most)
    return f"{value:z.{places}f}" if places >= 0 else "?"


def stability_of(lyapunov: Any, lyapunov_error: Any, time: Any, multiplier: Any) -> np.ndarray:
    """Return `Orbit.stability` for numbers, or for arrays of them."""
    error, growth = np.where(np.isnan(lyapunov_error), _NEUTRAL, lyapunov_error * time), lyapunov * time
    neutral = np.where(abs(multiplier.imag) > error, 3, np.where(np.isnan(growth), 4, 2))
    neutral = np.where((abs(growth) > _FAR) | (error == np.inf), 5, neutral)
    return _STABILITIES[np.where(abs(growth) > error, growth < 0, neutral)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Orbit:
    """A prime periodic orbit and its stability.

    Attributes:
        points: (period, ...) states like x0, each the image of the one before; for a flow, on its Poincare section.
        period: The prime period; for a flow, the number of returns.
        time: The duration; `period`, for a map with no `time`.
        multipliers: Complex Floquet multipliers by falling modulus, without an autonomous flow's
            trivial one, and without one for a shift and for each conserved quantity. Of a large system or a
            delay equation, only the leading ones.
        exponents: log|multipliers| / time, finite even where a multiplier under- or overflows; -inf where
            it is exactly zero.
        residual: The largest one-step closing error, relative to each coordinate's range.
        lyapunov_error: How far `lyapunov` may be from the true orbit's. NaN where that was not recorded.
            It takes no part in comparing orbits.
        symmetry: The indices of the system's `symmetries`, in the order applied, that carry the start to the end.
        shift: The angle, from -pi to pi, of the shift that follows them; for a list of shifts, a tuple.
        proof: What `prove` made of these points, if it was asked. It takes no part in comparing orbits.
        history: For a delay equation, (period, n, ...) the states at equal times over the longest delay, up to each
            of the points. It takes no part in comparing orbits.
        support: For a fitted map, how often and how closely the data follow it. It takes no part in comparing orbits.
    """

    points: np.ndarray
    period: int = field(metadata={"static": True})
    time: float
    multipliers: np.ndarray
    exponents: np.ndarray
    residual: float
    lyapunov_error: float = field(default=float("nan"), compare=False)
    symmetry: tuple[int, ...] = field(default=(), metadata={"static": True})
    shift: Any = 0.0
    proof: Proof | None = field(default=None, compare=False, metadata={"static": True})
    history: np.ndarray | None = field(default=None, compare=False)
    support: Support | None = field(default=None, compare=False, metadata={"static": True})

    def __post_init__(self) -> None:
        for array in (self.points, self.multipliers, self.exponents, self.history):
            if isinstance(array, np.ndarray):
                array.setflags(write=False)

    @property
    def lyapunov(self) -> float:
        """The largest exponent."""
        return self.exponents[0]

    @property
    def stability(self) -> str:
        """One of "unstable", "stable", "elliptic" and "marginal" (a leading multiplier of +1 or -1).

        The last two mean that `lyapunov` is zero to within its error. One that is far from zero, with a larger error
        still, is "uncertain". An orbit that `differentiable` could not carry to its parameters is "lost".
        """
        return str(stability_of(self.lyapunov, self.lyapunov_error, self.time, self.multipliers[0]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Orbit):
            return NotImplemented
        return all(np.array_equal(getattr(self, f.name), getattr(other, f.name)) for f in fields(self) if f.compare)

    def __hash__(self) -> int:
        return hash((self.period, float(self.time), float(self.lyapunov)))

    def __repr__(self) -> str:
        if not isinstance(self.exponents, np.ndarray):
            return f"Orbit(period={self.period}, time={self.time}, exponents={self.exponents})"
        lyapunov = known_digits(self.lyapunov, self.lyapunov_error, 8)
        shift = ", ".join(f"{angle:.9g}" for angle in np.ravel(self.shift))
        shift = f"({shift})" if np.ndim(self.shift) else shift
        twist = f"symmetry={self.symmetry}, " * bool(self.symmetry) + f"shift={shift}, " * bool(self.shift)
        return (
            f"Orbit(period={self.period}, time={self.time:.10g}, {twist}lyapunov={lyapunov}, "
            f"{self.stability}, through {np.array2string(self.points[0].ravel(), precision=8, threshold=6)})"
        )


def _converted(orbit: Orbit, convert: Any) -> Orbit:
    return replace(
        orbit, points=convert(orbit.points), history=None if orbit.history is None else convert(orbit.history)
    )


def flattened(orbit: Orbit) -> Orbit:
    """Return an orbit with coordinates (period, dim) in place of states, as the package takes it."""
    layout = Layout.of(orbit.points)
    return orbit if layout.plain or not layout.shape else _converted(orbit, layout.flat)


def shaped(orbit: Orbit, layout: Layout) -> Orbit:
    """Undo `flattened`."""
    return orbit if layout.plain else _converted(orbit, layout.shaped)
