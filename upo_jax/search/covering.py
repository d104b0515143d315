"""A small flow's return map, covered by one return for each way from one cell of the section to another.

A steep branch may be so narrow that no trajectory takes it. But a return's start can be moved until its end has moved
by a cell or two, and so each return leads to its neighbours on the branch, however steep that grows.
"""

from typing import Any, NamedTuple

import numpy as np

from upo_jax.search.attractor_sample import AttractorSample, labels_of
from upo_jax.solve.steep import STEEP
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import SMALL_DIM

# The width of a cell: in extents, in usual returns, and in the log of a slope that is above the last number.
_CELL = 0.04
_LAG = 0.16
_LOG_SLOPE = 0.2
_MILD = 10.0
# No start is moved further than this, in extents.
_NUDGE = 0.01
# A new return has this many successors, of which a share begin at its end; for so many generations at most.
_SUCCESSORS = 16
_ONWARD = 0.25
_GENERATIONS = 60
# A covering is grown up to this many times, again from its steep returns.
_GROWN = 3
# The cells of walks are up to this many times as wide, and wider still if there would be more than so many.
_WIDEST = 4.0
_MOST_CELLS = 512


class Covering(NamedTuple):
    """Returns, few of which agree in the cells of their starts, ends, times and slopes."""

    starts: np.ndarray  # (n, dim)
    ends: np.ndarray  # (n, dim)
    times: np.ndarray  # (n,)
    slopes: np.ndarray  # (n,) the most that each stretches, in extents


def covering_of(sample: AttractorSample, rng: np.random.Generator) -> Covering | None:
    """Return a covering within the sample's reach. Only a small flow with cheap returns has one."""
    if not sample.stepper.rule.integrates or sample.dynamics.dim > SMALL_DIM or sample.dynamics.expensive:
        return None
    parts = [last := _grown(sample, np.zeros(0), rng)]
    while len(parts) < _GROWN and (steep := last.slopes > STEEP).any():
        parts.append(last := _grown(sample, np.concatenate([last.starts[steep], last.ends[steep]]), rng))
    return Covering(*map(np.concatenate, zip(*parts)))


def _grown(sample: AttractorSample, known: np.ndarray, rng: np.random.Generator) -> Covering:
    """Grow a covering from trajectories, and from any `known` points (n, dim)."""
    dynamics: Any = sample.dynamics
    x, space, seen, parts = sample.starts(rng, 2 * sample.lanes, scattered=0), sample.space, np.zeros(0), []
    if len(known):
        x[::2] = known[rng.integers(len(known), size=sample.lanes)]
    for _ in range(_GENERATIONS):
        ends, times, jacobians = (part.T for part in dynamics.cheap.linearise(x.T))
        rows = np.flatnonzero(np.isfinite(times + jacobians.sum(axis=(1, 2))) & sample.within_reach(ends))
        places = np.hstack([space.embedded(x), space.embedded(ends)]) / _CELL
        logs = np.log(np.maximum(np.linalg.norm(jacobians, axis=(1, 2)), _MILD))
        cells = np.floor(np.column_stack([places, times / (_LAG * dynamics.wait), logs / _LOG_SLOPE]))
        labels, first = np.unique(labels_of(cells[rows]), return_index=True)
        rows, seen = rows[first[~np.isin(labels, seen)]], np.union1d(seen, labels)
        directions, stretches, _ = np.linalg.svd(jacobians[rows])  # of the transposes
        parts.append(new := Covering(x[rows], ends[rows], times[rows], stretches[:, 0]))
        if not len(rows):
            break
        k = rng.integers(len(rows), size=min(2 * sample.lanes, _SUCCESSORS * len(rows)))
        nudges = np.clip(2 * _CELL * rng.normal(size=len(k)) / new.slopes[k], -_NUDGE, _NUDGE)
        moved = space.moved(new.starts[k], nudges[:, None] * directions[k, :, 0])
        x = np.where(rng.random((len(k), 1)) < _ONWARD, new.ends[k], moved)
    return Covering(*map(np.concatenate, zip(*parts)))


def _cells(covering: Covering, space: Space, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Return the numbers (2, n) of the cells of the starts and of the ends in a random grid, and how many there are."""
    places = space.embedded(np.concatenate([covering.starts, covering.ends]))
    width = _CELL * _WIDEST ** rng.random()
    while True:
        labels = labels_of(np.floor(places / width + rng.random(places.shape[1])))
        cells, numbers = np.unique(labels, return_inverse=True)
        if len(cells) <= _MOST_CELLS:
            return numbers.reshape(2, -1), len(cells)
        width *= 1.25


def closed_walks(covering: Covering, space: Space, period: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return rows (n, period) of returns that each begin in the cell where the last ends, all the way round.

    Each return that lies on such a walk begins one, as far as `most` walks allow.
    """
    (origin, goal), count = _cells(covering, space, rng)
    step = np.zeros((count, count), np.float32)
    step[origin, goal] = 1
    leads = [np.eye(count, dtype=bool)]  # whether so many returns lead from one cell to another
    for _ in range(period - 1):
        leads.append(step @ leads[-1] > 0)
    walks = [rng.permutation(np.flatnonzero(leads.pop()[goal, origin]))[:most]]
    order = np.argsort(ways := origin * count + goal)
    for left in reversed(leads) if len(walks[0]) else ():
        here = goal[walks[-1]]
        possible = step[here] * left[:, origin[walks[0]]].T
        way = here * count + np.argmax(possible * (1 + rng.random(possible.shape, np.float32)), axis=1)
        walks.append(order[rng.integers(*(np.searchsorted(ways[order], way + k) for k in (0, 1)))])
    return np.transpose(walks).reshape(-1, period)
