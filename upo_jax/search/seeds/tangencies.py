"""Seeds: candidates that graze a tangency, and follow the tangency's own orbit until that meets its past.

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
from jax import lax

from upo_jax.backend import lanes
from upo_jax.backend.lanes import Axis, Each, Length, at, chosen, put, repeated
from upo_jax.search.attractor_sample import AttractorSample
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.search.seeds.trajectories import trajectories
from upo_jax.systems.stepper import Args, Rule

# Spans are logs of stretching, and become steps by the system's usual exponent. A tangency is sought within the first,
# and its tip is where the stretching over the second vanishes.
_WINDOW = 6.0
_FOLD = 5.0
# Populations of trajectories find the tips of candidates with less than this span, or with fewer steps.
_SHORTEST = (12.0, 16)
# A past, and a whole candidate, span at most these multiples of the log of the steps' accuracy.
_PAST = 0.45
_LONGEST = 1.5
# The secant method takes this many steps. The first moves the tangency's point this far, and none more than that.
_SLIDES = 5
_SLIDE = (4e-3, 0.1)
# A tip's orbit meets its past if they come this near, in extents.
_MEETING = 0.04
# The last steps of the past, this share of the candidate, decide where the tip is. So the meeting must come before
# them, and as many tips must be tried as those steps have ways: a set of lanes for this many, and this many sets at
# most.
_DECISIVE = 0.18
_WAYS_PER_SET = 64
_MOST_SETS = 48
_JITTER = 1e-3


class Secant(NamedTuple):
    """The search for a tip. Moves are lengths at the tangency, in extents."""

    start: Any  # (2, dim): a point of the past, and its change for a move of 1
    way: Any  # the last move
    before: Any  # (dim,): the tangent after the fold, before that move
    bend: Any  # (dim,): its change for a move of 1


class Spans(NamedTuple):
    """Numbers of steps."""

    past: Any
    window: Any
    fold: Any
    beginnings: Any  # the steps of the past that may begin a candidate
    rest: Any  # the steps after the fold that end a candidate begun at the first


def _dot(a: jax.Array, b: jax.Array, args: Args) -> jax.Array:
    return lax.reduce_sum(a * b * (1 / args.extent**2), (0,))


def _sighted(trail: jax.Array, spans: Spans, args: Args) -> Secant:
    """Find the sharpest contraction of a trail of points and tangents (steps, 2, dim), and make a first move."""

    def compared(k: jax.Array, best: tuple[jax.Array, ...]) -> Any:
        before, after = (_dot(v, v, args) for v in (at(trail, spans.past + k)[1], at(trail, spans.past + k + 2)[1]))
        return chosen(after / before < best[0], (after / before, before, k), best)

    none = trail.dtype.type(np.inf)
    _, size, first = repeated(spans.window, compared, (none, none, np.int32(0)))
    x, tangent = at(trail, first)
    tangent, end = (v * lax.rsqrt(size) for v in (tangent, at(trail, first + spans.past + spans.fold)[1]))
    return Secant(jnp.stack([x + _SLIDE[0] * tangent, tangent]), trail.dtype.type(_SLIDE[0]), end, 0 * end)


def _slid(secant: Secant, end: jax.Array, least: jax.Array, args: Args) -> Secant:
    """Make another move, given the tangent after the fold. One below `least` is too noisy to show the bend."""
    bend = lax.select(lax.abs(secant.way) >= least, (end - secant.before) / secant.way, secant.bend)
    way = jnp.clip(-_dot(end, bend, args) / _dot(bend, bend, args), -_SLIDE[1], _SLIDE[1])
    x, tangent = secant.start
    return Secant(jnp.stack([x + way * tangent, tangent]), way, end, bend)


def _tip(
    rule: Rule, lane: jax.Array, x: jax.Array, seed: jax.Array, spans: Spans, least: jax.Array, period: Axis, args: Args
) -> jax.Array:
    """Return the least log multiplier of an orbit through a tip in x's future, its start, and a move to each side."""
    dice = (lanes.uniform(lanes.random_key(seed, lane), 2 * rule.dim, x.dtype).reshape(2, -1) - 0.5) * args.extent

    def taken(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (x, tangent), trail = state
        return jnp.stack(jax.jvp(lambda x: rule.step(x, args)[0], (x,), (tangent,))), put(trail, i, state[0])

    def followed(stage: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        """The first stage looks for the tangency, the next ones slide, and the last goes on from the tip."""
        start, secant, before, _ = state
        steps = lax.select(
            stage > _SLIDES, spans.rest + spans.beginnings, spans.past + spans.fold + spans.window * (stage == 0)
        )
        end, trail = repeated(steps, taken, (start, lanes.empty(before.shape, x.dtype)))
        secant = lax.cond(stage == 0, lambda: _sighted(trail, spans, args), lambda: _slid(secant, end[1], least, args))
        # Past a tip there is no tangent, and the bend is carried as one would be.
        start = lax.select(stage < _SLIDES, secant.start, jnp.stack([end[0], secant.bend]))
        return start, secant, state[3], trail

    start, blank = dice.at[0].set(x + _JITTER * dice[0]), lanes.empty((period.size, 2, rule.dim), x.dtype)
    before, after = repeated(_SLIDES + 2, followed, (start, Secant(start, x[0], x, x), blank, blank))[2:]

    def compared(k: jax.Array, best: tuple[jax.Array, ...]) -> Any:
        (x, tangent), (end, bend) = at(before, k), at(after, k + spans.rest)
        way = rule.shortest(x - end, args)
        squares, along, curved = _dot(way, way, args), _dot(way, bend, args), _dot(bend, bend, args)
        fourth = 4 * squares * curved / _dot(tangent, tangent, args) ** 2
        return chosen((fourth < best[0]) & (squares < _MEETING**2) & (along > 0), (fourth, 2 * along / curved, k), best)

    none = x.dtype.type(np.inf)
    fourth, square, first = repeated(spans.beginnings, compared, (none, none, np.int32(0)))
    x, tangent = at(before, first)
    return jnp.concatenate([lax.log(fourth)[None] / 4, x, lax.sqrt(square) * tangent])


def _accuracy(sample: AttractorSample) -> float:
    return max(float(np.finfo(sample.stepper.dtype).eps), sample.stepper.error)


def _aimed(request: Request, count: int) -> np.ndarray:
    """Return what `_tip` does, (count, 1 + 2 dim), for random starts."""
    sample, period, stepper = request.sample, request.period, request.sample.stepper
    logs = np.array([-_PAST * np.log(_accuracy(sample)), _WINDOW, _FOLD])
    past, window, fold = np.clip(logs / sample.stretching, 2, period // np.array([2, 4, 4])).astype(int).tolist()
    spans = Spans(
        *np.array([past, window, fold, max(past - int(_DECISIVE * period), 1), period - past - fold], np.int32)
    )
    least = stepper.dtype.type(min(_accuracy(sample) ** ((1 - _PAST) / 2), _SLIDE[0] / 2))
    starts = Each(sample.starts(request.rng, count, scattered=0).astype(stepper.dtype))
    given = starts, lanes.seed_from(request.rng), spans, least, Length("period", period), stepper.args
    work = (_SLIDES * (past + fold) + 2 * period) * (3 * stepper.cost + 10)
    return sample.route.mapped(_tip, stepper.rule, count, *given, work=work, vectors=2)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class _Tips:
    """Seeds: the least unstable candidates beside the tips of some sets of lanes, two for each."""

    sets: int

    indivisible: ClassVar[bool] = True
    fills_a_core: ClassVar[bool] = True

    def __call__(self, request: Request) -> Seeds:
        found = _aimed(request, self.sets * request.sample.lanes)
        found = found[found[:, 0] < np.inf]
        x, way = np.split(found[np.argsort(found[:, 0], kind="stable")[: -(-request.size // 2)], 1:], 2, axis=1)
        return trajectories(request, np.concatenate([x + way, x - way]))


def are_too_deep(sample: AttractorSample, period: int) -> bool:
    """Return whether a candidate of this period would have to pass a tip more closely than the steps can."""
    return bool(period >= _SHORTEST[1] and period * sample.stretching >= -_LONGEST * np.log(_accuracy(sample)))


def tangencies(request: Request, size: int, most: int = _MOST_SETS) -> list[Order]:
    """Order candidates through the tips of `most` sets of lanes at most, if the period is one at which that pays."""
    sample, period = request.sample, request.period
    if period < _SHORTEST[1] or are_too_deep(sample, period) or not period * sample.stretching > _SHORTEST[0]:
        return []
    sets = int(np.clip(np.exp(_DECISIVE * period * sample.stretching) / _WAYS_PER_SET, 1, most // 2))
    return [(_Tips(sets), size // 2)] * 2
