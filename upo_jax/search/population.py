"""A population of trajectories, resampled at each step with weight (local stretching)^-beta.

With beta = 0 it follows the natural measure, and stays on a repeller by replacing those that escape.
With beta near 1 it gathers on weakly unstable paths. With beta = -1 it visits all periodic orbits
about equally, and keeps to a chaotic saddle that surrounds a sink.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices, resident, rewrite
from upo_jax.systems.stepper import Args, Rule, Stepper

STEPS_PER_CALL = 16
# A single step that contracts or stretches more than e to this power counts as just that.
_MOST_LOG_STRETCH = 7.0
# In multiply-adds: a step this dear, such as an implicit solver's, takes many milliseconds.
_VERY_DEAR = 1e7
# In extents: far above the error of a search's steps.
_TWIN = 2e-4


class Paths(NamedTuple):
    """A population's history. Lane j at step t descends from lane parents[t, j] at step t - 1."""

    points: Any  # (steps, lanes, dim)
    parents: Any  # (steps, lanes)

    def stretches(self, step: np.ndarray, lane: np.ndarray, length: int) -> np.ndarray:
        """Return the trajectories (n, length, dim) that end at the given steps and lanes."""
        lanes, flat = self.parents.shape[1], np.empty((length, len(lane)), np.intp)
        for back in range(length):
            flat[-1 - back] = (step - back) * lanes + lane
            lane = self.parents.take(flat[-1 - back])
        return self.points.reshape(-1, self.points.shape[-1]).take(flat.T, axis=0)


@rewrite.kept_single
def walk(rule: Rule, args: Args, state: jax.Array, noise: jax.Array, box: jax.Array, dice: jax.Array) -> Any:
    """The kernel. `state` is (2, dim, lanes): points and tangents. `dice` is (steps, 2): beta, a uniform draw."""
    lanes, extent = state.shape[-1], args.extent[:, None]
    step = jax.vmap(lambda x: rule.step(x, args)[0], in_axes=-1, out_axes=-1)
    index = jnp.arange(lanes, dtype=jnp.int32)

    def generation(state: jax.Array, dice: jax.Array) -> tuple[jax.Array, Any]:
        beta, draw = dice
        shake = lax.dynamic_slice_in_dim(noise, (draw * lanes).astype(jnp.int32), lanes, axis=1)
        x, tangent = jax.jvp(step, (state[0],), (state[1],))
        stretch = jnp.sqrt(jnp.sum((tangent / extent) ** 2, axis=0))
        tangent = jnp.where(stretch > 0, tangent / stretch, extent)
        alive = jnp.all((x >= box[:, :1]) & (x <= box[:, 1:]), axis=0) & jnp.isfinite(stretch)
        tilt = jnp.exp(-beta * jnp.clip(jnp.log(stretch), -_MOST_LOG_STRETCH, _MOST_LOG_STRETCH))
        total = jnp.cumsum(jnp.where(alive, tilt, 0))
        # Systematic resampling: lane j's descendants end at position ends[j].
        ends = jnp.floor(total * (lanes / total[-1]) + draw).astype(jnp.int32)
        parents = jnp.minimum(jnp.cumsum(jnp.zeros_like(index).at[ends].add(1, mode="drop")), lanes - 1)
        state = jnp.stack([x, tangent]).at[:, :, parents].get(mode="promise_in_bounds")
        return state.at[0].add(shake), (state[0].T, parents)

    return lax.scan(generation, state, dice)


def _walk_hosted(stepper: Stepper, state: np.ndarray, noise: np.ndarray, box: np.ndarray, dice: np.ndarray) -> Any:
    """Do what `walk` does, and fill up a short history with its last generation.

    A twin of each lane shows its stretching, for less than a whole Jacobian costs.
    """
    (x, tangent), lanes, extent, history = state.astype(float), state.shape[-1], stepper.args.extent[:, None], []
    for beta, draw in dice:
        images = stepper.advance(np.concatenate([x, x + _TWIN * tangent], axis=1) if beta else x)[0]
        x, tilt = images[:, :lanes], np.ones(lanes)
        if beta:
            gap = stepper.space.difference(images[:, lanes:], x, axis=0) / _TWIN
            stretch = np.sqrt((gap**2).sum(axis=0))
            tangent = extent * np.where(stretch > 0, gap / stretch, 1)
            # Twins that part for good lie on two sides of a jump, which says nothing of the stretching.
            tilt = np.where(stretch * _TWIN < 0.1, np.clip(np.log(stretch), -_MOST_LOG_STRETCH, _MOST_LOG_STRETCH), 0)
            tilt = np.exp(-beta * tilt)
        total = np.cumsum(np.where(((x >= box[:, :1]) & (x <= box[:, 1:])).all(axis=0), tilt, 0))
        parents = np.searchsorted(total[:-1], (np.arange(lanes) + draw) * total[-1] / lanes).astype(np.int32)
        history.append((x.T[parents].astype(state.dtype), parents))
        x, tangent = x[:, parents] + noise[:, int(draw * lanes) :][:, :lanes], tangent[:, parents]
    return np.stack([x, tangent]).astype(state.dtype), map(
        np.stack, zip(*history, *history[-1:] * (STEPS_PER_CALL - len(dice)))
    )


def lanes_of(stepper: Stepper) -> int:
    """Return the size of one population: the dearer a step, the smaller."""
    most = 11 if stepper.rule.for_cpu else 14
    fewest = most - (8 if stepper.cost > _VERY_DEAR else 6)
    return 2 ** int(np.clip(np.log2(2 ** (most + 11 - stepper.rule.loops) / stepper.cost), fewest, most))


@functools.cache
def _normal(dim: int, count: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(dim, count))


def evolve(
    stepper: Stepper,
    starts: np.ndarray,
    box: np.ndarray,
    steps: int,
    beta: float,
    jitter: float,
    rng: np.random.Generator,
) -> Iterator[Paths]:
    """Follow starts (lanes, dim) for at least `steps` steps, shaken by `jitter` and confined to `box`.

    The history comes a few steps at a time, and stays on the device.
    """
    dtype, (lanes, dim) = stepper.dtype, starts.shape
    normal = stepper.args.extent[:, None] * _normal(dim, 2 * lanes)  # each step takes a slice at random
    state: Any = np.stack([starts.T, normal[:, :lanes]]).astype(dtype)
    noise = (jitter * normal).astype(dtype)
    step: Any = functools.partial(_walk_hosted, stepper)
    if not stepper.rule.hosted:
        args, box = jax.tree.map(resident.constant, (stepper.args, box.astype(dtype)))
        step = functools.partial(devices.compiled(walk), stepper.rule, args)
    for left in range(steps, 0, -STEPS_PER_CALL):
        dice = np.stack([np.full(STEPS_PER_CALL, beta), rng.uniform(0.01, 0.99, STEPS_PER_CALL)], axis=1)
        state, generations = step(state, noise, box, dice[: left if stepper.rule.hosted else None].astype(dtype))
        yield Paths(*generations)
