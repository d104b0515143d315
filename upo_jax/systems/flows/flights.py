"""The stages that integrate one shooting segment in each lane, and the row of numbers that holds a lane's state."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import lanes
from upo_jax.backend.lanes import Axis
from upo_jax.systems.flows import integrate
from upo_jax.systems.flows.impacts import Impacts
from upo_jax.systems.flows.integrate import ELAPSED, GOING, Control
from upo_jax.systems.flows.jets import Given, Place
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import Args


class Flight(NamedTuple):
    """Lanes on their way, with the lanes last. They are views of one array, which has a row for each."""

    place: Place
    slopes: Place  # each with a first axis, of the columns of tangents
    until: Any
    control: Control


class Layout(NamedTuple):
    """Where the arrays of a tree lie in one vector."""

    tree: Any
    spans: tuple[tuple[int, int, tuple[int, ...]], ...]  # the start, the end and the shape of each

    @staticmethod
    def of(arrays: Any) -> "Layout":
        leaves, tree = jax.tree.flatten(arrays)
        ends = itertools.pairwise([0, *itertools.accumulate(map(np.size, leaves))])
        return Layout(tree, tuple((*span, np.shape(leaf)) for span, leaf in zip(ends, leaves)))

    def views(self, vector: Any) -> Any:
        """Return the tree of a vector (size, ...)."""
        lanes = vector.shape[1:]
        return self.tree.unflatten(
            [vector[a:b].reshape(shape + lanes) if shape else vector[a] for a, b, shape in self.spans]
        )


@functools.lru_cache(256)
def layout_of(dim: int, switches: int, section: int, columns: int, guarded: bool) -> Layout:
    arrays = np.zeros(dim), np.zeros(switches), np.zeros(section)
    control = Control(0, 0, 0, 0, 0, 0, np.zeros(2), 0, *arrays, Impacts(0, 0, 0) if guarded else None)
    return Layout.of(Flight(Place(np.zeros(dim), 0), Place(np.zeros((columns, dim)), np.zeros(columns)), 0, control))


def _spares_column(rule: FlowRule) -> bool:
    """A flow carries its own velocity along, which gives one column of a Jacobian. A stiff flow's is too inexact."""
    return rule.returns and not rule.method.stiff and not rule.switch_count


def _without_flow(rule: FlowRule, args: Args, place: Place, slopes: Place, control: Control) -> Place:
    """Put a new lane's velocity, in extents, last among its unit tangents, for the one that it lies nearest to."""
    velocity = rule.velocity(*place, args.params) / args.extent
    kept = jnp.where(
        np.arange(rule.dim - 1)[:, None] < lax.argmax(lax.abs(velocity), 0, np.int32), slopes.x[:-1], slopes.x[1:]
    )
    return Place(lanes.chosen(control.status == integrate.NEW, jnp.vstack([kept, velocity]), slopes.x), slopes.t)


def _with_flow(slopes: Place, control: Control) -> Place:
    """Undo that once a lane has ended. The velocity leads to the last one, or on a section to no change at all."""
    others, velocity, places = slopes.x[:-1], slopes.x[-1], np.arange(len(slopes.x))[:, None]
    spared = lax.argmax(lax.abs(velocity), 0, np.int32)
    shares = jnp.where(places[:-1, 0] < spared, velocity[:-1], velocity[1:])
    column = ((control.status == ELAPSED) * control.velocity - lanes.product(shares, others)) / lanes.at(
        velocity, spared
    )
    before, after = jnp.vstack([others, column]), jnp.vstack([column, others])
    whole = jnp.where(places < spared, before, jnp.where(places > spared, after, column))
    return Place(lanes.chosen(control.status == GOING, slopes.x, whole), slopes.t)


def flown(
    static: tuple[FlowRule, Layout, Layout],
    _: jax.Array,
    row: jax.Array,
    numbers: jax.Array,
    turns: jax.Array,
    stops: Axis | None,
    stride: jax.Array | None,
) -> tuple[jax.Array, jax.Array | None]:
    """Return a lane's row after some turns. With no tangents it makes `stops`, and records its way at each.

    A lane with a `stride` goes on for so much longer after each.
    """
    rule, args, (place, slopes, until, control) = static[0], static[1].views(numbers), static[2].views(row)
    record = None
    if stops is None:
        sparing = _spares_column(rule) and len(slopes.x) == rule.dim
        slopes = _without_flow(rule, args, place, slopes, control) if sparing else slopes
        own = (lax.concatenate([value[None], rest[: len(rest) - sparing]], 0) for value, rest in zip(place, slopes))
        (x, t), control = integrate.advanced(rule, args, Place(*own), Given(args.params, until), control, turns)
        place = Place(x[0], t[0])
        slopes = Place(*(lax.concatenate([new[1:], old[len(new) - 1 :]], 0) for new, old in zip((x, t), slopes)))
        slopes = _with_flow(slopes, control) if sparing else slopes
    else:

        def stop(k: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
            place, until, control, record = state
            place, control = integrate.advanced(rule, args, place, Given(args.params, until), control, turns)
            record = lanes.put(
                record, k, jnp.hstack([*place, control.velocity, control.status, *(control.impacts or ())])
            )
            again = (control.status == ELAPSED) & (stride != 0)
            control = lanes.chosen(again, control._replace(status=GOING, attempts=0.0), control)
            return place, until + again * stride, control, record

        record = lanes.empty((stops.size, 2 * rule.dim + 2 + len(control.impacts or ())), row.dtype)
        place, until, control, record = lanes.repeated(stops.count, stop, (place, until, control, record))
    return lax.concatenate([leaf.ravel() for leaf in jax.tree.leaves((place, slopes, until, control))], 0), record


def height(static: tuple[FlowRule, Layout], _: jax.Array, x: jax.Array, numbers: jax.Array) -> jax.Array:
    """Return a point's height over the section."""
    rule, args = static[0], static[1].views(numbers)
    assert rule.section is not None
    return rule.section.height(rule, x, lambda: rule.velocity(x, 0, args.params), args.timing.section, args)


def drift(
    static: tuple[FlowRule, Layout], _: jax.Array, place: Place, given: Given, after: jax.Array, numbers: jax.Array
) -> jax.Array:
    """Return the derivative of a segment's end, given those of its start and of what stays."""
    rule, args = static[0], static[1].views(numbers)
    control = integrate.fresh(rule, args.timing, place.x[0], after)
    return integrate.advanced(rule, args, place, given, control)[0].x[1] / args.extent  # type: ignore[no-any-return]
