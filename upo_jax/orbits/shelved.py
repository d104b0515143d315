"""From the loops on a shelf to the orbits that users get, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.loops import identity
from upo_jax.loops.intake import refined
from upo_jax.loops.shelf import Shelf
from upo_jax.loops.verify import ACCURACY
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems.dynamics import Dynamics


def _unfolded(dynamics: Dynamics, orbits: list[Orbit]) -> list[Orbit]:
    """Return loops of representatives as true stretches of trajectory, with the symmetries that close them."""
    group: Any = dynamics.group
    quotient, stepper = dynamics.quotient, dynamics.whole().exact
    loops = quotient.opened(np.stack([orbit.points for orbit in orbits])).T
    points = [loops[:, 0]]
    with np.errstate(all="ignore"):
        for following in np.roll(loops, -1, axis=1).swapaxes(0, 1):
            point, elements, angles = quotient.matched(following, stepper.advance(points[-1])[0])
            points.append(point)
    rows = zip(orbits, np.transpose(points[:-1], (2, 0, 1)) + 0.0, elements, angles.tolist())
    return [replace(orbit, points=x, symmetry=group.words[k], shift=angle + 0.0) for orbit, x, k, angle in rows]


def orbits_of(dynamics: Dynamics, shelf: Shelf) -> list[Orbit]:
    """Return a shelf's orbits as users get them."""
    multipliers = np.zeros_like(shelf.phase)
    with np.errstate(all="ignore"):  # part by part, so that an overflow makes no NaN
        modulus = np.exp(shelf.log_modulus)
        multipliers.real = np.where(shelf.phase.real == 0, 0, modulus * shelf.phase.real)
        multipliers.imag = np.where(shelf.phase.imag == 0, 0, modulus * shelf.phase.imag)
    exponents = shelf.log_modulus / shelf.time[:, None]
    with np.errstate(all="ignore"):
        residual, error = (
            shelf.residual.tolist(),
            (shelf.error + dynamics.model_errors(shelf.loops, shelf.lyapunov)).tolist(),
        )
    rows = zip(shelf.loops + 0.0, shelf.time.tolist(), multipliers, exponents, residual, error)
    orbits = [Orbit(points, shelf.period, *rest) for points, *rest in rows]
    return _unfolded(dynamics, orbits) if orbits and dynamics.group is not None else orbits


def rechecked(dynamics: Dynamics, orbits: Sequence[Orbit]) -> list[Orbit]:
    """Return the true orbits at stored ones of one period. Those that were right keep their numbers."""
    loops = dynamics.quotient.folded(np.stack([orbit.points for orbit in orbits]))
    with np.errstate(all="ignore"):
        shelf = refined(dynamics, loops).shelf
        true, radius = orbits_of(dynamics, shelf), np.full(len(loops), identity.SMALLEST_RADIUS)
        for old, new in zip(*identity.matches(dynamics.space, loops, radius, shelf.loops, shelf.radius, shelf.key)):
            if (error := shelf.error[new] + abs(orbits[old].lyapunov - shelf.lyapunov[new])) <= ACCURACY:
                true[new] = replace(orbits[old], lyapunov_error=float(error))
    return true
