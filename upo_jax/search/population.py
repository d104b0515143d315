"""Populations of trajectories, resampled at each step with weight (local stretching)^-beta.

With beta = 0 one follows the natural measure, and stays on a repeller by replacing those that escape.
With beta near 1 it gathers on weakly unstable paths. With beta = -1 it visits all periodic orbits
about equally, and keeps to a chaotic saddle that surrounds a sink.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import lanes
from upo_jax.backend.executor import Route
from upo_jax.backend.lanes import Axis, Each, Length, at, put, repeated
from upo_jax.systems.stepper import Args, Rule, Stepper

# A fused lane is one population, and so many share a job's walkers.
_POPULATIONS = 8
# A single step that contracts or stretches more than e to this power counts as just that.
_MOST_LOG_STRETCH = 7.0
# In multiply-adds: a step this expensive, such as an implicit solver's, takes many milliseconds.
_VERY_EXPENSIVE = 1e7
# In extents: far above the error of a search's steps.
_TWIN = 2e-4


class Paths(NamedTuple):
    """The history of populations. Walker j at step t descends from walker parents[t, j] at step t - 1."""

    points: Any  # (populations, steps, walkers, dim)
    parents: Any  # (populations, steps, walkers)

    def stretches(self, first: int, length: int) -> np.ndarray:
        """Return the trajectories (n, length, dim) that end at any step from the `first` on."""
        walkers = self.parents.shape[2]
        index = np.arange(self.parents.size).reshape(self.parents.shape)[:, first:].ravel()
        flat = np.empty((length, len(index)), np.intp)
        for back in range(length):
            flat[-1 - back] = index
            index = (index // walkers - 1) * walkers + self.parents.take(index)
        return self.points.reshape(-1, self.points.shape[-1]).take(flat.T, axis=0)


def _evolved(
    rule: Rule,
    lane: jax.Array,
    starts: jax.Array,
    seed: jax.Array,
    kind: jax.Array,
    box: jax.Array,
    steps: Axis,
    walkers: Axis,
    args: Args,
) -> Paths:
    """Return the history of one population. `kind` is its beta and its jitter."""
    (beta, jitter), dtype, dim, key = kind, starts.dtype, rule.dim, lanes.random_key(seed, lane)

    def shake(number: jax.Array) -> jax.Array:
        """Return noise of one extent's standard deviation."""
        return (lanes.uniform(key, dim, dtype, skipped=dim * number) - 0.5) * (12**0.5 * args.extent)

    def generation(t: jax.Array, state: tuple[jax.Array, jax.Array, Paths]) -> tuple[jax.Array, jax.Array, Paths]:
        points, tangents, history = state

        def stepped(j: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            total, totals, images = state
            x, tangent = jax.jvp(lambda x: rule.step(x, args)[0], (at(points, j),), (at(tangents, j),))
            square = jnp.sum(lax.square(tangent * (1 / args.extent)))
            shrinking, limit = lax.rsqrt(square), np.exp(dtype.type(_MOST_LOG_STRETCH))
            tangent = lax.select(square > 0, tangent * shrinking, args.extent)
            alive = jnp.all((x >= box[:, 0]) & (x <= box[:, 1])) & (square < np.inf)
            weight = lax.select(alive, lanes.rough_power(lax.clamp(1 / limit, shrinking, limit), beta), dtype.type(0))
            return total + weight, put(totals, j, total), put(images, j, jnp.stack([x, tangent]))

        start = dtype.type(0), lanes.empty((walkers.size,), dtype), lanes.empty((walkers.size, 2, dim), dtype)
        total, totals, images = repeated(walkers.count, stepped, start)
        scale, draw = walkers.count / total, lanes.uniform(lanes.random_key(~key, t), 1, dtype)[0]

        # Systematic resampling: a walker marks the place of its first descendant, which the next takes if it has none.
        def marked(j: jax.Array, eldest: jax.Array) -> jax.Array:
            place = (at(totals, j) * scale + draw).astype(np.int32)
            return eldest.at[place].set(j, mode="drop", wrap_negative_indices=False)

        eldest = repeated(walkers.count, marked, jnp.zeros(walkers.size, np.int32))

        def born(j: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            parent, parents, points, tangents = state
            x, tangent = at(images, parent := lax.max(parent, at(eldest, j)))
            x += jitter * shake(t * walkers.count + j)
            return parent, put(parents, j, parent), put(points, j, x), put(tangents, j, tangent)

        parents = lanes.empty((walkers.size,), np.int32)
        _, parents, points, tangents = repeated(walkers.count, born, (np.int32(0), parents, points, tangents))
        return points, tangents, Paths(put(history.points, t, points), put(history.parents, t, parents))

    shape = steps.size, walkers.size
    history = Paths(lanes.empty((*shape, dim), dtype), lanes.empty(shape, np.int32))
    return repeated(steps.count, generation, (starts, lanes.each_row(lambda j: shake(~j), walkers), history))[2]  # type: ignore[no-any-return]


def _evolve_abreast(
    stepper: Stepper,
    starts: np.ndarray,
    box: np.ndarray,
    steps: int,
    beta: float,
    jitter: float,
    rng: np.random.Generator,
) -> Paths:
    """Follow one population with the host between its steps, which take all walkers at once.

    A twin of each walker shows its stretching, for less than a whole Jacobian costs.
    """
    x, count, extent, history = starts.T, len(starts), stepper.args.extent[:, None], []
    noise = extent * rng.normal(size=(len(x), 2 * count))  # each step takes a slice at random
    tangent = noise[:, :count]
    for draw in rng.uniform(0.01, 0.99, steps):
        images = stepper.advance(np.concatenate([x, x + _TWIN * tangent], axis=1) if beta else x)[0]
        x, tilt = images[:, :count], np.ones(count)
        if beta:
            gap = stepper.space.difference(images[:, count:], x, axis=0) / _TWIN
            stretch = np.sqrt((gap**2).sum(axis=0))
            tangent = extent * np.where(stretch > 0, gap / stretch, 1)
            # Twins that part for good lie on two sides of a jump, which says nothing of the stretching.
            tilt = np.where(stretch * _TWIN < 0.1, np.clip(np.log(stretch), -_MOST_LOG_STRETCH, _MOST_LOG_STRETCH), 0)
            tilt = np.exp(-beta * tilt)
        total = np.cumsum(np.where(((x >= box[:, :1]) & (x <= box[:, 1:])).all(axis=0), tilt, 0))
        parents = np.searchsorted(total[:-1], (np.arange(count) + draw) * total[-1] / count).astype(np.int32)
        history.append((x.T[parents].astype(stepper.dtype), parents))
        x, tangent = x[:, parents] + jitter * noise[:, int(draw * count) :][:, :count], tangent[:, parents]
    return Paths(*(np.stack(part)[None] for part in zip(*history)))


def walkers_of(stepper: Stepper) -> int:
    """Return how many walkers are followed together: the more expensive a step, the fewer."""
    fewest = 3 if stepper.cost > _VERY_EXPENSIVE else 5
    return 2 ** int(np.clip(np.log2(2 ** (22 - stepper.rule.integrates) / stepper.cost), fewest, 11))


def evolve(
    stepper: Stepper,
    route: Route,
    starts: np.ndarray,
    box: np.ndarray,
    steps: int,
    beta: float,
    jitter: float,
    rng: np.random.Generator,
) -> Paths:
    """Follow starts (walkers, dim) for some steps, shaken by `jitter` and confined to `box`."""
    if route.obstacle() or stepper.rule.integrates:
        route.note(route.obstacle())
        return _evolve_abreast(stepper, starts, box, steps, beta, jitter, rng)
    count = int(np.clip(len(starts) // _POPULATIONS**2, 1, _POPULATIONS))
    return in_lanes(stepper, route, starts.reshape(count, -1, len(box)), box, steps, (beta, jitter), rng)


def in_lanes(
    stepper: Stepper,
    route: Route,
    starts: np.ndarray,
    box: np.ndarray,
    steps: int,
    kind: Any,
    rng: np.random.Generator,
) -> Paths:
    """Follow a map's populations (count, walkers, dim), one in each lane. `kind` is their beta and their jitter."""
    count, (starts, kind, box) = len(starts), (np.asarray(x, stepper.dtype) for x in (starts, kind, box))
    lengths = Length("steps", steps), Length("walkers", starts.shape[1])
    given = Each(starts, ("walkers",)), lanes.seed_from(rng), kind, box, *lengths, stepper.args
    return route.mapped(_evolved, stepper.rule, count, *given, work=steps * starts.shape[1] * (3 * stepper.cost + 200))  # type: ignore[no-any-return]
