"""Newton's method on a device: damped multiple shooting, which closes every step of a loop at once.

A step is two kernels. `linearise` is the only one that knows the system; on a CPU, a flow's own kernel takes its
place. `correct` is the solver, which all systems of a dimension share. The host counts the lanes that are still going.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices, resident, rewrite, tiles
from upo_jax.backend.tiles import at, folded, put, repeated
from upo_jax.loops import lanes as batches
from upo_jax.loops import march
from upo_jax.loops.frame import Frame
from upo_jax.loops.identity import SMALLEST_RADIUS
from upo_jax.loops.lanes import CLOSED, DROPPED, GOING, NEAR, Lanes, Marks
from upo_jax.systems.stepper import Args, Rule, Stepper

# No point moves further in one step, in units of the extents.
LONGEST_STEP = 0.2
# A loop is given up when this many steps have failed to halve its residual. A triple root needs up
# to 40 steps in all, as Newton's method converges only linearly there.
PATIENCE = 3
# A user's guesses are few, so they may stall for longer than a search's candidates.
LONG_PATIENCE = 20
MOST_STEPS = 60
# After a step this small, quadratic convergence leaves an error far below the gap between orbits.
_NEAR = 1e-7
# Once a step is this share of the one before, convergence is quadratic, and no other orbit lies as near.
_QUADRATIC = 0.1
# Damping lets a loop settle on a continuum that the stepper's error has broken; more would slow every loop.
MOST_DAMPING = 1e-3
# The share of its digits that a step may give up to a quicker linear solve, if every link had the largest slope.
_SPARE_DIGITS = 0.6
# On its way a loop may last this many times as long as is wanted.
_OVERLONG = 1.2
# A kick acts on this many of a loop's first steps.
_KICKED_STEPS = 3
# One call on a CPU does about this many multiply-adds, so that Ctrl-C is prompt.
_CPU_WORK = 2e9
# The lanes that are going are brought together once they are this share of those that are worked on.
_SPARSE = 0.55


class Limits(NamedTuple):
    """The traced numbers that end a loop's steps."""

    noise: Any
    error: Any
    patience: Any
    sight: Any  # a loop pauses once it is sure to lie this near an orbit
    longest: Any = np.inf  # a loop that lasts longer is not wanted


class Linear(NamedTuple):
    """A batch's linearisation."""

    links: Any  # (tiles, room, dim, dim + 1, lanes): each Jacobian, in extents, beside the defect
    times: Any  # (tiles, room, lanes)


def _width(rule: Rule, frame: Frame) -> int:
    """Return the lanes that a CPU linearises at once."""
    return frame.lanes if rule.hosted else min(frame.lanes, rule.width)


def _linearised(
    frame: Frame, rule: Rule, args: Args, left: Any, part: Lanes, following: jax.Array, first: Any
) -> Linear:
    """Linearise some steps of some lanes. `left` steps are within the period, from the place `first` on."""
    x, marks, places = part.loops, Marks(*part.marks), np.arange(len(part.loops), dtype=np.int32)[:, None, None]
    if rule.loops:  # a flow gives up at once on a point that is NaN
        x = jnp.where((places < left) & (marks.status == GOING), x, np.nan)
    points = x.swapaxes(0, 1).reshape(frame.dim, -1)
    flat = jax.vmap(lambda x: rule.linearised(x, args), in_axes=-1, out_axes=-1)(points)
    image, times, jacobians = (jnp.moveaxis(a.reshape(*a.shape[:-1], len(x), -1), -2, 0) for a in flat)
    kicks = jnp.where(first + places < _KICKED_STEPS, part.monodromy[:, 0], 0)
    defects = jnp.where(marks.push > 0, kicks, frame.gap(image, following, args.geometry))
    links = jnp.concatenate([jacobians * (args.extent / args.extent[:, None])[..., None], defects[:, :, None]], axis=2)
    if frame.for_cpu:
        return Linear(links, times)
    unit = march.unit_link(frame.dim, frame.dtype)
    return Linear(jnp.where(places[..., None] < left, links, unit), jnp.where(places[:, 0] < left, times, 0))


