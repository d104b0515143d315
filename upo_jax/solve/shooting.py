"""The multiple-shooting problem: segments round a candidate, each of which must end where the next begins.

A map's segments are its steps. A flow's are its returns, or parts of them. The conditions act on a segment's two ends:
it begins on the level; it ends on the section, at a time of the forcing, or else on the plane across the flow through
the next point, which frees its duration; and a symmetry may carry its end to that point.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from upo_jax.backend import executor
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each, Length
from upo_jax.solve import newton
from upo_jax.solve.linear import solve_cyclic
from upo_jax.solve.newton import GOING, NEAR, Limits, Marks
from upo_jax.systems.conditions.quotient import composed
from upo_jax.systems.flows.integrate import ELAPSED, RETURNED
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.routes import MOST_COORDINATES
from upo_jax.systems.stepper import Stepper

_USUAL_STEPS = 6
# Jacobians are stale once a candidate has moved this far, in extents, or once a step is this share of the last.
_STALE = 3e-3
_SLOW = 0.2
# A duration changes by at most this share of the mean one in a step.
_LONGEST_DELAY = 0.7


class Links(NamedTuple):
    """The linearisation of candidates' segments, in extents."""

    jacobians: np.ndarray  # (dim, columns, segments, n)
    defects: np.ndarray  # (dim, segments, n)
    times: np.ndarray  # (segments, n)
    delays: np.ndarray | None = None  # (columns, segments, n): the derivatives of free durations
    ends: np.ndarray | None = None  # (dim, segments, n), before any symmetry
    velocity: np.ndarray | None = None  # there, of an autonomous flow


class Change(NamedTuple):
    """The direction in which a system changes along a branch."""

    params: np.ndarray
    period: float = 0.0  # of the forcing, as a share of itself


class Solution(NamedTuple):
    """Where Newton's method has taken candidates."""

    points: np.ndarray  # (n, segments, dim)
    marks: Marks
    times: np.ndarray  # (n, segments), if the host has linearised them
    jacobians: np.ndarray | None  # (n, segments, dim, dim), if they were asked for


def step_work(stepper: Stepper, period: int) -> float:
    """Return about how many multiply-adds one Newton step of a candidate takes."""
    return period * stepper.rule.dim * (stepper.cost + stepper.rule.dim**2)


