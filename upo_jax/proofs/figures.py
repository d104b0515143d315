"""Give orbits their proofs, and with them figures that lie within the proofs'.

A search takes its multipliers from JAX's derivative, which a `stop_gradient` or a custom rule may make another.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from upo_jax.backend.digit_rules import middle
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.proof import Proof
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.orbit import Finding, findings
from upo_jax.solve import precise
from upo_jax.systems.space import Space

# An exponent this near to its enclosure is kept, and the enclosure widened to hold it.
ROUNDED = 1e-12
# The other multipliers are kept if they are right to this share.
_OTHERS = 1e-6
# A multiplier that a step shrinks this much more than the leading one is zero to float64.
_VANISHED = np.log(1e-13)


class Proven(NamedTuple):
    """Orbits, each with its proof or the reason that it has none."""

    within: list[Orbit]
    outside: list[Orbit]  # those that are proven to leave the bounds


def holding(proof: Proof, exponent: float) -> Proof:
    """Return a proof whose enclosure is widened to hold an exponent."""
    return replace(proof, lyapunov=(min(proof.lyapunov[0], float(exponent)), max(proof.lyapunov[1], float(exponent))))


def _is_right(orbit: Orbit, proof: Proof, exponents: np.ndarray, phases: np.ndarray, time: float) -> bool:
    (low, high), step = proof.lyapunov, time / orbit.period
    if (
        np.shape(orbit.exponents) != exponents.shape
        or not low - ROUNDED / step <= orbit.lyapunov <= high + ROUNDED / step
    ):
        return False
    seen = (exponents > exponents[0] + _VANISHED / step) & (low > -np.inf)
    weights = np.exp(time * (exponents - exponents[0]))  # multipliers of one modulus may be in any order
    turned = (weights * (np.exp(1j * np.angle(orbit.multipliers)) - phases))[seen & (orbit.multipliers != 0)].sum()
    gaps = np.abs([turned, *(step * (orbit.exponents - exponents))[seen]])
    return bool(abs(orbit.time / time - 1) <= ROUNDED and gaps.max() < _OTHERS)


def _with_figures(orbit: Orbit, finding: Finding, subject: str) -> Orbit:
    if not (proof := finding.proof):
        return replace(orbit, proof=proof)
    proof, (low, high), time = replace(proof, subject=subject), proof.lyapunov, float(finding.time)
    log_modulus, phases = precise.multipliers(middle(finding.jacobians))
    if _is_right(orbit, proof, exponents := log_modulus / time, phases, time):
        return replace(orbit, proof=holding(proof, orbit.lyapunov))
    exponents = np.minimum(exponents, high)
    exponents[0] = max(exponents[0], low)
    modulus = np.exp(exponents * time)  # part by part, so that an overflow makes no NaN
    parts = np.stack([np.where(part == 0, 0, modulus * part) for part in (phases.real, phases.imag)], axis=1)
    figures = {"multipliers": parts.view(complex)[:, 0], "exponents": exponents, "time": time}
    return replace(orbit, **figures, lyapunov_error=high - low if high > low else 0.0, proof=proof)  # type: ignore[arg-type]


def with_proofs(enclosure: Enclosure, space: Space, orbits: list[Orbit]) -> Proven:
    """Prove orbits of one period."""
    proven, subject = Proven([], []), enclosure.subject(space.modulus)
    loops = np.array([orbit.points for orbit in orbits], float)
    with np.errstate(all="ignore"):
        for orbit, finding in zip(orbits, findings(enclosure, space, loops) if orbits else ()):
            proven[finding.outside].append(_with_figures(orbit, finding, subject))
    return proven
