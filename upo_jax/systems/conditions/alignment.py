"""The image of a state that lies nearest to another, with no matrices and no slice.

A large field's first harmonic is often faint, and the slice that it fixes then turns wildly. So the images are tried on
a grid of angles, and Newton's method takes the best to their exact angles.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.function import Traced
from upo_jax.systems.conditions.group import Group, Word
from upo_jax.systems.space import Space

# A cell of the grid turns a state's usual harmonic by this angle. The grid has at least so many angles for each shift,
# and at most so many cells.
_CELL, _FEWEST, _MOST_CELLS = 1.0, 8, 4096
# So many of its best images are refined, each in at most so many steps, and this far in radians.
_REFINED, _STEPS, _ANGLE = 3, 12, 1e-12
_DIFFERENCE = 1e-6
# Many states are moved this many at a time, if they hold fewer than so many numbers.
_BATCH, _NUMBERS = 32, 2**22


class Twist(NamedTuple):
    """Some generators, and then an angle for each shift."""

    word: Word = ()
    angles: np.ndarray = np.zeros(0)


class Aligned(NamedTuple):
    """A state's image."""

    point: np.ndarray
    twist: Twist


def _moved(move: Traced, x: jax.Array, angle: jax.Array) -> Any:
    return (jax.vmap(lambda x: move(x, angle, x[:0]), 1, 1)(x),)


def _pushed(move: Traced, x: jax.Array, angle: jax.Array, v: jax.Array, turn: jax.Array) -> Any:
    return jax.jvp(lambda x, angle: move(x, angle, x[:0]), (x, angle), (v, turn))


def _directions(move: Traced, x: jax.Array) -> Any:
    return (jax.vmap(lambda x: _pushed(move, x, 0 * x[0], 0 * x, 1 + 0 * x[0])[1], 1, 1)(x),)


def _pulled(move: Traced, x: jax.Array, angle: jax.Array, w: jax.Array) -> Any:
    return jax.vjp(lambda x: move(x, angle, x[:0]), x)[1](w)[0]


def _each(kernel: Any, move: Traced, x: np.ndarray, *shared: Any) -> np.ndarray:
    """Apply a kernel to states (..., dim)."""
    rows, compiled = x.reshape(-1, x.shape[-1]), devices.compiled(kernel)
    width = _BATCH if len(rows) > 1 and _BATCH * x.shape[-1] < _NUMBERS else 1
    with jax.default_device(devices.host()):
        return devices.in_chunks(lambda x: compiled(move, x, *shared), width, rows.T)[0].T.reshape(x.shape)


