"""A flow's steps as the host asks for them. A lane integrates one segment, with a few columns of its Jacobian or none.

A launch ends after a bounded number of steps, so that a deadline or Ctrl-C is met within any integration. The lanes
that are still going are then brought together, so that few wait for a slow one.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Each, Length, Table
from upo_jax.systems.conditions.quotient import Conditions, composed
from upo_jax.systems.flows import flights, integrate
from upo_jax.systems.flows.flights import Flight, Layout
from upo_jax.systems.flows.integrate import ELAPSED, GOING
from upo_jax.systems.flows.jets import Given, Place
from upo_jax.systems.flows.methods import Midpoint
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import Functions, Stepper

# A fused lane carries about this many numbers of a point and its tangents. Further columns get lanes of their own.
_CARRIED = 80
# The first launch takes up to this many times the usual steps, and each further one so many times as many again. A lane
# does at most the second number of multiply-adds in one.
_LONGER = 4
_LANE_WORK = 3e7
# Under vmap, a launch records this many stops, as each other number would be compiled anew.
_STOPS = 8
# And it takes this many heights at a time.
_HEIGHTS = 4096


class Path(NamedTuple):
    """Where lanes were at each of their stops."""

    x: np.ndarray  # (dim, stops, n)
    t: np.ndarray  # (stops, n)
    velocity: np.ndarray
    status: np.ndarray
    impacts: np.ndarray  # (fields of `Impacts`, stops, n), or no rows for a flow with no guards


@dataclass(frozen=True, eq=False)
class FlowStepper(Stepper):
    """A flow's return map at one tolerance, and any other stretch of its trajectories."""

    rule: FlowRule
    route: Route = field(default_factory=Route)
    for_slopes: "FlowStepper | None" = None  # a looser one that gives whole returns their Jacobians
    for_closing: "FlowStepper | None" = None  # a looser one still, for Jacobians that only close candidates
    felt: np.ndarray | None = None  # the coordinates that a return depends on, if the others are all but forgotten

    def retimed(self, **changes: Any) -> Self:
        """Return this stepper with other numbers in its `Timing`, which compiles nothing again."""
        timing = self.args.timing._replace(**jax.tree.map(lambda part: np.asarray(part, float)[()], changes))
        return replace(self, args=self.args._replace(timing=timing))

    @property
    def columns(self) -> int:
        """The number of tangents that a Jacobian is made of."""
        return self.rule.dim if self.felt is None else len(self.felt)

    def routed(self, route: Route) -> Self:
        return replace(self, route=route)

    @functools.cached_property
    def _numbers(self) -> tuple[FlowRule, Layout, Table]:
        vector = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(self.args)], dtype=float)
        return replace(self.rule, conditions=Conditions()), Layout.of(self.args), Table(vector)

    def _layout(self, columns: int) -> Layout:
        rule = self.rule
        return flights.layout_of(rule.dim, rule.switch_count, rule.section_size, columns, rule.guards is not None)

    def unpacked(self, rows: np.ndarray, columns: int) -> Flight:
        """Return views of the lanes' rows."""
        return self._layout(columns).views(rows.T)  # type: ignore[no-any-return]

    @functools.cached_property
    def _blanks(self) -> dict[tuple[int, int], np.ndarray]:
        return {}

    def _blank(self, columns: int, each: int) -> np.ndarray:
        """Return the rows of the new lanes that share a point's columns, `each` at a time."""
        if (columns, each) not in self._blanks:
            rows = np.zeros((-(-columns // each) if each else 1, self._layout(each).spans[-1][1]))
            flight = self.unpacked(rows, each)
            followed = self.felt if self.felt is not None and columns == len(self.felt) else np.arange(columns)
            flight.slopes.x[:] = np.diag(self.args.extent)[np.resize(followed, (len(rows), each))].transpose(1, 2, 0)
            flight.control.h[:] = self.args.timing.step
            flight.control.section[:] = self.args.timing.section[: self.rule.section_size, None]
            self._blanks[columns, each] = rows
        return self._blanks[columns, each]

    def launched(
        self, x: np.ndarray, t: Any, until: Any, after: Any, section: Any = None, columns: int = 0, each: int = 0
    ) -> np.ndarray:
        """Return the rows of lanes that begin at x (dim, n). They heed the section from the time `after` on."""
        rows = np.repeat(self._blank(columns, each)[None], x.shape[1], axis=0)
        flight = self.unpacked(rows, each)
        flight.place.x[:], flight.place.t[:], flight.until[:], flight.control.after[:] = x[:, None], t, until, after
        if section is not None:
            flight.control.section[:] = section[:, None]
        return rows.reshape(-1, rows.shape[-1])

    def _arguments(self, rows: np.ndarray, columns: int, turns: float, stops: int = 1, stride: Any = 0.0) -> Any:
        rule, layout, numbers = self._numbers
        more = (None, None) if columns else (Length("stops", stops), Each(stride + np.zeros(len(rows))))
        return (rule, layout, self._layout(columns)), Each(rows), numbers, np.float64(turns), *more

    def obstacle(self, columns: int = 0) -> str:
        """Return why a kernel is not fused. That compiles it."""
        if obstacle := self.route.obstacle():
            return obstacle
        rows = self.launched(np.zeros((self.rule.dim, 0)), 0, 0, 0, None, columns, columns)
        return self.route.fusing(flights.flown, *self._arguments(rows, columns, 0), vectors=self._vectors(columns))

    def _vectors(self, columns: int) -> int:
        """A small state's every operation waits for the last, so two vectors overlap."""
        return 2 if self.rule.dim * (1 + columns) <= 6 else 1

    @functools.cached_property
    def columns_in_lane(self) -> int | None:
        """None if tangents are left to vmap, which takes all at once."""
        lanes = -(-self.rule.dim // max(1, _CARRIED // self.rule.dim - 1))
        return None if self.obstacle(columns := -(-self.rule.dim // lanes)) else columns

    def warm_up(self) -> None:
        """Compile the kernel with tangents."""
        self.flown(np.zeros((self.rule.dim, 1)), 0, 0, 0, self.rule.dim)

    @functools.cached_property
    def _step_cost(self) -> float:
        return self.rule.method.cost(self.args.timing.scheme, self.rule.cost, self.rule.dim)

    @property
    def usual_steps(self) -> float:
        """About how many steps a return takes."""
        return max(self.cost / self._step_cost, 8)

    def _turned(self, rows: np.ndarray, columns: int, steps: float, *how: Any) -> Any:
        """Return the rows and their records after one launch, in which a lane may take some `steps`."""
        static, *arguments = self._arguments(rows, columns, *how)
        work, vectors = steps * (1 + columns) * self._step_cost, self._vectors(columns)
        devices.check_time()
        return self.route.mapped(
            flights.flown, static, len(rows), *arguments, work=work, vectors=vectors, width=self.rule.width
        )

    def _ended(self, rows: np.ndarray, columns: int) -> Flight:
        usual, most = self.usual_steps, max(1, _LANE_WORK // ((1 + columns) * self._step_cost))
        rows = self._turned(rows, columns, min(usual, most), min(_LONGER * usual, most))[0]
        flight = self.unpacked(rows, columns)
        while len(going := np.flatnonzero(flight.control.status == GOING)):
            usual *= _LONGER * (usual < most) or 1
            rows[going] = self._turned(rows[going], columns, min(usual, most), min(_LONGER * usual, most))[0]
        return flight

    def flown(self, x: np.ndarray, t: Any, until: Any, after: Any, columns: int, section: Any = None) -> Flight:
        """Follow points (dim, n) to their ends, with tangents for all coordinates, for the `felt` ones, or none."""
        each = columns and (self.columns_in_lane or columns)
        shares = len(self._blank(columns, each))
        flight = self._ended(self.launched(x, t, until, after, section, columns, each), each)
        if shares == 1 and each == columns:
            return flight
        flight = jax.tree.map(lambda part: part.reshape(*part.shape[:-1], x.shape[1], shares), flight)
        status = np.where(np.ptp(flight.control.status, axis=1) > 0, integrate.FAILED, flight.control.status[:, 0])
        slopes = Place(*(np.concatenate(np.moveaxis(part, -1, 0))[:columns] for part in flight.slopes))
        flight = jax.tree.map(lambda part: part[..., 0], flight)
        return Flight(flight.place, slopes, flight.until, flight.control._replace(status=status))

    def recorded(self, rows: np.ndarray, stops: int, turns: float, stride: Any = 0.0) -> tuple[np.ndarray, Path]:
        """Return rows with no tangents after some stops, each after so many `turns` or at the end of a `stride`."""
        steps, records, dim = min(turns, max(self.usual_steps / stops, 2)), [], self.rule.dim
        most = _STOPS if self.obstacle() else max(_STOPS, int(_LANE_WORK / (steps * self._step_cost)))
        for left in range(stops, 0, -most):
            rows, record = self._turned(rows, 0, min(left, most) * steps, turns, min(left, most), stride)
            records.append(record)
        record = np.concatenate(records, axis=1).T
        x, (t,), velocity, (status,), impacts = np.split(record, np.cumsum([dim, 1, dim, 1]))
        return rows, Path(x, t, velocity, status, impacts)

    def path(self, x: np.ndarray, t: Any, length: np.ndarray, pieces: int) -> Path:
        """Follow points (dim, n) over pieces of some lengths, whatever the section. A lane that fails is NaN."""
        path = self.recorded(self.launched(x, t, t + length, np.inf), max(pieces, 1), np.inf, length)[1]
        path = Path(*(part[..., :pieces, :] for part in path))
        path.x[:, path.status != ELAPSED] = np.nan
        return path

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return the heights of points (n, dim) over the section."""
        rule, layout, numbers = self._numbers
        arguments = (replace(rule, method=Midpoint()), layout), len(points), Each(points), numbers
        return self.route.mapped(flights.height, *arguments, work=rule.cost, width=_HEIGHTS)  # type: ignore[no-any-return]

    def sloped(self, x: np.ndarray, t: Any, until: Any, after: Any, whole: bool) -> tuple[Flight, np.ndarray]:
        """Follow points (dim, n). Return their tangent maps too: `whole`, or else of the coordinates that are felt."""
        flight = (self.for_slopes or self).flown(x, t, until, after, self.rule.dim if whole else self.columns)
        return flight if self.for_slopes is None else self.flown(x, t, until, after, 0), self.tangents(flight)

    def drift(
        self, x: np.ndarray, dx: np.ndarray, t: Any, until: Any, after: Any, change: Any, pace: float
    ) -> np.ndarray:
        """Return how the ends of segments move, in extents, as their starts, the parameters and the clock's pace do."""
        rule, layout, numbers = self._numbers
        place = Place(Each(np.stack([x.T, dx.T], axis=1)), Each(np.outer(t, [1, pace])))
        given = Given(np.stack([self.args.params, change]), Each(np.outer(until, [1, pace])))
        arguments = (rule, layout), len(t), place, given, Each(after), numbers
        return self.route.mapped(flights.drift, *arguments, work=3 * self.cost, width=rule.width).T  # type: ignore[no-any-return]

    def _returned(self, x: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """Do what the rule's step does. Return the images, the times, and with `columns` the Jacobians."""
        quotient = self.quotient
        # The lanes stay in the order in which Newton's method holds them: candidate after candidate.
        start, first = quotient.started(x.reshape(len(x), -1, order="F"))
        flight = self.flown(start, 0, self.args.timing.horizon, 0, columns)
        shifts = self.rule.conditions.shifts
        drift = quotient.neutral(flight.place.x)[:shifts] if shifts else None
        failed = ~self.rule.arrived(flight.place, flight.control, self.args.extent, drift)
        for part in (*flight.place, flight.slopes.x) if failed.any() else ():
            part[..., failed] = np.nan
        image, last = quotient.ended(flight.place.x)
        jacobians = composed(last, self.tangents(flight), first).reshape(len(x), *x.shape, order="F") if columns else 0
        return image.reshape(x.shape, order="F"), flight.place.t.reshape(x.shape[1:], order="F"), jacobians

    def whole(self) -> Self:
        for_slopes, for_closing = (part and part.whole() for part in (self.for_slopes, self.for_closing))
        return replace(super().whole(), for_slopes=for_slopes, for_closing=for_closing)

    def changed(self, functions: Functions, params: np.ndarray, horizon: float | None) -> Self:
        for_slopes = self.for_slopes and self.for_slopes.changed(functions, params, horizon)
        changed = super().changed(functions, params, horizon).retimed(horizon=horizon)
        return replace(changed, for_slopes=for_slopes, for_closing=None)

    def linked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return Stepper.linked(replace(self, for_slopes=self.for_closing) if self.for_closing else self, x)

    def tangents(self, flight: Flight) -> np.ndarray:
        """Return a flight's tangent maps (dim, dim, n), in extents."""
        tangents = flight.slopes.x.swapaxes(0, 1) / self.args.extent[:, None, None]
        if self.felt is None or tangents.shape[1] != len(self.felt):
            return tangents
        whole = np.zeros((len(tangents), *flight.place.x.shape))
        whole[:, self.felt] = tangents
        return whole

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.for_slopes is not None:
            image, time = self.advance(x)
            return image, time, self.for_slopes.linearise(x)[2]
        return self._returned(x, self.columns)

    def advance(self, x: np.ndarray) -> list[np.ndarray]:
        return list(self._returned(x, 0)[:2])

    def carried(self, x: np.ndarray, t: Any, duration: Any, columns: int = 0) -> Flight:
        """Follow points (dim, n) for a duration, whatever the section and the conditions. A lane that fails is NaN."""
        flight = self.flown(x, t, t + duration, np.inf, columns)
        for array in (*flight.place, flight.slopes.x):
            array[..., flight.control.status != ELAPSED] = np.nan
        return flight
