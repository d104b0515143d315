"""The critical lambda: the step below which a periodic point attracts the stabilised iteration.

It depends on every eigenvalue nu of C (M - 1), and forming the monodromy M would lose the small ones to
rounding. So M - 1 is kept as a product of well-scaled factors, whose eigenvalues periodic QR finds.
"""

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.errors import InputError
from upo_jax.orbits.membership import check_orbit, on_section, own
from upo_jax.orbits.orbit import Orbit
from upo_jax.solve import floquet
from upo_jax.systems import checks
from upo_jax.systems.base import System, checked, model_of

# A multiplier this near 1 gives a nu that rounding cannot tell from zero.
_MARGINAL = 1e-7
# A nu whose phase has a smaller real part than this lies on the imaginary axis.
_IMAGINARY = 1e-12
# A diagonal matrix is split into factors that each stretch by at most exp of this.
_LOG_STRETCH = 4.0
_TINY = np.finfo(float).tiny


def critical_lambda(system: System, orbit: Orbit, matrices: ArrayLike) -> np.ndarray:
    """Return the step of `stabilize` below which each point of an orbit attracts, for each matrix C.

    With M the monodromy at the point and nu the eigenvalues of C (M - 1), it is min(-2 Re(nu) / |nu|^2)
    if every Re(nu) < 0. For C = 1 and a leading multiplier rho < -1 that is 2 / (1 + |rho|) at every
    point; for other matrices it differs from point to point.

    Args:
        system: The `Map` or `Flow` that the orbit belongs to.
        orbit: One orbit of a result.
        matrices: (k, dim, dim), acting on the system's own coordinates, as in `stabilize`.

    Returns:
        (k, period), with 0 where no step lets the matrix stabilise the point. A value below the range
        of float64, as for a multiplier beyond 1e308, is 0 too.

    Examples:
        >>> import upo_jax as upo
        >>> henon = upo.builtin("henon")
        >>> orbit = upo.refine(henon, [[1.4, -0.7], [-0.7, 1.4]])[0]
        >>> upo.critical_lambda(henon, orbit, [[[1, 0], [0, 1]], [[-1, 0], [0, 1]]]).round(4)
        array([[0.4987, 0.4987],
               [0.    , 0.    ]])
    """
    dim, c = checked(system).dim, checks.real_array(matrices, "matrices")
    if c.shape[1:] != (dim, dim):
        remedy = " Put a single matrix in a list." if c.shape == (dim, dim) else ""
        raise InputError(f"matrices must have shape (k, {dim}, {dim}), but has shape {c.shape}.{remedy}")
    jacobians, critical = _jacobians(system, own(system, orbit)), np.zeros((len(c), orbit.period))
    if (np.abs(orbit.multipliers - 1) < _MARGINAL).any():
        return critical
    factors, extent = _monodromy_less_one(jacobians), model_of(system).dynamics.space.extent
    for k, matrix in enumerate(c):
        unit_free = matrix * extent / extent[:, None]
        if max(np.linalg.matrix_rank(matrix), np.linalg.matrix_rank(unit_free)) == dim:
            critical[k] = _threshold(factors + _by_rows(np.broadcast_to(unit_free, jacobians.shape)))
    return critical


def _jacobians(system: System, orbit: Orbit) -> np.ndarray:
    """Return the Jacobians (period, dim, dim) along an orbit of the system, in units of the extents."""
    check_orbit(system, orbit)
    if not on_section(system, orbit):
        raise InputError(f"The orbit is not one of {system.name}'s return map. Refine it with its number of returns.")
    dynamics = model_of(system).dynamics
    jacobians = dynamics.exact.linked(dynamics.quotient.folded(np.asarray(orbit.points)).T)[2]
    if not np.isfinite(jacobians).all():
        raise InputError(f"{system.name} has no finite derivative on this orbit, so it has no critical lambda.")
    return np.moveaxis(jacobians, -1, 0)


def _monodromy_less_one(jacobians: np.ndarray) -> list[np.ndarray]:
    """Return factors (period, dim, dim), the first applied first, whose product is M - 1 at each point."""
    period, dim, _ = jacobians.shape
    # A basis in general position sorts itself by growth, so each row of the triangle has one scale.
    first = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    # Throughout, (the product so far) @ first = basis @ diag(exp(log_size)) @ rows.
    basis, log_size, rows = first, np.zeros((period, dim)), np.eye(dim)
    for i in range(period):
        basis, triangle = np.linalg.qr(np.roll(jacobians, -i, axis=0) @ basis)
        with np.errstate(divide="ignore"):
            log_terms = np.log(np.abs(triangle)) + log_size[:, None]
        log_size = np.maximum(log_terms.max(axis=2), np.log(_TINY))
        rows = np.sign(triangle) * np.exp(log_terms - log_size[..., None]) @ rows
        size = np.maximum(np.abs(rows).max(axis=2), _TINY)
        rows, log_size = rows / size[..., None], log_size + np.log(size)
    growth = np.maximum(log_size, 0)
    scaled = np.exp(log_size - growth)[..., None] * rows @ first.T - np.exp(-growth)[..., None] * basis.mT
    return [scaled, *_diagonal(growth), basis]


def _by_rows(matrices: np.ndarray) -> list[np.ndarray]:
    """Return matrices (n, dim, dim) as factors, since units can make their rows differ greatly in size."""
    size = np.abs(matrices).max(axis=2)
    return [matrices / size[..., None], *_diagonal(np.log(size))]


def _diagonal(logs: np.ndarray) -> list[np.ndarray]:
    """Return equal factors (n, dim, dim) whose product is diag(exp(logs))."""
    count = int(np.abs(logs).max() / _LOG_STRETCH) + 1
    return [np.exp(logs / count)[..., None] * np.eye(logs.shape[1])] * count


def _threshold(factors: list[np.ndarray]) -> np.ndarray:
    """Return the largest lambda (n,) with every |1 + lambda nu| <= 1, for the product's eigenvalues nu."""
    log_modulus, phase = floquet.multipliers(np.transpose(factors, (2, 3, 0, 1)))
    inward = np.where(phase.real < -_IMAGINARY, -phase.real, 0)
    return (2 * inward * np.exp(-np.maximum(log_modulus, np.log(_TINY) / 2))).min(axis=1)
