"""Propose the close returns of a population's trajectories."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, resident, rewrite, tiles
from upo_jax.backend.tiles import at, put, repeated, rows
from upo_jax.loops.frame import Frame
from upo_jax.search.population import STEPS_PER_CALL, Paths
from upo_jax.search.request import Offer, Order, Request
from upo_jax.search.terrain import log_uniform

# Each population's (beta, jitter) for a catalogue: they cover the natural measure and both its tails.
_EVEN = ((0.0, 1e-9), (-1.0, 2e-3), (0.0, 1e-9), (0.5, 1e-3))
# The ranges that they are drawn from when the least unstable orbits are wanted. Those graze a tangency,
# and each shows only below some jitter; but the less jitter, the longer clones take to part.
_GREEDY_BETA = (0.5, 1.0)
_GREEDY_JITTER = (1e-8, 2e-5)
# One end point in this many is proposed, the closest returns first.
_ENDS_PER_CANDIDATE = 40
_ENDS_PER_POINT = 16
# A population takes this many steps beyond its first period: at least, at most in a catalogue, and at most otherwise.
_FEWEST_STEPS = 16
_MOST_STEPS = {False: 48, True: 128}
# Returns that begin and end within this of each other are clones, and proposed once.
_CLONE = 1e-3


@devices.donating(1)
@rewrite.kept_single
def record(_: Frame, history: Paths, more: Paths, step: jax.Array) -> Paths:
    """The kernel: add some generations to a history."""
    return Paths(*(put(old, step, new) for old, new in zip(history, more)))


def _ancestors(frame: Frame, history: Paths, period: Any, steps: Any) -> jax.Array:
    """Return, for each step, the ancestors at that step of the lanes at the next multiple of the period."""
    every = np.arange(history.parents.shape[1], dtype=np.int32)
    steps = steps if frame.for_cpu else len(history.parents)

    def earlier(back: Any, state: Any) -> Any:
        t = steps - 1 - back
        lanes = rows(at(history.parents, t), jnp.where(t % period == 0, every, state[0]))
        return lanes, put(state[1], t - 1, lanes)

    return repeated(steps - 1, earlier, (every, jnp.zeros_like(history.parents)))[1]


def _closest(frame: Frame, geometry: jax.Array, history: Paths, period: Any, steps: Any) -> tuple[Any, Any]:
    """Return a hash table of returns, which keeps the closest in each cell: their gaps and their ends' indices."""
    (length, lanes), bits = history.parents.shape, frame.size.bit_length()
    every, ancestors = np.arange(lanes, dtype=np.int32), _ancestors(frame, history, period, steps)
    primes = np.random.default_rng(0).integers(2**31, size=(2 * frame.dim, 1)).astype(np.int32) | 1

    def later(t: Any, state: Any) -> Any:
        (anchors, cells), (before, falling), table = state
        parents, valid = at(history.parents, t), (t >= period) & (t < steps)
        anchors, first = jnp.where(t % period == 0, every, rows(anchors, parents)), jnp.maximum(t - period, 0)
        end, origin = at(history.points, t).T, rows(at(history.points, first), rows(at(ancestors, first), anchors)).T
        gap = tiles.folded(jnp.maximum, jnp.abs(frame.gap(end, origin, geometry)))
        gap = jnp.where(valid & (gap < np.inf), gap, np.inf)
        # A trajectory shadows an orbit for several steps; only its closest approach is kept, once that has passed.
        closer = gap < rows(before, parents)
        score, cell = jnp.where(closer, np.inf, rows(falling, parents)), rows(cells, parents)
        gaps = table[0].at[cell].min(score, mode="promise_in_bounds", wrap_negative_indices=False)
        index = jnp.where((score == rows(gaps, cell)) & (score < np.inf), (t - 1) * lanes + parents, 0)
        ends = table[1].at[cell].max(index, mode="promise_in_bounds", wrap_negative_indices=False)
        grid = frame.gap(jnp.stack([origin, end]), history.points[0, 0][:, None], geometry).reshape(-1, lanes) * (
            1 / _CLONE
        )
        cells = tiles.folded(jnp.add, grid.astype(np.int32) * primes) >> 31 - bits & 2**bits - 1
        return (anchors, cells), (gap, jnp.where(closer, gap, np.inf)), (gaps, ends)

    none = np.full(lanes, np.inf, frame.dtype)
    start = (every, 0 * every), (none, none), (jnp.full(2**bits, np.inf, frame.dtype), jnp.zeros(2**bits, np.int32))
    if frame.for_cpu:
        return repeated(steps - period, lambda k, state: later(period + k, state), start)[2]
    return repeated(length, later, start)[2]


