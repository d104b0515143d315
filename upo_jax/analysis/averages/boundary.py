"""The weights of orbits that a symmetry fixes point by point, and that so lie on the edge of the quotient.

Their neighbours may come back to any of their images, so a weight is the mean of 1 / |det(1 - S M^r)| over those
symmetries S.
"""

from collections.abc import Sequence

import numpy as np

from upo_jax.orbits.orbit import Orbit
from upo_jax.solve import floquet
from upo_jax.systems.dynamics import Dynamics


def corrected(
    dynamics: Dynamics, orbits: Sequence[Orbit], cycles: np.ndarray, repeats: np.ndarray, log_divisors: np.ndarray
) -> np.ndarray:
    """Return the logs of |det(1 - M^r)| for some repeats of cycles, with those of such orbits put right."""
    if dynamics.group is None:
        return log_divisors
    quotient, log_divisors = dynamics.quotient, log_divisors.copy()
    for index, fixing in enumerate(quotient.stabilisers(quotient.folded(np.array([o.points[0] for o in orbits])))):
        if len(fixing) == 1:
            continue
        jacobians = dynamics.exact.linked(quotient.folded(orbits[index].points[None]).T)[2]
        (matrix,), (log_size,) = floquet.monodromy(jacobians)
        for row in np.flatnonzero(cycles == index):
            with np.errstate(all="ignore"):
                power = np.linalg.matrix_power(matrix, repeats[row]) * np.exp(repeats[row] * log_size)
                weight = np.mean(1 / np.abs(np.linalg.det(np.eye(len(matrix)) - fixing @ power)))
            log_divisors[row] = -np.log(weight) if 0 < weight < np.inf else log_divisors[row]
    return log_divisors
