"""Propose stretches of trajectory after minimising their closing defect with optax.

For a map, descent needs no close return to begin from, which helps where there are none: in many dimensions.
The loops lie end to end in one array, linked by an index, so that one kernel serves every period.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices, rewrite
from upo_jax.loops.frame import Frame
from upo_jax.search.proposers.returns import close_returns
from upo_jax.search.proposers.trajectories import trajectories
from upo_jax.search.request import Offer, Order, Proposer, Request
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


def _descended(rule: Rule, args: Args, x: jax.Array, successor: jax.Array) -> jax.Array:
    """Lower the sum of |f(x_i) - x_successor(i)|^2 over points x (dim, n), in extents."""
    import optax  # slow to import, and most searches never descend

    extent, (first_step, iterations) = args.extent[:, None], _schedule(rule)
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
        rate = first_step * _DECAY ** (i.astype(x.dtype) / iterations)
        return x - (rate * extent * direction).astype(x.dtype), moments

    return lax.fori_loop(np.int32(0), np.int32(iterations), iteration, (x, adam.init(x)))[0]


@devices.donating(2)
@rewrite.kept_single
def descend(static: tuple[Frame, Rule, int], args: Args, batch: jax.Array, counts: jax.Array) -> jax.Array:
    """The kernel: descend from the loops in the lanes from counts[1] up to counts[2], of at most `width` points."""
    (frame, rule, width), period, index = static, counts[0], np.arange(static[2], dtype=np.int32)
    loop, step = counts[1] + index // period, index % period
    tile, lane = jnp.where(loop < counts[2], loop // frame.lanes, frame.tiles), loop % frame.lanes
    successor = jnp.minimum(index - step + (step + 1) % period, width - 1)
    x = batch.at[tile, step, :, lane].get(mode="fill", fill_value=np.nan).T
    return batch.at[tile, step, :, lane].set(_descended(rule, args, x, successor).T, mode="drop")


@dataclass(frozen=True)
class _Descent:
    """Proposes another proposer's loops, after descent."""

    begin: Proposer

    indivisible: ClassVar[bool] = True

    def __call__(self, request: Request) -> Offer:
        stepper, frame, batch = request.terrain.stepper, request.frame, self.begin(request).batch
        width = max(request.terrain.lanes // request.terrain.thrift.fewer_descent_lanes, frame.room)
        first, together = request.first * frame.lanes, width // request.period
        for start in range(first, first + request.size, together):
            counts = np.array([request.period, start, min(start + together, first + request.size)], np.int32)
            batch = devices.compiled(descend)((frame, stepper.rule, width), stepper.args, batch, counts)
        return Offer(batch)


def _stretches(request: Request) -> Offer:
    return trajectories(request, request.terrain.starts(request.rng, request.size, scattered=0))


def descents(request: Request, size: int) -> list[Order]:
    """Order loops of low closing defect, begun as stretches of trajectory: for a flow, as close returns."""
    if request.terrain.stepper.rule.loops:
        return [(_Descent(begin), share) for begin, share in close_returns(request, size)]
    return [(_Descent(_stretches), size)]
