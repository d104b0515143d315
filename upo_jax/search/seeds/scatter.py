"""Seeds: candidates from points scattered over the whole box, for orbits that trajectories never visit.

Such are elliptic orbits, orbits off the attractor, and the short orbits of a strong repeller.
"""

from upo_jax.search.request import Request, Seeds
from upo_jax.search.seeds.trajectories import trajectories


def scatter(request: Request) -> Seeds:
    """Return the trajectories of scattered starts."""
    sample = request.sample
    return trajectories(request, sample.scattered(request.rng, request.size), sample.dynamics.section is not None)
