"""A flow's step as a JAX function, all of whose derivatives are under error control."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.analysis.continuation.step import Family, Step
from upo_jax.backend import devices
from upo_jax.backend.function import Traced
from upo_jax.systems.flows import integrate, quadrature
from upo_jax.systems.flows.integrate import ELAPSED, Control, Dual, Given, Place
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import Args


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solved(rule: FlowRule, args: Args, place: Any, given: Any, control: Control) -> tuple[Any, Control]:
    return integrate.advanced(rule, args, place, given, control)


@_solved.defjvp
@devices.own_settings()  # JAX traces a rule later, under the user's
def _solved_jvp(rule: FlowRule, primals: Any, tangents: Any) -> Any:
    """JAX would differentiate steps that were chosen without regard to the derivative."""
    place, given = (Dual(primals[k], jax.tree.map(lambda part: part[None], tangents[k])) for k in (1, 2))
    end, control = _solved(rule, primals[0], place, given, primals[3])
    return (end.value, control), (jax.tree.map(lambda part: part[0], end.slopes), jax.tree.map(jnp.zeros_like, control))


def _one_lane(rule: FlowRule, args: Args, place: Any, until: Any, after: Any, section: jax.Array) -> Any:
    control = integrate.fresh(rule, args.timing, integrate.value_of(place).x, after, section[:, None])
    return _solved(rule, args, place, Given(args.params, jnp.reshape(until, 1)), lax.stop_gradient(control))


@dataclass(frozen=True)
class FlowFamily(Family):
    """A flow's return map at tight tolerance, in the pieces that its multipliers need."""

    pieces: int
    resolved: bool
    forcing_period: Traced | None  # None if the flow has none, or a fixed one

    def moved(self, x: jax.Array, args: Args, plane: jax.Array) -> Step:
        rule, zero = self.rule, jnp.zeros(1)
        after, section = (plane[0], plane[1:]) if len(plane) else (0.0, args.timing.section)
        if rule.returns:
            fixed, start = lax.stop_gradient((args, Place(x[:, None], zero)))
            end, control = _one_lane(rule, fixed, start, after + fixed.timing.horizon, after, section)
            time = jnp.where(rule.arrived(end, control, args.extent), end.t, np.nan)[0]
        else:
            time = args.timing.horizon if self.forcing_period is None else self.forcing_period(x, 0, args.params)

        def piece(carried: Any, k: jax.Array) -> Any:
            place, jacobian = carried
            # The last piece ends on the section, and so supplies the derivatives of the time.
            last, length = rule.returns & (k == self.pieces - 1), time / self.pieces
            heed = jnp.where(last, jnp.maximum(after, time - length / 2), np.inf)
            start = Dual(place, Place(jnp.diag(args.extent)[..., None], jnp.zeros((len(x), 1))))
            end, control = _one_lane(rule, args, start, jnp.where(last, 2 * time, (k + 1) * length), heed, section)
            sound = jnp.where(last, rule.arrived(end.value, control, args.extent), control.status == ELAPSED)
            place = jax.tree.map(lambda part: part + jnp.where(sound, 0, np.nan), end.value)
            tangents = end.slopes.x[..., 0].T / args.extent[:, None]
            velocity = rule.held(place.x[:, 0], place.t[0], args.params, control.modes[:, 0]) / args.extent
            return (place, tangents @ jacobian), (tangents, velocity, rule.conditions.neutral(place.x[:, 0], args))

        first = Place(x[:, None], zero), jnp.eye(len(x))
        (end, jacobian), (tangents, velocity, neutral) = lax.scan(piece, first, jnp.arange(self.pieces, dtype=float))
        image, time = rule.reduced(end.x[:, 0], args), end.t[0]
        log_volume = None if self.resolved else self._log_volume(x, time, args)
        return Step(image, time, jacobian, tangents, velocity if rule.returns else None, log_volume, neutral)

    def _log_volume(self, x: jax.Array, time: jax.Array, args: Args) -> jax.Array:
        rule, args = (
            quadrature.widened(self.rule, None),
            quadrature.widened_args(args, quadrature.volume_unit(args), jnp),
        )
        end, control = _one_lane(rule, args, Place(jnp.append(x, 0)[:, None], jnp.zeros(1)), time, np.inf, jnp.zeros(0))
        return jnp.where(control.status == ELAPSED, end.x[-1] + control.bend, np.nan)[0]
