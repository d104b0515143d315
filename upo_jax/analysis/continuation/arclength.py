"""Points of a branch: the multiple-shooting problem with one parameter free, and one more condition, on the step.

A point is a flat vector. First comes the loop, in units of the extents and divided by sqrt(period), so that lengths
mean the same at every period. Then come a flow's other segments and all durations, in so large a unit that they add no
length. Last is the parameter, in units of the range that it is followed over. Angles are not reduced, so that a branch
stays continuous.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from upo_jax.analysis.continuation.family import family_of
from upo_jax.analysis.continuation.spectrum import UNDAMPED
from upo_jax.analysis.continuation.start import STEEP, in_parts, start_of
from upo_jax.analysis.continuation.step import Twist
from upo_jax.backend import devices
from upo_jax.orbits.orbit import Orbit
from upo_jax.solve import floquet
from upo_jax.solve.linear import solve_cyclic
from upo_jax.solve.segments import Segments, parts_for
from upo_jax.solve.shooting import Change, Links, Problem
from upo_jax.systems.base import System, model_of
from upo_jax.systems.flows.dynamics import FlowDynamics

_MOST_CORRECTIONS = 10
# A residual within this factor of the noise may be all that can be had.
_SLACK = 1e3
_WEIGHTLESS = 2.0**60
# With a multiplier of exactly 1 an orbit would not answer a push at all, so its Jacobians are changed by this share.
_UNTUNING = 1e-11
# A flow's segments are cut anew once one lasts this share of the mean in its return.
_SHORT = 0.2


class Node(NamedTuple):
    """A point of a branch, with all that is known there."""

    point: np.ndarray
    tangent: np.ndarray  # of unit length
    log_modulus: np.ndarray  # (rank,), falling
    phase: np.ndarray  # (rank,)
    times: np.ndarray  # (period,)
    residual: float
    travel: float  # roughly how far a flow's orbit moves, in extents; infinite for other systems
    shift: float
    slope: float  # of its steepest segment


class Curve:
    """The closing condition of one period, as a curve through the space of loops and one parameter."""

    def __init__(self, system: System, parameter: str, orbit: Orbit, unit: float) -> None:
        self._family, self._args, _ = family_of(system, (parameter,), Twist())
        self._dynamics: Any = model_of(system).dynamics
        self._system, self._orbit, self._period, self._unit = system, orbit, orbit.period, unit
        self.space, self.free = self._dynamics.space, False  # whether a flow's points have left its section
        self._loop_unit, self._size = self.space.extent * np.sqrt(orbit.period), orbit.period * system.dim

    def given(self, value: float) -> np.ndarray:
        """Return the point of the orbit that was given, at the parameter's own value."""
        segments, self.free = start_of(self._system, self._orbit)
        return self._point(segments, value)

    def first(self, value: float, way: float = 1) -> Node | None:
        """Return that orbit's node. Its tangent points towards `stop`, or the other way."""
        point = self.given(value)
        return self.corrected(point, onward(point), way * onward(point))

    def kernel(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the two directions in which a branch point stays closed, orthonormal; first that at a fixed value."""
        links = self._linearised(point)[1]
        pushed = links._replace(
            jacobians=links.jacobians * (1 + _UNTUNING), defects=rng.normal(size=links.defects.shape)
        )
        first, second = (way / np.linalg.norm(way) for way in self._solved(pushed))
        second -= first * (first @ second)
        return np.array([first, second / np.linalg.norm(second)])

    def units(self) -> np.ndarray:
        """Return what the entries of a point's loop, and its last, are in the user's units."""
        return np.append(np.tile(self._loop_unit, self._period), self._unit)

    def visible(self, vector: np.ndarray) -> np.ndarray:
        """Return those entries of a vector."""
        return np.append(vector[: self._size], vector[-1])

    def freed(self, node: Node) -> Node | None:
        """Let a flow's points leave its section, and move with the orbit. Return the node if it closes then."""
        self.free = self._dynamics.section is not None
        heading = onward(node.point) * node.tangent[-1]
        freed = self.corrected(node.point, heading, heading) if self.free else None
        self.free = freed is not None
        return freed

    def recut(self, node: Node) -> Node:
        """Return a flow's node in other segments, if its own have grown steep or uneven."""
        old = self._segments(node.point)
        times = old.times.reshape(self._period, -1)
        parts = parts_for(node.slope, old.times.size) if node.slope > STEEP else 1
        if not isinstance(self._dynamics, FlowDynamics) or (
            parts == 1 and (_SHORT * times.mean(axis=1) < times.T).all()
        ):
            return node
        there = self._at(node.point)[0]
        segments = in_parts(there, old.legs(there.exact), self.loop(node.point), node.times, parts * times.shape[1])
        point = self._point(segments, self.value(node.point))
        heading = self.like(point, node.tangent)
        return self.corrected(point, heading, heading) or node

    def _point(self, segments: Segments, value: float) -> np.ndarray:
        points = segments.points.reshape(self._period, -1, len(self._loop_unit))
        rest = np.append(points[:, 1:] / self.space.extent, segments.times / self._orbit.time) / _WEIGHTLESS
        return np.concatenate([(points[:, 0] / self._loop_unit).ravel(), rest, [value / self._unit]])

    def _segments(self, point: np.ndarray) -> Segments:
        dim, rest = len(self._loop_unit), point[self._size : -1] * _WEIGHTLESS
        count = (len(point) - 1) // (dim + 1)
        inner = rest[:-count].reshape(self._period, count // self._period - 1, dim) * self.space.extent
        points = np.concatenate([self.loop(point)[:, None], inner], axis=1).reshape(1, count, dim)
        return Segments(self.space.reduced(points), rest[None, -count:] * self._orbit.time)

    def like(self, point: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the loop and the parameter of another vector, in one as long as a point."""
        return np.concatenate([other[: self._size], 0 * point[self._size : -1], other[-1:]])

    def loop(self, point: np.ndarray) -> np.ndarray:
        """Return a point's loop (period, dim)."""
        return point[: self._size].reshape(self._period, -1) * self._loop_unit

    def asymmetry(self, node: Node) -> np.ndarray:
        """Return how a loop differs from itself half a period later."""
        loop = self.loop(node.point)
        later = np.roll(loop, len(loop) // 2, axis=0)
        if self._dynamics.group is not None:
            later = self._dynamics.quotient.matched(later.T, loop.T)[0].T
        return self.space.difference(loop, later).ravel()

    def value(self, point: np.ndarray) -> float:
        """Return a point's value of the parameter."""
        return float(point[-1] * self._unit)

    def orbit(self, node: Node) -> Orbit:
        """Return a node as users get it."""
        modulus, multipliers = np.exp(node.log_modulus), np.zeros_like(node.phase)
        multipliers.real = np.where(node.phase.real == 0, 0, modulus * node.phase.real)
        multipliers.imag = np.where(node.phase.imag == 0, 0, modulus * node.phase.imag)
        points = self.space.reduced(self.loop(node.point))
        time = float(node.times.sum())
        twist: Any = {"symmetry": tuple(self._orbit.symmetry), "shift": node.shift}
        return Orbit(points, self._period, time, multipliers, node.log_modulus / time, node.residual, **twist)

    def corrected(self, guess: np.ndarray, normal: np.ndarray, heading: np.ndarray) -> Node | None:
        """Return the node in the plane through `guess` normal to `normal`, its tangent along `heading`.

        None means that Newton's method did not contract, so that it might end on another branch.
        """
        point, last = guess, np.inf
        for _ in range(_MOST_CORRECTIONS):
            point, links = self._linearised(point)
            residual, slope = np.abs(links.defects).max(), np.abs(links.jacobians).max()
            if not np.isfinite(residual + slope):
                return None
            # The bordered system, by elimination: any multiple of `along` may be added to the plain step.
            plain, along = self._solved(links)
            shift = plain - along * (normal @ plain) / (normal @ along)
            size = float(np.linalg.norm(shift))
            noise = max(self._family.noise, np.finfo(float).eps * np.abs(self.loop(point) / self.space.extent).max())
            stalled = not size <= last / 2
            if residual <= (_SLACK * (1 + slope) if stalled else 2) * noise:
                return self._node(point, along * np.copysign(1, along @ heading), links)
            if stalled:
                return None
            point, last = point + shift, size
        return None

    def between(self, a: Node, b: Node, share: float) -> Node:
        """Return the node that lies a share of the way from a to b, by interpolation alone."""
        return self.node(*interpolated(a, b, share))

    def node(self, point: np.ndarray, tangent: np.ndarray) -> Node:
        """Return the node of a point that is taken to be closed."""
        point, links = self._linearised(point)
        return self._node(point, tangent, links)

    def _at(self, point: np.ndarray) -> tuple[Any, Change]:
        """Return the dynamics at a point's value of the parameter, and how they change along the branch."""
        direction = self._unit * np.eye(len(self._args.params))[self._family.moving[0]]
        params = np.where(direction != 0, self.value(point), self._args.params)
        period, pace = self._family.period(self._args._replace(params=params), direction)
        rule = self._family.rule
        return self._dynamics.changed(rule.f, rule.conditions, params, period), Change(direction, pace)

    def _linearised(self, point: np.ndarray) -> tuple[np.ndarray, Links]:
        """Return a point with the durations that its segments turn out to have, and their links."""
        devices.check_time()
        (there, change), (x, times) = self._at(point), self._segments(point).columns()
        per_step = times.size // self._period
        if isinstance(there, FlowDynamics) and there.section is None:
            times = np.full(times.shape, there.exact.args.timing.horizon / per_step)
        links = Problem(there.exact, per_step=per_step * (not self.free), change=change).links(x.T, times.T)
        point = point.copy()
        point[-1 - times.size : -1] = links.times[:, 0] / self._orbit.time / _WEIGHTLESS
        return point, links

    def _solved(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's step at a fixed parameter, and the direction in which the defects stay as they are."""
        jacobians, pushes = links.jacobians[:, :-1], np.concatenate([links.defects, links.jacobians[:, -1]], axis=-1)
        shifts = solve_cyclic(np.repeat(jacobians, 2, axis=-1), pushes, UNDAMPED)
        both = np.concatenate([shifts, np.broadcast_to([0.0, 1.0], (1, *shifts.shape[1:]))])
        delays = 0 * shifts[0] if links.delays is None else (links.delays * both).sum(axis=0)
        plain, along = (
            self._point(Segments(shifts[..., k].T * self.space.extent, delays[:, k]), k * self._unit) for k in (0, 1)
        )
        return plain, along

    def _node(self, point: np.ndarray, tangent: np.ndarray, links: Links) -> Node:
        there, segments, shift = self._at(point)[0], self._segments(point), 0.0
        if isinstance(there, FlowDynamics):
            short = replace(there, pieces=-(-there.pieces * self._period // segments.times.size))
            factors = short.tangents_of(segments.legs(there.exact), 1)
        else:
            factors = there.tangent_maps(
                there.quotient.folded(segments.points), segments.times, links.jacobians[:, :-1]
            )
        if there.exact.rule.conditions.shifts and links.ends is not None:
            image = there.quotient.applied(segments.points[:, 0].T, tuple(self._orbit.symmetry), np.zeros(1))
            turn = there.quotient.phases(links.ends[:, -1]) - there.quotient.phases(image)
            shift = float(np.angle(np.exp(1j * turn[0])))
        (log_modulus,), (phase,) = floquet.multipliers(*factors)
        times = links.times.reshape(self._period, -1).sum(axis=1)
        travel = np.inf if links.velocity is None else times.sum() * np.abs(links.velocity).max()
        residual, slope = (float(np.abs(part).max()) for part in (links.defects, links.jacobians[:, :-1]))
        return Node(point, tangent / np.linalg.norm(tangent), log_modulus, phase, times, residual, travel, shift, slope)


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
