"""Many single returns of a large flow, on its attractor and round it, from which loops can be chained."""

from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.systems.dynamics import Dynamics

# An atlas costs about this many multiply-adds, and holds a number of returns within this range.
_WORK = 2e10
_RETURNS = (2**11, 2**15)
_LANES = 128
_PARTS = 4
# Half the lanes are kicked once in this many returns, by a share within this range of the gap between two others.
_KICKED_EVERY = 4
_KICKS = (0.03, 0.7)
# Returns are compared along this many principal axes.
_AXES = 6


class Atlas(NamedTuple):
    """Returns that are unrelated to each other. Their two ends are also given along the principal axes."""

    points: np.ndarray  # (n, dim)
    times: np.ndarray  # (n,)
    starts: np.ndarray  # (n, axes), in units of their spread
    ends: np.ndarray  # (n, axes)


def _returns(dynamics: Dynamics, x: np.ndarray, steps: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the starts, ends and times of the returns of points (lanes, dim), but for the first after each kick."""
    space, returns, lanes = dynamics.space, [], np.arange(len(x))
    for step in range(steps):
        kicked = (step == 0) | ((step % _KICKED_EVERY == 0) & (lanes % 2 == 0))
        gaps = space.difference(x[rng.permutation(lanes)], x[rng.permutation(lanes)])
        x = space.moved(x, gaps * (kicked * np.exp(rng.uniform(*np.log(_KICKS), len(x))))[:, None])
        ends, times = (part.T for part in dynamics.cheap.advance(x.T))
        sound = np.isfinite(times) & (space.distance(ends, dynamics.box.mean(axis=1)) < 1 / _KICKS[0])
        returns.append([part[sound & ~kicked] for part in (x, ends, times)])
        x = ends[np.where(sound, lanes, rng.choice(lanes[sound], len(x)))] if sound.any() else x
    return [np.concatenate(part) for part in zip(*returns)]


def atlas_of(dynamics: Dynamics, starts: np.ndarray, rng: np.random.Generator) -> Atlas:
    """Return the atlas of trajectories from some points (n, dim)."""
    steps = int(np.clip(_WORK / dynamics.cheap.cost, *_RETURNS)) // (_PARTS * _LANES)

    def part(rng: np.random.Generator) -> list[np.ndarray]:
        return _returns(dynamics, rng.choice(starts, _LANES), steps, rng)

    points, images, times = map(np.concatenate, zip(*devices.spread(part, rng.spawn(_PARTS), on_host=True)))
    first, last = map(dynamics.space.embedded, (points, images))
    if len(points) <= _AXES:
        return Atlas(points[:0], times[:0], first[:0], last[:0])
    variances, axes = np.linalg.eigh(np.cov(first.T))
    axes = axes[:, -_AXES:] / (np.sqrt(variances.sum()) or 1)
    return Atlas(points, times, first @ axes, last @ axes)
