"""Propose loops that graze a tangency, and follow the tangency's own orbit until that meets its past.

The unstable manifold folds at a tangency. A point at the distance d from the fold's tip stays D d^2 from the tip's
orbit, where D is the stretching since. So it has been stretched only by D d, and is still beside that orbit when
D d^2 is about 1: its exponent is half the usual one. A trajectory passes so near a tip only by luck. Here a point of
its past slides along the unstable direction until it does.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, resident, rewrite, tiles
from upo_jax.backend.tiles import at, folded, put, repeated
from upo_jax.loops.frame import Frame
from upo_jax.loops.linear import applied
from upo_jax.search.proposers.trajectories import trajectories
from upo_jax.search.request import Offer, Order, Request
from upo_jax.search.terrain import Terrain
from upo_jax.systems.stepper import Args, Rule, Stepper

# Spans are logs of stretching, and become steps by the system's usual exponent. A tangency is sought within the first,
# and its tip is where the stretching over the second vanishes.
_WINDOW = 6.0
_FOLD = 5.0
# Populations of trajectories find the tips of loops with less than this span, or with fewer steps.
_SHORTEST = (12.0, 16)
# A past, and a whole loop, span at most these multiples of the log of the steps' accuracy.
_PAST = 0.45
_LONGEST = 1.5
# The secant method takes this many steps. The first moves the tangency's point this far, and none more than that.
_SLIDES = 5
_SLIDE = (4e-3, 0.1)
# A tip's orbit meets its past if they come this near, in extents.
_MEETING = 0.04
# The last steps of the past, this share of the loop, decide where the tip is. So the meeting must come before them,
# and as many tips must be tried as those steps have ways: a set of lanes for this many, and this many sets at most.
_DECISIVE = 0.18
_WAYS_PER_SET = 64
_MOST_SETS = 48
_JITTER = 1e-3


class Secant(NamedTuple):
    """The search for the tips. Moves are lengths at the tangency, in extents."""

    start: Any  # (2, dim, lanes): a point of the past, and its change for a move of 1
    way: Any  # the last move
    before: Any  # (dim, lanes): the tangent after the fold, before that move
    bend: Any  # (dim, lanes): its change for a move of 1


@devices.donating(2)
@rewrite.kept_single
def trail(static: tuple[Frame, Rule], args: Args, history: jax.Array, state: jax.Array, counts: jax.Array) -> Any:
    """The system's kernel: take counts[0] steps from points and tangents (2, dim, lanes), recorded if counts[1]."""
    frame, rule = static
    step = jax.vmap(lambda x: rule.step(x, args)[0], in_axes=-1, out_axes=-1)

    def taken(i: Any, both: Any) -> Any:
        history, state = both
        image = jnp.stack(jax.jvp(step, (state[0],), (state[1],)))
        if frame.for_cpu:
            return put(history, i * counts[1], state), image
        return put(history, i * counts[1], state), jnp.where(i < counts[0], image, state)

    return repeated(counts[0] if frame.for_cpu else len(history), taken, (history, state))


def _trail_hosted(stepper: Stepper, history: Any, state: Any, steps: int, recorded: int) -> tuple[Any, Any]:
    """Do what `trail` does."""
    history, (x, tangent), extent = np.array(history), np.asarray(state, float), stepper.args.extent[:, None]
    for i in range(steps):
        history[i * recorded] = x, tangent
        x, _, jacobians = stepper.linearise(x)
        tangent = extent * applied(jacobians, tangent / extent)
    return history, np.stack([x, tangent]).astype(history.dtype)


def _dot(a: jax.Array, b: jax.Array, geometry: jax.Array) -> jax.Array:
    return folded(jnp.add, a * b * geometry[0, :, None] ** -2)


def _picked(history: jax.Array, steps: jax.Array) -> jax.Array:
    """Return each lane's own step."""
    return jnp.take_along_axis(history, steps[None, None, None], axis=0, mode="promise_in_bounds")[0]


