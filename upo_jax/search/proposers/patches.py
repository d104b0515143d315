"""Propose a flow's loops patched together from unrelated returns, and closed as rings of shorter legs.

A whole return is far from linear, so Newton's method reaches a very unstable orbit only from beside it. Over short legs
it is nearly linear, and leads to all orbits about equally often.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upo_jax.loops import polish
from upo_jax.search.request import Offer, Order, Request
from upo_jax.systems.conditions.quotient import composed
from upo_jax.systems.dynamics import Legs
from upo_jax.systems.flows.integrate import ELAPSED, RETURNED
from upo_jax.systems.flows.stepper import FlowStepper

_LEGS = 4
# Beyond this period and this dimension too few patchworks close.
_LONGEST = 5
_LARGEST = 6
# Each start is drawn from this many, evenly over cells this wide in extents.
_POOL = 4
_CELL = 0.1


@dataclass(frozen=True, eq=False)
class _Leg(FlowStepper):
    """The legs of loops (dim + 1, legs, n), whose last coordinate is a fixed duration. A return's last has its own."""

    def linked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        dim, length, place = len(x) - 1, x[-1].ravel(), np.repeat(np.arange(x.shape[1]) % _LEGS, x.shape[2])
        last, t = (place == _LEGS - 1) & self.rule.returns, place * length
        until, after = (
            np.where(last, self.args.timing.horizon, t + length),
            np.where(last, np.nextafter(t, np.inf), np.inf),
        )
        starts, first = self.quotient.started(x[:-1].reshape(dim, -1))
        flight = self.flown(starts, t, until, after, dim)
        image = np.where(flight.control.status == np.where(last, RETURNED, ELAPSED), flight.place.x, np.nan)
        jacobians, ends = composed(self.tangents(flight), first), place == _LEGS - 1
        following = np.roll(x[:-1], -1, axis=1).reshape(dim, -1)
        image[:, ends], turn = self.quotient.ended(image[:, ends], following[:, ends])
        jacobians[..., ends] = composed(turn, jacobians[..., ends])
        jacobians = np.pad(jacobians, [(0, 1), (0, 1), (0, 0)]).reshape(dim + 1, *x.shape)
        return np.concatenate([image.reshape(x[:-1].shape), np.roll(x[-1:], -1, axis=1)]), x[-1], jacobians


def _starts(request: Request) -> np.ndarray:
    """Return points of shorter orbits, and as many from all over the trails, however seldom they pass there."""
    terrain, rng, count = request.terrain, request.rng, request.size * request.period
    points = terrain.starts(rng, _POOL * count, scattered=0)
    cells = np.unique(np.round(terrain.space.embedded(points) / _CELL), axis=0, return_inverse=True)[1].ravel()
    weights = 1 / np.bincount(cells)[cells]
    starts = points[rng.choice(len(points), count, p=weights / weights.sum())]
    known = np.concatenate(
        [starts[:0], *(s.loops.reshape(-1, starts.shape[1]) for s in request.library.shelves.values())]
    )
    return np.where(rng.random((count, 1)) < 0.5, rng.choice(known, count), starts) if len(known) else starts


def _patched(request: Request) -> Offer:
    dynamics: Any = request.terrain.dynamics
    cheap, space = dynamics.cheap, dynamics.space
    x = dynamics.quotient.started(_starts(request).T)[0]
    times = cheap.advance(x)[1]
    nodes = replace(dynamics, exact=cheap).pieces_of(Legs(x, 0 * times, times * (1 - 1 / _LEGS)), _LEGS - 1, 0)[0]
    states = np.concatenate([np.concatenate([x[:, None], nodes], axis=1), np.tile(times / _LEGS, (1, _LEGS, 1))])
    rings = states.T.reshape(request.size, -1, len(states))
    leg = _Leg(cheap.rule, cheap.args, cheap.cost / _LEGS, cheap.error, cheap.error)
    closed = polish.converged(leg, space.widened(dynamics.wait), rings)
    loops = np.full((request.size, request.period, dynamics.dim), np.nan)
    loops[closed.source] = closed.loops[:, ::_LEGS, :-1]
    return request.offered(loops)


def patches(request: Request, size: int) -> list[Order]:
    """Order patchworks, if the system is a small flow and the period short."""
    rule = request.terrain.stepper.rule
    return [(_patched, size)] if rule.loops and request.period <= _LONGEST and rule.dim <= _LARGEST else []
