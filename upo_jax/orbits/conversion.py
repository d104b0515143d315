"""From the candidates on an orbit set to the orbits that users get, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.orbits.columns import Columns
from upo_jax.orbits.orbit import Orbit, flattened
from upo_jax.orbits.support import Support
from upo_jax.solve import identity
from upo_jax.solve.intake import refined
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.verify import ACCURACY
from upo_jax.systems.dynamics import Dynamics


def _unfolded(dynamics: Dynamics, orbits: list[Orbit]) -> list[Orbit]:
    """Return candidates of representatives as true stretches of trajectory, with the symmetries that close them."""
    group: Any = dynamics.group
    quotient, stepper = dynamics.quotient, dynamics.whole().exact
    candidates = quotient.opened(np.stack([orbit.points for orbit in orbits])).T
    points = [candidates[:, 0]]
    with np.errstate(all="ignore"):
        for following in np.roll(candidates, -1, axis=1).swapaxes(0, 1):
            point, elements, angles = quotient.matched(following, stepper.advance(points[-1])[0])
            points.append(point)
    rows = zip(orbits, np.transpose(points[:-1], (2, 0, 1)) + 0.0, elements, (angles.T + 0.0).tolist())
    return [replace(orbit, points=x, symmetry=group.words[k], shift=group.shift_of(own)) for orbit, x, k, own in rows]


def orbits_of(dynamics: Dynamics, orbit_set: OrbitSet) -> Sequence[Orbit]:
    """Return an orbit set's orbits as users get them."""
    multipliers = np.zeros_like(orbit_set.phase)
    with np.errstate(all="ignore"):  # part by part, so that an overflow makes no NaN
        modulus = np.exp(orbit_set.log_modulus)
        multipliers.real = np.where(orbit_set.phase.real == 0, 0, modulus * orbit_set.phase.real)
        multipliers.imag = np.where(orbit_set.phase.imag == 0, 0, modulus * orbit_set.phase.imag)
    exponents = orbit_set.log_modulus / orbit_set.time[:, None]
    with np.errstate(all="ignore"):
        error = orbit_set.error + dynamics.model_errors(orbit_set.points, orbit_set.lyapunov)
    points = orbit_set.points + 0.0 if np.signbit(orbit_set.points[orbit_set.points == 0]).any() else orbit_set.points
    orbits = Columns(points, orbit_set.time, multipliers, exponents, orbit_set.residual, error)
    if (supports := dynamics.supports(points)) is not None:
        return [replace(orbit, support=Support(*support)) for orbit, support in zip(orbits, supports)]
    return _unfolded(dynamics, list(orbits)) if orbits and dynamics.group is not None else orbits


def rechecked(dynamics: Dynamics, orbits: Sequence[Orbit]) -> list[Orbit]:
    """Return the true orbits at stored ones of one period. Those that were right keep their numbers."""
    orbits = list(map(flattened, orbits))
    candidates = dynamics.quotient.folded(np.stack([orbit.points for orbit in orbits]))
    with np.errstate(all="ignore"):
        orbit_set = refined(dynamics, candidates).orbit_set
        true, radius = list(orbits_of(dynamics, orbit_set)), np.full(len(candidates), identity.SMALLEST_RADIUS)
        for old, new in zip(*orbit_set.index(dynamics.space).matches(candidates, radius)):
            error = orbit_set.error[new] + abs(orbits[old].lyapunov - orbit_set.lyapunov[new])
            if error <= ACCURACY and not identity.are_opposite(orbits[old].multipliers, true[new].multipliers):
                true[new] = replace(orbits[old], lyapunov_error=float(error))
    return true
