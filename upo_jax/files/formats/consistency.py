"""What no search gives: an orbit listed twice, or figures that contradict each other."""

import numpy as np

from upo_jax.files.formats.contents import Contents
from upo_jax.orbits.records import UNRECORDED, Provenance, space_of
from upo_jax.solve import identity
from upo_jax.solve.identity import SMALLEST_RADIUS, are_opposite
from upo_jax.systems.checks import DENSE_DIM
from upo_jax.systems.conditions.group import weights
from upo_jax.systems.space import Space

# Figures agree to this share, or to the second if their error was not recorded.
_AGREED = (1e-9, 1e-3)
# Copies of one orbit have exponents this near.
_SAME_EXPONENT = 1e-6
# The logs of the numbers that float64 holds in full lie within this.
_RANGE = 700.0
# The keys of more numbers than this are worth compiling a kernel for.
_MANY = 2**22


def fault(contents: Contents) -> str | None:
    """Return what is inconsistent in a search's result. Orbits that were put together by hand claim nothing."""
    if contents.provenance.method == Provenance.method or not len(contents.period):
        return None
    with np.errstate(all="ignore"):
        for row in np.flatnonzero(_contradicted(contents))[:1]:
            return f"the exponents of orbit {row} disagree with its multipliers"
        for row, proof in enumerate(contents.proofs):
            named = proof and proof.subject and not proof.subject.startswith(UNRECORDED)
            if proof and named and not proof.lyapunov[0] <= contents.exponents[row, 0] <= proof.lyapunov[1]:
                return f"the exponent of orbit {row} lies outside its proof's"
        for period in np.unique(contents.period).tolist():
            if pair := _doubled(contents, np.flatnonzero(contents.period == period), period):
                return f"orbits {min(pair)} and {max(pair)} are one orbit"
    return None


def _contradicted(contents: Contents) -> np.ndarray:
    stated, implied = (
        np.clip(logs, -_RANGE, _RANGE)
        for logs in (contents.exponents * contents.time[:, None], np.log(np.abs(contents.multipliers)))
    )
    share = np.where(np.isnan(contents.lyapunov_error), *_AGREED[::-1])[:, None]
    return (~(np.abs(stated - implied) <= share * (1 + np.abs(stated))) & contents.known).any(axis=1)


def _keys(space: Space, loops: np.ndarray) -> np.ndarray:
    """Return keys like those of `identity.keys`."""
    if loops.size > _MANY and loops.shape[2] <= DENSE_DIM:
        return identity.keys(space, loops)
    places = space.embedded(loops)
    heights = places @ (0.6 * (direction := weights(places.shape[2])) / direction.sum())
    return np.sin(1 + heights + 0.618 * np.roll(heights, 1, axis=1)).mean(axis=1)


def _doubled(contents: Contents, rows: np.ndarray, period: int) -> tuple[int, int] | None:
    """Return two of the rows, all of one period, that are nearer to each other than a search can tell apart."""
    space, starts = space_of(contents.provenance, contents.points.shape[1]), contents.starts

    def loops(rows: np.ndarray) -> np.ndarray:
        return contents.points[starts[rows, None] + np.arange(period)]

    if rows[-1] - rows[0] == len(rows) - 1:  # as a search lists them, and then they need no copy
        keys = _keys(space, contents.points[starts[rows[0]] :][: len(rows) * period].reshape(len(rows), period, -1))
    else:
        keys = _keys(space, loops(rows))
    rows, keys, first = rows[order := np.argsort(keys)], keys[order], np.arange(len(rows))
    for step in range(1, len(rows)):
        first = first[first + step < len(rows)]
        if not len(first := first[keys[first + step] - keys[first] <= SMALLEST_RADIUS]):
            break
        a, b = rows[first], rows[first + step]
        alike = np.isclose(contents.exponents[a, 0], contents.exponents[b, 0], rtol=0, atol=_SAME_EXPONENT)
        alike &= np.isclose(contents.time[a], contents.time[b], rtol=_SAME_EXPONENT, atol=0)
        alike &= ~are_opposite(contents.multipliers[a], contents.multipliers[b])
        (a, b), (x, y) = (a[alike], b[alike]), (loops(a[alike]), loops(b[alike]))
        for pair, shift in np.argwhere(space.distance(x[:, :1], y) <= SMALLEST_RADIUS / 2):
            if space.distance(x[pair], np.roll(y[pair], -shift, axis=0)).max() <= SMALLEST_RADIUS / 2:
                return int(a[pair]), int(b[pair])
    return None
