"""A sign that an orbit is missing: orbits are born in pairs of opposite index, so a whole catalogue balances.

An orbit's index is the sign of det(1 - monodromy). By Lefschetz's theorem, in a region with no holes that no orbit
enters or leaves, the indices of a period add up to those of the orbits that double into it. A torus or a cut breaks
this, so it is expected of a period only if the short ones keep to it.
"""

from collections.abc import Mapping

import numpy as np

from upo_jax.solve.orbit_set import OrbitSet

# Periods 1 and 2 carry the region's own index. Of those beyond that have orbits, the first few must balance.
_FIRST = 3
_WITNESSES = 3


def _odd(orbit_set: OrbitSet, sign: int) -> np.ndarray:
    """Return which orbits have an odd number of real multipliers beyond `sign`. Complex ones come in pairs."""
    return ((orbit_set.log_modulus > 0) & (sign * orbit_set.phase.real > 0)).sum(axis=1) % 2 == 1


def indices(orbit_set: OrbitSet) -> np.ndarray:
    """Return each orbit's index."""
    return 1 - 2 * _odd(orbit_set, 1)


def excess(orbit_set: OrbitSet, shorter: Mapping[int, OrbitSet]) -> int:
    """Return by how much a period's indices fail to balance."""
    total = indices(orbit_set).sum()
    if orbit_set.period % 2 == 0 and (half := shorter.get(orbit_set.period // 2)) is not None:
        total -= indices(half)[_odd(half, -1)].sum()
    return int(total)


def lacking(orbit_set: OrbitSet, shorter: Mapping[int, OrbitSet]) -> bool:
    """Return whether a period fails to balance, although the short ones do."""
    witnesses = [other for period, other in shorter.items() if period >= _FIRST and len(other)][:_WITNESSES]
    expected = len(witnesses) == _WITNESSES and not any(excess(other, shorter) for other in witnesses)
    return expected and excess(orbit_set, shorter) != 0


def is_judged(period: int, shorter: Mapping[int, OrbitSet]) -> bool:
    """Return whether a failure to balance is this period's own. The orbits of half of it are only a pilot search's."""
    half = shorter.get(period // 2) if period % 2 == 0 else None
    return half is None or half.period < _FIRST or not excess(half, shorter)
