"""How many orbits a catalogue would hold, judged from its short periods, and whether they would fit in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from upo_jax.backend.devices import room
from upo_jax.errors import InputError
from upo_jax.solve.orbit_set import OrbitSet

MAX_ORBITS = 10_000_000

# The growth of the catalogue is trusted once a period has this many orbits.
_ENOUGH_TO_EXTRAPOLATE = 150
_FIRST_PILOTS = 5
# Besides a fixed part, an orbit's points are held this many times over while it is sorted and stored.
_BYTES_PER_ORBIT = 1000
_COPIES = 5


class TooLarge(InputError):
    """A catalogue would not fit in memory."""


class Growth(NamedTuple):
    """The logarithms of the numbers of orbits that some periods are expected to have."""

    periods: np.ndarray
    log_orbits: np.ndarray

    def log_bytes(self, fixed: float, per_point: float) -> float:
        """Return the logarithm of the memory that they take."""
        return float(np.logaddexp.reduce(self.log_orbits + np.log(fixed + per_point * self.periods)))

    def refuse_excess(self, dim: int) -> None:
        """Refuse a catalogue that one search could not hold."""
        orbits, needed = np.logaddexp.reduce(self.log_orbits), self.log_bytes(_BYTES_PER_ORBIT, 8 * _COPIES * dim)
        if orbits > np.log(MAX_ORBITS) or needed > np.log(room()):
            raise TooLarge(
                f"The catalogue to period {self.periods.max()} would hold about {power(orbits)} orbits in "
                f"{power(needed - np.log(1e9))} GB; the limit is {MAX_ORBITS:,} orbits and {room() / 1e9:.1f} GB, half "
                "of the memory. Ask for shorter periods, or for the best orbits with least_unstable (--count)."
            )


def growth_of(orbit_sets: Sequence[OrbitSet], periods: Sequence[int]) -> Growth | None:
    """Return what the orbits of the periods from 1 on show of some periods; None while they are too few."""
    counts, last = [0, *map(len, orbit_sets)], len(orbit_sets)
    if counts[last] < _ENOUGH_TO_EXTRAPOLATE:
        return None
    # The number of periodic points grows as exp(entropy * period). Where that is far quicker than a pilot search can
    # follow, it shows in the first one: in how many orbits it has, if those are unstable enough to make so many.
    log_points, earlier = np.log(last * counts[last]), last - max(1, 2 * (last // 6))
    entropy = min(log_points, float(np.median(orbit_sets[-1].log_modulus[:, 0]))) / last * (last <= _FIRST_PILOTS)
    if earlier >= 1 and counts[earlier]:
        entropy = max(entropy, (log_points - np.log(earlier * counts[earlier])) / (last - earlier))
    wanted = np.array(periods)
    return Growth(wanted, log_points - np.log(wanted) + entropy * (wanted - last))


def power(log: float) -> str:
    """Format a number from its logarithm, as it may be past the range of a float."""
    exponent, fraction = divmod(log / np.log(10), 1)
    return f"{np.exp(log):,.0f}" if exponent < 4 else f"{10**fraction:.1f}e{exponent:.0f}"
