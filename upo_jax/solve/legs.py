"""A flow's candidates with each return cut into a few legs.

A whole return is far from linear, so Newton's method reaches a very unstable orbit only from beside it. Over short legs
it is nearly linear, and leads to all orbits about equally often.
"""

from dataclasses import dataclass

import numpy as np

from upo_jax.solve import polish
from upo_jax.systems.conditions.quotient import composed
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.integrate import ELAPSED, RETURNED
from upo_jax.systems.flows.stepper import FlowStepper

LEGS = 4
# However rough the integration, legs that stall are taken as closed only if this much noise would explain it.
_NOISE = 3e-6


@dataclass(frozen=True, eq=False)
class _Leg(FlowStepper):
    """The legs of candidates (dim + 1, legs, n), each with its duration last. A return's last leg has its own."""

    def linked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dim, length, place = len(x) - 1, x[-1].ravel(), np.repeat(np.arange(x.shape[1]) % LEGS, x.shape[2])
        last, t = (place == LEGS - 1) & self.rule.returns, place * length
        until, after = (
            np.where(last, self.args.timing.horizon, t + length),
            np.where(last, np.nextafter(t, np.inf), np.inf),
        )
        starts, first = self.quotient.started(x[:-1].reshape(dim, -1))
        flight = self.flown(starts, t, until, after, self.columns)
        image = np.where(flight.control.status == np.where(last, RETURNED, ELAPSED), flight.place.x, np.nan)
        jacobians, ends = composed(self.tangents(flight), first), place == LEGS - 1
        following = np.roll(x[:-1], -1, axis=1).reshape(dim, -1)
        image[:, ends], turn = self.quotient.ended(image[:, ends], following[:, ends])
        jacobians[..., ends] = composed(turn, jacobians[..., ends])
        jacobians = np.pad(jacobians, [(0, 1), (0, 1), (0, 0)]).reshape(dim + 1, *x.shape)
        return np.concatenate([image.reshape(x[:-1].shape), np.roll(x[-1:], -1, axis=1)]), x[-1], jacobians


def nodes_of(dynamics: FlowDynamics, x: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the starts (dim, LEGS, n) of the equal legs of returns that begin at x (dim, n) and last some times."""
    return dynamics.rough_path(x, times * (1 - 1 / LEGS), LEGS - 1)


def closed_candidates(dynamics: FlowDynamics, nodes: np.ndarray, lengths: np.ndarray, period: int) -> np.ndarray:
    """Return the candidates (n, period, dim) that legs lead to, NaN where none.

    The legs start at `nodes` (dim, LEGS, n period), and last the `lengths` (LEGS, n period).
    """
    cheap, dim = dynamics.cheap, dynamics.dim
    rings = np.concatenate([nodes, lengths[None]]).T.reshape(-1, LEGS * period, dim + 1)
    leg = _Leg(
        cheap.rule, cheap.args, cheap.cost / LEGS, min(cheap.error, _NOISE), cheap.error, cheap.route, felt=cheap.felt
    )
    closed = polish.converged(leg, dynamics.space.widened(dynamics.wait), rings)
    candidates = np.full((len(rings), period, dim), np.nan)
    candidates[closed.source] = closed.points[:, ::LEGS, :-1]
    return candidates
