"""Finish the few new candidates on the host: to the last digit of float64, and with the exact stepper."""

from dataclasses import dataclass, replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.devices import CACHE_ENTRIES
from upo_jax.solve import newton
from upo_jax.solve.batch import Batch
from upo_jax.solve.identity import LARGEST_RADIUS, SMALLEST_RADIUS
from upo_jax.solve.linear import solve_cyclic
from upo_jax.solve.shooting import Problem
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# With a multiplier of exactly 1 a candidate would not answer a kick at all, so its Jacobians are changed by this share.
UNTUNING = 64 * float(np.finfo(float).eps)
# A candidate that amplifies noise this much may lie on a continuum, and is probed at this distance.
_SINGULAR = 1e7
_PROBE = 1e-3
# A core is given what fits its cache, or else this many multiply-adds at a time.
_CHUNK_WORK = 2e8


@dataclass(frozen=True, eq=False)
class Closed(Batch):
    """Closed candidates. Residuals and radii are relative to the extents."""

    source: np.ndarray  # (n,) the index of the candidate that each came from, or -1
    points: np.ndarray  # (n, period, dim)
    radius: np.ndarray  # (n,) how far the candidate may be from the stepper's true orbit


@dataclass(frozen=True, eq=False)
class Polished(Closed):
    """Candidates closed as far as the stepper allows, and their linearisation."""

    residual: np.ndarray  # (n,)
    times: np.ndarray  # (n, period)
    jacobians: np.ndarray  # (n, period, dim, dim)


def _largest(array: np.ndarray) -> np.ndarray:
    return np.abs(array).reshape(-1, array.shape[-1]).max(axis=0) if array.size else np.zeros(0)


def noise_of(stepper: Stepper, space: Space, candidates: np.ndarray) -> np.ndarray:
    """Return the residual that rounding alone leaves in candidates (n, period, dim), which grows with their size."""
    count, period, dim = candidates.shape
    sizes = np.abs(candidates.reshape(count, period * dim)) * np.tile(1 / space.extent, period)
    return np.maximum(stepper.noise, np.finfo(float).eps * sizes.max(axis=1))


def shares(stepper: Stepper, shape: tuple[int, ...]) -> list[slice]:
    """Split guesses of a shape (n, period, dim) into the shares that one core closes at a time."""
    count, period, dim = shape
    points = min(CACHE_ENTRIES / dim**2, max(_CHUNK_WORK / (stepper.cost * dim), stepper.width))
    size = max(1, -(-count // max(1, int(np.ceil(count * period / points)))))
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def converged(stepper: Stepper, space: Space, guesses: np.ndarray) -> Polished:
    """Return the candidates that guesses (n, period, dim) converge to."""

    def part(rows: slice) -> Polished:
        points, marks, times, jacobians = Problem(stepper).solved(x[rows], newton.fully(stepper), linearised=True)
        assert jacobians is not None
        sources = np.arange(len(x))[rows]
        return Polished(sources, points, marks.residual, marks.residual, times, jacobians)[
            marks.status == newton.CLOSED
        ]

    x = space.reduced(guesses)
    return Polished.joined(devices.spread(part, shares(stepper, x.shape), on_host=True))


def radius_of(gain: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return how far candidates may lie from their orbits, given how far they answer a kick of 1."""
    return np.clip(24 * gain * noise, SMALLEST_RADIUS, LARGEST_RADIUS)


def may_be_flat(stepper: Stepper, gain: np.ndarray) -> np.ndarray:
    """Return which candidates answer a kick so far that they may lie on a continuum."""
    return ~(gain <= min(_SINGULAR, LARGEST_RADIUS / stepper.noise))


def polish(stepper: Stepper, space: Space, guesses: np.ndarray) -> tuple[Polished, np.ndarray]:
    """Close candidates fully. Return them, and which are flat: on a continuum, for all that float64 can tell."""
    closed = converged(stepper, space, guesses)
    jacobians = closed.jacobians.transpose(2, 3, 1, 0)
    shake = np.random.default_rng(0).uniform(-1, 1, (*jacobians.shape[1:3], 1)) + np.zeros(len(closed))
    response = solve_cyclic(jacobians * (1 + UNTUNING), shake, 1e-30, newton.GROWTH)
    gain = np.nan_to_num(_largest(response), nan=np.inf)
    noise = np.maximum(noise_of(stepper, space, closed.points), closed.residual)
    closed = replace(closed, radius=radius_of(gain, noise))

    # Pushed along its softest direction, an isolated orbit comes back; one of a continuum stays.
    flat = np.zeros(len(closed), bool)
    suspect = np.flatnonzero(may_be_flat(stepper, gain))
    for push in (_PROBE, -_PROBE) if len(suspect) else ():
        softest = np.nan_to_num(response[..., suspect] / gain[suspect]).T
        probed = converged(stepper, space, space.moved(closed.points[suspect], push * softest))
        gap = space.distance(probed.points, closed.points[suspect[probed.source]]).max(axis=1)
        flat[suspect[probed.source[np.abs(gap / _PROBE - 1) < 0.5]]] = True
    return closed, flat
