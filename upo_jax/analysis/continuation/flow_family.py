"""A flow's step as a JAX function, all of whose derivatives are under error control."""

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
from upo_jax.systems.flows.integrate import ELAPSED
from upo_jax.systems.flows.jets import Given, Place, value_of
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.stepper import Args


def _one_lane(rule: FlowRule, args: Args, place: Place, until: Any, after: Any, section: jax.Array) -> Any:
    control = integrate.fresh(rule, args.timing, value_of(place.x, 1), after, section)
    return integrate.solved(rule, args, place, Given(args.params, jnp.asarray(until)), lax.stop_gradient(control))


def _period(period: Traced, x: jax.Array, params: jax.Array, change: jax.Array) -> Any:
    return jax.jvp(lambda params: period(x, 0, params), (params,), (change,))


@dataclass(frozen=True)
class FlowFamily(Family):
    """A flow's shooting segments at tight tolerance, in the pieces that its multipliers need."""

    pieces: int
    resolved: bool
    forcing_period: Traced | None  # None if the flow has none, or a fixed one

    def period(self, args: Args, change: np.ndarray) -> tuple[float | None, float]:
        if self.forcing_period is None:
            return args.timing.horizon, 0.0
        period, slope = devices.compiled(_period)(self.forcing_period, args.extent, args.params, change)
        return float(period), float(slope / period)

    def moved(self, x: jax.Array, args: Args, plane: jax.Array) -> Step:
        """An autonomous flow's `plane` holds a time from which it counts, and the numbers of `Either`. A forced flow's
        holds the shares of the period at which the segment begins and ends."""
        rule, zero, after, section = self.rule, jnp.zeros(()), plane[0], plane[1:] if self.rule.returns else plane[:0]
        if rule.returns:
            fixed, start = lax.stop_gradient((args, Place(x, zero)))
            end, control = _one_lane(rule, fixed, start, after + fixed.timing.horizon, after, section)
            begin, time = zero, jnp.where(rule.arrived(end, control, args.extent), end.t, np.nan)
        else:
            period = args.timing.horizon if self.forcing_period is None else self.forcing_period(x, 0, args.params)
            begin, time = period * plane[0], period * (plane[1] - plane[0])

        def piece(carried: Any, k: jax.Array) -> Any:
            place, jacobian = carried
            # The last piece ends on the section, and so supplies the derivatives of the time.
            last, length = rule.returns & (k == self.pieces - 1), time / self.pieces
            heed = jnp.where(last, jnp.maximum(after, time - length / 2), np.inf)
            start = Place(jnp.vstack([place.x, jnp.diag(args.extent)]), jnp.append(place.t, 0 * x))
            end, control = _one_lane(
                rule, args, start, jnp.where(last, 2 * time, begin + (k + 1) * length), heed, section
            )
            place = Place(end.x[0], end.t[0])
            sound = jnp.where(last, rule.arrived(place, control, args.extent), control.status == ELAPSED)
            place = jax.tree.map(lambda part: part + jnp.where(sound, 0, np.nan), place)
            tangents = end.x[1:].T / args.extent[:, None]
            velocity = rule.held(*place, args.params, control.modes) / args.extent
            return (place, tangents @ jacobian), (tangents, velocity, rule.conditions.neutral(place.x, args))

        first = Place(x, begin), jnp.eye(len(x))
        (end, jacobian), (tangents, velocity, neutral) = lax.scan(piece, first, jnp.arange(self.pieces, dtype=float))
        image, time = rule.reduced(end.x, args), end.t - begin
        log_volume = None if self.resolved else self._log_volume(x, begin, end.t, args)
        return Step(image, time, jacobian, tangents, velocity if rule.returns else None, log_volume, neutral)

    def _log_volume(self, x: jax.Array, begin: jax.Array, until: jax.Array, args: Args) -> jax.Array:
        rule, args = (
            quadrature.widened(self.rule, None),
            quadrature.widened_args(args, quadrature.volume_unit(args), jnp),
        )
        end, control = _one_lane(rule, args, Place(jnp.append(x, 0), begin), until, np.inf, jnp.zeros(0))
        return jnp.where(control.status == ELAPSED, end.x[-1] + control.bend, np.nan)
