"""Propose loops from points scattered over the whole box, for orbits that trajectories never visit.

Such are elliptic orbits, orbits off the attractor, and the short orbits of a strong repeller.
"""

import numpy as np

from upo_jax.search.terrain import Request


def scatter(request: Request) -> np.ndarray:
    """Return trajectories of scattered starts, begun again from a new start wherever they escape."""
    terrain, rng = request.terrain, request.rng
    loops = terrain.loops_from(terrain.scattered(rng, request.size), request.period)
    lasts = np.logical_and.accumulate(terrain.within_reach(loops), axis=1)
    loops[~lasts] = terrain.starts(rng, int((~lasts).sum()), scattered=0.5)
    return loops
