"""A system made ready for searching: its steppers, its geometry and where its trajectories go."""

from dataclasses import dataclass

import numpy as np

from upo_jax.errors import InputError
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Stepper

# A trajectory that ends this many times larger than it was at its half-way point is escaping.
_RUNAWAY = 1e6
# A coordinate whose late range is below this share of its whole range has settled to a point.
_SETTLED = 1e-3


@dataclass(frozen=True, eq=False)
class Dynamics:
    """What the searches need of a system. A map steps exactly; flows override what differs."""

    space: Space
    cheap: Stepper  # proposes and roughly closes loops
    exact: Stepper  # closes them for the record
    attractor: np.ndarray  # (n, dim): where x0's trajectory ends up; empty without x0
    box: np.ndarray  # (dim, 2): the bounds, or else the trajectory's range
    section: str | None = None
    pieces: int = 1  # the number of tangent maps that make up a step

    @property
    def dim(self) -> int:
        return len(self.box)

    @property
    def rank(self) -> int:
        """The number of an orbit's multipliers."""
        return self.dim

    def draft(self) -> "Dynamics":
        """Return these dynamics with the cheap stepper taken as exact, for orbits that only seed others."""
        return Dynamics(self.space, self.cheap, self.cheap, self.attractor, self.box, self.section)

    def tangent_maps(self, loops: np.ndarray, times: np.ndarray, jacobians: np.ndarray) -> np.ndarray:
        """Return matrices (rank, rank, pieces, n) whose product has the loops' multipliers as eigenvalues.

        The arguments are closed loops (n, period, dim), the times (n, period) of their steps, and the
        steps' Jacobians (dim, dim, period, n).
        """
        return jacobians


def refuse_escape(trajectory: np.ndarray, x0: np.ndarray, name: str) -> None:
    """Raise if a trajectory (steps, dim) from x0 does not stay finite and bounded."""
    size = np.abs(trajectory).max(axis=1)
    if not np.isfinite(size).all() or size[-1] > _RUNAWAY * size[: len(size) // 2].max():
        raise InputError(
            f"The trajectory of {name} from x0={x0.tolist()} escapes to infinity or turns NaN. Give an x0 in "
            "the attractor's basin, or for a repeller give bounds and no x0."
        )


def range_of(trajectories: np.ndarray, chaotic: bool) -> np.ndarray:
    """Return a box (dim, 2) of positive extent around trajectories (steps, lanes, dim).

    It is the attractor's range. Around a sink, the transient is what shows the saddle, so it is included.
    """
    points = trajectories.reshape(-1, trajectories.shape[-1])
    whole = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
    late = np.stack([points[len(points) // 2 :].min(axis=0), points[len(points) // 2 :].max(axis=0)], axis=1)
    size = np.abs(whole).max(axis=1)
    moving = np.ptp(late, axis=1) > np.maximum(_SETTLED * np.ptp(whole, axis=1), 1e-9 * size)
    # A coordinate at rest has no range, so its distance from zero must serve as its unit.
    reach = np.maximum(np.ptp(whole, axis=1), np.where(size > 0, size, 1.0))
    at_rest = late.mean(axis=1, keepdims=True) + reach[:, None] * np.array([-0.5, 0.5])
    return np.where(moving[:, None], late if chaotic else whole, at_rest)
