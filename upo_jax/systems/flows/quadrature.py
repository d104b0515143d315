"""Integrals along a flow. The integral is one more coordinate, so its switches are located and its error controlled."""

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import function, jaxprs, spelling
from upo_jax.backend.function import Traced
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.stepper import Args


@functools.lru_cache(32)
def widened(rule: FlowRule, integrand: Traced | None) -> FlowRule:
    """Return the rule with the integral as its last coordinate. By default that is of the field's divergence.

    The integrand's parameters, which it finds after the field's own, are the moduli and the seams of the angles.
    """
    f, dim = spelling.plain(rule.f), rule.dim
    size = jaxprs.shapes(f.jaxpr.jaxpr.invars)[2].shape[0]

    def field(state: jax.Array, t: jax.Array, numbers: jax.Array) -> jax.Array:
        x, params, geometry = state[:dim], numbers[:size], numbers[size:].reshape(3, dim)
        if integrand is None:
            return jnp.append(f(x, t, params), jnp.trace(jax.jacfwd(f)(x, t, params)))
        return jnp.append(f(x, t, params), integrand(rule.reduced(x, Args(params, geometry)), t, params[:0]))

    sources, shapes = [f, *filter(None, [integrand])], [(dim + 1,), (), (size + 3 * dim,)]
    wide = function.derived(field, f"integral {rule.angles}", sources, shapes)
    return replace(rule, f=wide, angles=(*rule.angles, False), section=None)


def widened_args(args: Args, unit: Any, xp: Any = np) -> Args:
    """Return the numbers of a widened rule, whose integral has about the size `unit`."""
    timing, one = args.timing, xp.ones((1, 1))
    scheme = timing.scheme._replace(decay=xp.append(timing.scheme.decay, 0))
    scales = xp.concatenate([timing.scales, unit * xp.ones((2, 1))], axis=1)
    geometry = xp.concatenate([args.geometry, xp.concatenate([unit * one, 0 * one, 0 * one])], axis=1)
    params = xp.concatenate([args.params, xp.ravel(args.geometry)])
    return Args(params, geometry, timing._replace(scheme=scheme, scales=scales, section=xp.zeros(0)))


def _carried(stepper: FlowStepper, integrand: Traced | None, unit: float, legs: Legs) -> Any:
    wide = replace(stepper, rule=widened(stepper.rule, integrand), args=widened_args(stepper.args, unit))
    return wide.carried(np.vstack([legs.starts, 0 * legs.times]), legs.phases, legs.times)


def integrals(stepper: FlowStepper, integrand: Traced, size: float, legs: Legs) -> np.ndarray:
    """Return the integrals of a function of about some size along legs."""
    return _carried(stepper, integrand, size * float(np.median(legs.times)), legs).place.x[-1]


def volume_unit(args: Args) -> Any:
    """Return about the size of a return's log volume: its length in the fastest decay times."""
    return args.timing.horizon / args.timing.backward


def log_volumes(stepper: FlowStepper, legs: Legs) -> np.ndarray:
    """Return the log determinants of the tangent maps of legs."""
    flight = _carried(stepper, None, volume_unit(stepper.args), legs)
    return flight.place.x[-1] + flight.control.bend