@devices.donating(1)
@rewrite.kept_single
def harvest(frame: Frame, batch: jax.Array, geometry: jax.Array, history: Paths, counts: jax.Array) -> jax.Array:
    """The kernel: write the closest returns among the first counts[3] steps of a history."""
    period, lanes = counts[0], history.parents.shape[1]
    gaps, ends = _closest(frame, geometry, history, period, counts[3])
    best = tiles.order(gaps, frame.size, frame.for_cpu).reshape(frame.tiles, frame.lanes)
    best = rows(best, jnp.maximum(np.arange(frame.tiles, dtype=np.int32) - counts[1], 0))
    points, parents = history.points.reshape(-1, frame.dim), history.parents.ravel()

    def traced_back(_: jax.Array, cells: jax.Array) -> jax.Array:
        found = rows(gaps, cells) < np.inf

        def earlier(back: Any, state: Any) -> Any:
            i = frame.steps(period) - 1 - back
            index = jnp.maximum((state[0] // lanes - 1) * lanes + rows(parents, state[0]), 0)
            index = jnp.where(i < period, index, state[0])
            return index, put(state[1], i, jnp.where(found, rows(points, index).T, np.nan))

        return repeated(frame.steps(period), earlier, (rows(ends, cells), jnp.zeros(batch.shape[1:], frame.dtype)))[1]

    return tiles.over(traced_back, counts[1:], frame.for_cpu, batch, best)


def _longest(request: Request) -> int:
    return max(_MOST_STEPS[request.greedy], request.frame.room)


@dataclass(frozen=True)
class _Population:
    """Proposes the closest returns of one population."""

    beta: float
    jitter: float
    steps: int  # beyond the first period

    indivisible: ClassVar[bool] = True

    def __call__(self, request: Request) -> Offer:
        terrain, frame = request.terrain, request.frame
        shape = -(-(frame.room + _longest(request)) // STEPS_PER_CALL) * STEPS_PER_CALL, terrain.lanes
        history = Paths(resident.spare((*shape, frame.dim), frame.dtype), resident.spare(shape, np.dtype(np.int32)))
        starts, steps = terrain.starts(request.rng, terrain.lanes, scattered=0), 0
        last = request.period + self.steps if terrain.stepper.rule.hosted else shape[0]
        for more in terrain.evolve(starts, request.period + self.steps, self.beta, self.jitter, request.rng):
            history = devices.compiled(record)(frame, history, more, resident.constant(np.array(steps, np.int32)))
            steps += STEPS_PER_CALL
        batch = request.run(harvest, terrain.stepper.args.geometry, history, request.counts(min(steps, last)))
        resident.release(*history)
        return Offer(batch)


def _kinds(request: Request, count: int) -> list[tuple[float, float]]:
    rng, first = request.rng, request.rng.integers(len(_EVEN))
    if not request.greedy:
        return [_EVEN[(first + k) % len(_EVEN)] for k in range(count)]
    jitters = np.maximum(log_uniform(rng, *_GREEDY_JITTER, count), 8 * np.finfo(request.frame.dtype).eps)
    return list(zip(rng.uniform(*_GREEDY_BETA, count), jitters))


def close_returns(request: Request, size: int, ends_per_candidate: int = _ENDS_PER_CANDIDATE) -> list[Order]:
    """Order stretches of trajectory that nearly close after one period, from as many populations as that takes."""
    fewer = request.terrain.thrift.fewer_ends
    steps, longest = ends_per_candidate // fewer * size / request.terrain.lanes, _longest(request)
    few = np.clip(steps // max(request.period, _FEWEST_STEPS), 1, 2)
    count = int(max(few, steps // longest, -(-size // request.frame.size)))
    each = int(np.clip(steps / count, _FEWEST_STEPS // fewer, longest))
    return [(_Population(*kind, each), -(-size // count)) for kind in _kinds(request, count)]


def closest_returns(request: Request, size: int) -> list[Order]:
    """Order close returns from populations that cost about as much as closing those returns will."""
    ends = _ENDS_PER_POINT * min(request.period, _MOST_STEPS[True])
    return close_returns(request, size, max(_ENDS_PER_CANDIDATE, ends))
