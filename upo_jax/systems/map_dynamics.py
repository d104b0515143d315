"""A map made ready for searching."""

from dataclasses import dataclass

import numpy as np

from upo_jax.systems import bases
from upo_jax.systems.angles import Cut
from upo_jax.systems.conditions.quotient import composed
from upo_jax.systems.dynamics import Dynamics, Factors

# A closed point this near a cut's end, as a share of the jump, lies on it. The push that crosses it is far longer.
_ON_CUT = 1e-12
_PUSH = 1e-9


@dataclass(frozen=True, eq=False)
class MapDynamics(Dynamics):
    """A map's dynamics, which know where its image jumps."""

    cuts: tuple[Cut, ...] = ()

    @property
    def rank(self) -> int:
        return max(1, self.dim - self.exact.rule.conditions.neutral_count)

    def pilot(self) -> Dynamics:
        return self

    def tangent_maps(self, candidates: np.ndarray, times: np.ndarray, jacobians: np.ndarray) -> Factors:
        if not self.exact.rule.conditions.shifts:
            return Factors(jacobians)
        if self.dim <= self.exact.rule.conditions.shifts:
            return Factors(np.ones_like(jacobians[:1, :1]))
        # The Jacobians may be those at other images of these points.
        before = bases.across(self.quotient.neutral(candidates.T))
        return Factors(composed(np.roll(before, -1, axis=2).swapaxes(0, 1), self.exact.linked(candidates.T)[2], before))

    def are_orbits(self, candidates: np.ndarray) -> np.ndarray:
        """Return which closed candidates are orbits, and not the limit from the wrong side of a jump.

        The baker's map takes (1 - e, 1 - e) almost to itself however small e is, but does not fix (1, 1).
        """
        orbits, extent = np.ones(len(candidates), bool), self.space.extent[:, None]
        for k, approached, taken in self.cuts:
            jump = approached - taken
            rows, steps = np.nonzero(np.abs(candidates[..., k] - approached) < _ON_CUT * abs(jump))
            before = candidates[rows, steps - 1].T
            slope = self.exact.linearise(before)[2][k]
            with np.errstate(all="ignore"):
                pushed = before + _PUSH * jump / extent[k] * extent * slope / (slope**2).sum(axis=0)
            orbits[rows[np.abs(self.exact.linearise(pushed)[0][k] - taken) < abs(jump) / 2]] = False
        return orbits
