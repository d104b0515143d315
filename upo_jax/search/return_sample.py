"""Many single returns of a flow, on its attractor and round it, from which candidates can be chained."""

from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.solve.segments import along
from upo_jax.systems.flows.dynamics import FlowDynamics

# A sample of returns costs about this many multiply-adds, and holds a number of returns within this range.
_WORK = 1.2e10
_RETURNS = (2**11, 2**15)
_LANES = 128
_PARTS = 4
# Half the lanes are kicked once in this many returns, by a share within this range of the gap between two others.
_KICKED_EVERY = 4
_KICKS = (0.03, 0.7)
# A lane this many extents from the box has escaped.
_ESCAPED = 100 / 3
# Returns are compared along this many principal axes.
_AXES = 6


class ReturnSample(NamedTuple):
    """Returns that are unrelated to each other, each cut into segments."""

    nodes: np.ndarray  # (dim, segments, n): where those start
    times: np.ndarray  # (n,)
    places: np.ndarray  # (segments + 1, n, axes): their ends too, along the principal axes, in units of their spread
    axes: np.ndarray  # takes points, as the space embeds them, to places


def _returns(dynamics: FlowDynamics, x: np.ndarray, steps: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Return the starts, ends and times of the returns of points (lanes, dim), but for the first after each kick."""
    space, returns, lanes = dynamics.space, [], np.arange(len(x))
    for step in range(steps):
        kicked = (step == 0) | ((step % _KICKED_EVERY == 0) & (lanes % 2 == 0))
        gaps = space.difference(x[rng.permutation(lanes)], x[rng.permutation(lanes)])
        x = space.moved(x, gaps * (kicked * np.exp(rng.uniform(np.log(_KICKS[0]), np.log(_KICKS[1]), len(x))))[:, None])
        ends, times = (part.T for part in dynamics.cheap.advance(x.T))
        sound = np.isfinite(times) & (space.distance(ends, dynamics.box.mean(axis=1)) < _ESCAPED)
        returns.append([part[sound & ~kicked] for part in (x, ends, times)])
        x = ends[np.where(sound, lanes, rng.choice(lanes[sound], len(x)))] if sound.any() else x
    return [np.concatenate(part) for part in zip(*returns)]


def principal_axes(points: np.ndarray) -> np.ndarray:
    """Return the matrix that takes points (n, dim) to their places along the leading axes, in units of their spread."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points.T)))
    return axes[:, -_AXES:] / (np.sqrt(variances.sum()) or 1)  # type: ignore[no-any-return]


def return_sample_of(dynamics: FlowDynamics, starts: np.ndarray, rng: np.random.Generator) -> ReturnSample:
    """Return the sample of returns of trajectories from some points (n, dim)."""
    steps = int(np.clip(_WORK / dynamics.cheap.cost, *_RETURNS)) // (_PARTS * _LANES)

    def part(rng: np.random.Generator) -> list[np.ndarray]:
        points, ends, times = _returns(dynamics, rng.choice(starts, _LANES), steps, rng)
        nodes = along(dynamics.cheap, points.T, times / dynamics.segments, dynamics.segments).points.T
        places = dynamics.space.embedded(dynamics.quotient.folded(np.concatenate([nodes.T, ends[:, None]], axis=1)))
        return [part[np.isfinite(places).all(axis=(1, 2))] for part in (nodes.T, times, places)]

    nodes, times, places = map(np.concatenate, zip(*devices.spread(part, rng.spawn(_PARTS), on_host=True)))
    if len(times) <= _AXES:
        return ReturnSample(nodes[:0].T, times[:0], places[:0].swapaxes(0, 1), np.zeros(0))
    axes = principal_axes(np.concatenate(places))
    return ReturnSample(nodes.T, times, places.swapaxes(0, 1) @ axes, axes)
