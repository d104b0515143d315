"""Propose the close returns of a population's trajectories."""

import numpy as np

from upo_jax.backend import devices
from upo_jax.loops.linear import weighted
from upo_jax.search.population import Paths
from upo_jax.search.terrain import Request, log_uniform
from upo_jax.systems.space import Space

# Each population's (beta, jitter) for a catalogue: they cover the natural measure and both its tails.
_EVEN = ((0.0, 1e-9), (-1.0, 2e-3), (0.0, 1e-9), (0.5, 1e-3))
# The ranges that they are drawn from when the least unstable orbits are wanted. Those graze a tangency,
# and each shows only below some jitter; but the less jitter, the longer clones take to part.
_GREEDY_BETA = (0.5, 1.0)
_GREEDY_JITTER = (1e-8, 2e-5)
# One end point in this many is proposed, the closest returns first.
_ENDS_PER_CANDIDATE = 40
_ENDS_PER_POINT = 16
_STEPS = (16, 128)
# Returns that begin and end within this of each other are clones, and proposed once.
_CLONE = 1e-3
# Clones are sought among this many returns for each that is proposed.
_SHORTLIST = 24


def _ancestors(parents: np.ndarray, lag: int) -> np.ndarray:
    """Return, for each step from `lag` on, every lane's ancestor `lag` steps before, as a flat index."""
    steps, lanes = parents.shape
    jump = (np.maximum(np.arange(steps) - 1, 0)[:, None] * lanes + parents).ravel()
    ancestor = np.arange(lag * lanes, steps * lanes)
    while lag:
        ancestor = jump[ancestor] if lag & 1 else ancestor
        lag >>= 1
        jump = jump[jump] if lag else jump
    return ancestor


def _closest(space: Space, paths: Paths, period: int, count: int) -> np.ndarray:
    lanes, points = paths.parents.shape[1], paths.points.reshape(-1, paths.points.shape[-1])
    origins = points.take(_ancestors(paths.parents, period), axis=0)
    gap = np.nan_to_num(space.distance(points[period * lanes :], origins), nan=np.inf)
    # A trajectory shadows an orbit for several steps; only its closest approach is kept.
    parent = _ancestors(paths.parents[period:], 1)
    closer = gap[lanes:] < gap[parent]
    gap[parent[closer]], gap[lanes:][~closer] = np.inf, np.inf
    ends = np.flatnonzero(np.isfinite(gap))
    if len(ends) > _SHORTLIST * count:
        ends = ends[np.argpartition(gap[ends], _SHORTLIST * count)[: _SHORTLIST * count]]
    ends = ends[np.argsort(gap[ends])]
    cells = np.round(np.hstack([origins[ends], points[period * lanes + ends]]) / np.tile(space.extent * _CLONE, 2))
    labels = weighted(cells, np.cbrt(np.arange(2, cells.shape[1] + 2) + np.pi))
    ends = ends[np.sort(np.unique(labels, return_index=True)[1])][:count]
    return paths.stretches(period + ends // lanes, ends % lanes, period + 1)[:, :-1]


def _kinds(request: Request, count: int) -> list[tuple[float, float]]:
    rng, first = request.rng, request.rng.integers(len(_EVEN))
    if not request.greedy:
        return [_EVEN[(first + k) % len(_EVEN)] for k in range(count)]
    jitters = np.maximum(log_uniform(rng, *_GREEDY_JITTER, count), 8 * np.finfo(request.terrain.stepper.dtype).eps)
    return list(zip(rng.uniform(*_GREEDY_BETA, count), jitters))


def close_returns(request: Request, ends_per_candidate: int = _ENDS_PER_CANDIDATE) -> np.ndarray:
    """Return stretches of trajectory that nearly close after one period."""
    terrain, rng, period = request.terrain, request.rng, request.period
    steps, longest = ends_per_candidate * request.size / terrain.lanes, max(_STEPS[1], period)
    populations = int(np.clip(steps / max(period, _STEPS[0]), 1, 2) if steps < 2 * longest else steps / longest)
    steps = period + max(int(steps / populations), _STEPS[0])
    jobs = [
        (terrain.starts(rng, terrain.lanes, scattered=0), steps, *kind, int(rng.integers(2**32)))
        for kind in _kinds(request, populations)
    ]
    share = -(-request.size // populations)
    return np.concatenate(
        devices.spread(lambda job: _closest(terrain.space, terrain.evolve(*job), period, share), jobs)
    )


def closest_returns(request: Request) -> np.ndarray:
    """Return close returns from populations that cost about as much as closing those returns will."""
    return close_returns(request, max(_ENDS_PER_CANDIDATE, _ENDS_PER_POINT * min(request.period, _STEPS[1])))
