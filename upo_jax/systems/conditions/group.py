"""A system's symmetries, and the one point that represents all the images of a point."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend.function import Traced
from upo_jax.backend.lanes import chosen

Word = tuple[int, ...]

# Images this near, in extents, are one point that a symmetry fixes. The first of them is taken, so that no derivative
# jumps between them.
TIE = 1e-6
_ON_BOUND = 1e-9


def embedded(x: Any, modulus: Any, angles: Sequence[bool], xp: Any = jnp) -> Any:
    """Return points (..., dim) with each angle as its cosine and sine, on which most symmetries act linearly."""
    if not any(angles):
        return x
    turning = np.flatnonzero(angles)
    phases = [2 * np.pi * x[..., k] / modulus[k] for k in turning]
    flat = [x[..., k] for k, angle in enumerate(angles) if not angle]
    return xp.stack([*flat, *map(xp.cos, phases), *map(xp.sin, phases)], axis=-1)


def weights(count: int) -> np.ndarray:
    """Return a direction in general position."""
    return 1 / np.sqrt(np.arange(2.0, count + 2))


class Image(NamedTuple):
    """A point's image: an element of the finite group, by its index, and then a shift."""

    point: jax.Array
    element: jax.Array
    angle: jax.Array


@dataclass(frozen=True)
class Group:
    """A finite group and a circle of shifts. Its methods are JAX functions of one point (dim,)."""

    generators: tuple[Traced, ...]
    words: tuple[Word, ...]  # the generators that make up each element, in the order applied; the shortest first
    shift: Traced | None  # of (x, angle)
    harmonic: tuple[complex, ...]  # an affine function of `embedded` that a shift multiplies by exp(i angle)
    modulus: tuple[float, ...]
    bounds: tuple[tuple[float, float], ...] | None

    @property
    def cost(self) -> float:
        """About the multiply-adds that choosing a representative takes."""
        moves = max((g.cost for g in self.generators), default=0) + (0 if self.shift is None else self.shift.cost + 150)
        return len(self.words) * (moves + sum(100 if modulus else 15 for modulus in self.modulus))

    def embedded(self, x: Any, xp: Any = jnp) -> Any:
        return embedded(x, self.modulus, [m > 0 for m in self.modulus], xp)

    def applied(self, x: jax.Array, word: Word, angle: Any = None) -> jax.Array:
        """Return the image under some generators, and then a shift."""
        for k in word:
            x = self.generators[k](x, 0, x[:0])
        return x if angle is None or self.shift is None else self.shift(x, angle, x[:0])

    def phase(self, x: jax.Array) -> jax.Array:
        """Return the angle that a shift adds to. Points of phase zero make up the *slice*."""
        if self.shift is None:
            return jnp.zeros((), x.dtype)
        parts, flat = np.array([np.imag(self.harmonic), np.real(self.harmonic)], x.dtype), self.embedded(x)
        return jnp.arctan2(*((part[:-1] * flat).sum() + part[-1] for part in parts))

    def direction(self, x: jax.Array) -> jax.Array:
        """Return the way that a shift moves a point."""
        zero = jnp.zeros((), x.dtype)
        return jax.jvp(lambda angle: self.applied(x, (), angle), (zero,), (zero + 1,))[1]

    def images(self, x: jax.Array, phase: Any = 0) -> list[Image]:
        """Return the image under each element, shifted to a phase."""
        points: dict[Word, jax.Array] = {(): x}
        for word in self.words[1:]:
            points[word] = self.applied(points[word[:-1]], word[-1:])
        angles = [phase - self.phase(point) for point in points.values()]
        return [
            Image(self.applied(point, (), angle), jnp.asarray(index, x.dtype), angle)
            for index, (point, angle) in enumerate(zip(points.values(), angles))
        ]

    def gap(self, a: jax.Array, b: jax.Array, extent: jax.Array) -> jax.Array:
        """Return the distance of two points, in extents."""
        gap = a - b
        if any(self.modulus):
            modulus = np.array(self.modulus, a.dtype)
            gap -= modulus * jnp.floor(gap / np.where(modulus > 0, modulus, 1) + 0.5)
        return jnp.abs(gap / extent).max()

    def highest(self, images: list[Image], extent: jax.Array) -> Image:
        """Return the image that lies furthest in one fixed direction, among those that are nearest to the bounds."""
        first = self.embedded(images[0].point)

        def rated(image: Image) -> tuple[Image, Any, jax.Array]:
            height = ((self.embedded(image.point) - first) * weights(len(first)).astype(first.dtype)).sum()
            if self.bounds is None:
                return image, 0 * height, height
            low, high = np.array(self.bounds, first.dtype).T
            outside = jnp.maximum(low - image.point, image.point - high) / extent
            return image, jnp.where(np.array(self.modulus) > 0, 0, jnp.maximum(outside, 0)).max(), height

        best = rated(images[0])
        for other in map(rated, images[1:]):
            nearer, as_near = other[1] < best[1] - _ON_BOUND, other[1] <= best[1] + _ON_BOUND
            best = chosen(nearer | (as_near & (other[2] > best[2])), other, best)
        return best[0]

    def nearest(self, images: list[Image], like: jax.Array, extent: jax.Array) -> Image:
        """Return the image that is nearest to a point."""
        best, *others = ((image, self.gap(image.point, like, extent)) for image in images)
        for other in others:
            best = chosen(other[1] < best[1], other, best)
        return best[0]

    def settled(self, images: list[Image], best: Image, extent: jax.Array) -> Image:
        """Return the first image that is the same point as the best."""
        tie, first = max(TIE, 100 * float(np.finfo(best.point.dtype).eps)), best
        for image in reversed(images[:-1]):
            first = chosen(self.gap(image.point, best.point, extent) < tie, image, first)
        return first
