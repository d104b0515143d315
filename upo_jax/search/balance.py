"""A sign that an orbit is missing: orbits are born in pairs of opposite index, so a whole catalogue balances.

An orbit's index is the sign of det(1 - monodromy). By Lefschetz's theorem, in a region with no holes that no orbit
enters or leaves, the indices of a period add up to those of the orbits that double into it. A torus or a cut breaks
this, so it is expected of a period only if the short ones keep to it.
"""

from collections.abc import Mapping

import numpy as np

from upo_jax.loops.shelf import Shelf

# Periods 1 and 2 carry the region's own index. Of those beyond that have orbits, the first few must balance.
_FIRST = 3
_WITNESSES = (3, 6)


def _odd(shelf: Shelf, sign: int) -> np.ndarray:
    """Return which orbits have an odd number of real multipliers beyond `sign`. Complex ones come in pairs."""
    return ((shelf.log_modulus > 0) & (sign * shelf.phase.real > 0)).sum(axis=1) % 2 == 1


def excess(shelf: Shelf, shorter: Mapping[int, Shelf]) -> int:
    """Return by how much a period's indices fail to balance."""
    total = (1 - 2 * _odd(shelf, 1)).sum()
    if shelf.period % 2 == 0 and (half := shorter.get(shelf.period // 2)) is not None:
        total -= (1 - 2 * _odd(half, 1))[_odd(half, -1)].sum()
    return int(total)


def lacking(shelf: Shelf, shorter: Mapping[int, Shelf]) -> bool:
    """Return whether a period fails to balance, although the short ones do."""
    witnesses = [other for period, other in shorter.items() if period >= _FIRST and len(other)][: _WITNESSES[1]]
    expected = len(witnesses) >= _WITNESSES[0] and not any(excess(other, shorter) for other in witnesses)
    return expected and excess(shelf, shorter) != 0
