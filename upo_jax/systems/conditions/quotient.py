"""What makes a search take place in the quotient, and on one level.

A step begins by moving its point onto the level, and ends on the representative of its image. All that comes between
and after sees an ordinary map, which has a zero multiplier for each shift and for each conserved quantity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend.pointwise import each
from upo_jax.systems.conditions.group import TIE, Group, weights
from upo_jax.systems.conditions.level import Level
from upo_jax.systems.space import Space


class Numbers(NamedTuple):
    """The traced numbers that conditions need. A stepper's `Args` serve as well."""

    params: Any
    extent: Any


@dataclass(frozen=True)
class Conditions:
    """A system's symmetries and its level, as JAX functions of one point (dim,)."""

    group: Group | None = None
    level: Level | None = None

    def __bool__(self) -> bool:
        return self.group is not None or self.level is not None

    @property
    def shifts(self) -> int:
        return 0 if self.group is None else len(self.group.shifts)

    @property
    def conserved(self) -> int:
        return 0 if self.level is None else self.level.size

    @property
    def neutral_count(self) -> int:
        """The number of multipliers that these conditions leave out."""
        return self.shifts + self.conserved

    def started(self, x: jax.Array, numbers: Any) -> jax.Array:
        """Return the point that a step really begins at."""
        return x if self.level is None else self.level.reached(x, numbers.params, numbers.extent)

    def ended(self, x: jax.Array, numbers: Any, like: jax.Array | None = None) -> jax.Array:
        """Return a point's representative; or of its images in the slice, the one nearest to `like`."""
        if (group := self.group) is None:
            return x
        images, extent = group.images(x), numbers.extent
        chosen = group.highest(images, extent) if like is None else group.nearest(images, like, extent)
        return group.settled(images, chosen, extent).point

    def neutral(self, x: jax.Array, numbers: Any) -> jax.Array:
        """Return (neutral_count, dim), in extents: the way that each shift moves a point, and the level's normals."""
        rows = [jnp.zeros((0, len(x)), x.dtype)]
        if self.group is not None:
            rows += [direction[None] / numbers.extent for direction in self.group.directions(x)]
        if self.level is not None:
            rows.append(self.level.gradients(x, numbers.params, numbers.extent))
        return jnp.concatenate(rows)


