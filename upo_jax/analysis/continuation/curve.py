"""The closing condition of one period, as a curve through the space of loops and one parameter.

A point is a flat vector. First comes the loop, in units of the extents and divided by sqrt(period), so that lengths
mean the same at every period. Then comes all else that the segments need, in so large a unit that it adds no length.
Last is the parameter, in units of the range that it is followed over. Angles are not reduced, so that a branch stays
continuous.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from upo_jax.analysis.continuation.branch import STALLED
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.conditions.alignment import Alignment
from upo_jax.systems.conditions.quotient import Quotient
from upo_jax.systems.space import Space

WEIGHTLESS = 2.0**60
MOST_CORRECTIONS = 10


class Node(NamedTuple):
    """A point of a branch, with all that is known there."""

    point: np.ndarray
    tangent: np.ndarray  # of unit length
    log_modulus: np.ndarray  # (rank,), falling
    phase: np.ndarray  # (rank,)
    times: np.ndarray  # (period,)
    residual: float
    travel: float  # roughly how far a flow's orbit moves, in extents; infinite for other systems
    shift: Any
    slope: float  # of its steepest segment
    impacts: float = 0.0  # their `Impacts.count`


class Curve(ABC):
    """What a walk along a branch needs, however the segments are solved."""

    free = False  # whether a flow's points have left its section
    leading = False  # whether nodes have only their leading multipliers
    stride = 1.0  # the factor on the lengths of steps
    precision = 1e-12  # the share of a step to which a bifurcation can be located

    def __init__(self, orbit: Orbit, space: Space, images: Quotient | Alignment | None, unit: float) -> None:
        self.origin, self.period, self.unit, self.space, self._images = orbit, orbit.period, unit, space, images
        self.loop_unit, self.size = space.extent * np.sqrt(orbit.period), orbit.period * len(space.extent)

    @abstractmethod
    def given(self, value: float) -> np.ndarray:
        """Return the point of the orbit that was given, at the parameter's own value."""

    @abstractmethod
    def kernel(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the two directions in which a branch point stays closed, orthonormal; first that at a fixed value."""

    @abstractmethod
    def corrected(self, guess: np.ndarray, normal: np.ndarray, heading: np.ndarray) -> Node | None:
        """Return the node in the plane through `guess` normal to `normal`, its tangent along `heading`.

        None means that Newton's method did not contract, so that it might end on another branch.
        """

    @abstractmethod
    def node(self, point: np.ndarray, tangent: np.ndarray) -> Node:
        """Return the node of a point that is taken to be closed."""

    @abstractmethod
    def recut(self, node: Node) -> Node:
        """Return a node in other segments or steps, if its own no longer suit it."""

    @abstractmethod
    def orbit(self, node: Node) -> Orbit:
        """Return a node as users get it, but for a state's shape."""

    def freed(self, node: Node) -> Node | None:
        """Let a flow's points leave its section, and move with the orbit. Return the node if it closes then."""
        return None

    def obstacle(self, node: Node) -> str:
        """Return how a branch ends that no step leads on from a node."""
        return STALLED

    def first(self, value: float, way: float = 1) -> Node | None:
        """Return that orbit's node. Its tangent points towards `stop`, or the other way."""
        point = self.given(value)
        return self.corrected(point, onward(point), way * onward(point))

    def units(self) -> np.ndarray:
        """Return what the entries of a point's loop, and its last, are in the user's units."""
        return np.append(np.tile(self.loop_unit, self.period), self.unit)

    def visible(self, vector: np.ndarray) -> np.ndarray:
        """Return those entries of a vector."""
        return np.append(vector[: self.size], vector[-1])

    def like(self, point: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the loop and the parameter of another vector, in one as long as a point."""
        return np.concatenate([other[: self.size], 0 * point[self.size : -1], other[-1:]])

    def loop(self, point: np.ndarray) -> np.ndarray:
        """Return a point's loop (period, dim)."""
        return point[: self.size].reshape(self.period, -1) * self.loop_unit

    def asymmetry(self, node: Node) -> np.ndarray:
        """Return how a loop differs from itself half a period later."""
        loop = self.loop(node.point)
        later = np.roll(loop, len(loop) // 2, axis=0)
        if self._images is not None:
            later = self._images.matched(later.T, loop.T)[0].T
        return self.space.difference(loop, later).ravel()

    def value(self, point: np.ndarray) -> float:
        """Return a point's value of the parameter."""
        return float(point[-1] * self.unit)

    def between(self, a: Node, b: Node, share: float) -> Node:
        """Return the node that lies a share of the way from a to b, by interpolation alone."""
        return self.node(*interpolated(a, b, share))


def onward(point: np.ndarray) -> np.ndarray:
    """Return the direction in which only the parameter changes."""
    return np.append(np.zeros(len(point) - 1), 1)


def interpolated(a: Node, b: Node, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the point and the direction, a share of the way along Hermite's cubic from a to b."""
    chord = b.point - a.point
    first, last = (np.linalg.norm(chord) * node.tangent - chord for node in (a, b))
    t, u = share, 1 - share
    point = a.point + t * chord + t * u * (u * first - t * last)
    return point, chord + u * (1 - 3 * t) * first + t * (3 * t - 2) * last
