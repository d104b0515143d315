"""Newton's method for one lane: damped multiple shooting, which closes every step of a candidate at once."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend.lanes import Axis, at, chosen, each_row, following, put, repeated, size_of
from upo_jax.solve import ring
from upo_jax.solve.identity import LARGEST_RADIUS, SMALLEST_RADIUS
from upo_jax.systems.stepper import SMALL_DIM, Angles, Args, Rule, Stepper, reduced

# A lane is dropped, going through Newton's method, going but near enough to its orbit to be looked up, or closed.
DROPPED, GOING, NEAR, CLOSED = range(4)

# No point moves further in one step, in units of the extents.
LONGEST_STEP = 0.2
# A candidate is given up when this many steps have failed to halve its residual. A triple root needs up
# to 40 steps in all, as Newton's method converges only linearly there.
PATIENCE = 3
# A user's guesses are few, so they may stall for longer than a search's candidates.
LONG_PATIENCE = 20
MOST_STEPS = 60
# Damping lets a candidate settle on a continuum that the stepper's error has broken; more would slow every candidate.
_MOST_DAMPING = 1e-3
# Once a step is this share of the one before, convergence is quadratic, and no other orbit lies as near.
_QUADRATIC = 0.1
# The error that such a step leaves is seldom this many times its estimate.
_MARGIN = 10
# On its way a candidate may last this many times as long as is wanted.
_OVERLONG = 1.2
# A kick acts on this many of a candidate's first steps.
KICKED_STEPS = 3
# A search's candidate may give up this share of its digits in a step to a quicker linear solve, and one that is beside
# its orbit this factor of accuracy.
_SPARE_DIGITS = 0.6
GROWTH = 1e4


class Marks(NamedTuple):
    """What is known of a lane. All are floats, so that they travel as one array."""

    status: Any
    radius: Any  # how far the candidate may be from the rule's true orbit
    residual: Any  # before the last step
    best: Any  # residual so far
    size: Any  # of the last step
    idle: Any  # steps that failed to halve the residual
    steps: Any  # -1 until a kick has been taken


class Limits(NamedTuple):
    """The traced numbers that end a candidate's steps."""

    noise: Any
    error: Any
    patience: Any
    near: Any  # a step that leaves no more error than this is the last
    damping: Any
    growth: Any  # the factor of accuracy that a step may give up to a quicker linear solve
    longest: Any = np.inf  # a candidate that lasts longer is not wanted


def roughly(stepper: Stepper, near: float, patience: int = PATIENCE, longest: float = np.inf) -> Limits:
    """Return the limits for candidates that need only come `near` to their orbits."""
    damping, growth = np.clip(100 * stepper.error, 1e-10, _MOST_DAMPING), np.finfo(stepper.dtype).eps ** -_SPARE_DIGITS
    return Limits(stepper.noise, stepper.error, patience, near, damping, growth, longest)


def fully(stepper: Stepper) -> Limits:
    """Return the limits for candidates that are closed as far as a stepper allows."""
    return Limits(
        stepper.noise, stepper.error, 2 * PATIENCE, 0, np.clip(100 * stepper.error, 1e-13, _MOST_DAMPING), GROWTH
    )


def begun(kicks: np.ndarray) -> np.ndarray:
    """Return the marks (n, marks) of new lanes. Those with a kick (n, dim) first move along their response to it."""
    both = np.array([Marks(GOING, np.inf, np.inf, np.inf, np.inf, 0, steps) for steps in (0, -1)], kicks.dtype)
    return both.take(kicks[:, 0] != 0, axis=0)


