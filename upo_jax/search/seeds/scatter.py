"""Seeds that need no attractor: for elliptic orbits, those off the attractor, and those of a thin repeller."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from upo_jax.search.attractor_sample import log_uniform
from upo_jax.search.request import Order, Request, Seeds
from upo_jax.search.seeds.chains import CELL, one_in_each_cell, walks
from upo_jax.search.seeds.trajectories import trajectories
from upo_jax.solve import newton
from upo_jax.solve.shooting import Problem

# So many walks are taken for each cycle that is wanted.
_WALKS = 16
# This share of the scattered coordinates lies on a bound.
_ON_FACE = 0.08
# Distant starts are drawn at scales this factor apart, or else at this many.
_FACTOR, _SCALES = 4.0, 32


def scatter(request: Request) -> Seeds:
    """Return the trajectories of starts all over the box. Some lie on the bounds, where a face may be invariant."""
    sample, starts = request.sample, request.sample.scattered(request.rng, request.size)
    if (bounds := sample.space.bounds) is not None:
        side = request.rng.random(starts.shape) / _ON_FACE
        starts = np.where((side < 1) & (sample.space.modulus == 0), np.where(side < 0.5, *bounds.T), starts)
    return trajectories(request, starts, sample.dynamics.section is not None)


def _cycles(request: Request) -> Seeds:
    """Return cycles among the steps that survive, each of which begins near the end of the last."""
    assert request.sample.dynamics.survivors is not None
    places = request.sample.space.embedded(pairs := request.rng.permutation(request.sample.dynamics.survivors))
    width = np.ptp(places, axis=(0, 1)).max() * float(log_uniform(request.rng, *CELL, 1)[0])
    rows = one_in_each_cell(places.reshape(len(places), -1), width or 1, request.rng)
    most = _WALKS * request.size * request.period
    cycles = np.transpose(walks([places[rows, 0]], [places[rows, 1]], request.period, most, request.rng, request.size))
    return Seeds(pairs[rows[request.rng.permutation(cycles)[: request.size]], 0])


def _widths(request: Request) -> np.ndarray:
    return np.ptp(request.sample.dynamics.box, axis=1) / request.sample.space.extent


@dataclass(frozen=True)
class _Distant:
    """Seeds: candidates that were scattered and closed in units larger than the orbits', by a factor within a range."""

    low: float
    high: float

    def __call__(self, request: Request) -> Seeds:
        sample, rng, stepper = request.sample, request.rng, request.sample.stepper
        extent = sample.space.extent * np.minimum(log_uniform(rng, self.low, self.high, 1), _widths(request))
        starts = sample.landmarks[0] + extent * rng.uniform(-1, 1, (request.size, request.dim))
        geometry = np.array([extent, *sample.space.geometry[1:]], stepper.dtype)
        wider = replace(stepper, args=stepper.args._replace(geometry=geometry))
        candidates = np.asarray(trajectories(request, np.clip(starts, *sample.dynamics.box.T)).points)
        found = Problem(wider, sample.route).solved(candidates, newton.roughly(wider, 0))
        closed = found.marks.status[:, None, None] == newton.CLOSED
        return Seeds(np.where(closed, found.points, np.nan).astype(stepper.dtype))


def off_attractor(request: Request, size: int) -> list[Order]:
    """Order scattered starts, and what else reaches the orbits where those cannot."""
    dynamics, widest = request.sample.dynamics, _widths(request).max()
    orders: list[Order] = [(scatter, size), *[(_cycles, size)] * (dynamics.survivors is not None)]
    if dynamics.space.bounds is not None and not dynamics.cheap.rule.integrates and widest > 1:
        count = min(int(np.log(widest) / np.log(_FACTOR)) + 1, _SCALES)
        scales = itertools.pairwise(np.geomspace(1, widest, count + 1))
        orders += [(_Distant(low, high), -(-size // count)) for low, high in scales]
    return orders
