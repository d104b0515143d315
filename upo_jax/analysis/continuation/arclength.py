"""Points of a small system's branch: multiple shooting with a parameter free, and a condition on the step."""

from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.analysis.continuation.branch import GRAZING, STALLED, TIMELESS
from upo_jax.analysis.continuation.curve import MOST_CORRECTIONS, WEIGHTLESS, Curve, Node, onward
from upo_jax.analysis.continuation.family import family_of
from upo_jax.analysis.continuation.grazing import grazes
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
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.sections import AFTER_IMPACTS
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.stepper import Functions

# A residual within this factor of the noise may be all that can be had.
_SLACK = 1e3
# With a multiplier of exactly 1 an orbit would not answer a push at all, so its Jacobians are changed by this share.
_UNTUNING = 1e-11
# A flow's segments are cut anew once one lasts this share of the mean in its return.
_SHORT = 0.2
# A branch hops this far past an impact at a point. It is predicted from this share of each segment.
_HOP, _INSIDE = 1e-4, 0.382


class DenseCurve(Curve):
    """After the loop, a point holds a flow's other segments and all durations."""

    def __init__(self, system: System, parameter: str, orbit: Orbit, unit: float) -> None:
        self._family, self._args, _ = family_of(system, (parameter,), Twist())
        self._dynamics: Any = model_of(system).dynamics
        self._system, dynamics = system, self._dynamics
        self._guarded = bool(model_of(system).attached.impacts)
        super().__init__(orbit, dynamics.space, None if dynamics.group is None else dynamics.quotient, unit)

    def given(self, value: float) -> np.ndarray:
        segments, self.free = start_of(self._system, self.origin)
        return self._point(segments, value)

    def kernel(self, point: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        links = self._linearised(point)[1]
        pushed = links._replace(
            jacobians=links.jacobians * (1 + _UNTUNING), defects=rng.normal(size=links.defects.shape)
        )
        first, second = (way / np.linalg.norm(way) for way in self._solved(pushed))
        second -= first * (first @ second)
        return np.array([first, second / np.linalg.norm(second)])

    def obstacle(self, node: Node) -> str:
        there = self._at(node.point)[0]
        if isinstance(there, FlowDynamics):
            return GRAZING if grazes(there, self._segments(node.point).legs(there.exact)) else STALLED
        return TIMELESS if node.times.min() < _SHORT**8 * self.origin.time else STALLED

    def _hopped(self, node: Node) -> Node | None:
        """Return a node a little further on, where an impact has passed one of the points, which therefore jumps."""

        def legs_at(step: float) -> tuple[FlowStepper, Legs]:
            flow = self._at(point := node.point + step * node.tangent)[0].exact
            return flow, self._segments(point).legs(flow)

        before, here = (
            flow.carried(*legs[:2], _INSIDE * legs.times).place.x for flow, legs in map(legs_at, (-_HOP, 0))
        )
        flow, (starts, phases, times) = legs_at(_HOP)
        ends = flow.carried(2 * here - before, phases + _INSIDE * times, (1 - _INSIDE) * times).place.x
        ends[:, -1:] = flow.quotient.joined(ends[:, -1:], starts[:, :1])[0]
        value = self.value(node.point + _HOP * node.tangent)
        guess = self._point(Segments(np.roll(ends, 1, axis=1).T[None], times[None]), value)
        other = self.corrected(guess, onward(guess), onward(guess) * node.tangent[-1])
        if other is None or not np.isclose(other.impacts, node.impacts):
            return None
        alike = np.array_equal(other.log_modulus > 0, node.log_modulus > 0)
        return other if alike and np.linalg.norm(self.visible(other.point - node.point)) > 4 * _HOP else None

    def freed(self, node: Node) -> Node | None:
        if self._guarded and self._dynamics.section == AFTER_IMPACTS:
            return None
        if self._guarded and (hopped := self._hopped(node)):
            return hopped
        self.free = self._dynamics.section is not None
        heading = onward(node.point) * node.tangent[-1]
        freed = self.corrected(node.point, heading, heading) if self.free else None
        self.free = freed is not None
        return freed

    def recut(self, node: Node) -> Node:
        """Return a flow's node in other segments, if its own have grown steep or uneven."""
        old = self._segments(node.point)
        times = old.times.reshape(self.period, -1)
        parts = parts_for(node.slope, old.times.size) if node.slope > STEEP and not self._guarded else 1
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
        points = segments.points.reshape(self.period, -1, len(self.loop_unit))
        rest = np.append(points[:, 1:] / self.space.extent, segments.times / self.origin.time) / WEIGHTLESS
        return np.concatenate([(points[:, 0] / self.loop_unit).ravel(), rest, [value / self.unit]])

    def _segments(self, point: np.ndarray) -> Segments:
        dim, rest = len(self.loop_unit), point[self.size : -1] * WEIGHTLESS
        count = (len(point) - 1) // (dim + 1)
        inner = rest[:-count].reshape(self.period, count // self.period - 1, dim) * self.space.extent
        points = np.concatenate([self.loop(point)[:, None], inner], axis=1).reshape(1, count, dim)
        return Segments(self.space.reduced(points), rest[None, -count:] * self.origin.time)

    def orbit(self, node: Node) -> Orbit:
        modulus, multipliers = np.exp(node.log_modulus), np.zeros_like(node.phase)
        multipliers.real = np.where(node.phase.real == 0, 0, modulus * node.phase.real)
        multipliers.imag = np.where(node.phase.imag == 0, 0, modulus * node.phase.imag)
        points = self.space.reduced(self.loop(node.point))
        time = float(node.times.sum())
        twist: Any = {"symmetry": tuple(self.origin.symmetry), "shift": node.shift}
        return Orbit(points, self.period, time, multipliers, node.log_modulus / time, node.residual, **twist)

    def corrected(self, guess: np.ndarray, normal: np.ndarray, heading: np.ndarray) -> Node | None:
        point, last = guess, np.inf
        for _ in range(MOST_CORRECTIONS):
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

    def node(self, point: np.ndarray, tangent: np.ndarray) -> Node:
        point, links = self._linearised(point)
        return self._node(point, tangent, links)

    def _at(self, point: np.ndarray) -> tuple[Any, Change]:
        """Return the dynamics at a point's value of the parameter, and how they change along the branch."""
        direction = self.unit * np.eye(len(self._args.params))[self._family.moving[0]]
        params = np.where(direction != 0, self.value(point), self._args.params)
        period, pace = self._family.period(self._args._replace(params=params), direction)
        rule = self._family.rule
        return self._dynamics.changed(Functions(rule.f, rule.conditions, rule.attached), params, period), Change(
            direction, pace
        )

    def _linearised(self, point: np.ndarray) -> tuple[np.ndarray, Links]:
        """Return a point with the durations that its segments turn out to have, and their links."""
        devices.check_time()
        (there, change), (x, times) = self._at(point), self._segments(point).columns()
        per_step = times.size // self.period
        if isinstance(there, FlowDynamics) and there.section is None:
            times = np.full(times.shape, there.exact.args.timing.horizon / per_step)
        links = Problem(there.exact, per_step=per_step * (not self.free), change=change).links(x.T, times.T)
        point = point.copy()
        point[-1 - times.size : -1] = links.times[:, 0] / self.origin.time / WEIGHTLESS
        return point, links

    def _solved(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
        """Return Newton's step at a fixed parameter, and the direction in which the defects stay as they are."""
        jacobians, pushes = links.jacobians[:, :-1], np.concatenate([links.defects, links.jacobians[:, -1]], axis=-1)
        shifts = solve_cyclic(np.repeat(jacobians, 2, axis=-1), pushes, UNDAMPED)
        both = np.concatenate([shifts, np.broadcast_to([0.0, 1.0], (1, *shifts.shape[1:]))])
        delays = 0 * shifts[0] if links.delays is None else (links.delays * both).sum(axis=0)
        plain, along = (
            self._point(Segments(shifts[..., k].T * self.space.extent, delays[:, k]), k * self.unit) for k in (0, 1)
        )
        return plain, along

    def _node(self, point: np.ndarray, tangent: np.ndarray, links: Links) -> Node:
        there, segments, shift, impacts = self._at(point)[0], self._segments(point), 0.0, 0.0
        if isinstance(there, FlowDynamics):
            short = replace(there, pieces=-(-there.pieces * self.period // segments.times.size))
            factors = short.tangents_of(legs := segments.legs(there.exact), 1)
            impacts = float(there.impacts_on(legs).count.sum()) if self._guarded else 0.0
        else:
            factors = there.tangent_maps(
                there.quotient.folded(segments.points), segments.times, links.jacobians[:, :-1]
            )
        if there.exact.rule.conditions.shifts and links.ends is not None:
            image = there.quotient.applied(segments.points[:, 0].T, tuple(self.origin.symmetry), np.zeros((0, 1)))
            turn = there.quotient.phases(links.ends[:, -1]) - there.quotient.phases(image)
            shift = there.group.shift_of(np.angle(np.exp(1j * turn[:, 0])).tolist())
        (log_modulus,), (phase,) = floquet.multipliers(*factors)
        times = links.times.reshape(self.period, -1).sum(axis=1)
        travel = np.inf if links.velocity is None else times.sum() * np.abs(links.velocity).max()
        residual, slope = (float(np.abs(part).max()) for part in (links.defects, links.jacobians[:, :-1]))
        tangent = tangent / np.linalg.norm(tangent)
        return Node(point, tangent, log_modulus, phase, times, residual, travel, shift, slope, impacts)
