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
    """A point's image: an element of the finite group, by its index, and then an angle for each shift."""

    point: jax.Array
    element: jax.Array
    angles: tuple[jax.Array, ...]


@dataclass(frozen=True)
class Group:
    """A finite group and a torus of shifts. Its methods are JAX functions of one point (dim,)."""

    generators: tuple[Traced, ...]
    words: tuple[Word, ...]  # the generators that make up each element, in the order applied; the shortest first
    shifts: tuple[Traced, ...]  # of (x, angle)
    # For each shift, an affine function of `embedded` that it multiplies by exp(i angle), and that the others keep.
    harmonics: tuple[tuple[complex, ...], ...]
    modulus: tuple[float, ...]
    bounds: tuple[tuple[float, float], ...] | None
    listed: bool = False  # whether the shifts were given as a list

    @property
    def cost(self) -> float:
        """About the multiply-adds that choosing a representative takes."""
        moves = max((g.cost for g in self.generators), default=0) + sum(h.cost + 150 for h in self.shifts)
        return len(self.words) * (moves + sum(100 if modulus else 15 for modulus in self.modulus))

    def embedded(self, x: Any, xp: Any = jnp) -> Any:
        return embedded(x, self.modulus, [m > 0 for m in self.modulus], xp)

    def angles_of(self, shift: Any) -> np.ndarray:
        """Return an orbit's `shift` as an angle for each shift."""
        return np.resize(np.asarray(shift, float), len(self.shifts))

    def shift_of(self, angles: Any) -> Any:
        """Undo `angles_of`."""
        return tuple(angles) if self.listed else angles[0] if self.shifts else 0.0

    def applied(self, x: jax.Array, word: Word, angles: Any = ()) -> jax.Array:
        """Return the image under some generators, and then the shifts."""
        for k in word:
            x = self.generators[k](x, 0, x[:0])
        for shift, angle in zip(self.shifts, angles):
            x = shift(x, angle, x[:0])
        return x

    def phases(self, x: jax.Array) -> list[jax.Array]:
        """Return the angles that the shifts add to. Points at which they are zero make up the *slice*."""
        pairs = (np.array([np.imag(harmonic), np.real(harmonic)], x.dtype) for harmonic in self.harmonics)
        return [jnp.arctan2(*((part[:-1] * self.embedded(x)).sum() + part[-1] for part in parts)) for parts in pairs]

    def angles_to(self, x: jax.Array, phases: Any = None) -> tuple[jax.Array, ...]:
        """Return the angles that carry a point to some phases; by default, into the slice."""
        return tuple((0 if phases is None else phases[k]) - own for k, own in enumerate(self.phases(x)))

    def directions(self, x: jax.Array) -> list[jax.Array]:
        """Return the way that each shift moves a point."""
        zero = jnp.zeros((), x.dtype)
        return [jax.jvp(lambda angle, h=h: h(x, angle, x[:0]), (zero,), (zero + 1,))[1] for h in self.shifts]  # type: ignore[misc]

    def images(self, x: jax.Array, phases: Any = None) -> list[Image]:
        """Return the image under each element, shifted to some phases."""
        points: dict[Word, jax.Array] = {(): x}
        for word in self.words[1:]:
            points[word] = self.applied(points[word[:-1]], word[-1:])
        turns = [self.angles_to(point, phases) for point in points.values()]
        return [
            Image(self.applied(point, (), angles), jnp.asarray(index, x.dtype), angles)
            for index, (point, angles) in enumerate(zip(points.values(), turns))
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
