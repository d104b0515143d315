"""Propose one period of the trajectories of given starts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import devices, rewrite, tiles
from upo_jax.loops.frame import Frame
from upo_jax.search.request import Offer, Request
from upo_jax.systems.stepper import Args, Rule

# A lane that has escaped goes on through some of this many spare points.
_SPARES = 256


@devices.donating(2)
@rewrite.kept_single
def unroll(
    static: tuple[Frame, Rule],
    args: Args,
    batch: jax.Array,
    starts: jax.Array,
    spares: jax.Array,
    box: jax.Array,
    counts: jax.Array,
) -> jax.Array:
    """The kernel. `starts` is (tiles, dim, lanes), `box` (2, dim, 1); counts[3] steps come before the first."""
    (frame, rule), lead = static, counts[3]
    step = jax.vmap(lambda x: rule.step(x, args)[0], in_axes=-1, out_axes=-1)

    def taken(i: Any, state: Any) -> Any:
        x, loops = state
        inside = tiles.folded(jnp.minimum, ((x >= box[0]) & (x <= box[1])).astype(x.dtype)) > 0
        x = jnp.where(inside | (i < lead), x, np.nan)
        spare = lax.dynamic_slice_in_dim(spares, i * 37 % _SPARES, frame.lanes, axis=1)
        return step(x), tiles.put(loops, jnp.clip(i - lead, 0, frame.room), jnp.where(inside, x, spare))

    def unrolled(_: jax.Array, x: jax.Array) -> jax.Array:
        loops = jnp.zeros((frame.room + 1, *x.shape), x.dtype)
        return tiles.repeated(counts[0] + lead if frame.for_cpu else frame.room + 1, taken, (x, loops))[1][:-1]

    return tiles.over(unrolled, counts[1:], frame.for_cpu, batch, starts)


def _unrolled_hosted(request: Request, starts: np.ndarray, spares: np.ndarray, lead: int) -> Offer:
    """Do what `unroll` does."""
    terrain = request.terrain
    loops = terrain.stepper.follow(starts, request.period - 1 + lead)[:, lead:]
    escaped = np.logical_or.accumulate(~terrain.within_reach(loops), axis=1)
    loops[escaped] = spares.T[np.flatnonzero(escaped) * 37 % spares.shape[1]]
    return request.offered(loops)


def trajectories(request: Request, starts: np.ndarray, off_section: bool = False) -> Offer:
    """Offer the trajectories of starts (size, dim), and new starts wherever they have escaped."""
    terrain, frame = request.terrain, request.frame
    spares = terrain.starts(request.rng, _SPARES + frame.lanes, scattered=0.5).T.astype(frame.dtype)
    if terrain.stepper.rule.hosted:
        return _unrolled_hosted(request, starts, spares, off_section)
    unused = np.full((-len(starts) % frame.lanes, frame.dim), np.nan)
    operands = request.tiled(np.concatenate([starts, unused])), spares, terrain.reach.T[..., None].astype(frame.dtype)
    kernel, stepper = devices.compiled(unroll), terrain.stepper
    return Offer(kernel((frame, stepper.rule), stepper.args, request.batch, *operands, request.counts(off_section)))
