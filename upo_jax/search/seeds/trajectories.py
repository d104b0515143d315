"""Seeds: one period of the trajectories of given starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend import lanes
from upo_jax.backend.lanes import Axis, Each, Length, Table, at, put, repeated
from upo_jax.search.request import Request, Seeds
from upo_jax.systems.stepper import Args, Rule

# A lane that has escaped goes on through some of this many spare points.
_SPARES = 256


def _unrolled(
    rule: Rule, lane: jax.Array, start: jax.Array, spares: jax.Array, box: jax.Array, period: Axis, args: Args
) -> jax.Array:
    def taken(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, candidate = state
        inside = jnp.all((x >= box[:, 0]) & (x <= box[:, 1]))
        spare = at(spares, (lane + 37 * i) & _SPARES - 1)
        return rule.step(jnp.where(inside, x, np.nan), args)[0], put(candidate, i, lax.select(inside, x, spare))

    return repeated(period.count, taken, (start, lanes.empty((period.size, rule.dim), start.dtype)))[1]  # type: ignore[no-any-return]


def trajectories(request: Request, starts: np.ndarray, off_section: bool = False) -> Seeds:
    """Return the trajectories of starts (size, dim), and new starts wherever they have escaped."""
    sample, stepper, period = request.sample, request.sample.stepper, request.period
    spares = sample.starts(request.rng, _SPARES, scattered=0.5)
    if stepper.rule.integrates:
        candidates = stepper.follow(starts, period - 1 + off_section)[:, int(off_section) :]
        escaped = np.logical_or.accumulate(~sample.within_reach(candidates), axis=1)
        candidates[escaped] = spares[np.flatnonzero(escaped) * 37 % _SPARES]
        return Seeds(candidates)
    starts, spares, box = (np.asarray(array, stepper.dtype) for array in (starts, spares, sample.reach))
    given = Each(starts), Table(spares), box, Length("period", period), stepper.args
    return Seeds(
        sample.route.mapped(_unrolled, stepper.rule, len(starts), *given, work=period * (stepper.cost + 20), stay=True)
    )
