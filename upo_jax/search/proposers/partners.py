"""Propose a known orbit pushed along a direction in which it hardly opens.

Orbits are born in pairs, at folds. Near a tangency the two stay so close that trajectories do not tell
them apart, but one lies along the softest direction of the other.
"""

import numpy as np

from upo_jax.search.request import Offer, Request
from upo_jax.search.terrain import log_uniform

_PUSH = (0.02, 0.6)


def partners(request: Request) -> Offer:
    """Offer known loops, which the solver first moves far along their response to a kick."""
    kicks = request.rng.normal(size=(request.size, request.frame.dim))
    scale = log_uniform(request.rng, *_PUSH, request.size) / np.abs(kicks).max(axis=1)
    return request.varied()._replace(kicks=kicks * scale[:, None])
