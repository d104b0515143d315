"""A flow's steps as the host asks for them. Two kernels serve everything: one with tangents, and one without.

A call ends after a bounded amount of work, so that a deadline or Ctrl-C is met within any integration. The lanes that
are still going are then brought together, so that few wait for a slow one.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, lanes, tiles
from upo_jax.systems.conditions.quotient import Conditions, composed
from upo_jax.systems.flows import integrate
from upo_jax.systems.flows.integrate import GOING, Control, Dual, Given, Place
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import Args, Stepper

# A call has room for this many tiles, and does about this many multiply-adds at most.
_TILES = 16
_WORK = 3e8
# While other tiles wait, one is left once only this share of its lanes is going.
_STRAGGLING = 0.25


class Flight(NamedTuple):
    """Lanes on their way. On the host they are the rows of one array."""

    place: Place
    slopes: Place  # each with a first axis, of the columns of tangents
    until: Any
    control: Control


@functools.cache
def _layout(rule: FlowRule, columns: int) -> tuple[Any, list[tuple[slice, tuple[int, ...]]]]:
    dim, section = rule.dim, rule.section_size
    control = Control(*np.zeros(8), *map(np.zeros, (dim, rule.switch_count, section)))
    blank = Flight(Place(np.zeros(dim), 0), Place(np.zeros((columns, dim)), np.zeros(columns)), 0, control)
    leaves, structure = jax.tree.flatten(blank)
    ends = np.cumsum([np.size(leaf) for leaf in leaves]).tolist()
    return structure, [(slice(end - np.size(leaf), end), np.shape(leaf)) for end, leaf in zip(ends, leaves)]


def unpacked(rule: FlowRule, columns: int, rows: Any) -> Flight:
    """Return views of the rows (rows, lanes)."""
    structure, parts = _layout(rule, columns)
    return structure.unflatten(rows[part].reshape(*shape, rows.shape[1]) for part, shape in parts)


def _doubles(tree: Any) -> Any:
    return jax.tree.map(lambda part: np.asarray(part, float)[()], tree)


def _tile(rule: FlowRule, columns: int, counts: jax.Array, args: Args, rows: jax.Array) -> jax.Array:
    flight, limits = unpacked(rule, columns, rows), (counts[1], counts[2])
    start = Dual(flight.place, flight.slopes) if columns else flight.place
    end, control = integrate.advanced(rule, args, start, Given(args.params, flight.until), flight.control, *limits)
    leaves = jax.tree.leaves((end, flight.until, control))
    return jnp.concatenate([leaf.reshape(-1, rows.shape[1]) for leaf in leaves if leaf.size])


def fly(static: tuple[FlowRule, int], args: Args, rows: jax.Array, counts: jax.Array) -> jax.Array:
    """The kernel. `rows` is (tiles, rows, lanes), and `counts` (tiles in use, most turns, lanes that may be left)."""
    tile: Any = functools.partial(_tile, *static)
    tile = tiles.as_one_function(tile) if static[0].native else tile
    return lanes.repeated(counts[0], lambda k, rows: lanes.put(rows, k, tile(counts, args, lanes.at(rows, k))), rows)


@dataclass(frozen=True, eq=False)
class FlowStepper(Stepper):
    """A flow's return map at one tolerance, and any other stretch of its trajectories."""

    rule: FlowRule
    for_slopes: "FlowStepper | None" = None  # a looser one that gives whole returns their Jacobians
    for_closing: "FlowStepper | None" = None  # a looser one still, for Jacobians that only close candidates
    felt: np.ndarray | None = None  # the coordinates that a return depends on, if the others are all but forgotten

    def retimed(self, **changes: Any) -> Self:
        """Return this stepper with other numbers in its `Timing`, which compiles nothing again."""
        timing = self.args.timing._replace(**_doubles(changes))
        return replace(self, args=self.args._replace(timing=timing))

    @property
    def columns(self) -> int:
        """The number of tangents that a Jacobian is made of."""
        return self.rule.dim if self.felt is None else len(self.felt)

    def _followed(self, columns: int) -> np.ndarray:
        return self.felt if self.felt is not None and columns == len(self.felt) else np.arange(columns)

    def launched(self, x: np.ndarray, t: Any, until: Any, after: Any, columns: int, section: Any = None) -> np.ndarray:
        """Return the rows of lanes that begin at x (dim, n). They heed the section from the time `after` on."""
        rows = np.zeros((_layout(self.rule, columns)[1][-1][0].stop, x.shape[1]))
        flight = unpacked(self.rule, columns, rows)
        flight.place.x[:], flight.place.t[:], flight.until[:] = x, t, until
        flight.slopes.x[:] = np.diag(self.args.extent)[self._followed(columns), :, None]
        flight.control.after[:], flight.control.h[:] = after, self.args.timing.step
        own = flight.control.section
        own[:] = self.args.timing.section[: len(own), None] if section is None else section
        return rows

    @functools.cached_property
    def _on_device(self) -> Any:
        return jax.device_put(_doubles(self.args), devices.host())

    def turned(self, rows: np.ndarray, columns: int, turns: int, few: int = 0) -> np.ndarray:
        """Return the rows after one call of the kernel. They must fit in it."""
        rule = replace(self.rule, vector_sines=True, conditions=Conditions())
        width, count = self.rule.width, rows.shape[1]
        used = -(-count // width)
        padded = np.full((len(rows), used * width), np.nan)  # whose status is not that of a lane that is going
        padded[:, :count] = rows
        batch = np.empty((_TILES, len(rows), width))
        batch[:used] = padded.reshape(len(rows), used, width).swapaxes(0, 1)
        kernel, counts = devices.compiled(fly, rule.native), np.array([used, turns, few], np.int32)
        batch = np.asarray(kernel((rule, columns), self._on_device, batch, counts))
        return batch[:used].swapaxes(0, 1).reshape(len(rows), -1)[:, :count]

    def warm_up(self, columns: int) -> None:
        """Compile a kernel."""
        with devices.on_host():
            self.turned(self.launched(np.zeros((self.rule.dim, 1)), 0, 0, 0, columns), columns, 0)

    def flown(self, x: np.ndarray, t: Any, until: Any, after: Any, columns: int, section: Any = None) -> Flight:
        """Follow points (dim, n) to their ends, with tangents for all coordinates, for the `felt` ones, or none."""
        rows, width = self.launched(x, t, until, after, columns, section), self.rule.width
        flight = unpacked(self.rule, columns, rows)
        lost = ~np.isfinite(x).all(axis=0)
        flight.control.status[lost] = integrate.FAILED
        each = width * (1 + columns) * (self.rule.method.cost(self.args.timing.scheme, self.rule.cost, self.rule.dim))
        with devices.on_host():
            while len(going := np.flatnonzero(flight.control.status <= GOING)):
                few = int(_STRAGGLING * width) if len(going) > width else 0
                for start in range(0, len(going), _TILES * width):
                    lanes = going[start : start + _TILES * width]
                    turns = max(1, int(_WORK / (each * -(-len(lanes) // width))))
                    rows[:, lanes] = self.turned(rows.take(lanes, axis=1), columns, turns, few)
        return flight

    def _returned(self, x: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray, Any]:
        """Do what the rule's step does. Return the images, the times, and with `columns` the Jacobians."""
        quotient = self.quotient
        start, first = quotient.started(x.reshape(len(x), -1))
        flight = self.flown(start, 0, self.args.timing.horizon, 0, columns)
        drift = quotient.neutral(flight.place.x)[0] if self.rule.conditions.shifts else None
        failure = np.where(self.rule.arrived(flight.place, flight.control, self.args.extent, drift), 0, np.nan)
        image, last = quotient.ended(flight.place.x + failure)
        jacobians = (composed(last, self.tangents(flight), first) + failure).reshape(len(x), *x.shape) if columns else 0
        return image.reshape(x.shape), (flight.place.t + failure).reshape(x.shape[1:]), jacobians

    def whole(self) -> Self:
        for_slopes, for_closing = (part and part.whole() for part in (self.for_slopes, self.for_closing))
        return replace(super().whole(), for_slopes=for_slopes, for_closing=for_closing)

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
            array[..., flight.control.status != integrate.ELAPSED] = np.nan
        return flight
