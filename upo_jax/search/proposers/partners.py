"""Propose a known orbit pushed along a direction in which it hardly opens.

Orbits are born in pairs, at folds. Near a tangency the two stay so close that trajectories do not tell
them apart, but one lies along the softest direction of the other.
"""

import numpy as np

from upo_jax.backend import devices
from upo_jax.loops.linear import solve_loop
from upo_jax.search.terrain import Request, log_uniform

_PUSH = (0.02, 0.6)
_KICKED_STEPS = 3
_POINTS_PER_TASK = 2**15


def partners(request: Request, loops: np.ndarray) -> np.ndarray:
    """Return the loops, moved far along their response to a kick at a few neighbouring steps."""
    rng, dynamics, period = request.rng, request.terrain.dynamics, request.period
    kicks = np.zeros(loops.shape)
    for step in rng.integers(period, size=len(loops)) + np.arange(_KICKED_STEPS)[:, None]:
        kicks[np.arange(len(loops)), step % period] = rng.normal(size=loops[:, 0].shape)
    push = log_uniform(rng, *_PUSH, len(loops))

    def pushed(rows: np.ndarray) -> np.ndarray:
        jacobians = np.nan_to_num(dynamics.cheap.linearise(loops[rows].T)[2])
        response = solve_loop(jacobians, np.ascontiguousarray(kicks[rows].T), damping=1e-10, growth=1e7)
        return dynamics.space.moved(loops[rows], (response * push[rows] / np.abs(response).max(axis=(0, 1))).T)

    tasks = np.array_split(np.arange(len(loops)), min(len(loops), 1 + len(loops) * period // _POINTS_PER_TASK))
    return np.concatenate(devices.spread(pushed, tasks, on_host=True))
