"""Seeds: stretches of trajectory after minimising their closing defect, by Adam's method.

For a map, descent needs no close return to begin from, which helps where there are none: in many dimensions.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend.lanes import Axis, Each, Length, at, each_row, following, repeated
from upo_jax.search.request import Order, Request, SeedingMethod, Seeds
from upo_jax.search.seeds.returns import close_returns
from upo_jax.search.seeds.trajectories import trajectories
from upo_jax.systems.stepper import Args, Rule


class _Schedule(NamedTuple):
    first_step: float  # Adam's, in extents
    iterations: int


# A flow's steps are expensive, and its return map has jumps that a long step falls over.
_MAP_SCHEDULE = _Schedule(0.05, 200)
_FLOW_SCHEDULE = _Schedule(0.002, 40)
_DECAY = 0.05
# How much of the mean gradient, and of its mean square, an iteration keeps.
_MEMORIES = (0.8, 0.99)


def _schedule(rule: Rule) -> _Schedule:
    return _FLOW_SCHEDULE if rule.integrates else _MAP_SCHEDULE


def _descended(rule: Rule, _: jax.Array, x: jax.Array, period: Axis, args: Args) -> jax.Array:
    """Lower the sum of |f(x_i) - x_(i+1)|^2 along a candidate, in extents."""
    (first_step, iterations), dtype = _schedule(rule), x.dtype

    def iteration(n: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, means, squares = state

        def pulled(i: jax.Array) -> tuple[jax.Array, jax.Array]:
            target = at(x, following(i, period.count))
            if rule.integrates or not rule.f.reversible:  # a loop of unknown length has forward derivatives only
                image, _, jacobian = rule.linearised(at(x, i), args)
                defect = rule.shortest(image - target, args) / args.extent**2
                return (defect[:, None] * jacobian).sum(axis=0), defect
            image, transposed = jax.vjp(lambda x: rule.step(x, args)[0], at(x, i))
            defect = rule.shortest(image - target, args) / args.extent**2
            return transposed(defect)[0], defect

        own, defects = each_row(pulled, period)
        rate = first_step * _DECAY ** (n.astype(dtype) / iterations)
        filled = [1 - memory ** (n.astype(dtype) + 1) for memory in _MEMORIES]

        def moved(i: jax.Array) -> tuple[jax.Array, ...]:
            slope = (at(own, i) - at(defects, lax.select(i > 0, i, period.count) - 1)) * args.extent
            slope = jnp.clip(jnp.where(jnp.isnan(slope), 0, slope), -1, 1)
            mean = _MEMORIES[0] * at(means, i) + (1 - _MEMORIES[0]) * slope
            square = _MEMORIES[1] * at(squares, i) + (1 - _MEMORIES[1]) * slope**2
            way = mean * (rate / filled[0]) / (lax.sqrt(square * (1 / filled[1])) + 1e-8)
            return at(x, i) - way * args.extent, mean, square

        return each_row(moved, period)  # type: ignore[no-any-return]

    return repeated(iterations, iteration, (x, jnp.zeros_like(x), jnp.zeros_like(x)))[0]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class _Descent:
    """Seeds: another seeding method's candidates, after descent."""

    begin: SeedingMethod

    @property
    def indivisible(self) -> bool:
        return hasattr(self.begin, "indivisible")

    def __call__(self, request: Request) -> Seeds:
        stepper, candidates = request.sample.stepper, self.begin(request).points
        given = Each(np.asarray(candidates, stepper.dtype), ("period",)), Length("period", request.period), stepper.args
        work = _schedule(stepper.rule).iterations * request.period * (3 * stepper.cost + 40 * request.dim)
        return Seeds(request.sample.route.mapped(_descended, stepper.rule, len(candidates), *given, work=work))


def _stretches(request: Request) -> Seeds:
    return trajectories(request, request.sample.starts(request.rng, request.size, scattered=0))


def descents(request: Request, size: int) -> list[Order]:
    """Order candidates of low closing defect, begun as stretches of trajectory: for a flow, as close returns."""
    if request.sample.stepper.rule.integrates:
        return [(_Descent(begin), share) for begin, share in close_returns(request, size)]
    return [(_Descent(_stretches), size)]
