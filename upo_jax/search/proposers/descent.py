"""Propose stretches of trajectory after minimising their closing defect with optax.

For a map, descent needs no close return to begin from, which helps where there are none: in many dimensions.
The loops lie end to end in one array, linked by an index, so that one kernel serves every period.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from upo_jax.backend import devices, rewrite
from upo_jax.search.proposers.returns import close_returns
from upo_jax.search.terrain import Request
from upo_jax.systems.stepper import Args, Rule


class _Schedule(NamedTuple):
    first_step: float  # Adam's, in extents
    iterations: int


# A flow's steps are dear, and its return map has jumps that a long step falls over.
_MAP_SCHEDULE = _Schedule(0.05, 200)
_FLOW_SCHEDULE = _Schedule(0.002, 40)
_DECAY = 0.05


def _schedule(rule: Rule) -> _Schedule:
    return _FLOW_SCHEDULE if rule.loops else _MAP_SCHEDULE


@rewrite.kept_single
def descend(rule: Rule, args: Args, x: jax.Array, successor: jax.Array, iterations: jax.Array) -> jax.Array:
    """The kernel: lower the sum of |f(x_i) - x_successor(i)|^2 over points x (dim, n), in extents."""
    import optax  # slow to import, and most searches never descend

    extent = args.extent[:, None]
    adam = optax.chain(optax.zero_nans(), optax.clip(1.0), optax.scale_by_adam(b1=0.8, b2=0.99))

    def pull(x: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
        if rule.loops or not rule.f.reversible:  # a loop of unknown length has forward derivatives only
            image, _, jacobian = rule.linearised(x, args)
            defect = rule.shortest(image - target, args) / args.extent**2
            return (defect[:, None] * jacobian).sum(axis=0), defect
        image, transposed = jax.vjp(lambda x: rule.step(x, args)[0], x)
        defect = rule.shortest(image - target, args) / args.extent**2
        return transposed(defect)[0], defect

    def iteration(i: jax.Array, state: tuple[jax.Array, optax.OptState]) -> tuple[jax.Array, optax.OptState]:
        x, moments = state
        own, defect = jax.vmap(pull, in_axes=-1, out_axes=-1)(x, x[:, successor])
        direction, moments = adam.update(own.at[:, successor].add(-defect) * extent, moments)
        rate = _schedule(rule).first_step * _DECAY ** (i.astype(x.dtype) / iterations.astype(x.dtype))
        return x - (rate * extent * direction).astype(x.dtype), moments

    return lax.fori_loop(np.int32(0), iterations, iteration, (x, adam.init(x)))[0]


def descents(request: Request) -> np.ndarray:
    """Return loops of low closing defect, begun as stretches of trajectory: for a flow, as close returns."""
    terrain, period = request.terrain, request.period
    stepper, kernel = terrain.stepper, devices.compiled(descend, False)
    if stepper.rule.loops:
        loops = close_returns(request)
    else:
        loops = terrain.follow(terrain.starts(request.rng, request.size, scattered=0), period - 1)
    loops = loops[np.isfinite(loops).all(axis=(1, 2))]
    room = max(terrain.lanes // (8 if stepper.rule.loops else 1), 1 << (period - 1).bit_length())
    index, batch = np.arange(room, dtype=np.int32), room // period
    successor = np.where(index < batch * period, index - index % period + (index + 1) % period, index)
    iterations = np.int32(_schedule(stepper.rule).iterations)

    def run(start: int) -> np.ndarray:
        some = loops[start : start + batch]
        x = np.resize(some, (room, some.shape[2])).T.astype(stepper.dtype)
        x = np.asarray(kernel(stepper.rule, stepper.args, x, successor, iterations), np.float64)
        return x.T[: len(some) * period].reshape(some.shape)

    return np.concatenate([request.nothing(), *devices.spread(run, range(0, len(loops), batch))])