@rewrite.kept_single
def sight(frame: Frame, geometry: jax.Array, history: jax.Array, counts: jax.Array) -> Secant:
    """The kernel: find each trail's sharpest contraction, and make a first move. `counts` is (past, window, fold)."""
    past, window, fold = counts

    def compared(k: Any, best: Any) -> Any:
        before, after = (_dot(v, v, geometry) for v in (at(history, past + k)[1], at(history, past + k + 2)[1]))
        return tiles.chosen((after / before < best[0]) & (k < window), (after / before, before, k + 0 * best[2]), best)

    none = jnp.full(history.shape[-1], np.inf, frame.dtype)
    start = none, none, jnp.zeros(len(none), np.int32)
    _, size, first = repeated(window if frame.for_cpu else frame.room // 2, compared, start)
    x, tangent = _picked(history, first)
    tangent, end = (v / jnp.sqrt(size) for v in (tangent, _picked(history, first + past + fold)[1]))
    return Secant(jnp.stack([x + _SLIDE[0] * tangent, tangent]), jnp.full_like(size, _SLIDE[0]), end, 0 * end)


@rewrite.kept_single
def slide(_: Frame, geometry: jax.Array, secant: Secant, end: jax.Array, least: jax.Array) -> tuple[Secant, jax.Array]:
    """The kernel: make another move. One below `least` is too noisy to show the bend.

    Past a tip there is no tangent, and the bend is carried as one would be. So the `end` is also returned with that.
    """
    bend = jnp.where(jnp.abs(secant.way) >= least, (end[1] - secant.before) / secant.way, secant.bend)
    way = jnp.clip(-_dot(end[1], bend, geometry) / _dot(bend, bend, geometry), -_SLIDE[1], _SLIDE[1])
    x, tangent = secant.start
    return Secant(jnp.stack([x + way * tangent, tangent]), way, end[1], bend), jnp.stack([end[0], bend])


@rewrite.kept_single
def meet(frame: Frame, geometry: jax.Array, before: jax.Array, after: jax.Array, counts: jax.Array) -> Any:
    """The kernel: return each lane's least log multiplier, then a point of its past, then the move to either side.

    `counts` is (the steps of `before` that may begin a loop, the step of `after` that ends one begun at its first).
    """

    def compared(k: Any, best: Any) -> Any:
        (x, tangent), (end, bend) = at(before, k), at(after, k + counts[1])
        gap = frame.gap(x, end, geometry) * geometry[0, :, None]
        squares, along, curved = _dot(gap, gap, geometry), _dot(gap, bend, geometry), _dot(bend, bend, geometry)
        fourth = 4 * squares * curved / _dot(tangent, tangent, geometry) ** 2
        better = (fourth < best[0]) & (squares < _MEETING**2) & (along > 0) & (k < counts[0])
        return tiles.chosen(better, (fourth, 2 * along / curved, k + 0 * best[2]), best)

    none = jnp.full(before.shape[-1], np.inf, frame.dtype)
    start = none, none, jnp.zeros(len(none), np.int32)
    fourth, square, first = repeated(counts[0] if frame.for_cpu else frame.room // 2, compared, start)
    x, tangent = _picked(before, first)
    return jnp.concatenate([jnp.log(fourth)[None] / 4, x, jnp.sqrt(square) * tangent])


def _accuracy(terrain: Terrain) -> float:
    return max(float(np.finfo(terrain.stepper.dtype).eps), terrain.stepper.error)


def _aimed(request: Request) -> np.ndarray:
    """Return what `meet` does, (1 + 2 dim, lanes), for one set of random tips."""
    terrain, frame, period, stepper = request.terrain, request.frame, request.period, request.terrain.stepper
    spans = np.array([-_PAST * np.log(_accuracy(terrain)), _WINDOW, _FOLD])
    past, window, fold = np.clip(spans / terrain.stretching, 2, period // np.array([2, 4, 4])).astype(int).tolist()
    least = np.array(min(_accuracy(terrain) ** ((1 - _PAST) / 2), _SLIDE[0] / 2), frame.dtype)
    args, least = jax.tree.map(resident.constant, (stepper.args, least))

    def followed(history: Any, state: Any, *counts: int) -> Any:
        if stepper.rule.hosted:
            return _trail_hosted(stepper, history, state, *counts)
        return devices.compiled(trail)((frame, stepper.rule), args, history, state, resident.counts(*counts))

    def run(kernel: Any, *operands: Any) -> Any:
        return devices.compiled(kernel)(frame, args.geometry, *operands)

    state = (request.rng.random((2, frame.dim, terrain.lanes)) - 0.5) * stepper.args.extent[:, None]
    state[0] = terrain.starts(request.rng, terrain.lanes, scattered=0).T + _JITTER * state[0]
    before, after = (resident.spare((frame.room + k, *state.shape), frame.dtype) for k in (0, 1))
    before, _ = followed(before, jax.device_put(state.astype(frame.dtype)), past + window + fold, True)
    secant = run(sight, before, resident.counts(past, window, fold))
    for left in reversed(range(_SLIDES)):
        before, end = followed(before, secant.start, past + fold, left == 0)
        secant, end = run(slide, secant, end, least)
    first, count = period - past - fold, max(past - int(_DECISIVE * period), 1)
    after, _ = followed(after, end, first + count, True)
    found = np.asarray(run(meet, before, after, resident.counts(count, first)))
    resident.release(before, after)
    return found


@dataclass(frozen=True)
class _Tips:
    """Proposes the least unstable loops beside the tips of some sets of lanes, two for each."""

    sets: int

    indivisible: ClassVar[bool] = True
    fills_a_core: ClassVar[bool] = True

    def __call__(self, request: Request) -> Offer:
        found = np.concatenate([_aimed(request) for _ in range(self.sets)], axis=1)
        best = found[:, np.resize(np.argsort(found[0], kind="stable"), -(-request.size // 2))]
        x, way = np.split(np.where(best[0] < np.inf, best[1:], np.nan).T, 2, axis=1)
        return trajectories(request, np.concatenate([x + way, x - way])[: request.size])


def are_too_deep(terrain: Terrain, period: int) -> bool:
    """Return whether a loop of this period would have to pass a tip more closely than the steps can."""
    return bool(period >= _SHORTEST[1] and period * terrain.stretching >= -_LONGEST * np.log(_accuracy(terrain)))


def tangencies(request: Request, size: int, most: int = _MOST_SETS) -> list[Order]:
    """Order loops through the tips of `most` sets of lanes at most, if the period is one at which that pays."""
    terrain, period = request.terrain, request.period
    if period < _SHORTEST[1] or are_too_deep(terrain, period) or not period * terrain.stretching > _SHORTEST[0]:
        return []
    sets = int(np.clip(np.exp(_DECISIVE * period * terrain.stretching) / _WAYS_PER_SET, 1, most // 2))
    return [(_Tips(sets), min(size // 2, request.frame.size))] * 2
