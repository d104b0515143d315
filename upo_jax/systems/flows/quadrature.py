"""Integrals along a flow. The integral is one more coordinate, so its switches are located and its error controlled."""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import function, jaxprs, spelling
from upo_jax.backend.function import Traced
from upo_jax.systems.attached import Attached
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.rules import FlowRule
from upo_jax.systems.flows.stepper import FlowStepper
from upo_jax.systems.stepper import Args


def shape_of(integrand: Traced) -> tuple[int, ...]:
    """Return the shape of a function's value."""
    return tuple(jaxprs.avals(integrand.jaxpr.jaxpr.outvars)[0].shape)


@functools.lru_cache(32)
def widened(rule: FlowRule, integrand: Traced | None) -> FlowRule:
    """Return the rule with the integrals as its last coordinates. By default that is of the field's divergence.

    The integrand's parameters, which it finds after the field's own, are the moduli and the seams of the angles.
    """
    f, dim = spelling.plain(rule.f), rule.dim
    size = jaxprs.shapes(f.jaxpr.jaxpr.invars)[2].shape[0]

    def field(state: jax.Array, t: jax.Array, numbers: jax.Array) -> jax.Array:
        x, params, geometry = state[:dim], numbers[:size], numbers[size:].reshape(3, dim)
        if integrand is None:
            return jnp.append(f(x, t, params), jnp.trace(jax.jacfwd(f)(x, t, params)))
        return jnp.append(f(x, t, params), integrand(rule.reduced(x, Args(params, geometry)), t, params[:0]))

    count = 1 if integrand is None else math.prod(shape_of(integrand))
    sources, shapes = [f, *filter(None, [integrand])], [(dim + count,), (), (size + 3 * dim,)]
    wide = function.derived(field, f"integral {rule.angles}", sources, shapes)
    attached = _widened_impacts(rule.attached, dim, size, shapes)
    return replace(rule, f=wide, angles=(*rule.angles, *[False] * count), section=None, attached=attached)


def _widened_impacts(attached: Attached, dim: int, size: int, shapes: list[Any]) -> Attached:
    """An impact leaves the integrals as they are."""
    if (guards := attached.guards) is None or (resets := attached.resets) is None:
        return attached

    def reset(state: jax.Array, t: jax.Array, numbers: jax.Array) -> jax.Array:
        return jnp.hstack([resets(state[:dim], t, numbers[:size]), jnp.tile(state[dim:], (attached.impacts, 1))])

    wide = function.derived(lambda x, t, numbers: guards(x[:dim], t, numbers[:size]), f"{shapes} of", [guards], shapes)
    return Attached(None, wide, function.derived(reset, f"{shapes} of", [resets], shapes))


def widened_args(args: Args, unit: Any, xp: Any = np) -> Args:
    """Return the numbers of a widened rule, whose integrals have about the sizes `unit`."""
    timing, units = args.timing, xp.reshape(unit, (1, -1))
    scheme = timing.scheme._replace(decay=xp.append(timing.scheme.decay, 0 * units))
    scales = xp.concatenate([timing.scales, xp.concatenate([units, units])], axis=1)
    geometry = xp.concatenate([args.geometry, xp.concatenate([units, 0 * units, 0 * units])], axis=1)
    params = xp.concatenate([args.params, xp.ravel(args.geometry)])
    return Args(params, geometry, timing._replace(scheme=scheme, scales=scales, section=xp.zeros(0)))


def _carried(stepper: FlowStepper, integrand: Traced | None, unit: Any, legs: Legs) -> Any:
    wide = replace(stepper, rule=widened(stepper.rule, integrand), args=widened_args(stepper.args, unit))
    return wide.carried(np.vstack([legs.starts, np.zeros((np.size(unit), len(legs.times)))]), legs.phases, legs.times)


def integrals(stepper: FlowStepper, integrand: Traced, sizes: np.ndarray, legs: Legs) -> np.ndarray:
    """Return the integrals (legs, entries) of a function whose entries have about some sizes."""
    return _carried(stepper, integrand, sizes * np.median(legs.times), legs).place.x[-len(sizes) :].T


def volume_unit(args: Args) -> Any:
    """Return about the size of a return's log volume: its length in the fastest decay times."""
    return args.timing.horizon / args.timing.backward


def log_volumes(stepper: FlowStepper, legs: Legs) -> np.ndarray:
    """Return the log determinants of the tangent maps of legs."""
    flight = _carried(stepper, None, volume_unit(stepper.args), legs)
    return flight.place.x[-1] + flight.control.bend
