"""A flow's orbit as a *ring* of many short legs, over each of which even a very unstable orbit is nearly linear."""

from dataclasses import dataclass

import numpy as np

from upo_jax.solve import polish
from upo_jax.systems.conditions.quotient import composed
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.integrate import RETURNED
from upo_jax.systems.flows.stepper import FlowStepper

LEGS = 128
# Crossings this near, as a share of the whole time, are one.
_CLOSED = 1e-8


@dataclass(frozen=True, eq=False)
class _Leg(FlowStepper):
    """A leg, as a map with one more coordinate: its duration, or else the phase of the forcing that it begins at."""

    def legs(self, states: np.ndarray) -> Legs:
        x, last = states[:-1].reshape(len(states) - 1, -1), states[-1].ravel()
        if self.rule.returns:
            return Legs(x, 0 * last, np.where((last > 0) & (last < self.args.timing.horizon / 16), last, np.nan))
        length = self.args.timing.horizon / LEGS
        return Legs(x, length * (np.round(last / length) % LEGS), length + 0 * last)

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        legs, extent, dim = self.legs(x), self.args.extent, len(x) - 1
        (starts, first), autonomous = self.quotient.started(legs.starts), self.rule.returns
        flight = self.carried(starts, *legs[1:], dim)
        jacobians = np.zeros((dim + 1, dim + 1, len(legs.times)))
        jacobians[:dim, :dim], jacobians[dim, dim] = composed(self.tangents(flight), first), autonomous
        jacobians[:dim, dim] = autonomous * flight.control.velocity * self.args.timing.step / extent[:, None]
        image = np.vstack([flight.place.x, legs.times if autonomous else flight.place.t])
        return image.reshape(x.shape), legs.times.reshape(x.shape[1:]), jacobians.reshape(dim + 1, *x.shape)

    def linked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The last leg ends on the symmetric image that is nearest to the first."""
        image, times, jacobians = self.linearise(x)
        if self.rule.conditions.group is not None:
            image[:-1, -1], turn = self.quotient.ended(image[:-1, -1], x[:-1, 0])
            jacobians[:-1, :, -1] = composed(turn, jacobians[:-1, :, -1])
        return image, times, jacobians


def closed_rings(flow: FlowStepper, rings: np.ndarray) -> tuple[polish.Polished, _Leg]:
    """Close rings (n, legs, dim + 1). Nothing fixes where an autonomous one begins, so it slides the least it can."""
    space = flow.space.widened(flow.args.timing.step, 0 if flow.rule.returns else flow.args.timing.horizon)
    leg = _Leg(flow.rule, flow.args, flow.cost / 8, max(flow.noise, flow.error / 1e3), flow.error, flow.route)
    return polish.converged(leg, space, rings), leg


def crossings(dynamics: FlowDynamics, legs: Legs) -> np.ndarray:
    """Return a ring's points (period, dim) on the section."""
    if dynamics.section is None:
        return legs.starts.T[:1]
    # Legs overlap, so that no crossing falls between two.
    flight = dynamics.exact.flown(legs.starts, 0, 1.5 * legs.times, np.finfo(float).tiny, 0)
    crossed, total = flight.control.status == RETURNED, legs.times.sum()
    times = ((np.cumsum(legs.times) - legs.times + flight.place.t) % total)[crossed]
    order = np.argsort(times)
    return flight.place.x.T[crossed][
        order[np.diff(times[order], prepend=times.max(initial=0) - total) > _CLOSED * total]
    ]
