"""Seeds: a known orbit pushed along a direction in which it hardly opens.

Orbits are born in pairs, at folds. Near a tangency the two stay so close that trajectories do not tell
them apart, but one lies along the softest direction of the other.
"""

import numpy as np

from upo_jax.search.attractor_sample import log_uniform
from upo_jax.search.request import Request, Seeds
from upo_jax.solve.identity import rolled


def partners(request: Request) -> Seeds:
    """Return known orbits, which the solver first moves far along their response to a kick."""
    rng, rows = request.rng, request.favourites(request.size)
    kicks = rng.normal(size=(request.size, request.dim))
    scale = log_uniform(rng, *request.sample.budget.push, request.size) / np.abs(kicks).max(axis=1)
    candidates = rolled(
        request.known.points_in(request.sample.stepper.dtype)[rows], rng.integers(request.period, size=len(rows))
    )
    return Seeds(candidates, rows, kicks * scale[:, None])
