"""The surfaces that cut a flow into returns. A return is where a section's height rises through zero."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend.function import Traced
from upo_jax.backend.lanes import product
from upo_jax.systems.conditions.group import embedded
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Rule

GIVEN, AFTER_IMPACTS = "given", "just after each impact"
# Every coordinate has about this weight in the function whose peaks are taken, so that no orbit keeps it constant.
_ADMIXTURE = 0.01

Velocity = Callable[[], jax.Array]


@dataclass(frozen=True)
class Section(ABC):
    """A kind of section. Its numbers are traced."""

    @abstractmethod
    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        """Return the height of a point (dim,)."""

    def choices(self, space: Space, middle: np.ndarray) -> dict[str, np.ndarray]:
        """Return the sections of this kind to choose from, by the words that results record."""
        return {GIVEN: np.zeros(0)}

    def halts(self, numbers: jax.Array) -> Any:
        """Return whether an impact is a return too."""
        return False

    def size(self, dim: int) -> int:
        """Return how many numbers each lane carries for it."""
        return 0

    def blank(self, angles: tuple[bool, ...]) -> np.ndarray:
        """Return zeros for all its numbers."""
        return np.zeros(self.size(len(angles)))


@dataclass(frozen=True)
class Own(Section):
    """The user's function."""

    function: Traced

    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        return self.function(rule.reduced(x, args), 0, numbers)


@dataclass(frozen=True)
class AfterImpacts(Section):
    """No surface: a flow returns just after each impact."""

    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        return 0 * x[0] - 1

    def choices(self, space: Space, middle: np.ndarray) -> dict[str, np.ndarray]:
        return {AFTER_IMPACTS: np.zeros(0)}

    def halts(self, numbers: jax.Array) -> bool:
        return True


@dataclass(frozen=True)
class Plane(Section):
    """A plane across one coordinate. Its numbers are (normal..., level, modulus)."""

    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        flat, modulus = product(numbers[:-2], x) - numbers[-2], numbers[-1]
        if not any(rule.angles):
            return flat
        return jnp.where(modulus > 0, jnp.sin(2 * np.pi * flat / jnp.where(modulus > 0, modulus, 1)), flat)

    def size(self, dim: int) -> int:
        return dim + 2

    def choices(self, space: Space, middle: np.ndarray) -> dict[str, np.ndarray]:
        # Rounded, so that the recorded section is the very one that was used.
        digits = 3 - np.floor(np.log10(space.extent)).astype(int)
        names = [
            f"x[{k}] = {round(level, digits[k]):z.12g}, {way}"
            for k, level in enumerate(middle)
            for way in ("rising", "falling")
        ]
        return {name: self.named(name, space)[name] for name in names}

    @staticmethod
    def named(name: str | None, space: Space) -> dict[str, np.ndarray]:
        """Return the plane that a result records as the only choice; none if the words are not a plane's."""
        match = re.fullmatch(r"x\[(\d{1,9})\] = (-?\d+\.?\d*(?:e[-+]\d+)?), (rising|falling)", name or "")
        if match is None or (k := int(match[1])) >= len(space.extent):
            return {}
        sign = 1 if match[3] == "rising" else -1
        return {match[0]: np.array([*(sign * np.eye(len(space.extent))[k]), sign * float(match[2]), space.modulus[k]])}


@dataclass(frozen=True)
class Peaks(Section):
    """The maxima of a weighted sum of the coordinates, or of the sines of angles. Every periodic orbit has one."""

    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        if any(rule.angles):
            modulus = args.geometry[1]
            numbers *= jnp.array(
                [jnp.cos(2 * np.pi * x[k] / modulus[k]) if a else 1 for k, a in enumerate(rule.angles)]
            )
        return -product(numbers, velocity())

    def size(self, dim: int) -> int:
        return dim

    def choices(self, space: Space, middle: np.ndarray) -> dict[str, np.ndarray]:
        return self.of_sums(space, np.eye(len(middle)))

    @staticmethod
    def of_sums(space: Space, sums: np.ndarray) -> dict[str, np.ndarray]:
        """Return the sections near the peaks of some sums of coordinates, which are given as rows of signs."""
        dim, choices = len(space.extent), {}
        others = _ADMIXTURE / np.sqrt(dim * np.arange(2, dim + 2))
        for signs in sums:
            words = "".join(f" {'+' if signs[k] > 0 else '-'} x[{k}]" for k in np.flatnonzero(signs)).removeprefix(
                " + "
            )
            extent = np.where(signs, space.extent[signs != 0].mean(), space.extent)
            for sign, word in ((1, "maxima"), (-1, "minima")):
                choices[f"near the {word} of {words}"] = (sign * signs + others) / extent
        return choices


@dataclass(frozen=True)
class InvariantPeaks(Section):
    """The maxima of a quadratic function that the symmetries keep. Its numbers are the matrix of its gradient."""

    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        flat, rate = jax.jvp(lambda x: embedded(x, args.geometry[1], rule.angles), (x,), (velocity(),))
        matrix = args.timing.section.reshape(len(flat), -1)
        return -product(product(matrix[:, :-1], flat) + matrix[:, -1], rate)

    def blank(self, angles: tuple[bool, ...]) -> np.ndarray:
        return np.zeros((count := len(angles) + sum(angles)) * (count + 1))


@dataclass(frozen=True)
class Across(Section):
    """A plane across an orbit at one of its points, for each return its own. Its numbers are (normal..., point...)."""

    def halts(self, numbers: jax.Array) -> bool:
        return True  # the point may lie just after an impact

    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        return product(numbers[: len(x)], rule.shortest(x - numbers[len(x) :], args))

    def size(self, dim: int) -> int:
        return 2 * dim


@dataclass(frozen=True)
class Either(Section):
    """A plane `Across` an orbit, or where one more number is 1, the flow's own section."""

    own: Section

    def height(self, rule: Rule, x: jax.Array, velocity: Velocity, numbers: jax.Array, args: Args) -> jax.Array:
        own = self.own.height(rule, x, velocity, args.timing.section[: self.own.size(rule.dim)], args)
        return jnp.where(numbers[-1] > 0, own, Across().height(rule, x, velocity, numbers[:-1], args))

    def size(self, dim: int) -> int:
        return 2 * dim + 1

    def halts(self, numbers: jax.Array) -> Any:
        return (numbers[-1] > 0) & self.own.halts(numbers)