@devices.donating(2)
@rewrite.kept_single
def linearise(static: tuple[Frame, Rule], args: Args, linear: Linear, lanes: Lanes, counts: jax.Array) -> Linear:
    """The system's kernel. A CPU does the patches from counts[1] up to counts[2]; counts[0] is the period."""
    (frame, rule), period = static, counts[0]
    if not frame.for_cpu:
        following = lax.rem(np.arange(1, frame.room + 1, dtype=np.int32), period)
        return jax.vmap(lambda t: _linearised(frame, rule, args, period, t, tiles.rows(t.loops, following), 0))(lanes)
    width, zero = _width(rule, frame), np.int32(0)
    across = np.int32(frame.lanes // width)

    def patch(index: Any, linear: Linear) -> Linear:
        column, first = lax.div(index, period), lax.rem(index, period)
        tile, lane = lax.div(column, across), lax.rem(column, across) * width

        def corner(array: jax.Array, row: Any) -> tuple[Any, ...]:
            return tile, row, *[zero] * (array.ndim - 3), lane

        def part(array: jax.Array, row: Any = zero, count: int | None = None) -> jax.Array:
            shape = 1, count or array.shape[1], *array.shape[2:-1], width
            return lax.dynamic_slice(array, corner(array, row), shape, allow_negative_indices=False)[0]

        following = part(lanes.loops, lax.rem(first + 1, period), 1)
        some = Lanes(part(lanes.loops, first, 1), part(lanes.marks), part(lanes.monodromy))
        pairs = zip(linear, _linearised(frame, rule, args, period - first, some, following, first))
        return Linear(
            *(lax.dynamic_update_slice(a, b[None], corner(a, first), allow_negative_indices=False) for a, b in pairs)
        )

    return lax.fori_loop(counts[1], counts[2], patch, linear)


def _linearise_hosted(stepper: Stepper, linear: Linear, lanes: Lanes, period: int, used: int) -> None:
    """Do what `linearise` does, for just the lanes that are going, with arrays that the host and a CPU share."""
    tile, lane = np.divmod(np.flatnonzero(batches.statuses(lanes, used) == GOING), linear.times.shape[-1])
    x = np.asarray(lanes.loops)[tile, :period, :, lane].T.astype(float)
    image, times, jacobians = stepper.linked(x)
    kicks = np.asarray(lanes.monodromy)[tile, :, 0, lane].T[:, None] * (np.arange(period)[:, None] < _KICKED_STEPS)
    pushed = Marks(*np.asarray(lanes.marks)[tile, :, lane].T).push > 0
    defects = np.where(pushed, kicks, stepper.space.difference(image, np.roll(x, -1, axis=1), axis=0))
    linear.links[tile, :period, :, :, lane] = np.concatenate([jacobians, defects[:, None]], 1).transpose(3, 2, 0, 1)
    linear.times[tile, :period, lane] = times.T


def _stepped(
    frame: Frame,
    geometry: jax.Array,
    limits: Limits,
    period: Any,
    linear: Linear,
    record: jax.Array,
    tile: Lanes,
    index: Any,
) -> Any:
    """Take one step in the lanes of a tile that are going."""
    old, eps, extent = Marks(*tile.marks), float(np.finfo(frame.dtype).eps), geometry[0, :, None]
    going, kicked = old.status == GOING, old.push > 0

    def of_step(array: jax.Array, i: Any) -> jax.Array:
        return at(array.reshape(-1, *array.shape[2:]), index * frame.room + i)

    def measured(i: Any, state: Any) -> Any:
        sizes = jnp.abs(of_step(linear.links, i))  # jnp.maximum is slower, for the sake of NaN, which the step shows
        return jnp.where(sizes > state[0], sizes, state[0]), state[1] + of_step(linear.times, i)

    top, time = repeated(frame.steps(period), measured, (jnp.zeros_like(record[0, 0]), jnp.zeros_like(old.time)))
    top = folded(jnp.maximum, top)
    residual, slope = top[-1], 1 + folded(jnp.maximum, top[:-1])
    alive = going & (residual * slope < 1 / eps)
    # Rounding leaves more far from the origin.
    noise = jnp.maximum(limits.noise, eps * (1 + folded(jnp.maximum, jnp.abs(tile.loops[0]) / extent)))
    stalled = ~(residual < old.best / 2)
    slack = jnp.maximum(min(1e3, eps**-0.2) * noise * slope, 10 * limits.error)
    at_rest = ~kicked & ((residual <= 2 * noise) | (stalled & (residual <= slack)))
    # A kick's first step only measures the response, as the size is still infinite. The second scales it.
    scale = jnp.where(alive & ~at_rest, jnp.where(kicked, old.push / old.size, 1), 0)

    def moved(i: Any, shift: jax.Array, state: Any) -> Any:
        x, length = tile.loops, folded(jnp.maximum, jnp.abs(shift))
        factor = jnp.where(kicked, scale, jnp.minimum(scale, LONGEST_STEP / length))
        point = jnp.where(scale > 0, frame.reduced(at(x, i) + shift * factor * extent, geometry), at(x, i))
        return put(state[0], i, point), jnp.maximum(state[1], length)

    block: Any = 1
    if frame.for_cpu:
        block = (-_SPARE_DIGITS * np.log(eps) / jnp.log(jnp.where(alive, slope, 2).max())).astype(np.int32)
        block = jnp.clip(block, 1, period)
    ring = march.Ring(functools.partial(of_step, linear.links), frame.steps(period), block)
    record, monodromy, log_scale = ring.marched(record, jnp.clip(100 * limits.error, 1e-10, MOST_DAMPING))
    x, size = ring.solved(record, moved, (tile.loops, jnp.zeros_like(time)))

    shrinking, idle = jnp.minimum(1, size / old.size), old.idle + stalled
    radius = jnp.maximum(10 * size * shrinking + 100 * noise, SMALLEST_RADIUS)
    radius += jnp.where(at_rest, size, 0)
    near = (old.steps > 0) & (shrinking < _QUADRATIC) & (jnp.maximum(radius, (residual / slope) ** 2) <= limits.sight)
    status = jnp.where((idle >= limits.patience) | (old.steps + 1 >= MOST_STEPS), DROPPED, jnp.where(near, NEAR, GOING))
    status = jnp.where(at_rest | (jnp.maximum(size, residual / slope) <= _NEAR), CLOSED, status)
    alive &= time <= limits.longest * jnp.where(kicked | (status == GOING), _OVERLONG, 1)
    status = jnp.where(alive & jnp.isfinite(size), jnp.where(kicked, GOING, status), DROPPED)
    best = jnp.where(stalled | ~jnp.isfinite(size), old.best, residual)
    new = old._replace(
        radius=radius, best=best, size=size, idle=idle, steps=old.steps + 1, time=time, log_scale=log_scale
    )
    measuring = old.size == np.inf
    after_kick = old._replace(size=jnp.where(measuring, size, np.inf), push=jnp.where(measuring, old.push, 0))
    new = tiles.chosen(kicked, after_kick, new)._replace(status=status.astype(frame.dtype))
    return record, Lanes(
        x, jnp.where(going, jnp.stack(new), tile.marks), jnp.where(going & ~kicked, monodromy, tile.monodromy)
    )


@devices.donating(2, 3)
@rewrite.kept_single
def correct(
    frame: Frame,
    geometry: jax.Array,
    lanes: Lanes,
    record: jax.Array,
    linear: Linear,
    limits: jax.Array,
    counts: jax.Array,
) -> Any:
    """The solver's kernel: `counts` is (period, 0, tiles in use). It also returns how many lanes go on."""
    step = functools.partial(_stepped, frame, geometry, Limits(*limits), counts[0], linear)
    every = np.arange(frame.tiles, dtype=np.int32)
    record, lanes = tiles.over_with(step, record, counts[1:], frame.for_cpu, lanes, every)
    going = (every[:, None] < counts[2]) & (batches.marks_of(lanes).status == GOING)
    return lanes, record, jnp.sum(going, dtype=np.int32)


def close(stepper: Stepper, frame: Frame, lanes: Lanes, period: int, used: int, going: int, limits: Limits) -> Lanes:
    """Take steps until none is left of the lanes that are going, which lie among the first `used`."""
    width, static, hosted = _width(stepper.rule, frame), (frame, stepper.rule), stepper.rule.hosted
    args, numbers = jax.tree.map(resident.constant, stepper.args), resident.constant(np.array(limits, frame.dtype))
    per_call = max(1, int(_CPU_WORK / (width * frame.dim * stepper.cost)))
    shape = frame.tiles, frame.room, frame.dim, frame.dim + 1, frame.lanes
    buffer: Any = functools.partial(resident.padded, []) if hosted else resident.spare
    linear = Linear(buffer(shape, frame.dtype), buffer((*shape[:2], frame.lanes), frame.dtype))
    record = resident.spare((frame.room, 2, *shape[2:]), frame.dtype)
    linearising, correcting = devices.compiled(linearise), devices.compiled(correct)
    while going:
        if frame.for_cpu and -(-going // width) <= _SPARSE * -(-used // width):
            order = np.argsort(batches.statuses(lanes, used) != GOING, kind="stable")
            lanes, used = batches.gathered(frame, lanes, order, used), going
        patches = -(-used // width) * period if frame.for_cpu else 1
        if hosted:
            _linearise_hosted(stepper, linear, lanes, period, used)
        for first in range(0, 0 if hosted else patches, per_call):
            counts = resident.counts(period, first, min(first + per_call, patches))
            linear = linearising(static, args, linear, lanes, counts)
        counts = resident.counts(period, 0, frame.tiles_for(used))
        lanes, record, count = correcting(frame, args.geometry, lanes, record, linear, numbers, counts)
        going = int(np.asarray(count))
    resident.release(record, *(() if hosted else linear))
    return lanes
