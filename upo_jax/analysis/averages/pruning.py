"""Look past a catalogue's last period, for orbits that it implies and that do not exist.

An expansion takes any two orbits that pass near each other to be shadowed by a third, which runs round both. Up to the
first period that lacks one, its truncations may agree to the last digit, and say nothing of their error.
"""

from collections.abc import Sequence

import numpy as np

from upo_jax.orbits.orbit import Orbit
from upo_jax.solve import polish
from upo_jax.systems.dynamics import Dynamics

# So many pairs are joined, within this range, as far as this work for one pass round them allows, in multiply-adds.
_PAIRS = (64, 8192)
_WORK = 3e8
# Points are near if they stay so for this many steps, as those on two sides of a jump do not.
_STEPS = 3
# The first of a pair is run round for this many times the longest period, as far as that is a whole number of turns.
_LINGER = 2


def is_pruned(dynamics: Dynamics, orbits: Sequence[Orbit]) -> bool:
    """Return whether some pair of a map's orbits is found that no orbit shadows."""
    from scipy.spatial import KDTree  # a third of a second to import

    rng, space, periods = np.random.default_rng(0), dynamics.space, np.array([orbit.period for orbit in orbits])
    points = dynamics.quotient.folded(np.concatenate([orbit.points for orbit in orbits]))
    period, first = np.repeat(periods, periods), np.repeat(np.cumsum(periods) - periods, periods)

    def later(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the rows (n, steps) of the points that follow some."""
        return first[rows, None] + ((rows - first[rows])[:, None] + steps) % period[rows, None]

    places = space.embedded(points)[later(np.arange(len(points)), np.arange(_STEPS))].reshape(len(points), -1)
    longest = _LINGER * periods.max()
    count = int(np.clip(_WORK / (longest * dynamics.exact.cost * dynamics.dim), *_PAIRS))
    # Orbits that linger by short ones lie furthest out, and go first. So each period is drawn equally often.
    chance = 1 / np.bincount(period)[period]
    ours = rng.choice(len(points), count, p=chance / chance.sum())
    # The root of all points are those that share half of their history.
    ranks = np.arange(1, 1 + int(np.sqrt(len(points))))
    theirs = KDTree(places).query(places[ours], ranks)[1][np.arange(count), rng.integers(len(ranks), size=count)]
    for m, n in np.unique([period[ours], period[theirs]], axis=1).T:
        pairs = (period[ours] == m) & (period[theirs] == n)
        rows = np.hstack([later(ours[pairs], np.arange(longest // m * m)), later(theirs[pairs], np.arange(n))])
        with np.errstate(all="ignore"):
            loops = dynamics.quotient.folded(polish.converged(dynamics.exact, space, points[rows]).points)
            if (space.contains(loops) & dynamics.are_orbits(loops)).sum() < len(rows):
                return True
    return False