def stepped(
    angles: Angles,
    lane: jax.Array,
    x: jax.Array,
    marks: jax.Array,
    kick: jax.Array,
    linear: tuple[jax.Array, jax.Array],
    period: Axis,
    geometry: jax.Array,
    limits: Limits,
) -> tuple[jax.Array, jax.Array]:
    """Return a candidate (period, dim) and its marks after one step. `linear` holds its links and their times."""
    old, (links, times), dim = Marks(*marks), linear, len(angles)
    kicked, zero = old.steps < 0, x.dtype.type(0)

    def measured(i: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        return ring.raised(state[0], at(links, i)), state[1] + at(times, i)  # the step will show a NaN

    top, time = repeated(period.count, measured, (np.zeros((dim, dim + 1), x.dtype), zero))
    residual, slope = size_of(top[:, dim]), 1 + size_of(top[:, :dim])
    # A candidate that is kicked was closed, so the kick is all of its defect.
    push = jnp.where(kicked & (np.arange(dim + 1) == dim), kick[:, None], 0)
    links = repeated(lax.min(period.count, np.int32(KICKED_STEPS)), lambda i, a: put(a, i, at(a, i) + push), links)
    block = ring.block_for(lax.select(_is_alive(old, residual, slope), slope, zero + 2), limits.growth)
    shifts, size = ring.solved(lambda i: at(links, i), period, dim, limits.damping, block)
    sizes = residual, slope, time, size
    return moved(angles, lane, x, marks, kick, shifts, sizes, period, geometry, limits)


def _is_alive(marks: Marks, residual: jax.Array, slope: jax.Array) -> jax.Array:
    sound = residual * slope < 1 / float(np.finfo(slope.dtype).eps)
    return (marks.status > DROPPED) & (marks.status < CLOSED) & sound  # type: ignore[no-any-return]


def moved(
    angles: Angles,
    _: jax.Array,
    x: jax.Array,
    marks: jax.Array,
    kick: jax.Array,
    shifts: jax.Array,
    sizes: Any,
    period: Axis,
    geometry: jax.Array,
    limits: Limits,
) -> tuple[jax.Array, jax.Array]:
    """Return what `stepped` does, given the linear solve's shifts, and the residual, slope, time and largest shift."""
    old, (residual, slope, time, size), dim, eps = Marks(*marks), sizes, len(angles), float(np.finfo(x.dtype).eps)
    kicked, zero, alive = old.steps < 0, x.dtype.type(0), _is_alive(old, residual, slope)
    # Rounding leaves more far from the origin.
    noise = lax.max(limits.noise, eps * (1 + size_of(at(x, 0) / geometry[0])))
    stalled = ~(residual < old.best / 2)
    slack = lax.max(min(1e3, eps**-0.2) * noise * slope, 10 * limits.error)
    # Adaptive steps make an image jump by more than its usual error, and a candidate may hop across that for ever.
    hopping = (old.best <= 10 * limits.error) & (size <= lax.min(100 * limits.error, zero + LARGEST_RADIUS))
    at_rest = ~kicked & ((residual <= 2 * noise) | (stalled & ((residual <= slack) | hopping)))
    reach, least = chosen(kicked, (size_of(kick), size), (LONGEST_STEP * ~at_rest + zero, LONGEST_STEP + zero))

    def shifted(i: jax.Array, x: jax.Array) -> jax.Array:
        shift = at(shifts, i)
        longest = (
            functools.reduce(ring.raised, shift, least) if dim <= SMALL_DIM else ring.raised(least, size_of(shift))
        )
        shift = jnp.where(size < np.inf, shift * (reach / longest), zero)  # so it shows where a candidate was lost
        return put(x, i, reduced(angles, geometry, at(x, i) + shift * geometry[0]))

    shrinking, idle = jnp.minimum(1, size / old.size), old.idle + stalled
    radius = jnp.maximum(10 * size * shrinking + 100 * noise, SMALLEST_RADIUS) + size * at_rest
    near = (old.steps > 0) & (shrinking < _QUADRATIC)
    spent = (idle >= limits.patience) | (old.steps + 1 >= MOST_STEPS)
    # What quadratic convergence leaves, by this step's rate and by a curvature of one.
    left = lax.select(near, _MARGIN * size * lax.max(shrinking**2, size) + limits.error, size)
    closed = ~kicked & (
        at_rest | ((lax.min(left, size) <= limits.near) & (residual / slope <= lax.max(size, limits.near)))
    )
    alive &= (size < np.inf) & (closed | ~spent)
    alive &= ~(time > limits.longest * (1 + (_OVERLONG - 1) * ~closed))
    status = alive * jnp.where(closed, CLOSED, GOING + near)
    radius = lax.select(closed, radius, lax.max(radius, (residual / slope) ** 2))
    best = lax.select(stalled | ~(size < np.inf), old.best, residual)
    new = Marks(status.astype(x.dtype), radius, residual, best, size, idle, old.steps + 1)
    return repeated(period.count, shifted, x), jnp.stack(
        chosen(kicked, old._replace(status=new.status, steps=new.steps), new)
    )


def closed(
    rule: Rule,
    lane: jax.Array,
    x: jax.Array,
    marks: jax.Array,
    kick: jax.Array,
    period: Axis,
    args: Args,
    limits: Limits,
    steps: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return a candidate (period, dim) and its marks once it is closed or dropped, or after some more steps."""
    last = Marks(*marks).steps + steps

    def going(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        now = Marks(*state[1])
        return (now.status > DROPPED) & (now.status < CLOSED) & (now.steps < last)

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        linear = each_row(lambda i: rule.link(at(state[0], i), at(state[0], following(i, period.count)), args), period)
        return stepped(rule.angles, lane, *state, kick, linear, period, args.geometry, limits)

    return lax.while_loop(going, step, (x, marks))
