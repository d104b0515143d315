"""Propose loops from points scattered over the whole box, for orbits that trajectories never visit.

Such are elliptic orbits, orbits off the attractor, and the short orbits of a strong repeller.
"""

from upo_jax.search.proposers.trajectories import trajectories
from upo_jax.search.request import Offer, Request


def scatter(request: Request) -> Offer:
    """Offer the trajectories of scattered starts."""
    terrain = request.terrain
    return trajectories(request, terrain.scattered(request.rng, request.size), terrain.dynamics.section is not None)
