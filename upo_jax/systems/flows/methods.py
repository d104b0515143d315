"""One step of a flow: by its Taylor series, or by extrapolation from the step taken in 1, 2, 3, ... parts.

The number of terms, or of those *columns*, sets the order, and is traced. So one short kernel serves the search and the
record, where a Runge-Kutta method of high order would hold the user's function a dozen times.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import lanes, series
from upo_jax.systems.flows.jets import value_of

_MOST_COLUMNS = 8


class Scheme(NamedTuple):
    """A method's traced numbers."""

    columns: Any
    weights: Any  # (_MOST_COLUMNS, 2): each column's share of the result, and of its estimated error
    order: Any  # of that estimate
    tolerance: Any  # of one step
    forgiving: Any  # 1 if an error counts only as far as it outlasts the next step, else 0
    decay: Any  # (dim,), the rates that `Diagonal` takes implicitly


class Field(NamedTuple):
    """A vector field that is smooth throughout a step. Points come with their derivatives, as `jets.py` stacks them."""

    velocity: Callable[[jax.Array, Any], jax.Array]  # at a point, so long after the step's start
    jacobian: Callable[[], jax.Array]  # at the step's start
    autonomous: bool
    extent: jax.Array


@functools.cache
def _weights(columns: int, power: int) -> np.ndarray:
    def to_zero(j: int, first: int) -> Any:
        others = (i for i in range(first, columns + 1) if i != j)
        return math.prod(Fraction(j**power, j**power - i**power) for i in others) * (first <= j <= columns)

    return np.array([[to_zero(j, 1), to_zero(j, 1) - to_zero(j, 2)] for j in range(1, _MOST_COLUMNS + 1)], float)


@dataclass(frozen=True)
class Method:
    """A way to take a step. Kernels are compiled for each."""

    power: ClassVar[int] = 1  # a column's error is a series in this power of its parts' length
    columns: ClassVar[tuple[int, int]] = (5, 7)  # for searching, and for the record
    tightest: ClassVar[float] = 1e-11  # the tolerance that its rounding allows
    searching: ClassVar[tuple[float, float]] = (1e-5, 1e-4)  # the tolerance, and the error of most returns
    stiff: ClassVar[bool] = True
    obstacle: ClassVar[str] = ""  # what keeps it from being fused

    def scheme(self, tolerance: float, exact: bool, decay: np.ndarray) -> Scheme:
        """Return the numbers for a tolerance."""
        columns = self.columns[exact]
        numbers = np.array([columns, self.power * (columns - 1) + 1, tolerance, not exact], float)
        return Scheme(numbers[0], _weights(columns, self.power), numbers[1], numbers[2], numbers[3], decay)

    def cost(self, scheme: Scheme, field: float, dim: int) -> float:
        """Return the multiply-adds of a step, from those of the field."""
        return float(self.power * scheme.columns * (scheme.columns + 1) / 2 + 2) * (field + 3 * dim)


