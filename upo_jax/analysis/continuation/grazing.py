"""Whether an orbit grazes a guard, or meets two at once."""

import numpy as np

from upo_jax.backend.pointwise import values_of
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.dynamics import FlowDynamics

# Each leg is sampled so often. A guard is touched where it, and the square of its rate, are this share of the usual.
_SAMPLES, _TOUCHED = 4096, 2e-3


def grazes(dynamics: FlowDynamics, legs: Legs) -> bool:
    """Return whether an orbit all but does."""
    guards, stepper = dynamics.exact.rule.attached.guards, dynamics.exact
    if guards is None:
        return False
    path = stepper.path(legs.starts, legs.phases, legs.times / _SAMPLES, _SAMPLES)
    values = values_of(guards, path.x.T.reshape(-1, dynamics.dim), path.t.T.ravel(), stepper.args.params)
    rates = np.abs(np.diff(values, axis=0)) / np.repeat(legs.times, _SAMPLES)[1:, None]
    usual = np.array([np.quantile(rate[rate > 0], 0.9) if (rate > 0).any() else np.inf for rate in rates.T])
    near = np.abs(values[1:]) < _TOUCHED * np.abs(values).max(axis=0)
    return bool((near & ((rates / usual) ** 2 < _TOUCHED)).any() or (near.sum(axis=1) > 1).any())
