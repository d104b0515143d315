"""A sign that an orbit is missing: on a hyperbolic set, the shorter periods predict a period's total weight.

A periodic point weighs 1 / |det(1 - monodromy)|. The totals are the traces of one operator, and the coefficients of its
determinant, the cumulants, fall off faster than any orbit's weight. One that is missing lowers its period's cumulant by
just its own weight. Tangencies and pruning break this, so it is expected only if the last shorter periods keep to it.
"""

import weakref
from collections.abc import Mapping

import numpy as np

from upo_jax.solve.orbit_set import OrbitSet

# So many shorter periods must have cumulants that fall, and are below this share of a usual orbit's weight.
_WITNESSES = 2
_SHARP = 0.1
# A period's own is too low if it is this many times as large as the last of theirs.
_CLEAR = 10
# The share of a total that is lost to rounding.
_ROUNDING = 1e-12

_totals: weakref.WeakKeyDictionary[OrbitSet, dict[int, float]] = weakref.WeakKeyDictionary()


def weights(orbit_set: OrbitSet, repeats: int = 1) -> np.ndarray:
    """Return the weight of a point of each orbit, gone round so many times."""
    logs, phase = repeats * orbit_set.log_modulus, orbit_set.phase**repeats
    gaps = np.abs(np.exp(-np.maximum(logs, 0)) - phase * np.exp(np.minimum(logs, 0)))
    return np.exp(-np.maximum(logs, 0).sum(axis=1)) / gaps.prod(axis=1)  # type: ignore[no-any-return]


def _total(orbit_set: OrbitSet, repeats: int) -> float:
    """Every longer period asks for these."""
    if repeats not in (totals := _totals.setdefault(orbit_set, {})):
        totals[repeats] = orbit_set.period * float(weights(orbit_set, repeats).sum()) if len(orbit_set) else 0.0
    return totals[repeats]


def deficit(orbit_set: OrbitSet, shorter: Mapping[int, OrbitSet]) -> float:
    """Return the weight that a period's orbits lack; 0 if none, or if the shorter periods do not keep to the rule."""
    period = orbit_set.period
    witnesses = [q for q in sorted(shorter) if len(shorter[q])][-_WITNESSES - 1 :][1:]
    if len(witnesses) < _WITNESSES or len(shorter) < period - 1:
        return 0
    traces, cumulants = np.zeros((2, period + 1))
    for q, orbits in [*shorter.items(), (period, orbit_set)]:
        traces[q::q] += [_total(orbits, repeats) for repeats in range(1, period // q + 1)]
    for n in range(1, period + 1):
        cumulants[n] = (traces[n] - cumulants[1:n] @ traces[n - 1 : 0 : -1]) / n
    sizes = np.maximum(np.abs(cumulants[witnesses]), _ROUNDING * traces[witnesses])
    falling = (np.diff(sizes) <= _ROUNDING * traces[witnesses[1:]]).all()
    # Totals that grow would make probability from nothing, so longer periods must lose orbits to pruning.
    growing = cumulants[:period].sum() > 1 + _CLEAR * sizes[-1]
    if not (falling and not growing and -cumulants[period] > _CLEAR * sizes[-1]):
        return 0
    sharp = (sizes < _SHARP * np.array([np.median(weights(shorter[q])) for q in witnesses])).all()
    return float(-cumulants[period]) if sharp else 0
