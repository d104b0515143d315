"""One step of a flow, by extrapolation: the step is taken in 1, 2, 3, ... parts, and the results are combined.

The number of those *columns* sets the order, and is traced. So one short kernel serves the search and the record, where
a Runge-Kutta method of high order would hold the user's function a dozen times, and take as much longer to compile.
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

from upo_jax.backend import lanes, tiles
from upo_jax.systems.stepper import Parts, join, split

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
    """A vector field that is smooth throughout a step."""

    at_point: Callable[..., jax.Array]  # of (x, t, params, modes)
    params: jax.Array
    modes: jax.Array  # (switches, lanes)
    extent: jax.Array

    def __call__(self, x: Parts, t: jax.Array) -> Parts:
        def lane(x: Parts, t: jax.Array, modes: jax.Array) -> Parts:
            return split(self.at_point(join(x, len(self.extent)), t, self.params, modes))

        return jax.vmap(lane, in_axes=-1, out_axes=-1)(x, t, self.modes)


@functools.cache
def _weights(columns: int, power: int) -> np.ndarray:
    def to_zero(j: int, first: int) -> Any:
        others = (i for i in range(first, columns + 1) if i != j)
        return math.prod(Fraction(j**power, j**power - i**power) for i in others) * (first <= j <= columns)

    return np.array([[to_zero(j, 1), to_zero(j, 1) - to_zero(j, 2)] for j in range(1, _MOST_COLUMNS + 1)], float)


def _plus(x: Parts, factor: Any, y: Parts) -> Parts:
    return tuple(a + factor * b for a, b in zip(x, y))


@dataclass(frozen=True)
class Method(ABC):
    """A way to take a step. Kernels are compiled for each."""

    power: ClassVar[int] = 1  # a column's error is a series in this power of its parts' length
    columns: ClassVar[tuple[int, int]] = (5, 7)  # for searching, and for the record
    tightest: ClassVar[float] = 1e-11  # the tolerance that its rounding allows
    searching: ClassVar[tuple[float, float]] = (1e-5, 1e-4)  # the tolerance, and the error of most returns
    stiff: ClassVar[bool] = True
    plain: ClassVar[bool] = True  # whether XLA can put it in one native loop nest

    def scheme(self, tolerance: float, exact: bool, decay: np.ndarray) -> Scheme:
        """Return the numbers for a tolerance."""
        columns = self.columns[exact]
        numbers = np.array([columns, self.power * (columns - 1) + 1, tolerance, not exact], float)
        return Scheme(numbers[0], _weights(columns, self.power), numbers[1], numbers[2], numbers[3], decay)

    def cost(self, scheme: Scheme, field: float, dim: int) -> float:
        """Return the multiply-adds of a step, from those of the field."""
        return float(self.power * scheme.columns * (scheme.columns + 1) / 2 + 2) * (field + 3 * dim)

    @abstractmethod
    def attempt(
        self, field: Field, x: jax.Array, t: jax.Array, h: jax.Array, slope: jax.Array, scheme: Scheme
    ) -> tuple[jax.Array, jax.Array]:
        """Return how far points (dim, lanes) move in the times h, and the error."""

    def _extrapolated(self, column: Callable[[Any], jax.Array], x: jax.Array, scheme: Scheme) -> Any:
        def added(j: Any, sums: jax.Array) -> jax.Array:
            return sums + lanes.at(scheme.weights, j)[:, None, None] * column(j + 1)

        sums = jnp.zeros((2, *x.shape), x.dtype)
        return tuple(lanes.repeated(scheme.columns.astype(np.int32), added, sums))


@dataclass(frozen=True)
class Midpoint(Method):
    """Gragg's explicit midpoint rule, with his smoothing of the last point."""

    power: ClassVar[int] = 2
    columns: ClassVar[tuple[int, int]] = (4, 6)
    tightest: ClassVar[float] = 1e-13
    searching: ClassVar[tuple[float, float]] = (3e-6, 1e-5)
    stiff: ClassVar[bool] = False

    def attempt(
        self, field: Field, x: jax.Array, t: jax.Array, h: jax.Array, slope: jax.Array, scheme: Scheme
    ) -> tuple[jax.Array, jax.Array]:
        start = split(x)

        # Only the way from the start is summed, since the weights amplify its rounding.
        def column(parts: Any) -> jax.Array:
            part = h / jnp.asarray(parts, x.dtype)

            def leaps(i: Any, state: Any) -> Any:
                now = t + part * i.astype(x.dtype)
                even = _plus(state[0], part, field(_plus(start, 1, state[1]), now + part / 2))
                last = jnp.where(i == parts - 1, 0.5, 1).astype(x.dtype)
                return even, _plus(state[1], last * part, field(_plus(start, 1, even), now + part))

            even, odd = lanes.repeated(parts, leaps, (split(jnp.zeros_like(x)), split(part / 2 * slope)))
            return join(_plus(even, 1, odd), len(x)) / 2

        return self._extrapolated(column, x, scheme)


