"""The one Newton solver: damped multiple shooting, which closes every step of a loop at once.

Loops are closed in two stages. `approach` is cheap, and gets near enough to tell which orbit a loop
is heading for; `polish` closes the few that are new, to the last digit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.loops.batch import Batch
from upo_jax.loops.identity import LARGEST_RADIUS, SMALLEST_RADIUS
from upo_jax.loops.linear import solve_loop
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# No point moves further in one step, in units of the extents.
_LONGEST_STEP = 0.2
# A loop is given up when this many steps have failed to halve its residual. A triple root needs up
# to 40 steps in all, as Newton's method converges only linearly there.
PATIENCE = 3
# A user's guesses are few, so they may stall for longer than a search's candidates.
LONG_PATIENCE = 20
_MOST_STEPS = 60
# After a step this small, quadratic convergence leaves an error far below the gap between orbits.
_NEAR = 1e-7
# Damping lets a loop settle on a continuum that the stepper's error has broken; more would slow every loop.
_MOST_DAMPING = 1e-3
# How many digits `approach` gives up to a quicker linear solve.
_GROWTH = 1e7
# A loop that amplifies noise this much may lie on a continuum, and is probed at this distance.
_SINGULAR = 1e7
_PROBE = 1e-3
# The work given to a core at a time: matrix entries that fit its cache, or else multiply-adds.
_CHUNK_ENTRIES = 2**18
_CHUNK_WORK = 2e8


@dataclass(frozen=True, eq=False)
class Closed(Batch):
    """Closed loops. Residuals and radii are relative to the extents."""

    source: np.ndarray  # (n,) the index of the guess that each came from
    loops: np.ndarray  # (n, period, dim)
    radius: np.ndarray  # (n,) how far the loop may be from the stepper's true orbit


@dataclass(frozen=True, eq=False)
class Polished(Closed):
    """Loops closed as far as the stepper allows, and their linearisation."""

    residual: np.ndarray  # (n,)
    times: np.ndarray  # (n, period)
    jacobians: np.ndarray  # (n, period, dim, dim)


def _largest(array: np.ndarray) -> np.ndarray:
    return np.abs(array).reshape(-1, array.shape[-1]).max(axis=0) if array.size else np.zeros(0)


def noise_of(stepper: Stepper, space: Space, x: np.ndarray) -> np.ndarray:
    """Return the residual that rounding alone leaves; it is larger far from the origin."""
    return np.maximum(stepper.noise, np.finfo(float).eps * _largest(x / space.extent[:, None, None]))


def _iterate(stepper: Stepper, space: Space, guesses: np.ndarray, patience: int, rough: bool) -> list[Closed]:
    x, source = space.reduced(np.ascontiguousarray(guesses.T), axis=0), np.arange(len(guesses))
    best, last_size, idle = np.full(len(source), np.inf), np.full(len(source), np.inf), np.zeros(len(source))
    damping, parts = np.clip(100 * stepper.error, 1e-10 if rough else 1e-13, _MOST_DAMPING), []
    noise = noise_of(stepper, space, x)
    for _ in range(_MOST_STEPS):
        image, times, jacobians = stepper.linearise(x)
        defects = space.difference(image, np.roll(x, -1, axis=1), axis=0)
        residual, slope = _largest(defects), 1 + _largest(jacobians)
        lost = ~(residual * slope < 1 / np.finfo(float).eps)
        defects[..., lost], jacobians[..., lost] = 0, 0
        shifts = solve_loop(jacobians, defects, damping, _GROWTH if rough else 0)
        size, stalled = _largest(shifts), ~(residual < best / 2)
        slack = np.maximum(1e3 * noise * slope, 10 * stepper.error)
        done = ~lost & ((residual <= 2 * noise) | (stalled & (residual <= slack)))
        if size.max(initial=0) > _LONGEST_STEP:
            shifts /= np.maximum(1, np.abs(shifts).max(axis=0) / _LONGEST_STEP)
        moved = space.moved(x, shifts, axis=0)
        if rough:
            done |= ~lost & (np.maximum(size, residual / slope) <= _NEAR)
            radius = np.clip(10 * size * np.minimum(1, size / last_size) + 100 * noise, SMALLEST_RADIUS, None)
            loops = np.where(size[done] <= _NEAR, moved[..., done], x[..., done])
            parts.append(Closed(source[done], loops.T, np.minimum(radius[done], max(_NEAR, 100 * stepper.noise))))
        else:
            linearisation = times[:, done].T, jacobians[..., done].transpose(3, 2, 0, 1)
            parts.append(Polished(source[done], x[..., done].T, size[done], residual[done], *linearisation))
        best, idle = np.where(stalled, best, residual), idle + stalled
        going = ~done & ~lost & (idle < patience) & np.isfinite(size)
        if not going.any():
            break
        x, source, noise = moved.compress(going, axis=-1), source[going], noise[going]
        best, last_size, idle = best[going], size[going], idle[going]
    return parts


def _in_parallel(stepper: Stepper, guesses: np.ndarray, close: Callable[[np.ndarray], list[Closed]]) -> list[Closed]:
    count, period, dim = guesses.shape
    points = min(_CHUNK_ENTRIES / dim**2, max(_CHUNK_WORK / (stepper.cost * dim), stepper.width))
    chunks = max(1, int(np.ceil(count * period / points)))
    size = max(1, -(-count // chunks))

    def run(start: int) -> list[Closed]:
        return [replace(part, source=part.source + start) for part in close(guesses[start : start + size])]

    return [part for parts in devices.spread(run, range(0, max(count, 1), size), on_host=True) for part in parts]


def approach(stepper: Stepper, space: Space, guesses: np.ndarray, patience: int = PATIENCE) -> Closed:
    """Return the loops that guesses (n, period, dim) converge to, closed well enough to be identified."""
    return Closed.joined(_in_parallel(stepper, guesses, lambda g: _iterate(stepper, space, g, patience, True)))


def _polish(stepper: Stepper, space: Space, guesses: np.ndarray) -> Polished:
    parts = _in_parallel(stepper, guesses, lambda g: _iterate(stepper, space, g, 2 * PATIENCE, False))
    return Polished.joined([part for part in parts if isinstance(part, Polished)])


def polish(stepper: Stepper, space: Space, guesses: np.ndarray) -> tuple[Polished, np.ndarray]:
    """Close loops fully. Return them, and which are flat: on a continuum, for all that float64 can tell."""
    closed = _polish(stepper, space, guesses)
    jacobians = closed.jacobians.transpose(2, 3, 1, 0)
    shake = np.random.default_rng(0).uniform(-1, 1, (*jacobians.shape[1:3], 1)) + np.zeros(len(closed))
    response = solve_loop(jacobians, shake, damping=1e-30)
    gain = np.nan_to_num(_largest(response), nan=np.inf)
    noise = np.maximum(noise_of(stepper, space, closed.loops.T), closed.residual)
    closed = replace(closed, radius=np.clip(20 * gain * noise + 4 * closed.radius, SMALLEST_RADIUS, LARGEST_RADIUS))

    # Pushed along its softest direction, an isolated orbit comes back; one of a continuum stays.
    flat = np.zeros(len(closed), bool)
    suspect = np.flatnonzero(gain > min(_SINGULAR, LARGEST_RADIUS / stepper.noise))
    for push in (_PROBE, -_PROBE) if len(suspect) else ():
        softest = np.nan_to_num(response[..., suspect] / gain[suspect]).T
        probed = _polish(stepper, space, space.moved(closed.loops[suspect], push * softest))
        gap = space.distance(probed.loops, closed.loops[suspect[probed.source]]).max(axis=1)
        flat[suspect[probed.source[np.abs(gap / _PROBE - 1) < 0.5]]] = True
    return closed, flat
