"""Seeds: two shorter orbits, joined where they pass close to each other."""

from typing import Any

import jax
import numpy as np
from jax import lax

from upo_jax.backend import executor, lanes
from upo_jax.backend.lanes import Axis, Each, Length, Table, at, chosen, put, repeated
from upo_jax.search.library import Cycle, Library, Tables
from upo_jax.search.request import Request, Seeds
from upo_jax.systems.stepper import Angles, rough_square

# This many points of each cycle are compared, whatever the periods.
_WINDOW = 32
# Pairs tried for each candidate.
_PAIRS = 2
# Distances are scaled at random by up to this factor, so that a pair's other junctions get their turn.
_HANDICAP = 10.0
# A greedy search favours ways to split the period that are within this of the best, in log multiplier.
_GREED = 1.0


def _spliced(
    angles: Angles,
    lane: jax.Array,
    seed: jax.Array,
    library: Tables,
    shares: jax.Array,
    handicaps: jax.Array,
    greedy: jax.Array,
    period: Axis,
    window: Axis,
    geometry: jax.Array,
) -> jax.Array:
    """Return a candidate. `shares` is the running sum of the chances of each length of the shorter part."""
    dtype, zero, far = geometry.dtype, np.int32(0), np.float32(np.inf)

    def rough(cycle: Cycle) -> jax.Array:
        return ((library.point(cycle) - at(library.points, 0)) * (1 / geometry[0])).astype(np.float32)

    def paired(pair: jax.Array, best: tuple[Any, ...]) -> Any:
        dice = lanes.uniform(lanes.random_key(seed, _PAIRS * lane + pair), 5, dtype)
        length = lanes.located(shares, dice[0], period.count)
        first, second = library.drawn(length, greedy, dice[1:3]), library.drawn(period.count - length, greedy, dice[3:])

        def fetched(j: jax.Array, state: tuple[Cycle, jax.Array]) -> tuple[Cycle, jax.Array]:
            return state[0].next(), put(state[1], j, rough(state[0]))

        others = repeated(window.count, fetched, (second, lanes.empty((window.size, len(angles)), np.float32)))[1]

        def searched(i: jax.Array, state: tuple[Cycle, Any]) -> tuple[Cycle, Any]:
            point = rough(state[0])

            def compared(j: jax.Array, nearest: tuple[jax.Array, jax.Array]) -> Any:
                square = rough_square(angles, geometry, point, at(others, j))
                return chosen(square < nearest[0], (square, j), nearest)

            square, j = repeated(window.count, compared, (far, zero))
            found = square * at(handicaps, i), square, state[0].place, j
            return state[0].next(), chosen(found[0] < state[1][0], found, state[1])

        none = far, far, zero, zero
        _, square, place, j = repeated(lax.min(window.count, period.count >> 1), searched, (first, none))[1]
        return chosen(~(square >= best[0]), (square, length, first._replace(place=place), second.after(j)), best)

    start = np.float32(np.nan), zero, *[Cycle(zero, zero, zero)] * 2  # type: ignore[arg-type]
    _, length, first, second = repeated(_PAIRS, paired, start)

    def copied(i: jax.Array, state: tuple[Cycle, jax.Array]) -> tuple[Cycle, jax.Array]:
        cycle = chosen(i == length, second, state[0])
        return cycle.next(), put(state[1], i, library.point(cycle))

    return repeated(period.count, copied, (first, lanes.empty((period.size, len(angles)), dtype)))[1]  # type: ignore[no-any-return]


def _shares(library: Library, greedy: bool) -> np.ndarray:
    """Return, for each search, the running sum of the chances of each length of the shorter part."""
    count, best = (part.reshape(-1, library.period + 1) for part in (library.count, library.best))
    if greedy:
        weights = -(best[:, :-1] + best[:, :0:-1]) / _GREED
    else:
        weights = np.log(np.maximum(count[:, :-1] * count[:, :0:-1] * np.arange(library.period), 1)) / 2
    weights, passed = np.where(library.splits, weights, -np.inf), np.cumsum(library.splits, axis=1)
    share = np.cumsum(np.exp(weights - weights.max(axis=1, keepdims=True)), axis=1)
    shares = 0.7 * share / share[:, -1:] + 0.3 * passed / passed[:, -1:]
    return np.where(passed == 0, -1, np.where(passed == passed[:, -1:], 1, shares))


def splices(request: Request, owners: np.ndarray | None = None) -> Seeds:
    """Return candidates that go once round one known cycle and then once round another.

    If several searches share the library, each candidate is made for one of those, its owner.
    """
    library, rng, stepper = request.library, request.rng, request.sample.stepper
    tables, shares = library.tables, _shares(library, request.greedy).astype(stepper.dtype)
    own: Any = Table(shares[0], ("shares",)) if owners is None else Each(shares[owners], ("shares",))
    if owners is not None:
        tables = tables._replace(first=Each(((request.period + 1) * owners).astype(np.int32)))
    # The places are random, so all lanes may have the same handicaps.
    handicaps = Table((_HANDICAP ** (2 * rng.random(_WINDOW))).astype(np.float32))
    lengths = Length("period", request.period), Length("window", min(_WINDOW, request.period - 1))
    given = lanes.seed_from(rng), tables, own, handicaps, np.bool_(request.greedy), *lengths, stepper.args.geometry
    work = request.dim * (10 * request.period + _PAIRS * 3 * lengths[1].count ** 2)
    return Seeds(executor.mapped(_spliced, stepper.rule.angles, request.size, *given, work=work, stay=True))