def with_jacobian(function: Callable[[jax.Array], jax.Array], x: jax.Array, extent: Any) -> tuple[jax.Array, jax.Array]:
    """Return a function's value (..., dim) at a point, and its Jacobian (..., dim, dim) in extents."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian * extent / extent[:, None]


def _started(conditions: Conditions, numbers: Numbers, x: jax.Array) -> Any:
    return with_jacobian(lambda x: conditions.started(x, numbers), x, numbers.extent)


def _drift(conditions: Conditions, numbers: tuple[Numbers, jax.Array], x: jax.Array) -> Any:
    own, change = numbers
    return jax.jvp(lambda params: conditions.started(x, own._replace(params=params)), (own.params,), (change,))[1:]


def _ended(conditions: Conditions, numbers: Numbers, x: jax.Array, like: jax.Array | None = None) -> Any:
    return with_jacobian(lambda x: conditions.ended(x, numbers, like), x, numbers.extent)


def _neutral(conditions: Conditions, numbers: Numbers, x: jax.Array) -> Any:
    return (conditions.neutral(x, numbers),)


def _highest(group: Group, numbers: Numbers, x: jax.Array) -> Any:
    return group.highest(group.images(x), numbers.extent)[:1]


def _phase(group: Group, numbers: Numbers, x: jax.Array) -> Any:
    return (jnp.array(group.phases(x)),)


def _matched(group: Group, numbers: Numbers, x: jax.Array, like: jax.Array) -> Any:
    images = group.images(x, group.phases(like))
    image = group.settled(images, group.nearest(images, like, numbers.extent), numbers.extent)
    return image._replace(angles=jnp.array(image.angles, x.dtype))  # type: ignore[arg-type]


def _joined(group: Group, numbers: Numbers, x: jax.Array, like: jax.Array) -> Any:
    return with_jacobian(lambda x: _matched(group, numbers, x, like).point, x, numbers.extent)


def _images(group: Group, numbers: Numbers, x: jax.Array) -> Any:
    return with_jacobian(lambda x: jnp.stack([image.point for image in group.images(x)]), x, numbers.extent)


def _applied(static: Any, numbers: Numbers, x: jax.Array, angles: jax.Array) -> Any:
    return (static[0].applied(x, static[1], angles),)


def _turned(static: Any, numbers: Numbers, x: jax.Array, angles: jax.Array) -> Any:
    return with_jacobian(lambda x: static[0].applied(x, static[1], angles), x, numbers.extent)


def composed(*jacobians: np.ndarray | None) -> np.ndarray:
    """Return the product of matrices (rows, columns, ...), the last applied first. None is the identity."""
    if len(given := [matrix for matrix in jacobians if matrix is not None]) == 1:
        return given[0]
    first, *others = (np.moveaxis(matrix, (0, 1), (-2, -1)) for matrix in given)
    for other in others:
        first = first @ other
    return np.moveaxis(first, (-2, -1), (0, 1))


def duals_of(vectors: Any, xp: Any = np) -> Any:
    """Return the vectors (count, dim, ...) in the span of some, whose products with those are the identity."""
    if len(vectors) == 1:
        return vectors / (vectors**2).sum(axis=1, keepdims=True)
    first = duals_of(vectors[:1], xp)
    rest = duals_of(vectors[1:] - vectors[:1] * (first * vectors[1:]).sum(axis=1, keepdims=True), xp)
    return xp.concatenate([first - (rest * (first * vectors[1:]).sum(axis=1, keepdims=True)).sum(axis=0), rest])


def log_volume_of(conditions: Conditions, turn: Any, before: Any, after: Any, xp: Any = np) -> Any:
    """Return the complex log determinant of symmetries (dim, dim, ...), given `neutral` on their two sides."""
    if conditions.shifts:  # which have no multipliers
        turn = turn + (after[: conditions.shifts, :, None] * duals_of(before[: conditions.shifts], xp)[:, None]).sum(
            axis=0
        )
    return xp.log(xp.linalg.det(xp.moveaxis(turn, (0, 1), (-2, -1))) + 0j)


@dataclass(frozen=True, eq=False)
class Quotient:
    """Conditions as the host applies them, to points (dim, ...). Jacobians are in extents, and None for none."""

    conditions: Conditions
    params: np.ndarray
    space: Space

    def _each(self, function: Callable[..., Any], static: Any, *arrays: np.ndarray) -> list[np.ndarray]:
        return each(function, static, Numbers(self.params.astype(float), self.space.extent), *arrays)

    def started(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if self.conditions.level is None:
            return x, None
        x, jacobians = self._each(_started, self.conditions, x)
        return x, jacobians

    def drift(self, x: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return how the `started` points move as the parameters change."""
        if self.conditions.level is None:
            return np.zeros(x.shape)
        return each(_drift, self.conditions, (Numbers(self.params, self.space.extent), change), x)[0]

    def ended(self, x: np.ndarray, *like: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if self.conditions.group is None:
            return self.space.reduced(x, axis=0), None
        x, jacobians = self._each(_ended, self.conditions, x, *like)
        return self.space.reduced(x, axis=0), jacobians

    def joined(self, x: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the images that are nearest to other points, which need not lie in the slice."""
        if self.conditions.group is None:
            return x, None
        x, jacobians = self._each(_joined, self.conditions.group, x, like)
        return x, jacobians

    def neutral(self, x: np.ndarray) -> np.ndarray:
        """Return (neutral_count, dim, ...)."""
        count = self.conditions.neutral_count
        return self._each(_neutral, self.conditions, x)[0] if count else np.zeros((0, *x.shape))

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Return the representatives of points (..., dim)."""
        if (group := self.conditions.group) is None:
            return points
        return self.space.reduced(self._each(_highest, group, points.T)[0].T)

    def phases(self, x: np.ndarray) -> np.ndarray:
        """Return (shifts, ...)."""
        return self._each(_phase, self.conditions.group, x)[0]

    def _harmonics(self, points: np.ndarray) -> np.ndarray:
        """Return the sizes (..., shifts), at points (..., dim), of the harmonics whose phases fix the shifts."""
        group: Any = self.conditions.group
        return np.abs(
            group.embedded(points, np) @ np.transpose(group.harmonics)[:-1] + np.transpose(group.harmonics)[-1]
        )

    def amplitudes(self, points: np.ndarray) -> np.ndarray:
        """Return the size of the faintest harmonic at points (..., dim); 1 without a shift."""
        return self._harmonics(points).min(axis=-1) if self.conditions.shifts else np.ones(points.shape[:-1])

    def phased(self, candidates: np.ndarray) -> np.ndarray:
        """Return which candidates (n, period, dim) have phases at every point, as none has that some shift fixes."""
        if (group := self.conditions.group) is None or not group.shifts:
            return np.ones(len(candidates), bool)
        nudged = self.space.moved(candidates, np.full(candidates.shape, TIE))
        change = np.abs(group.embedded(nudged, np) - group.embedded(candidates, np)) @ np.abs(group.harmonics).T[:-1]
        return (self._harmonics(candidates) > change).all(axis=(1, 2))

    def matched(self, x: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the images that are nearest to other points, with their elements and angles (shifts, ...)."""
        x, element, angle = self._each(_matched, self.conditions.group, x, like)
        return self.space.reduced(x, axis=0), element.astype(int), np.angle(np.exp(1j * angle))

    def applied(self, x: np.ndarray, word: tuple[int, ...], angles: np.ndarray) -> np.ndarray:
        """Return the images under some generators, and then shifts by angles (shifts, ...)."""
        return self.space.reduced(self._each(_applied, (self.conditions.group, word), x, angles)[0], axis=0)

    def turn(self, x: np.ndarray, word: tuple[int, ...], angles: np.ndarray) -> np.ndarray:
        """Return the Jacobians of `applied`."""
        return self._each(_turned, (self.conditions.group, word), x, angles)[1]

    def stabilisers(self, points: np.ndarray) -> list[np.ndarray]:
        """Return, for representatives (n, dim), the Jacobians (count, dim, dim) of the symmetries that fix each."""
        images, jacobians = self._each(_images, self.conditions.group, points.T)
        fixed = self.space.distance(images.transpose(2, 0, 1), points[:, None]) < TIE
        return [jacobians[mask, ..., k] for k, mask in enumerate(fixed)]

    def opened(self, candidates: np.ndarray) -> np.ndarray:
        """Return candidates (n, period, dim) begun at a point that depends on nothing but the orbit."""
        group: Any = self.conditions.group
        candidates = replace(self, conditions=Conditions(replace(group, bounds=None))).folded(candidates)
        flat, period = group.embedded(candidates, np), candidates.shape[1]
        first = np.argmax(flat @ weights(flat.shape[-1]), axis=1)
        return candidates[np.arange(len(candidates))[:, None], (first[:, None] + np.arange(period)) % period]