def _delayed(links: Links, shifts: np.ndarray) -> np.ndarray:
    """Return free durations (segments, n) after shifts (dim, segments, n)."""
    most = _LONGEST_DELAY * np.abs(links.times).mean(axis=0)
    return links.times + np.clip((links.delays * shifts).sum(axis=0), -most, most)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Problem:
    """The conditions under which a stepper's candidates are closed."""

    stepper: Stepper
    route: Route = field(default_factory=Route)
    per_step: int = 1  # the segments of each of a flow's returns; 0 for a candidate that pays no heed to the section
    # With this, a candidate is one true stretch of trajectory, and derivatives have a last column by the change.
    change: Change | None = None

    def links(self, x: np.ndarray, times: np.ndarray) -> Links:
        """Linearise candidates (dim, segments, n). Only segments that are no whole steps need their `times`."""
        if self.per_step != 1 or self.change is not None:
            return self._of_stretches(x, times)
        image, times, jacobians = self.stepper.linked(x)
        return Links(jacobians, self.stepper.space.difference(image, np.roll(x, -1, axis=1), axis=0), times)

    def _places(self, times: np.ndarray) -> np.ndarray:
        """Return how many segments (segments, 1) come before each in its return."""
        return np.arange(len(times))[:, None] % (self.per_step or len(times))

    def _flown(self, flow: FlowStepper, x: np.ndarray, times: np.ndarray, crossing: np.ndarray) -> list[np.ndarray]:
        """Return the ends of segments, their durations, and their derivatives, last that by the duration."""
        t = times * self._places(times) * (not flow.rule.returns)
        until = np.where(crossing, flow.args.timing.horizon, t + times)
        # A return's only segment begins on the section, and any other before it.
        after = np.where(crossing, 0 if self.per_step == 1 else np.finfo(float).tiny, np.inf)
        (starts, first), clock = flow.quotient.started(x), (t.ravel(), until.ravel(), after.ravel())
        flight, tangents = flow.sloped(starts, *clock, whole=self.change is not None)
        columns = [composed(tangents, first), flight.control.velocity[:, None] / flow.args.extent[:, None, None]]
        if self.change is not None:
            moved = flow.quotient.drift(x, self.change.params)
            columns.insert(1, flow.drift(starts, moved, *clock, *self.change)[:, None])
        arrived = flight.control.status == np.where(crossing, RETURNED, ELAPSED).ravel()
        return [np.where(arrived, flight.place.x, np.nan), flight.place.t - clock[0], np.concatenate(columns, axis=1)]

    def _of_stretches(self, x: np.ndarray, times: np.ndarray) -> Links:
        stepper, flat, following = self.stepper, x.reshape(len(x), -1), np.roll(x, -1, axis=1)
        free = isinstance(stepper, FlowStepper) and stepper.rule.returns
        last = np.roll(self._places(times), -1) == 0
        crossing = np.broadcast_to(last & bool(free and self.per_step), times.shape)
        if isinstance(stepper, FlowStepper):
            parts = self._flown(stepper, flat, times, crossing)
        else:
            assert self.change is not None
            parts = stepper.whole().varied(flat, self.change.params)
        ends, times, tangents = (part.reshape(*part.shape[:-1], *times.shape) for part in parts)
        image, joints = ends.copy(), last[:, 0] if self.change is None else np.arange(len(times)) == len(times) - 1
        image[:, joints], turn = stepper.quotient.joined(image[:, joints], following[:, joints])
        tangents[:, :, joints] = composed(turn, tangents[:, :, joints])
        jacobians, velocity = tangents[:, : len(x) + (self.change is not None)], tangents[:, -1]
        defects = stepper.space.difference(image, following, axis=0)
        if not free:
            return Links(jacobians, defects, times, None, ends)
        lag = np.where(crossing, 0, -velocity / np.maximum((velocity**2).sum(axis=0), np.finfo(float).tiny))
        delays, most = np.einsum("i...,ij...->j...", lag, jacobians), _LONGEST_DELAY * np.abs(times).mean(axis=0)
        delay = np.clip((lag * defects).sum(axis=0), -most, most)
        slid = jacobians + velocity[:, None] * delays, defects + velocity * delay, times + delay
        return Links(*slid, delays, ends, velocity)

    def solved(
        self,
        candidates: np.ndarray,
        limits: Limits,
        *,
        times: np.ndarray | None = None,
        kicks: np.ndarray | None = None,
        between: Callable[[np.ndarray, np.ndarray, Marks], None] | None = None,
        linearised: bool = False,
    ) -> Solution:
        """Take candidates (n, segments, dim) through Newton's method, until each is closed or dropped.

        `between(rows, candidates, marks)` sees those that are stepped one step at a time, and may drop some.
        """
        dtype, rule, (count, segments, dim) = self.stepper.dtype, self.stepper.rule, candidates.shape
        every, limits = executor.typed(candidates, dtype), Limits(*np.array(limits, dtype))
        kicks = np.asarray(np.zeros((count, dim)) if kicks is None else kicks, dtype)
        marks, times = newton.begun(kicks), np.zeros((count, segments)) if times is None else times.copy()
        # Tangents are most of a flow's work, so a candidate keeps its Jacobians for as long as it hardly moves.
        keeping, travelled = rule.integrates and self.per_step == 1, np.full(count, np.inf)
        jacobians = np.empty((count, segments, dim, dim)) if linearised or keeping else None
        # Unfused steps are linearised for all points at once, except in float32, where an accelerator can take part.
        in_lanes = not (rule.integrates or linearised or (self.route.obstacle() and dtype == np.float64))
        if in_lanes:
            every, marks = self._in_lanes(every, marks, kicks, limits)
        else:
            every = np.array(every)
        while len(rows := np.flatnonzero((marks[:, 0] == GOING) | (marks[:, 0] == NEAR))):
            old = every[rows]
            if in_lanes:
                new, some = self._in_lanes(old, marks[rows], kicks[rows], limits)
            else:
                x = np.asarray(old, float).T
                if keeping and jacobians is not None:
                    links = self._kept(x, jacobians, rows, anew := ~(travelled[rows] < _STALE))
                    travelled[rows[anew]] = 0
                else:
                    links = self.links(x, times[rows].T)
                    if jacobians is not None:
                        jacobians[rows] = links.jacobians.transpose(3, 2, 0, 1)
                new, some = self._stepped(old, marks[rows], kicks[rows], links, limits, linearised)
                before, after = Marks(*marks[rows].T), Marks(*some.T)
                slow = (after.size > _SLOW * before.size) & (after.size > limits.error)
                travelled[rows] += np.where(slow, np.inf, after.size)
                times[rows] = (
                    links.times.T
                    if links.delays is None
                    else _delayed(links, self.stepper.space.difference(new, old).T).T
                )
            if between is not None:
                between(rows, new, Marks(*some.T))
            every[rows], marks[rows] = np.asarray(new), some
        return Solution(every, Marks(*marks.T), times, jacobians)

    def _kept(self, x: np.ndarray, jacobians: np.ndarray, rows: np.ndarray, anew: np.ndarray) -> Links:
        """Return the links of some rows, with the Jacobians (n, segments, dim, dim) that are kept, or made `anew`."""
        stepper, points = self.stepper, x.T
        image, times = np.empty(points.shape), np.empty(points.shape[:2])
        if anew.any():
            ends, lasting, new = stepper.linked(points[anew].T)
            image[anew], times[anew], jacobians[rows[anew]] = ends.T, lasting.T, new.transpose(3, 2, 0, 1)
        if not anew.all():
            ends, lasting = stepper.advance(old := points[~anew].T)
            ends = (
                ends if stepper.rule.conditions.group is None else stepper.quotient.ended(ends, np.roll(old, -1, 1))[0]
            )
            image[~anew], times[~anew] = ends.T, lasting.T
        defects = stepper.space.difference(image, np.roll(points, -1, axis=1))
        return Links(jacobians[rows].transpose(2, 3, 1, 0), defects.T, times.T)

    def _in_lanes(self, candidates: np.ndarray, marks: np.ndarray, kicks: np.ndarray, limits: Limits) -> Any:
        """Return a map's candidates and their marks after all their steps if those are fused, and else after one."""
        stepper, period, fused = self.stepper, Length("period", candidates.shape[1]), not self.route.obstacle()
        steps = candidates.dtype.type(newton.MOST_STEPS + 1 if fused else 1)
        given = Each(candidates, ("period",)), Each(marks), Each(kicks), period, stepper.args, limits, steps
        work = 8 * min(steps, _USUAL_STEPS) * step_work(stepper, period.count)
        return self.route.mapped(newton.closed, stepper.rule, len(marks), *given, work=work, stay=fused)

    def _stepped(
        self, x: np.ndarray, marks: np.ndarray, kicks: np.ndarray, links: Links, limits: Limits, few: bool
    ) -> Any:
        """NumPy solves for a wide state, and for a `few` of a map's candidates, which would not repay compiling."""
        rule, (count, segments, dim) = self.stepper.rule, x.shape
        self.route.note(self.route.obstacle())
        given, rest = (Each(x, ("period",)), Each(marks), Each(kicks)), (self.stepper.args.geometry, limits)
        rest, work = (Length("period", segments), *rest), 8 * segments * dim  # type: ignore[assignment]
        if dim <= MOST_COORDINATES and (rule.integrates or not few):
            both = np.empty((count, segments, dim, dim + 1), x.dtype)
            both[..., :dim], both[..., dim] = links.jacobians.transpose(3, 2, 0, 1), links.defects.T
            linear = Each(both, ("period",)), Each(np.asarray(links.times.T, x.dtype), ("period",))
            return executor.mapped(newton.stepped, rule.angles, count, *given, linear, *rest, work=work * dim**2)
        push = kicks.T[:, None] * ((Marks(*marks.T).steps < 0) & (np.arange(segments)[:, None] < newton.KICKED_STEPS))
        shifts = solve_cyclic(links.jacobians, links.defects + push, float(limits.damping), float(limits.growth))
        residual, slope, size = (np.abs(a).reshape(-1, count).max(axis=0) for a in (links[1], links[0], shifts))
        sizes = Each(np.stack([residual, 1 + slope, links.times.sum(axis=0), size], axis=1).astype(x.dtype))
        shifts = Each(np.asarray(shifts.T, x.dtype), ("period",))  # type: ignore[assignment]
        return executor.mapped(newton.moved, rule.angles, count, *given, shifts, sizes, *rest, work=work)