@dataclass(frozen=True)
class _LinearlyImplicit(Method):
    """Euler's rule with (1 - h W) dx = h f. Any W gives the full order, and one near the Jacobian makes it stable."""

    @abstractmethod
    def _solver(self, field: Field, x: jax.Array, t: jax.Array, scheme: Scheme) -> Callable[[jax.Array], Any]:
        """Return the function from h to the function from f to dx."""

    def attempt(
        self, field: Field, x: jax.Array, t: jax.Array, h: jax.Array, slope: jax.Array, scheme: Scheme
    ) -> tuple[jax.Array, jax.Array]:
        solver = self._solver(field, x, t, scheme)

        def column(parts: Any) -> jax.Array:
            part = h / jnp.asarray(parts, x.dtype)
            solved = solver(part)

            def euler(i: Any, way: jax.Array) -> jax.Array:
                return way + solved(join(field(split(x + way), t + part * (i + 1).astype(x.dtype)), len(x)))

            return lanes.repeated(parts, euler, jnp.zeros_like(x))

        return self._extrapolated(column, x, scheme)


@dataclass(frozen=True)
class Diagonal(_LinearlyImplicit):
    """For a flow whose stiffness lies on its Jacobian's diagonal, as in a spectral model of a PDE."""

    columns: ClassVar[tuple[int, int]] = (6, 7)
    searching: ClassVar[tuple[float, float]] = (1e-4, 5e-4)  # the error lies in fast modes, which the next step forgets

    def _solver(self, field: Field, x: jax.Array, t: jax.Array, scheme: Scheme) -> Callable[[jax.Array], Any]:
        return lambda h: functools.partial(jnp.multiply, h / (1 - h * scheme.decay[:, None]))

    def attempt(
        self, field: Field, x: jax.Array, t: jax.Array, h: jax.Array, slope: jax.Array, scheme: Scheme
    ) -> tuple[jax.Array, jax.Array]:
        way, error = super().attempt(field, x, t, h, slope, scheme)
        return way, error / (1 - scheme.forgiving * jnp.abs(h) * scheme.decay[:, None])


@dataclass(frozen=True)
class Implicit(_LinearlyImplicit):
    """For any stiff flow: W is the Jacobian at the step's start."""

    def cost(self, scheme: Scheme, field: float, dim: int) -> float:
        return super().cost(scheme, field + dim**2, dim) + dim * field + float(scheme.columns) * 2 * dim**3

    def _solver(self, field: Field, x: jax.Array, t: jax.Array, scheme: Scheme) -> Callable[[jax.Array], Any]:
        x, t, params = lax.stop_gradient((x, t, field.params))
        jacobian = jax.vmap(jax.jacfwd(field.at_point), (-1, -1, None, -1), -1)(x, t, params, field.modes)
        unit = np.eye(len(x), dtype=x.dtype)[..., None]

        def solver(h: jax.Array) -> Any:
            matrix = h * _inverse(unit - h * jacobian)
            return lambda slope: tiles.product(matrix, slope[:, None])[:, 0]

        return solver


def _inverse(matrix: jax.Array) -> jax.Array:
    """Invert (dim, dim, lanes) by exchanges. A small pivot spoils the step, whose shorter retry has a larger one."""
    index = np.arange(len(matrix), dtype=np.int32)

    def exchanged(k: Any, a: jax.Array) -> jax.Array:
        row, column = lanes.at(a, k), lanes.at(a, k, 1)[:, None]
        in_row, in_column = (index == k)[:, None, None], (index == k)[:, None]
        row = jnp.where(in_column, 1, row) / lanes.at(row, k)
        return jnp.where(in_row, row, jnp.where(in_column, 0, a) - column * row)

    return lanes.repeated(len(matrix), exchanged, matrix)