class Polynomial(NamedTuple):
    """A step's Taylor series, as a function of the share of the step."""

    term: Callable[[Any], jax.Array]
    order: jax.Array
    error: jax.Array  # of the whole step

    def way(self, share: jax.Array) -> jax.Array:
        """Return how far the point has moved, with its derivatives."""
        return lanes.repeated(self.order, lambda k, way: (way + self.term(self.order - k)) * share, 0 * self.error)  # type: ignore[no-any-return]

    def moved(self, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return how far the point alone has moved, and how fast it moves."""

        def added(k: jax.Array, sums: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            way = sums[0] + value_of(self.term(self.order - k), 1)
            return way * share, sums[1] * share + way

        return lanes.repeated(self.order, added, (jnp.zeros(self.error.shape[-1], share.dtype),) * 2)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Taylor(Method):
    """For a field that is made of elementary functions, and is not stiff. Each step chooses its own length."""

    columns: ClassVar[tuple[int, int]] = (9, 20)
    tightest: ClassVar[float] = 1e-13
    searching: ClassVar[tuple[float, float]] = (3e-6, 1e-5)
    stiff: ClassVar[bool] = False

    def scheme(self, tolerance: float, exact: bool, decay: np.ndarray) -> Scheme:
        order = np.clip(np.ceil(2 - 0.55 * np.log(tolerance)), *self.columns)
        return Midpoint().scheme(tolerance, exact, decay)._replace(columns=order, order=order)

    def cost(self, scheme: Scheme, field: float, dim: int) -> float:
        return float(scheme.columns + 3) * (field + dim * (2 + float(scheme.columns) / 3))

    def expanded(self, field: Field, x: jax.Array, h: jax.Array, scheme: Scheme) -> Polynomial:
        """Return the series of a point (..., dim) over the time h, or raise `series.NoSeries`."""
        term = series.expanded(field.velocity, x, h, order := scheme.columns.astype(np.int32))
        # Every other term may vanish. For the record, errors stay as far below the tolerance as extrapolation's do.
        return Polynomial(
            term, order, (lax.abs(term(order)) + lax.abs(term(order - 1)) / 8) * (4 - 3 * scheme.forgiving)
        )


@dataclass(frozen=True)
class Stepwise(Method, ABC):
    """A method that gives only the end of a step."""

    @abstractmethod
    def attempt(self, field: Field, x: jax.Array, h: jax.Array, scheme: Scheme) -> tuple[jax.Array, jax.Array]:
        """Return how far a point (..., dim) moves in the time h, and the error."""

    def _extrapolated(self, column: Callable[[Any], jax.Array], x: jax.Array, scheme: Scheme) -> Any:
        def added(j: Any, sums: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            way = column(j + 1)
            return tuple(total + weight * way for total, weight in zip(sums, lanes.at(scheme.weights, j)))

        return lanes.repeated(scheme.columns.astype(np.int32), added, (jnp.zeros_like(x),) * 2)


@dataclass(frozen=True)
class Midpoint(Stepwise):
    """Gragg's explicit midpoint rule, with his smoothing of the last point."""

    power: ClassVar[int] = 2
    columns: ClassVar[tuple[int, int]] = (4, 6)
    tightest: ClassVar[float] = 1e-13
    searching: ClassVar[tuple[float, float]] = (3e-6, 1e-5)
    stiff: ClassVar[bool] = False

    def attempt(self, field: Field, x: jax.Array, h: jax.Array, scheme: Scheme) -> tuple[jax.Array, jax.Array]:
        slope = field.velocity(x, 0 * h)

        # Only the way from the start is summed, since the weights amplify its rounding.
        def column(parts: Any) -> jax.Array:
            part = h / parts.astype(x.dtype)

            def leaps(i: Any, state: Any) -> Any:
                now = part * i.astype(x.dtype)
                even = state[0] + part * field.velocity(x + state[1], now + part / 2)
                return even, state[1] + lax.select(i + 1 < parts, part, part / 2) * field.velocity(x + even, now + part)

            even, odd = lanes.repeated(parts, leaps, (jnp.zeros_like(x), part / 2 * slope))
            return (even + odd) * 0.5  # type: ignore[no-any-return]

        return self._extrapolated(column, x, scheme)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class _LinearlyImplicit(Stepwise):
    """Euler's rule with (1 - h W) dx = h f. Any W gives the full order, and one near the Jacobian makes it stable."""

    @abstractmethod
    def _solver(self, field: Field, scheme: Scheme) -> Callable[[jax.Array], Any]:
        """Return the function from h to the function from f to dx."""

    def attempt(self, field: Field, x: jax.Array, h: jax.Array, scheme: Scheme) -> tuple[jax.Array, jax.Array]:
        solver, slope = self._solver(field, scheme), field.velocity(x, h) if field.autonomous else None

        def column(parts: Any) -> jax.Array:
            solved = solver(part := h / parts.astype(x.dtype))

            def euler(i: Any, way: jax.Array) -> jax.Array:
                return way + solved(field.velocity(x + way, part * (i + 1).astype(x.dtype)))  # type: ignore[no-any-return]

            start = jnp.zeros_like(x) if slope is None else solved(slope)
            return lax.fori_loop(np.int32(field.autonomous), parts, euler, start)  # type: ignore[no-any-return]

        return self._extrapolated(column, x, scheme)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Diagonal(_LinearlyImplicit):
    """For a flow whose stiffness lies on its Jacobian's diagonal, as in a spectral model of a PDE."""

    columns: ClassVar[tuple[int, int]] = (6, 7)
    searching: ClassVar[tuple[float, float]] = (1e-4, 5e-4)  # the error lies in fast modes, which the next step forgets

    def _solver(self, field: Field, scheme: Scheme) -> Callable[[jax.Array], Any]:
        return lambda h: functools.partial(jnp.multiply, h / (1 - h * scheme.decay))

    def attempt(self, field: Field, x: jax.Array, h: jax.Array, scheme: Scheme) -> tuple[jax.Array, jax.Array]:
        way, error = super().attempt(field, x, h, scheme)
        return way, error * (1 / (1 - scheme.forgiving * jnp.abs(h) * scheme.decay))


@dataclass(frozen=True)
class Implicit(_LinearlyImplicit):
    """For any stiff flow: W is the Jacobian at the step's start."""

    def cost(self, scheme: Scheme, field: float, dim: int) -> float:
        return super().cost(scheme, field + dim**2, dim) + dim * field + float(scheme.columns) * 2 * dim**3

    def _solver(self, field: Field, scheme: Scheme) -> Callable[[jax.Array], Any]:
        jacobian = field.jacobian()

        def solver(h: jax.Array) -> Any:
            matrix = h * _inverse(np.eye(len(jacobian), dtype=h.dtype) - h * jacobian)
            return lambda slope: jnp.inner(slope, matrix, precision="highest")

        return solver


def _inverse(matrix: jax.Array) -> jax.Array:
    """Invert a matrix by exchanges. A small pivot spoils the step, whose shorter retry has a larger one.

    Each exchange moves its row and its column to the end, so the next pivot is again the first entry.
    """

    def exchanged(_: Any, a: jax.Array) -> jax.Array:
        row = jnp.append(a[0, 1:], 1) * (1 / a[0, 0])
        return jnp.vstack([jnp.pad(a[1:, 1:], [(0, 0), (0, 1)]) - a[1:, :1] * row, row])

    return lanes.repeated(len(matrix), exchanged, matrix)  # type: ignore[no-any-return]
