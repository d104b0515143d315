"""What a period's catalogue lacks, by evidence that does not depend on the candidates, and where to look for it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from upo_jax.orbits.records import UNBALANCED, UNDERWEIGHT
from upo_jax.search import balance, sum_rule
from upo_jax.solve.orbit_set import OrbitSet

# Orbits that cannot be the missing one's partner are varied this much less often.
_UNLIKELY = 0.1


class Shortfall(NamedTuple):
    """A sign that an orbit is missing."""

    status: str | None  # how the period ends if it stays; None if a pilot search may be at fault
    aim: np.ndarray  # how much each known orbit is worth varying


def shortfall(orbit_set: OrbitSet, shorter: Mapping[int, OrbitSet]) -> Shortfall | None:
    """Return any sign. The partner that an orbit was born with has the other index, and about the same weight."""
    aim, statuses = np.ones(len(orbit_set)), list[str | None]()
    if balance.lacking(orbit_set, shorter):
        aim[balance.indices(orbit_set) != np.sign(balance.excess(orbit_set, shorter))] = _UNLIKELY
        statuses.append(UNBALANCED if balance.is_judged(orbit_set.period, shorter) else None)
    if deficit := sum_rule.deficit(orbit_set, shorter):
        gaps = np.abs(np.log(sum_rule.weights(orbit_set) / deficit))
        aim[gaps > gaps.min(initial=np.inf) + 1] *= _UNLIKELY
        statuses.append(UNDERWEIGHT)
    return Shortfall(next(filter(None, statuses), None), aim) if statuses else None
