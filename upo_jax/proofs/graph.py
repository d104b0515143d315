"""Find small loops of boxes that hold every orbit, as cycles in the graph of which box may map into which.

This is Galias's method. Boxes serve all the loops through them, so it copes with maps whose boxes turn and swell from
step to step, and on which the halving of whole loops would try every combination.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.proofs import narrowing
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import Intervals
from upo_jax.proofs.known import HIGHEST
from upo_jax.systems.space import Space

# The cycles through a box are passed on once they keep within boxes of the first size, in extents, or the box is below
# the second.
_THIN = 0.02
_LEAST = 1e-9
# A core follows walks from so many boxes that they reach about this many.
_REACHED = 2**21
_FIRST_SHARE = 256
_PARTS = 4
_MOST_EDGES = 2**23


class TooLarge(Exception):
    """The graph would not fit in memory."""


class _Graph(NamedTuple):
    boxes: Intervals  # (dim, n)
    edges: np.ndarray  # (2, m): from, and to
    starts: np.ndarray  # the boxes that may hold the highest point of an orbit which has not been passed on

    def part(self, kept: np.ndarray) -> "_Graph":
        number = np.cumsum(kept) - 1
        return _Graph(self.boxes[:, kept], number[self.edges[:, kept[self.edges].all(axis=0)]], number[self.starts])


def _halved(enclosure: Enclosure, space: Space, graph: _Graph, axis: int) -> _Graph:
    """Return the graph with each box halved. An edge between halves needs one between their wholes."""
    count, boxes = graph.boxes.low.shape[1], graph.boxes.each(lambda end: np.tile(end, 2))
    boxes.high[axis, :count] = boxes.low[axis, count:] = graph.boxes[axis].middle
    if 4 * graph.edges.shape[1] > _MOST_EDGES:
        raise TooLarge
    edges = np.hstack([graph.edges + count * np.array([[a], [b]]) for a in (0, 1) for b in (0, 1)])
    possible = narrowing.may_reach(enclosure, space, boxes, *edges)
    return _Graph(boxes, edges[:, possible], np.append(graph.starts, graph.starts + count))


def _cycles(graph: _Graph, steps: tuple[Any, Any], period: int, starts: np.ndarray) -> tuple[list[Any], int]:
    """Return, for each step, which boxes (starts, boxes) lie on a cycle that stays below its start; and the work."""
    from scipy.sparse import csr_array

    low, high, count = graph.boxes.low[HIGHEST], graph.boxes.high[HIGHEST, starts], len(starts)

    def walked(step: Any, length: int) -> list[Any]:
        reached = [csr_array((np.ones(count, bool), starts, np.arange(count + 1)), (count, len(low)))]
        for _ in range(length):
            reached.append(last := reached[-1] @ step)
            last.data &= low[last.indices] <= np.repeat(high, np.diff(last.indptr))
            last.eliminate_zeros()
        return reached

    ahead, behind = walked(steps[0], period // 2), walked(steps[1], period - period // 2)
    layers = [ahead[-1].multiply(behind[-1])]
    for earlier in ahead[-2::-1]:
        layers.insert(0, (layers[0] @ steps[1]).multiply(earlier))
    for later in behind[-2:0:-1]:
        layers.append((layers[-1] @ steps[0]).multiply(later))
    return layers, sum(part.nnz for part in ahead + behind)


def _followed(graph: _Graph, steps: tuple[Any, Any], space: Space, period: int, starts: np.ndarray) -> tuple[Any, ...]:
    """Return the loops that are thin, the starts that are left, the boxes on their cycles, and the work."""
    layers, work = _cycles(graph, steps, period, starts)
    closed = np.flatnonzero(np.diff(layers[0].indptr))
    layers, (low, high) = [layer[closed] for layer in layers], (graph.boxes.low, graph.boxes.high)
    loops = Intervals(
        np.stack([np.minimum.reduceat(low[:, layer.indices], layer.indptr[:-1], 1) for layer in layers], 1),
        np.stack([np.maximum.reduceat(high[:, layer.indices], layer.indptr[:-1], 1) for layer in layers], 1),
    )
    widths = (loops.high - loops.low) / space.extent[:, None, None]
    thin = (widths.max(axis=(0, 1)) < _THIN) | (widths[:, 0].max(axis=0) < _LEAST)
    visited = np.concatenate([layer[np.flatnonzero(~thin)].indices for layer in layers])
    return loops[..., thin], starts[closed[~thin]], np.unique(visited), work


def thin_loops(enclosure: Enclosure, space: Space, whole: Intervals) -> Iterator[tuple[Intervals, int]]:
    """Yield loops of boxes (dim, period, n), each time with the work done, that in the end hold every orbit of a box.

    `whole` (dim, period, 1) is that box at every step. An orbit is held from its highest point on.
    """
    from scipy.sparse import csr_array  # a third of a second to import

    (dim, period, _), share, level = whole.low.shape, _FIRST_SHARE, 0
    graph = _Graph(whole[:, 0], np.zeros((2, 1), int), np.zeros(1, int))
    while len(graph.starts):
        graph, level = _halved(enclosure, space, graph, level % dim), level + 1
        count, waiting, left = graph.boxes.low.shape[1], graph.starts, []
        step = csr_array((np.ones(graph.edges.shape[1], bool), tuple(graph.edges)), (count, count))
        follow, kept = functools.partial(_followed, graph, (step, step.T.tocsr()), space, period), np.zeros(count, bool)
        while len(waiting):
            now, waiting = waiting[: _PARTS * share], waiting[_PARTS * share :]
            parts = devices.spread(follow, np.array_split(now, min(_PARTS, len(now))), on_host=True)
            for _, starts, visited, _ in parts:
                left.append(starts)
                kept[visited] = True
            work = sum(part[-1] for part in parts)
            share = int(np.clip(_REACHED * len(now) / work, 1, 2 * max(len(now), share // 2)))
            yield Intervals(*(np.concatenate(ends, -1) for ends in zip(*((p[0].low, p[0].high) for p in parts)))), work
        graph = graph._replace(starts=np.concatenate(left)).part(kept)
