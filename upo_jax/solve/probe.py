"""Judge closed candidates in float64, by kicking them far harder than rounding could have.

If a candidate answers the kicks linearly, Kantorovich's condition holds for the far smaller residual, and an
orbit lies there. How far its exponents then move is more than they can be off.
"""

from dataclasses import dataclass

import numpy as np

from upo_jax.solve import floquet, polish
from upo_jax.solve.batch import Batch
from upo_jax.solve.linear import applied, solve_cyclic
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.systems.dynamics import Dynamics

# Kicks are this many times the noise. Two random ones both miss a candidate's weak spot by that factor about
# once in a million candidates.
KICK = 256.0
# The share of a kick that may be answered other than linearly; Kantorovich's 1/2, for a quadratic.
LINEAR = 0.25
# The solve may give up this many digits, as only the first two are used.
_GROWTH = 1e5
# A multiplier that a step shrinks this much more than the leading one is zero, as where a map forgets a
# coordinate, and float64 has no digit of it.
_VANISHED = 1e-13


@dataclass(frozen=True, eq=False)
class Response(Batch):
    """How candidates answered the kicks. Errors are those of exponents."""

    linear: np.ndarray  # (n,) whether an orbit lies there
    shift: np.ndarray  # (n,) how far its points moved, in extents
    error: np.ndarray  # (n,) of the leading exponent; it covers the multiplier's phase too
    others: np.ndarray  # (n,) the largest error of any exponent, for each step


def kicked(dynamics: Dynamics, orbit_set: OrbitSet, strength: float = KICK, shaped: bool = False) -> Response:
    """Return how the orbit set's candidates answer kicks of `strength` times the noise.

    A steep step amplifies its noise only in the directions that it stretches. `shaped` kicks do the same, and their
    answers are judged by the shifts that they call for.
    """
    coarse, space, rng = dynamics.coarse(), dynamics.space, np.random.default_rng(0)

    def linearised(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        image, times, jacobians = coarse.exact.linked(x)
        return space.difference(image, np.roll(x, -1, axis=1), axis=0), times, jacobians

    x = np.ascontiguousarray(orbit_set.points.T)
    defects, times, jacobians = linearised(x)
    slope = np.maximum(1, np.abs(jacobians).max(axis=(0, 1)))
    size = strength * np.maximum(polish.noise_of(dynamics.exact, space, orbit_set.points) * slope, orbit_set.residual)
    kicks = rng.normal(size=(2, *x.shape[:2], 1))
    kicks /= np.sqrt((kicks**2).mean(axis=0))  # so that no coordinate is spared
    if shaped:
        stretched = [applied(jacobians, kick + 0 * x) for kick in kicks[::-1] * [[[[1]]], [[[-1]]]]]
        kicks = (kicks + stretched) / slope
    shifts = [solve_cyclic(jacobians, defects + size * kick, 1e-30, _GROWTH) for kick in kicks]

    linear, errors = dynamics.confirmed(x, orbit_set.time, slope), []
    # The third way is opposite to the others, so a kink or a jump is met on whichever side it lies.
    for way, shift in enumerate([*shifts, -(shifts[0] + shifts[1]) / 2]):
        moved = space.moved(x, shift, axis=0)
        answer, times, tangents = linearised(moved)
        expected = defects + applied(jacobians, shift) - np.roll(shift, -1, axis=1)
        linear &= (np.abs(answer - expected) <= LINEAR * size).all(axis=(0, 1))
        if shaped:
            further = solve_cyclic(jacobians, answer - expected, 1e-30, _GROWTH)
            linear &= np.abs(further).max(axis=(0, 1)) <= LINEAR * np.abs(shifts).max(axis=(0, 1, 2))
        if way < len(shifts):
            # Where a multiplier is exactly 1, no shift answers the kick at all.
            linear &= (np.abs(expected + size * kicks[way]) <= LINEAR * size).all(axis=(0, 1))
            factors, *known = coarse.tangent_maps(moved.T, times.T, tangents)
            factors = factors * (1 + strength * np.finfo(float).eps * rng.normal(size=(*factors.shape[:3], 1)))
            spectrum = floquet.multipliers(factors, *known)
            errors.append(_change(orbit_set, *spectrum, times.sum(axis=0), known[-1] is not None))
        kink = np.abs(tangents - jacobians).max(axis=(0, 1)) > LINEAR * slope
        errors.append(np.where(kink.any(axis=0), np.inf, 0)[:, None] + np.zeros(dynamics.rank))
    return response_of(orbit_set, linear, np.abs(shifts).max(axis=(0, 1, 2)), np.max(errors, axis=0))


def response_of(orbit_set: OrbitSet, linear: np.ndarray, shift: np.ndarray, errors: np.ndarray) -> Response:
    """Return a response, given the errors (n, multipliers) of the exponents."""
    errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    vanished = orbit_set.log_modulus - orbit_set.log_modulus[:, :1] < orbit_set.period * np.log(_VANISHED)
    others = np.where(vanished, 0, errors).max(axis=1) * orbit_set.time / orbit_set.period
    return Response(linear, shift, errors[:, 0], others)


def _change(
    orbit_set: OrbitSet, log_modulus: np.ndarray, phase: np.ndarray, time: np.ndarray, zeros_hold: bool
) -> np.ndarray:
    """Return how far each exponent (n, multipliers) has moved."""
    change = np.abs(log_modulus / time[:, None] - orbit_set.log_modulus / orbit_set.time[:, None])
    zero = np.isneginf(log_modulus) & np.isneginf(orbit_set.log_modulus) & zeros_hold
    # Multipliers of one modulus may change places, so the leading one is compared with the nearest.
    gaps = np.abs(log_modulus - orbit_set.log_modulus[:, :1]) + np.abs(phase - orbit_set.phase[:, :1])
    change[:, 0] = np.maximum(change[:, 0], gaps.min(axis=1) / orbit_set.time)
    return np.where(zero, 0, change)
