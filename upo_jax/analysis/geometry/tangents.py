"""An orbit's Jacobians, and its Floquet vectors."""

from typing import NamedTuple

import numpy as np

from upo_jax.analysis.continuation.start import start_of
from upo_jax.analysis.geometry import large
from upo_jax.backend import devices
from upo_jax.orbits.membership import held, successors
from upo_jax.orbits.orbit import Orbit
from upo_jax.solve.eigenvectors import eigenvectors
from upo_jax.systems.base import System, model_of
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.flows.dynamics import FlowDynamics

# A log multiplier of minus infinity is matched as this one.
_LOWEST = -1e9


class Return(NamedTuple):
    """The symmetry that carries an orbit's end back to its start."""

    dynamics: Dynamics
    word: tuple[int, ...] = ()
    angles: np.ndarray | None = None  # (shifts, 1); None for the identity

    @classmethod
    def of(cls, dynamics: Dynamics, orbit: Orbit) -> "Return":
        if not (orbit.symmetry or orbit.shift) or dynamics.group is None:
            return cls(dynamics)
        _, (element,), angles = dynamics.quotient.matched(successors(dynamics, [orbit])[-1:].T, orbit.points[:1].T)
        return cls(dynamics, dynamics.group.words[element], angles)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return the images of points (dim, n)."""
        if self.angles is None:
            return x
        return self.dynamics.quotient.applied(x, self.word, np.tile(self.angles, x.shape[1]))

    def jacobians(self, x: np.ndarray) -> np.ndarray:
        """Return (n, dim, dim) at points (dim, n), in extents."""
        if self.angles is None:
            return np.tile(np.eye(len(x)), (x.shape[1], 1, 1))
        return np.moveaxis(self.dynamics.quotient.turn(x, self.word, np.tile(self.angles, x.shape[1])), -1, 0)


def _factors(system: System, orbit: Orbit) -> np.ndarray:
    """Return (period, pieces, dim, dim), in extents: the Jacobians of short pieces of each step."""
    segments, dynamics = start_of(system, orbit).segments, model_of(system).dynamics.whole()
    if not isinstance(dynamics, FlowDynamics):
        return np.moveaxis(dynamics.exact.linearise(segments.points[0].T)[2], -1, 0)[:, None]
    pieces = -(-dynamics.pieces * orbit.period // segments.times.size)
    tangents = dynamics.pieces_of(segments.legs(dynamics.exact), pieces, dynamics.dim)[2]
    return tangents.transpose(3, 2, 0, 1).reshape(orbit.period, -1, dynamics.dim, dynamics.dim)


def jacobians(system: System, orbit: Orbit) -> np.ndarray:
    """Return (period, dim, dim): the Jacobian of each step, or of the flow from each point to the next.

    A flow's are for a fixed time, so the product of an autonomous one's has the trivial multiplier too. They leave out
    any symmetry that closes the orbit.

    Examples:
        >>> import upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> upo.jacobians(logistic, upo.refine(logistic, [0.7])[0]).round(9)
        array([[[-2.]]])
    """
    with devices.on_host(), np.errstate(all="ignore"):
        system, orbit = held(system, orbit)
        model_of(system).refuse_matrix_free("jacobians")
        product, *later = _factors(system, orbit).swapaxes(0, 1)
    for factor in later:
        product = factor @ product
    extent = model_of(system).dynamics.space.extent
    return product * (extent[:, None] / extent)  # type: ignore[no-any-return]


def _vectors(system: System, orbit: Orbit) -> np.ndarray:
    from scipy.optimize import linear_sum_assignment  # a third of a second to import

    factors, dynamics = _factors(system, orbit), model_of(system).dynamics
    factors[-1, -1] = Return.of(dynamics, orbit).jacobians(successors(dynamics, [orbit])[-1:].T)[0] @ factors[-1, -1]
    vectors, log_modulus, phase = eigenvectors(factors.reshape(-1, *factors.shape[2:]))
    # Those along a flow, a shift or a family of levels have no multiplier in the list.
    logs, wanted = np.maximum(np.asarray(orbit.exponents) * orbit.time, _LOWEST), np.asarray(orbit.multipliers)
    turns = np.abs(np.exp(1j * np.angle(wanted))[:, None] - phase) * (wanted != 0)[:, None]
    columns = linear_sum_assignment((np.arcsinh(logs)[:, None] - np.arcsinh(log_modulus)) ** 2 + turns**2)[1]
    return vectors[:: factors.shape[1], :, columns] * dynamics.space.extent[:, None]  # type: ignore[no-any-return]


def floquet_vectors(system: System, orbit: Orbit) -> np.ndarray:
    """Return (period, dim, k): at each point, a unit column for each of `orbit.multipliers`.

    Each of `jacobians` maps a column to a positive multiple of the next. The last step adds the multiplier's sign or
    phase. The array is real if all multipliers are, and else complex.

    Examples:
        >>> import upo_jax as upo
        >>> henon = upo.builtin("henon")
        >>> upo.floquet_vectors(henon, upo.refine(henon, [[0.9, 0.9]])[0]).round(4)
        array([[[ 0.8873,  0.1541],
                [-0.4612,  0.9881]]])
    """
    with devices.on_host(), np.errstate(all="ignore"):
        system, orbit = held(system, orbit)
        vectors, wanted = (
            (large.vectors if model_of(system).matrix_free else _vectors)(system, orbit),
            orbit.multipliers,
        )
    vectors /= np.abs(vectors).max(axis=1, keepdims=True)
    vectors *= np.take_along_axis(vectors[:1], np.abs(vectors[:1]).argmax(axis=1)[:, None], axis=1).conj()
    vectors = vectors if wanted.imag.any() else vectors.real
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)  # type: ignore[no-any-return]
