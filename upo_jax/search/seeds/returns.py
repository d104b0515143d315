"""Seeds: the close returns of a population's trajectories."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import executor, lanes
from upo_jax.backend.lanes import Axis, Each, Length, at, put, repeated, size_of
from upo_jax.search.attractor_sample import log_uniform
from upo_jax.search.population import Paths
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.systems.stepper import Angles, Stepper, gap

# Each population's (beta, jitter) for a catalogue: they cover the natural measure and both its tails.
EVEN = ((0.0, 1e-9), (-1.0, 2e-3), (0.0, 1e-9), (0.5, 1e-3))
# The ranges that they are drawn from when the least unstable orbits are wanted. Those graze a tangency,
# and each shows only below some jitter; but the less jitter, the longer clones take to part.
_GREEDY_BETA = (0.5, 1.0)
_GREEDY_JITTER = (1e-8, 2e-5)
# One end point in this many gives a candidate, the closest returns first.
_ENDS_PER_CANDIDATE = 40
_ENDS_PER_POINT = 16
# A population takes this many steps beyond its first period: at least, at most in a catalogue, and at most otherwise.
FEWEST_STEPS = 16
_MOST_STEPS = {False: 48, True: 128}
_FEWEST_WALKERS = 512
# Returns that begin and end within this of each other are clones, and give one candidate.
_CLONE = 1e-3
# Returns are hashed into this many cells for each that is wanted. A cell's number is computed in 32 bits.
_CELLS = 4
_MOST_WANTED = 2**15 // _CELLS


def _ancestors(parents: jax.Array, period: Axis, steps: Axis, walkers: Axis) -> jax.Array:
    """Return, for each step, the ancestors at that step of the walkers at the next multiple of the period."""

    def earlier(back: jax.Array, ancestors: jax.Array) -> jax.Array:
        t = steps.count - 1 - back
        row, later, anew = at(parents, t), at(ancestors, t), lax.rem(t, period.count) == 0
        return put(ancestors, t - 1, lanes.each_row(lambda j: at(row, lax.select(anew, j, at(later, j))), walkers))

    return repeated(steps.count - 1, earlier, jnp.zeros_like(parents))  # type: ignore[no-any-return]


def _least(distances: jax.Array, cells: Axis, wanted: Axis) -> jax.Array:
    """Return the places of the `wanted` least distances, to a percent, in no order; -1 where there are too few."""

    def halved(_: jax.Array, span: tuple[jax.Array, jax.Array]) -> Any:
        middle = lax.sqrt(span[0] * span[1])
        count = repeated(cells.count, lambda k, count: count + (at(distances, k) < middle), np.int32(0))
        return lanes.chosen(count < wanted.count, (middle, span[1]), (span[0], middle))

    def taken(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        count, places = state
        takes = (at(distances, k) < bound) & (count < wanted.count)
        return count + takes, put(places, count, lax.select(takes, k, at(places, count)))

    bound = repeated(12, halved, tuple(np.array([1e-12, 1e3], distances.dtype)))[1]
    return repeated(cells.count, taken, (np.int32(0), jnp.full(wanted.size, -1, np.int32)))[1]  # type: ignore[no-any-return]


def _harvested(
    angles: Angles,
    _: jax.Array,
    paths: Paths,
    period: Axis,
    steps: Axis,
    walkers: Axis,
    cells: Axis,
    wanted: Axis,
    geometry: jax.Array,
) -> jax.Array:
    """Return the `wanted` closest returns. They are hashed by their ends, and each cell keeps its closest."""
    dtype, ancestors, centre = (
        geometry.dtype,
        _ancestors(paths.parents, period, steps, walkers),
        at(at(paths.points, 0), 0),
    )
    primes = np.random.default_rng(0).integers(2**31, size=2 * len(angles)).astype(np.int32) | 1
    infinite, rounder = dtype.type(np.inf), 1.5 / float(np.finfo(dtype).eps)

    def later(t: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        labels, distances = state[:2]  # of each walker at the step before: its anchor and its cell; two distances
        parents, ends, anew = at(paths.parents, t), at(paths.points, t), lax.rem(t, period.count) == 0
        origins, forebears = at(paths.points, t - period.count), at(ancestors, t - period.count)

        def judged(j: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            new_labels, new_distances, best, places = state
            (anchor, cell), (before, falling) = at(labels, parent := at(parents, j)), at(distances, parent)
            anchor = lax.select(anew, j, anchor)
            pair = at(origins, at(forebears, anchor)), at(ends, j)
            closer = (distance := size_of(gap(angles, geometry, *pair))) < before
            # A trajectory shadows an orbit for several steps; only its closest approach is kept, once that has passed.
            score = lax.select(closer, infinite, falling)

            def enter(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
                return put(state[0], cell, score), put(state[1], cell, jnp.stack([t - 1, parent]))

            best, places = lax.while_loop(lambda state: score < at(state[0], cell), enter, (best, places))
            # Adding a large number rounds a coordinate to a whole number, which then stands in its last bits.
            grid = lax.concatenate([gap(angles, geometry, x, centre) for x in pair], 0) * (1 / _CLONE) + rounder
            grid = lax.bitcast_convert_type(grid, f"int{8 * dtype.itemsize}").astype(np.int32)
            mixed = lax.shift_right_logical(lax.reduce_sum(grid * primes, (0,)), np.int32(16))
            label = jnp.stack([anchor, lax.shift_right_logical(mixed * cells.count, np.int32(16))])
            both = jnp.stack([distance, lax.select(closer, distance, infinite)])
            return put(new_labels, j, label), put(new_distances, j, both), best, places

        return repeated(walkers.count, judged, (*(lanes.empty(x.shape, x.dtype) for x in state[:2]), *state[2:]))  # type: ignore[no-any-return]

    shapes = (walkers.size, 2), (walkers.size, 2), (cells.size,), (cells.size, 2)
    start = tuple(map(jnp.full, shapes, (np.int32(0), infinite, infinite, np.int32(0))))
    best, places = lax.fori_loop(period.count, steps.count, later, start)[2:]

    closest = _least(best, cells, wanted)

    def traced_back(k: jax.Array) -> jax.Array:
        cell = at(closest, k)
        (end, walker), blank = (
            at(places, cell),
            lax.select((cell >= 0) & (at(best, cell) < infinite), dtype.type(0), dtype.type(np.nan)),
        )

        def earlier(back: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[Any, jax.Array]:
            walker = at(at(paths.parents, end - back), state[0])
            return walker, put(state[1], period.count - 1 - back, blank + at(at(paths.points, end - back - 1), walker))

        return repeated(period.count, earlier, (walker, lanes.empty((period.size, len(angles)), dtype)))[1]  # type: ignore[no-any-return]

    return lanes.each_row(traced_back, wanted)  # type: ignore[no-any-return]


def harvested(stepper: Stepper, paths: Paths, period: int, size: int) -> np.ndarray:
    """Return about `size` of the closest returns (n, period, dim) of some populations."""
    count, steps, walkers = paths.parents.shape
    each = -(-size // count)
    lengths = {"period": period, "steps": steps, "walkers": walkers, "cells": _CELLS * each, "wanted": each}
    history = Paths(*(Each(array, ("steps", "walkers")) for array in paths))
    given = history, *map(Length, lengths, lengths.values()), stepper.args.geometry
    candidates = executor.mapped(_harvested, stepper.rule.angles, count, *given, work=100 * steps * walkers, vectors=0)
    return np.asarray(candidates).reshape(-1, period, stepper.rule.dim)


def _longest(request: Request) -> int:
    return max(_MOST_STEPS[request.greedy], request.period)


@dataclass(frozen=True)
class _Population:
    """Seeds: the closest returns of some walkers."""

    beta: float
    jitter: float
    steps: int  # beyond the first period
    walkers: int

    indivisible: ClassVar[bool] = True

    def __call__(self, request: Request) -> Seeds:
        sample, steps = request.sample, request.period + self.steps
        starts = sample.starts(request.rng, self.walkers, scattered=0)
        paths = sample.evolve(starts, steps, self.beta, self.jitter, request.rng)
        return Seeds(harvested(sample.stepper, paths, request.period, request.size))


def _kinds(request: Request, count: int) -> list[tuple[float, float]]:
    rng, first = request.rng, request.rng.integers(len(EVEN))
    if not request.greedy:
        return [EVEN[(first + k) % len(EVEN)] for k in range(count)]
    jitters = np.maximum(log_uniform(rng, *_GREEDY_JITTER, count), 8 * np.finfo(request.sample.stepper.dtype).eps)
    return list(zip(rng.uniform(*_GREEDY_BETA, count), jitters))


def close_returns(request: Request, size: int, ends_per_candidate: int = _ENDS_PER_CANDIDATE) -> list[Order]:
    """Order stretches of trajectory that nearly close after one period, from as many populations as that takes."""
    fewer = request.sample.budget.fewer_ends
    steps, longest = ends_per_candidate // fewer * size / request.sample.lanes, _longest(request)
    few = np.clip(steps // max(request.period, FEWEST_STEPS), 1, 2)
    count = int(max(few, steps // longest, -(-size // _MOST_WANTED)))
    each = int(np.clip(steps / count, FEWEST_STEPS // fewer, longest))
    # A few returns need no more walkers than have enough ends in their fewest steps.
    walkers, ends = request.sample.lanes, steps * request.sample.lanes
    while walkers > _FEWEST_WALKERS and count * each * walkers >= 2 * ends:
        walkers //= 2
    return [(_Population(*kind, each, walkers), -(-size // count)) for kind in _kinds(request, count)]


def closest_returns(request: Request, size: int) -> list[Order]:
    """Order close returns from populations that cost about as much as closing those returns will."""
    ends = _ENDS_PER_POINT * min(request.period, _MOST_STEPS[True])
    return close_returns(request, size, max(_ENDS_PER_CANDIDATE, ends))
