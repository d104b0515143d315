"""What a result's own records say is missing from it, for a cycle expansion."""

from collections import Counter

import numpy as np

from upo_jax.orbits import display
from upo_jax.orbits.collection import Orbits

# An orbit below the cutoff in this last share of the periods suggests more in the periods beyond.
_LAST_SHARE = 0.2


def longest_period(orbits: Orbits) -> int:
    """Return the longest period that was searched, even if it is empty."""
    return max([orbits[-1].period, *(report.period for report in orbits.reports)])


def gaps(orbits: Orbits, cutoff: float | None) -> list[str]:
    """Return a sentence for each way in which the orbits fall short of the catalogue that a truncation needs."""
    reports, present = orbits.reports, Counter(orbit.period for orbit in orbits)
    if not reports:
        return ["These orbits carry no record of a search, so some may be missing. Use find_all or find_below."]
    refined = "refine" in orbits.provenance.method.split("+")
    faults = {
        "missing, as never searched; search every period from 1 on": sorted(
            set(range(1, longest_period(orbits) + 1)) - {r.period for r in reports}
        ),
        "only the least unstable orbits were sought, and a top-k list is no catalogue; use find_all or find_below": [
            r.period for r in reports if r.wanted is not None
        ],
        "refined guesses are no catalogue; use find_all or find_below": [
            r.period for r in reports if refined and r.wanted is None and r.missing is None
        ],
        "the search found more orbits than are here, as in a slice; give the whole result": [
            r.period for r in reports if r.found > present[r.period]
        ],
    }
    sentences = [f"{display.name_periods(periods)}: {fault}." for fault, periods in faults.items() if periods]
    return sentences + display.limits(reports) + _other_truncation(orbits, cutoff)


def _other_truncation(orbits: Orbits, cutoff: float | None) -> list[str]:
    if (longest := orbits.provenance.max_time) is not None:
        return [f"Orbits that last longer than {longest:g} were not sought. Search by period, or use find_below."]
    searched = orbits.provenance.max_multiplier
    if searched is not None and (cutoff is None or cutoff > searched):
        return [f"Orbits with multipliers above {searched:g} were not sought. Give max_multiplier={searched:g}."]
    if searched is None and cutoff is not None:
        last = max((orbit.period for orbit in orbits if orbit.lyapunov * orbit.time <= np.log(cutoff)), default=0)
        if last > (1 - _LAST_SHARE) * (longest := longest_period(orbits)):
            return [
                f"The catalogue ends at period {longest}, and period {last} still has multipliers below "
                f"{cutoff:g}, so longer orbits are likely to be missing. Use find_below, or lower max_multiplier."
            ]
    return []
