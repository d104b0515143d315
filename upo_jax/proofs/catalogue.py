"""Prove that bounds hold no orbit of a period but those that are listed, and list any that were missed."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from upo_jax.orbits.conversion import orbits_of
from upo_jax.proofs import bisection, graph
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.figures import Proven, with_proofs
from upo_jax.proofs.intervals import Intervals, above
from upo_jax.proofs.known import Known
from upo_jax.proofs.orbit import DISAGREES
from upo_jax.solve.identity import divisors
from upo_jax.solve.intake import refined
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space

# A period is given up after this many boxes. A step in the graph counts as a small part of one.
MOST_BOXES = 4 * 10**9
_EDGES_PER_BOX = 8
# Of the two methods, the one that ended the last period's proof gets this many times as much time.
_FAVOUR = 8
# A loop of boxes this near to its own shift, in extents, may hold a shorter orbit.
_REPEATS = 1e-8
# The enclosure is compared with the user's function at this many points of the bounds.
_COMPARED = 256


class Unproven(Exception):
    """The message is the reason."""


class TooMuchWork(Unproven):
    """Longer periods would take more."""


def _by_graph(enclosure: Enclosure, space: Space, ledger: bisection.Ledger, whole: Intervals) -> Iterator[int]:
    for loops, work in graph.thin_loops(enclosure, space, whole):
        yield work // _EDGES_PER_BOX
        yield from bisection.bisected(enclosure, space, ledger, loops)


_METHODS: tuple[Callable[..., Iterator[int]], ...] = (bisection.bisected, _by_graph)


class Catalogue:
    """Proves the periods of one map. `orbits` holds all that are proven, of whatever period."""

    def __init__(self, enclosure: Enclosure, space: Space, dynamics: Dynamics) -> None:
        assert space.bounds is not None
        self._enclosure, self._space, (low, high) = enclosure, space, space.bounds.T
        self._dynamics = replace(dynamics, space=replace(dynamics.space, bounds=None))
        # Past its first turn, an angle is the same again.
        self._region = np.stack([low, np.minimum(high, np.where(space.modulus > 0, above(low + space.modulus), high))])
        self.orbits = Proven([], [])
        self._winner = _METHODS[0]

    def add(self, proven: Proven) -> None:
        """Take those of some orbits that have proofs."""
        for own, new in zip(self.orbits, proven):
            own += [orbit for orbit in new if orbit.proof]

    def _known(self, period: int) -> Known:
        return Known(self._space, period, [o for part in self.orbits for o in part if period % o.period == 0])

    def _explained(self, known: Known, loop: np.ndarray) -> Known:
        """Add the orbit that a loop (period, dim) shows."""
        space, period = self._space, len(loop)
        gaps = {q: space.distance(loop, np.roll(loop, q, axis=0)).max() for q in divisors(period)}
        loop = loop[: min(q for q, gap in gaps.items() if gap < _REPEATS + bisection.least_width(space, loop.T))]
        orbits = list(orbits_of(self._dynamics, refined(self._dynamics, loop[None]).orbit_set))
        reason = "It may hold a kink, a jump, a singularity or a marginal orbit."
        for proven in (with_proofs(self._enclosure, space, [orbit]) for orbit in orbits):
            (orbit,) = proven.within + proven.outside
            if orbit.proof and not Known(space, period, [*known.orbits, orbit]).doubled():
                self.add(proven)
                return self._known(period)
            reason = (orbit.proof is not None and orbit.proof.reason) or reason
        point = np.array2string(loop[0], precision=9, threshold=8)
        raise Unproven(
            f"A candidate of period {len(loop)} through {point} can be neither excluded nor proven. {reason}"
        )

    def prove(self, period: int) -> None:
        """Make `orbits` complete for a period, or raise Unproven."""
        points = np.random.default_rng(period).uniform(
            self._region[0], self._region[1], (_COMPARED, self._dynamics.dim)
        )
        for point in points[self._enclosure.disagrees(points.T)][:1]:
            raise Unproven(DISAGREES.format(point.tolist()))
        if (known := self._known(period)).doubled():
            raise Unproven("Two of its orbits lie too near each other to be told apart.")
        ledger = bisection.Ledger(known, self._explained)
        whole = Intervals(*np.tile(self._region[:, :, None, None], (period, 1)))
        runs = {way: way(self._enclosure, self._space, ledger, whole) for way in _METHODS}
        spent, boxes = dict.fromkeys(runs, 0.0), 0
        while boxes < MOST_BOXES:  # either method alone is a whole proof
            way, start = min(runs, key=spent.__getitem__), time.perf_counter()
            try:
                boxes += next(runs[way])
            except graph.TooLarge:
                del runs[way]
            except StopIteration:
                self._winner = way
                return
            spent[way] += (time.perf_counter() - start) / (_FAVOUR if way is self._winner else 1)
        raise TooMuchWork(f"The proof reached its limit of {MOST_BOXES:,} boxes.")
