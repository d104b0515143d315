"""Seeds: a shorter orbit that goes twice through a few steps after which it nearly returns.

Weakly unstable orbits linger in the spiral round an equilibrium, or in the laminar phase of intermittency. No periodic
orbit lies there, so no splice can make them stay for longer.
"""

import numpy as np

from upo_jax.search.request import Request, Seeds
from upo_jax.solve.identity import rolled

# The most steps that are repeated.
_LONGEST = 8
# Distances are scaled at random by up to this factor, so that an orbit's other returns get their turn.
_HANDICAP = 3.0


def repeats(request: Request) -> Seeds:
    """Return candidates from those of the least unstable orbits that return most closely."""
    space, period, rng = request.sample.space, request.period, request.rng
    parts, gaps = [np.zeros((0, period, request.dim))], [np.zeros(0)]
    for steps in range(1, min(_LONGEST, period // 2 - 1) + 1):
        if not (source := request.library.orbit_sets.get(period - steps)):
            continue
        x = source.points[: max(1, request.size // steps)]
        returns = space.distance(x, np.roll(x, -steps, axis=1)) * _HANDICAP ** rng.random(x.shape[:2])
        # From the start of the repeated steps, the candidate goes once round the orbit, and then through them again.
        x = rolled(x, returns.argmin(axis=1))
        parts.append(np.concatenate([x, x[:, :steps]], axis=1))
        gaps.append(returns.min(axis=1))
    chosen = np.argsort(np.concatenate(gaps))[: request.size]
    return Seeds(np.concatenate(parts)[chosen].astype(request.sample.stepper.dtype))
