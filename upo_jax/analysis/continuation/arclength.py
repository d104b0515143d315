"""Points of a branch: closing a loop with one parameter free, and interpolating between closed ones.

A point is a flat vector: the loop in units of the extents and divided by sqrt(period), so that lengths mean
the same at every period, and last the parameter, in units of the range that it is followed over.
Angles are not reduced, so that a branch stays continuous.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from upo_jax.analysis.continuation import spectrum
from upo_jax.analysis.continuation.family import family_of, twist_of
from upo_jax.analysis.continuation.step import Family, Step, factors
from upo_jax.backend import devices
from upo_jax.orbits.orbit import Orbit
from upo_jax.solve.linear import solve_cyclic
from upo_jax.systems.base import System, model_of
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.stepper import Args

# One kernel of this width serves every period.
_LANES = 4
_MOST_CORRECTIONS = 10
# A residual within this factor of the noise may be all that can be had.
_SLACK = 1e3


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


def _lanes(family: Family, args: Args, x: jax.Array, planes: jax.Array, links: jax.Array) -> list[jax.Array]:
    def lane(x: jax.Array, plane: jax.Array, link: jax.Array) -> list[jax.Array]:
        direction = np.eye(len(args.params))[family.moving[0]]
        step, change = jax.jvp(
            lambda params: family.step(x, args._replace(params=params), plane, link), (args.params,), (direction,)
        )
        # Chunks hold arrays only, so a field that this kind of system lacks travels as an empty one.
        return [change.image / args.extent, *(change.image[:0] if part is None else part for part in step)]

    return jax.vmap(lane, in_axes=-1, out_axes=-1)(x, planes, links)


class Curve:
    """The closing condition of one period, as a curve through the space of loops and one parameter."""

    def __init__(self, system: System, parameter: str, orbit: Orbit, planes: np.ndarray, unit: float) -> None:
        twist, self._links = twist_of(system, orbit)
        self._family_of = functools.cache(functools.partial(family_of, system, (parameter,), twist))
        self._dynamics: Any = model_of(system).dynamics
        self._planes, self._unit, period = planes, unit, len(planes)
        self._period, (self._family, self._args, _) = period, self._family_of(self.free)
        self.space = model_of(system).dynamics.space
        self._loop_unit = self.space.extent * np.sqrt(period)

    @property
    def free(self) -> bool:
        """Whether a flow's steps end on planes of their own."""
        return self._planes.size > 0

    def anchored(self, node: Node) -> Node | None:
        """Let a flow's steps end on planes across it at a node's points. Return the node if it closes then."""
        if self._dynamics.section is None:
            return None
        before, loop = (self._planes, self._family), self.space.reduced(self.loop(node.point))
        there = replace(self._dynamics, exact=(stepper := self._flow_at(node.point)), fine=stepper)
        self._planes = there.planes_of(Legs(loop.T, 0 * node.times, node.times))
        self._family = self._family_of(True)[0]
        heading = np.append(0 * node.point[:-1], node.tangent[-1]) if before[0].size == 0 else node.tangent
        if (anchored := self.corrected(node.point, heading, heading)) is None:
            self._planes, self._family = before
        return anchored

    def _params_at(self, point: np.ndarray) -> np.ndarray:
        params = self._args.params.copy()
        params[self._family.moving[0]] = self.value(point)
        return params

    def _flow_at(self, point: np.ndarray) -> Any:
        exact = self._dynamics.exact
        rule = replace(exact.rule, f=self._family.rule.f)
        return replace(exact, rule=rule, args=exact.args._replace(params=self._params_at(point)))

    def point(self, loop: np.ndarray, value: float) -> np.ndarray:
        """Return the point for a loop (period, dim) and a value of the parameter."""
        return np.append(loop / self._loop_unit, value / self._unit)

    def loop(self, point: np.ndarray) -> np.ndarray:
        """Return a point's loop (period, dim)."""
        return point[:-1].reshape(self._period, -1) * self._loop_unit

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
        twist: Any = {"symmetry": self._family.twist.forth, "shift": node.shift}
        return Orbit(points, self._period, time, multipliers, node.log_modulus / time, node.residual, **twist)

    def corrected(self, guess: np.ndarray, normal: np.ndarray, heading: np.ndarray) -> Node | None:
        """Return the node in the plane through `guess` normal to `normal`, its tangent along `heading`.

        None means that Newton's method did not contract, so that it might end on another branch.
        """
        point, last = guess, np.inf
        for _ in range(_MOST_CORRECTIONS):
            steps, defects, drift = self._linearised(point)
            residual = np.abs(defects).max()
            if not (np.isfinite(residual) and np.isfinite(steps.jacobian).all() and np.isfinite(drift).all()):
                return None
            # The bordered system, by elimination: any multiple of `along` may be added to the plain step.
            plain, along = self._solved(steps.jacobian, defects, drift)
            shift = plain - along * (normal @ plain) / (normal @ along)
            size = float(np.linalg.norm(shift))
            noise = max(self._family.noise, np.finfo(float).eps * np.abs(self.loop(point) / self.space.extent).max())
            stalled = not size <= last / 2
            slack = _SLACK * (1 + np.abs(steps.jacobian).max() + np.abs(drift).max()) if stalled else 2
            if residual <= slack * noise:
                return self._node(point, along * np.copysign(1, along @ heading), steps, residual)
            if stalled:
                return None
            point, last = point + shift, size
        return None

    def between(self, a: Node, b: Node, share: float) -> Node:
        """Return the node that lies a share of the way from a to b, by interpolation alone."""
        point, tangent = interpolated(a, b, share)
        steps, defects, _ = self._linearised(point)
        return self._node(point, tangent, steps, np.abs(defects).max())

    def _linearised(self, point: np.ndarray) -> tuple[Step, np.ndarray, np.ndarray]:
        """Return a loop's steps, its defects (period, dim), and their derivatives by the parameter."""
        params, loop = self._params_at(point), self.space.reduced(self.loop(point))
        kernel, args = devices.compiled(_lanes), self._args._replace(params=params)
        columns = loop.T, self._planes.T, self._links.T
        parts = devices.in_chunks(lambda *lanes: kernel(self._family, args, *lanes), _LANES, *columns)
        drift, *leaves = (np.moveaxis(part, -1, 0) for part in parts)
        steps = Step(*(leaf if leaf.size else None for leaf in leaves))
        return steps, self.space.difference(steps.image, np.roll(loop, -1, axis=0)), drift * self._unit

    def _solved(self, jacobians: np.ndarray, defects: np.ndarray, drift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's step at a fixed parameter, and the direction in which the defects stay as they are."""
        twice = np.stack([np.moveaxis(jacobians, 0, -1)] * 2, axis=-1)
        shifts = solve_cyclic(twice, np.stack([defects, drift]).T, spectrum.UNDAMPED).T / np.sqrt(self._period)
        return np.append(shifts[0], 0), np.append(shifts[1], 1)

    def _node(self, point: np.ndarray, tangent: np.ndarray, steps: Step, residual: float) -> Node:
        log_volume = None if steps.log_volume is None else steps.log_volume.sum()
        log_modulus, phase = spectrum.multipliers_of(np.asarray(factors(steps)), log_volume)
        time = float(steps.time.sum())
        travel = np.inf if steps.velocity is None else time * np.abs(steps.velocity).max()
        tangent, shift = tangent / np.linalg.norm(tangent), float(self._family.shift(self.loop(point), steps))
        return Node(point, tangent, log_modulus, phase, steps.time, float(residual), travel, shift)


def interpolated(a: Node, b: Node, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the point and the direction, a share of the way along Hermite's cubic from a to b."""
    chord = b.point - a.point
    first, last = (np.linalg.norm(chord) * node.tangent - chord for node in (a, b))
    t, u = share, 1 - share
    point = a.point + t * chord + t * u * (u * first - t * last)
    return point, chord + u * (1 - 3 * t) * first + t * (3 * t - 2) * last
