"""Propose two shorter orbits, joined where they pass close to each other."""

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices
from upo_jax.loops.identity import divisors
from upo_jax.search.terrain import Request, rolled

# The kernel compares this many points of each loop, whatever the periods, for this many pairs a call.
WINDOW = 32
_PAIRS_PER_CALL = 1024
# Pairs tried for each one that is proposed.
_PAIRS_PER_CANDIDATE = 2
# Distances are scaled at random by up to this factor, so that a pair's other junctions get their turn.
_HANDICAP = 10.0
# A greedy search favours ways to split the period that are within this of the best, in log multiplier.
_GREED = 1.0


def nearest(_: None, a: jax.Array, b: jax.Array) -> tuple[jax.Array]:
    """The kernel: the squared distance (window, pairs) from each point of a to b, both (dim, window, pairs)."""
    return (jnp.min(sum((u[:, None] - v) ** 2 for u, v in zip(a, b)), axis=1),)


def _cycles(request: Request, length: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the known loops whose repeats fill `length` steps, and the log multipliers of those repeats."""
    shelves = [request.shorter[q] for q in divisors(length) if q in request.shorter]
    growth = [shelf.log_modulus[:, 0] * (length // shelf.period) for shelf in shelves]
    return [shelf.loops for shelf in shelves], np.concatenate([np.zeros(0), *growth])


def _draw(request: Request, length: int, count: int) -> np.ndarray:
    """Return `count` known cycles of `length` steps, each begun at a random point."""
    (groups, growth), rng = _cycles(request, length), request.rng
    if request.greedy:  # ranks fall off as 1 / rank
        picks = np.argsort(growth)[(2 * (1 + len(growth) / 2) ** rng.random(count) - 2).astype(int)]
    else:
        picks = rng.integers(len(growth), size=count)
    cycles = np.empty((count, length, request.terrain.dynamics.dim))
    for loops in groups:
        rows = np.flatnonzero((picks >= 0) & (picks < len(loops)))
        cycles[rows] = rolled(loops[picks[rows]], rng.integers(length, size=len(rows)), length)
        picks = picks - len(loops)
    return cycles


def _splits(request: Request) -> list[tuple[int, int]]:
    """Return the lengths of the shorter part, and how many pairs to try for each."""
    lengths, weights = [], []
    for length in range(1, request.period // 2 + 1):
        first, second = _cycles(request, length)[1], _cycles(request, request.period - length)[1]
        if len(first) and len(second):
            lengths.append(length)
            best = np.maximum(first.min(), 0) + np.maximum(second.min(), 0)
            weights.append(-best / _GREED if request.greedy else np.log(len(first) * len(second) * length) / 2)
    if not lengths:
        return []
    share = np.exp(weights - np.max(weights))
    share = 0.7 * share / share.sum() + 0.3 / len(share)
    counts = request.rng.multinomial(_PAIRS_PER_CANDIDATE * request.size, share / share.sum())
    return [(length, count) for length, count in zip(lengths, counts) if count]


def _junctions(request: Request, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where windows (dim, window, pairs) pass close: an index into each, and the squared distance."""
    kernel, pairs = devices.compiled(nearest, False), np.arange(a.shape[-1])

    def run(start: int) -> np.ndarray:
        parts = (x[..., start : start + _PAIRS_PER_CALL] for x in (a, b))
        return devices.in_chunks(lambda a, b: kernel(None, a, b), _PAIRS_PER_CALL, *parts)[0]

    gaps = np.concatenate(devices.spread(run, pairs[::_PAIRS_PER_CALL]), axis=-1)
    i = np.argmin(gaps * _HANDICAP ** (2 * request.rng.random(gaps.shape, np.float32)), axis=0)
    return i, np.argmin(((a[:, i, pairs][:, None] - b) ** 2).sum(axis=0), axis=0), gaps[i, pairs]


def splices(request: Request) -> np.ndarray:
    """Return loops that go once round one known cycle and then once round another."""
    space, period = request.terrain.space, request.period
    pairs = [(_draw(request, q, count), _draw(request, period - q, count)) for q, count in _splits(request)]
    if not pairs:
        return request.nothing()
    centre = space.embedded(request.terrain.dynamics.box.mean(axis=1))

    def windows(cycles: np.ndarray) -> np.ndarray:
        flat = (space.embedded(cycles[:, :WINDOW]) - centre).T.astype(np.float32)
        return flat[:, np.arange(WINDOW) % flat.shape[1]]

    a, b = (np.concatenate([windows(pair[side]) for pair in pairs], axis=-1) for side in (0, 1))
    i, j, gap = _junctions(request, a, b)
    # The same two points give the same gap to the last bit, so this also drops pairs drawn twice.
    chosen = np.zeros(len(gap), bool)
    chosen[np.unique(gap, return_index=True)[1][: request.size]] = True
    loops, start = [], 0
    for first, second in pairs:
        rows = np.flatnonzero(chosen[start : start + len(first)])
        parts = [rolled(x[rows], at[start + rows], x.shape[1]) for x, at in ((first, i), (second, j))]
        loops.append(np.concatenate(parts, axis=1))
        start += len(first)
    return np.concatenate(loops)
