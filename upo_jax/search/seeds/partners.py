"""Seeds: a known orbit pushed along a direction in which it hardly opens.

Orbits are born in pairs, at folds. Near a tangency the two stay so close that trajectories do not tell
them apart, but one lies along the softest direction of the other.
"""

import numpy as np

from upo_jax.search.attractor_sample import log_uniform
from upo_jax.search.request import Request, Seeds
from upo_jax.solve.identity import rolled

# The range of the orbits is judged from this many, and is taken to be at least this share of the extents.
_JUDGED = 16
_LEAST_RANGE = 0.03


def partners(request: Request, rows: np.ndarray | None = None) -> Seeds:
    """Return known orbits, or those of some rows, which the solver first moves far along their response to a kick."""
    rng, rows, sample = request.rng, request.favourites(request.size) if rows is None else rows, request.sample
    kicks = rng.normal(size=(request.size, request.dim))
    scale = log_uniform(rng, *sample.budget.push, request.size) / np.abs(kicks).max(axis=1)
    if sample.space.bounds is not None:  # which may be far wider than the orbits
        spread = np.ptp(request.orbit_set.points[-_JUDGED:], axis=(0, 1)) / sample.space.extent
        scale *= np.clip(spread.max(), _LEAST_RANGE, 1)
    known = request.known.points_in(sample.stepper.dtype)
    return Seeds(rolled(known[rows], rng.integers(request.period, size=len(rows))), rows, kicks * scale[:, None])