@dataclass(frozen=True, eq=False)
class Alignment:
    """A group, or None for the identity alone. Vectors are in the space's extents, and distances are Euclidean."""

    group: Group | None
    space: Space

    @property
    def words(self) -> tuple[Word, ...]:
        return ((),) if self.group is None else self.group.words

    @property
    def shifts(self) -> tuple[Traced, ...]:
        return () if self.group is None else self.group.shifts

    def _moves(self, twist: Twist) -> list[tuple[Traced, Any]]:
        generators: Any = self.group and self.group.generators
        return [(generators[k], np.float64(0)) for k in twist.word] + list(zip(self.shifts, twist.angles))

    def gap(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return a - b, the short way round angles."""
        gap, modulus = a - b, self.space.modulus
        if modulus.any():
            gap -= modulus * np.rint(gap / np.where(modulus > 0, modulus, 1))
        return gap / self.space.extent  # type: ignore[no-any-return]

    def moved(self, x: np.ndarray, twist: Twist) -> np.ndarray:
        """Return the images of states (..., dim)."""
        for move, angle in self._moves(twist):
            x = _each(_moved, move, x, angle)
        return x

    def pushed(self, x: np.ndarray, vectors: np.ndarray, twist: Twist) -> np.ndarray:
        """Return the images of vectors (n, dim) at a state."""
        if not (moves := self._moves(twist)):
            return vectors
        images = []
        with jax.default_device(devices.host()):
            for v in vectors * self.space.extent:
                point = x
                for move, angle in moves:
                    point, v = devices.compiled(_pushed)(move, point, angle, v, np.float64(0))
                images.append(v)
        return np.array(images) / self.space.extent  # type: ignore[no-any-return]

    def pulled(self, x: np.ndarray, w: np.ndarray, twist: Twist) -> np.ndarray:
        """Apply the transpose of `pushed` to one vector."""
        moves, w = self._moves(twist), w / self.space.extent
        points = itertools.accumulate(moves[:-1], lambda x, move: _each(_moved, move[0], x, move[1]), initial=x)
        with jax.default_device(devices.host()):
            for point, (move, angle) in reversed(list(zip(points, moves))):
                w = devices.compiled(_pulled)(move, point, angle, w)
        return np.asarray(w) * self.space.extent  # type: ignore[no-any-return]

    def directions(self, x: np.ndarray) -> np.ndarray:
        """Return (shifts, ..., dim): the way that each shift moves states (..., dim)."""
        return np.array([_each(_directions, h, x) for h in self.shifts]).reshape(-1, *x.shape) / self.space.extent

    def smoothed(self, x: np.ndarray) -> np.ndarray:
        """Return states (n, dim) with their high harmonics averaged away."""
        for shift, angle in itertools.product(self.shifts, [*np.pi / 2.0 ** np.arange(2, 14)] * 2):
            x = x + self.gap(_each(_moved, shift, x, angle), x) * self.space.extent / 2
        return x

    def _cells(self, x: np.ndarray, fineness: float = 1) -> np.ndarray:
        """Return the width of a cell along each shift, for states (n, dim)."""
        some, counts = x[:: 1 + len(x) // 4], []
        for shift in self.shifts:
            here, there = (_each(_directions, shift, y) for y in (some, _each(_moved, shift, some, _DIFFERENCE)))
            harmonic = np.linalg.norm(there - here) / _DIFFERENCE / max(np.linalg.norm(here), np.finfo(float).tiny)
            counts.append(2 * np.pi * fineness * np.nan_to_num(harmonic) / _CELL)
        return 2 * np.pi / np.ceil(np.clip(counts, _FEWEST, _MOST_CELLS ** (1 / max(len(counts), 1))))  # type: ignore[no-any-return]

    def _images(self, x: np.ndarray, cells: np.ndarray, words: Sequence[Word]) -> Iterator[Aligned]:
        def shifted(x: np.ndarray, twist: Twist) -> Iterator[Aligned]:
            if (k := len(twist.angles)) == len(cells):
                yield Aligned(x, twist)
                return
            for angle in cells[k] * np.arange(round(2 * np.pi / cells[k])):
                image = _each(_moved, self.shifts[k], x, angle) if angle else x
                yield from shifted(image, twist._replace(angles=np.append(twist.angles, angle)))

        for word in words:
            devices.check_time()
            yield from shifted(self.moved(x, Twist(word)), Twist(word))

    def _distances(
        self, x: np.ndarray, others: np.ndarray, words: Sequence[Word]
    ) -> Iterator[tuple[np.ndarray, Twist]]:
        """Yield the squared distances (n, m) of others from each cell's images, which may move within the cell."""
        cells, middle = self._cells(x), self.space.embedded(others).mean(axis=0)
        flat = self.space.embedded(others) - middle
        sizes = (flat**2).sum(axis=1)
        for images, twist in self._images(x, cells, words):
            own = self.space.embedded(images) - middle
            squares = (own**2).sum(axis=1)[:, None] + sizes - 2 * own @ flat.T
            for cell, way in zip(cells, self.directions(images) * self.space.extent):
                way = (self.space.embedded(images + _DIFFERENCE * way) - middle - own) / _DIFFERENCE
                along, length = way @ flat.T - (way * own).sum(axis=1)[:, None], (way**2).sum(axis=1)[:, None]
                turn = np.clip(along / np.maximum(length, np.finfo(float).tiny), -cell / 2, cell / 2)
                squares -= turn * (2 * along - turn * length)
            yield squares, twist

    def distances(self, x: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return (n, m) about how near the images of states (n, dim) come to others (m, dim)."""
        least = np.full((len(x), len(others)), np.inf)
        for squares, _ in self._distances(x, others, self.words):
            np.fmin(least, squares, out=least)
        return np.sqrt(np.abs(least))

    def nearest(self, x: np.ndarray, like: np.ndarray, words: Sequence[Word] | None = None) -> Aligned:
        """Return the image of a state that is nearest to another. Of equal ones, the shortest word is taken."""
        if self.group is None:
            return Aligned(x, Twist())
        cells = sorted(self._distances(x[None], like[None], words or self.words), key=lambda cell: cell[0].item())
        images = [self._refined(x, twist, lambda image: self.gap(like, image)) for _, twist in cells[:_REFINED]]
        gaps = np.array([np.linalg.norm(self.gap(image.point, like)) for image in images])
        equal = [image for image, gap in zip(images, gaps) if not gap > gaps.min() + _DIFFERENCE]
        return min(equal, key=lambda image: (len(image.twist.word), np.abs(image.twist.angles).sum()))

    def height(self, x: np.ndarray) -> Any:
        """Return a function in general position of states (..., dim), in units that no search chooses."""
        flat = Space(np.ones(x.shape[-1]), self.space.modulus, self.space.seam).embedded(x)
        return flat @ np.sin(np.arange(1.0, flat.shape[-1] + 1) ** 2)

    def highest(self, x: np.ndarray) -> Aligned:
        """Return the image of a state at which `height` is greatest, so that all its images give the same one."""
        weights, turning = np.sin(np.arange(1.0, 2 * len(x) + 1) ** 2), self.space.modulus > 0

        def gradient(x: np.ndarray) -> np.ndarray:
            slopes, phases = np.empty(len(x)), 2 * np.pi * x[turning] / self.space.modulus[turning]
            slopes[~turning], cosine, sine, _ = np.split(weights, np.cumsum([(~turning).sum(), *[len(phases)] * 2]))
            slopes[turning] = sine * np.cos(phases) - cosine * np.sin(phases)
            return slopes * self.space.extent

        rated = [(self.height(image), twist) for image, twist in self._images(x, self._cells(x[None], 2), self.words)]
        best = sorted(rated, key=lambda pair: -pair[0])[: 2 * _REFINED]
        return max((self._refined(x, twist, gradient) for _, twist in best), key=lambda image: self.height(image.point))

    def _refined(self, x: np.ndarray, twist: Twist, gradient: Any) -> Aligned:
        """Return the image close by at which a function with this gradient is greatest."""
        x, angles, cells = self.moved(x, Twist(twist.word)), twist.angles, self._cells(x[None])

        def slopes(angles: np.ndarray) -> np.ndarray:
            return self.directions(image := self.moved(x, Twist((), angles))) @ gradient(image)  # type: ignore[no-any-return]

        for _ in range(_STEPS * bool(len(angles))):
            slope = slopes(angles)
            bends = np.array([slope - slopes(angles + change) for change in _DIFFERENCE * np.eye(len(angles))])
            if not np.isfinite(bends).all():
                break
            values, axes = np.linalg.eigh((bends + bends.T) / (2 * _DIFFERENCE))
            step = np.clip(axes @ (slope @ axes / np.maximum(np.abs(values), _DIFFERENCE)), -cells / 2, cells / 2)
            angles = angles + step
            if np.abs(step).max() < _ANGLE:
                break
        angles = np.angle(np.exp(1j * angles))
        return Aligned(self.moved(x, Twist((), angles)), Twist(twist.word, angles))

    def applied(self, x: np.ndarray, word: Word, angles: np.ndarray) -> np.ndarray:
        """Do what `Quotient.applied` does."""
        return np.transpose([self.moved(point, Twist(word, own)) for point, own in zip(x.T, angles.T)])

    def matched(self, x: np.ndarray, like: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Do what `Quotient.matched` does."""
        points, twists = zip(*map(self.nearest, x.T, like.T))
        elements = np.array([self.words.index(twist.word) for twist in twists])
        return np.transpose(points), elements, np.transpose([twist.angles for twist in twists])
