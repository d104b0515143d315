"""Account for every orbit in some loops of boxes: narrow them, and halve them, until each is empty or holds one."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from upo_jax.backend import devices
from upo_jax.proofs import narrowing
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import ROUNDING, Intervals
from upo_jax.proofs.known import HIGHEST, Known
from upo_jax.systems.space import Space

# A core takes loops with about this many numbers at a time, and matrices with the second number.
_NUMBERS = 2**17
_ENTRIES = 2**19
_PARTS = 4
# A box has changed if a side has shrunk to this share. Loops are narrowed so many times between two halvings.
_SHRUNK = 0.8
_SWEEPS = 3
# Krawczyk's operator is tried on loops whose boxes are all below the first size, in extents. Below the second, a loop
# that is not accounted for holds an orbit that is not known, or something that no box will resolve.
_SMALL = 0.02
_LEAST = 1e-10
# Far from zero that grows, to this many roundings.
_ROUNDINGS = 64
# The first side is halved that has this share of the widest. So neighbours are resolved together, and prune each other.
_WIDE = 0.15


class Loops(NamedTuple):
    """Loops of boxes."""

    low: np.ndarray  # (dim, period, n)
    high: np.ndarray
    changed: np.ndarray  # (period, n) since its neighbours were narrowed by it

    @classmethod
    def of(cls, boxes: Intervals) -> "Loops":
        return cls(boxes.low, boxes.high, np.ones(boxes.low.shape[1:], bool))

    @classmethod
    def joined(cls, parts: list["Loops"]) -> "Loops":
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts)))

    @property
    def boxes(self) -> Intervals:
        return Intervals(self.low, self.high)

    @property
    def size(self) -> int:
        return self.low.shape[-1]

    def part(self, rows: np.ndarray | slice) -> "Loops":
        return Loops(*(a[..., rows] if isinstance(rows, slice) else a.compress(rows, axis=-1) for a in self))

    def narrowed(self, boxes: Intervals) -> "Loops":
        """Return those that are not empty."""
        changed = (boxes.high - boxes.low < _SHRUNK * (self.high - self.low)).any(axis=0)
        return Loops(boxes.low, boxes.high, changed).part(~boxes.empty.any(axis=(0, 1)))

    def widths(self, space: Space) -> np.ndarray:
        return (self.high - self.low) / space.extent[:, None, None]


def least_width(space: Space, points: np.ndarray) -> np.ndarray:
    """Return the width, in extents, of a box that is not halved, round loops (dim, period, ...)."""
    return np.maximum(_LEAST, _ROUNDINGS * ROUNDING * (np.abs(points).T / space.extent).max(axis=(-2, -1)))


def _from_highest(loops: Intervals) -> Intervals:
    """Every orbit can be begun at its highest point."""
    loops.high[HIGHEST] = np.minimum(loops.high[HIGHEST], loops.high[HIGHEST, 0])
    loops.low[HIGHEST, 0] = loops.low[HIGHEST].max(axis=0)
    return loops


def _swept(enclosure: Enclosure, space: Space, loops: Loops) -> Loops:
    for _ in range(_SWEEPS):
        if loops.changed.any():
            loops = loops.narrowed(_from_highest(narrowing.along_links(enclosure, space, loops.boxes, loops.changed)))
    return loops


def _tested(enclosure: Enclosure, space: Space, known: Known, loops: Loops) -> Loops:
    """Return the loops narrowed by Krawczyk's operator, without those that hold one known orbit and no other."""
    margin = 4 * known.radius + 16 * ROUNDING * np.maximum(-loops.low, loops.high)
    wider = loops.boxes + Intervals(-margin, margin)
    roots, done = narrowing.by_krawczyk(enclosure, space, wider)
    done[done] = known.within(wider[..., done])
    return loops.part(~done).narrowed((loops.boxes & roots)[..., ~done])


def _halves(space: Space, loops: Loops) -> list[Loops]:
    widths = loops.widths(space)
    step = np.argmax((widest := widths.max(axis=0)) >= _WIDE * widest.max(axis=0), axis=0)
    side = np.argmax(widths[:, step, lanes := np.arange(loops.size)], axis=0), step, lanes
    low, high, changed = (array.copy() for array in loops)
    low[side] = high[side] = loops.boxes[side].middle
    changed[step, lanes] = True
    return [Loops(loops.low, high, changed), Loops(low, loops.high, changed)]


def _stepped(enclosure: Enclosure, space: Space, known: Known, loops: Loops) -> tuple[Loops, Loops]:
    """Return the loops that are left, and those of them that are too small to halve."""
    loops = _swept(enclosure, space, loops)
    small = (loops.widths(space).max(axis=(0, 1)) < _SMALL) & (loops.size > 0)
    tried, most = loops.part(small), max(1, _ENTRIES // len(loops.low) ** 2 // len(loops.changed) ** 2)
    parts = [_tested(enclosure, space, known, tried.part(slice(k, k + most))) for k in range(0, tried.size, most)]
    tried, large = Loops.joined([tried.part(slice(0)), *parts]), loops.part(~small)
    least, closing = tried.widths(space).max(axis=(0, 1)) < least_width(space, tried.low), tried.changed.all(axis=0)
    stuck = Loops.joined([large, tried.part(~least & ~closing)])
    return Loops.joined([*_halves(space, stuck), tried.part(~least & closing)]), tried.part(least)


class Ledger:
    """The orbits that are known. `explain` is given the centre of a loop (period, dim) that they do not account for,
    and returns a table with more, or raises."""

    def __init__(self, known: Known, explain: Callable[[Known, np.ndarray], Known]) -> None:
        self.known, self._explain = known, explain

    def settle(self, enclosure: Enclosure, space: Space, loops: Loops) -> None:
        """Account for loops that are too small to halve."""
        while loops.size and (loops := _tested(enclosure, space, self.known, loops)).size:
            self.known = self._explain(self.known, loops.boxes.middle[..., 0].T)


def bisected(enclosure: Enclosure, space: Space, ledger: Ledger, boxes: Intervals) -> Iterator[int]:
    """Work until all orbits that loops of boxes hold from their highest point on are known.

    Yield the number of boxes in each turn. The newest loops go first, which bounds the memory.
    """
    stack, share = [Loops.of(boxes)] * (boxes.low.size > 0), max(1, _NUMBERS // math.prod(boxes.low.shape[:2]))
    while stack:
        taken = [stack.pop()]
        while stack and sum(part.size for part in taken) < _PARTS * share:
            taken.append(stack.pop())
        loops = Loops.joined(taken[::-1])
        if (spare := loops.size - _PARTS * share) > 0:
            stack.append(loops.part(slice(spare)))
        parts = [loops.part(slice(k, k + share)) for k in range(max(spare, 0), loops.size, share)]
        step = functools.partial(_stepped, enclosure, space, ledger.known)
        for left, least in devices.spread(step, parts, on_host=True):
            stack += [left] * (left.size > 0)
            ledger.settle(enclosure, space, least)
        yield sum(part.changed.size for part in parts)
