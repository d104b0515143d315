"""What a flow has beyond a return map: its curves, and multipliers from short pieces of them."""

from dataclasses import dataclass, replace

import numpy as np

from upo_jax.backend import devices
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.integrate import ExactStepper

# A curve's samples are integrated from this many nodes in each return.
_NODES = 16
# The phases at which a forced flow must stand still at an equilibrium, and how still.
_PHASES = np.array([0.0, 0.17, 0.41, 0.73])
_STILL = 1e-9
# An integration's error is measured against one with this many times the tolerance.
_COARSER = 50.0


def _across(velocity: np.ndarray) -> np.ndarray:
    """Return orthonormal bases (dim, dim - 1, ...) of the planes normal to velocities (dim, ...)."""
    v = velocity / np.linalg.norm(velocity, axis=0)
    v[0] += np.copysign(1, v[0])
    unit = np.eye(len(v)).reshape(len(v), len(v), *(1 for _ in v.shape[1:]))
    return (unit - v[:, None] * v / np.abs(v[0]))[:, 1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class FlowDynamics(Dynamics):
    """A flow made ready for searching."""

    exact: ExactStepper
    trajectory: np.ndarray  # (n, dim): samples along x0's trajectory
    resolved: bool  # whether the pieces are short enough for the strongest contraction

    @property
    def rank(self) -> int:
        return self.dim - (self.section is not None)

    def coarse(self) -> "FlowDynamics":
        # Where a piece is one step, its length sets the error.
        return replace(self, exact=replace(self.exact, slack=_COARSER), pieces=-(-2 * self.pieces // 3))

    def backdrop(self) -> np.ndarray:
        return self.trajectory

    def moving(self, loops: np.ndarray) -> np.ndarray:
        if self.section is not None or loops.shape[1] > 1:
            return super().moving(loops)  # an autonomous flow's stepper never lands on an equilibrium
        period = self.exact.args.timing.horizon
        x, t = np.repeat(loops[:, 0].T, len(_PHASES), axis=1), np.tile(period * _PHASES, len(loops))
        velocity = devices.spread(lambda x: self.exact.propagate(x, t, 0 * t)[3], [x], on_host=True)[0]
        return np.abs(velocity).reshape(self.dim, len(loops), len(_PHASES)).max(axis=(0, 2)) * period > _STILL

    def _pieces(self, x: np.ndarray, times: np.ndarray, pieces: int) -> list[np.ndarray]:
        """Follow points (dim, n) in equal pieces. Return the pieces' ends, tangent maps, log determinants
        and starting velocities, with the pieces along the axis before the last."""
        results = []
        for k in range(pieces):
            results.append(self.exact.propagate(x, times * k / pieces, times / pieces))
            x = results[-1][0]
        return [np.stack(part, axis=-2) for part in zip(*results)]

    def tangent_maps(
        self, loops: np.ndarray, times: np.ndarray, jacobians: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """A whole return's Jacobian has lost the contracting directions to rounding; short pieces keep them."""
        count, period, dim = loops.shape
        parts = self._pieces(loops.T.reshape(dim, -1), times.T.ravel(), self.pieces)[1:]
        tangents, log_volume, velocity = (
            part.reshape(*part.shape[:-1], period, count).swapaxes(-2, -3).reshape(*part.shape[:-2], -1, count)
            for part in parts
        )
        if self.section is not None:
            # The flow carries its own direction along, so the trivial multiplier goes with that direction.
            basis = _across(velocity)
            tangents = np.einsum("ij...,jk...->ik...", tangents, basis)
            tangents = np.einsum("ji...,jk...->ik...", np.roll(basis, -1, axis=2), tangents)
        return tangents, None if self.resolved else log_volume.sum(axis=0)

    def curve(self, points: np.ndarray, samples: int) -> np.ndarray:
        """Return (samples, dim) at even times round the orbit through crossings (period, dim), ends included."""
        times = self.exact.linearise(points.T)[1]
        ends = self._pieces(points.T, times, _NODES)[0]
        nodes = np.concatenate([points.T[:, None], ends[:, :-1]], axis=1).swapaxes(1, 2).reshape(self.dim, -1)
        phases = (times[:, None] * np.arange(_NODES) / _NODES).ravel()
        node_times = np.repeat(np.cumsum(times) - times, _NODES) + phases
        wanted = np.linspace(0, times.sum(), samples)
        node = np.searchsorted(node_times, wanted, side="right") - 1
        return self.space.reduced(self.exact.propagate(nodes[:, node], phases[node], wanted - node_times[node])[0].T)
