"""Floquet multipliers from a sequence of Jacobians, by the periodic QR iteration.

The Jacobians' product would have lost every contracting multiplier to rounding. Here each multiplier
is kept as the logarithm of its modulus and a phase, so none under- or overflows.
"""

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import executor, lanes
from upo_jax.backend.lanes import Axis, Each, Length
from upo_jax.solve.linear import product

# Two groups of directions that couple less than this are treated separately.
DECOUPLED = 1e-13
# A group's multipliers are taken from its product once their log moduli lie within this range.
NARROW = 7.0
MOST_PASSES = 64
# After this many passes, what still couples directions across a gap of that range is rounding.
PARTING_PASSES = 6
# Larger matrices than this are left to LAPACK, as their kernel would take seconds to compile.
_SMALL = 16
_TINY = np.finfo(float).tiny
# A factor of zero is taken to be that, so a log modulus below this may stand for minus infinity.
FLOORED = np.log(_TINY) / 2


def monodromy(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the products of (dim, dim, steps, n) as matrices (n, dim, dim) of unit size and log sizes (n,)."""
    matrices, log_size = jacobians, np.zeros(jacobians.shape[3])
    while True:  # neighbours are multiplied pair by pair
        size = np.maximum(np.abs(matrices).reshape(len(matrices) ** 2, *matrices.shape[2:]).max(axis=0), _TINY)
        matrices, log_size = matrices / size, log_size + np.log(size).sum(axis=0)
        if (steps := matrices.shape[2]) == 1:
            return np.moveaxis(matrices[:, :, 0], -1, 0), log_size
        pairs = product(matrices[:, :, 1::2], matrices[:, :, : steps - 1 : 2])
        matrices = np.concatenate([pairs, matrices[:, :, -1:]], axis=2) if steps % 2 else pairs


def eigenvalues_of_product(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log moduli and phases (n, dim) of the product's eigenvalues. Only the largest are accurate."""
    matrix, log_size = monodromy(jacobians)
    values = np.linalg.eigvals(np.nan_to_num(matrix)).astype(complex)
    modulus = np.abs(values)
    phase = np.where(modulus > _TINY, values / np.maximum(modulus, _TINY), 1)
    return log_size[:, None] + np.log(np.maximum(modulus, _TINY)), phase


def _carried(
    _: None, lane: jax.Array, factors: jax.Array, basis: jax.Array, steps: Axis
) -> tuple[jax.Array, jax.Array]:
    """Do what `_pass` does for one lane's factors (steps, dim, dim), by Householder's reflections."""
    dim, places = len(basis), np.arange(len(basis), dtype=np.int32)

    def reflected(k: jax.Array, both: jax.Array) -> jax.Array:
        """The rows of `both` are the columns of the product, and then those of the identity."""
        v = jnp.where(places >= k, column := lanes.at(both, k), 0)
        norm = jnp.copysign(jnp.sqrt(lanes.product(v, v)), first := lanes.at(column, k))
        v += jnp.where(places == k, norm, 0)
        return both - (lanes.product(both, v) / jnp.maximum(norm * (norm + first), _TINY))[:, None] * v

    def carried(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        both = jnp.vstack([lanes.product(lanes.at(factors, i), state[1]).T, np.eye(dim)])
        both = lanes.repeated(dim - 1, reflected, both)
        return lanes.put(state[0], i, jnp.triu(both[:dim].T)), both[dim:]

    return lanes.repeated(steps.count, carried, (lanes.empty(factors.shape, float), basis))  # type: ignore[no-any-return]


def _pass(jacobians: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Carry orthonormal bases round the orbits. Return the triangular factors and the final bases."""
    dim, _, steps, count = jacobians.shape
    factors, basis = jacobians.transpose(3, 2, 0, 1), np.moveaxis(basis, -1, 0)
    if dim <= _SMALL:
        given = Each(factors, ("steps",)), Each(basis), Length("steps", steps)
        triangles, basis = executor.mapped(_carried, None, count, *given, work=6 * steps * dim**3)
    else:
        triangles = np.empty(factors.shape)
        for i in range(steps):
            basis, triangles[:, i] = np.linalg.qr(factors[:, i] @ basis)
    return triangles.transpose(2, 3, 1, 0), np.moveaxis(basis, 0, -1)


def _groups(turn: np.ndarray, parted: np.ndarray) -> np.ndarray:
    """Number the diagonal blocks of matrices (dim, dim, n), cut also where `parted`; return each direction's block."""
    cuts = [(np.abs(turn[k:, :k]).max(axis=(0, 1)) < DECOUPLED) | parted[k - 1] for k in range(1, len(turn))]
    return np.cumsum([np.zeros(turn.shape[-1], bool), *cuts], axis=0)


def _spectrum(factors: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues of products of block-triangular factors (dim, dim, steps, n)."""
    log_modulus, phase = np.empty(groups.T.shape), np.empty(groups.T.shape, complex)
    patterns, pattern_of = np.unique(groups.T, axis=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        rows = np.flatnonzero(pattern_of == index)
        for group in np.unique(pattern):
            block = slice(*np.searchsorted(pattern, [group, group + 1]))
            log_modulus[rows, block], phase[rows, block] = eigenvalues_of_product(factors[block, block][..., rows])
    return log_modulus, phase


def _of_planes(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In two dimensions the product's trace and the factors' determinants give both multipliers in full."""
    (a, b), (c, d) = jacobians
    determinants, (matrix, log_size) = a * d - b * c, monodromy(jacobians)
    log_area = np.log(np.maximum(np.abs(determinants), _TINY)).sum(axis=0)
    sign = 1 - 2 * ((determinants < 0).sum(axis=0) % 2)
    (a, b), (c, d) = matrix.transpose(1, 2, 0)
    middle, area = (a + d) / 2, sign * np.exp(log_area - 2 * log_size)
    # Each form of the discriminant loses digits where the other does not.
    spread = np.where(np.abs(b * c) < middle**2, ((a - d) / 2) ** 2 + b * c, middle**2 - area)
    first = middle + np.where(spread < 0, 1j, np.copysign(1, middle)) * np.sqrt(np.abs(spread))
    modulus = np.abs(first)
    phase = np.where(modulus > _TINY, first / np.maximum(modulus, _TINY), 1)
    leading = np.where(
        spread < 0, log_area / 2, np.maximum(log_size + np.log(np.maximum(modulus, _TINY)), log_area / 2)
    )
    return np.stack([leading, log_area - leading], 1), np.stack(
        [phase, np.where(spread < 0, 1, sign) * phase.conj()], 1
    )


def are_zero(jacobians: np.ndarray) -> np.ndarray:
    """Return which multipliers (n, dim) are zero. Any other doubles with each factor that is doubled."""
    plain, doubled = (multipliers(scale * jacobians)[0] for scale in (1, 2))
    return (plain < FLOORED) & (
        np.abs(doubled - plain - jacobians.shape[2] * np.log(2)) > np.log(2) / 2 / len(jacobians)
    )


def general_basis(dim: int) -> np.ndarray:
    """Return a basis in general position, so that no invariant subspace keeps the directions out of order."""
    return np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]


def blocks_of(triangles: np.ndarray, turn: np.ndarray, passes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each direction's block (dim, n) after so many passes, and for which orbits those are final."""
    growth = np.log(np.maximum(np.abs(np.einsum("iisn->isn", triangles)), _TINY)).sum(axis=1)
    gaps = np.minimum.accumulate(growth)[:-1] - np.maximum.accumulate(growth[::-1])[-2::-1]
    groups = _groups(turn, (gaps > NARROW) & (passes > PARTING_PASSES))
    apart = (groups[:, None] == groups) & (np.abs(growth[:, None] - growth) > NARROW)
    return groups, ~apart.any(axis=(0, 1)) | (passes == MOST_PASSES)


def _by_periodic_qr(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dim, _, _, count = jacobians.shape
    log_modulus, phase = np.empty((count, dim)), np.empty((count, dim), complex)
    rows, basis = np.arange(count), np.repeat(general_basis(dim)[..., None], count, axis=-1)
    for passes in range(1, MOST_PASSES + 1):
        triangles, final = _pass(jacobians, basis)
        turn = product(basis.swapaxes(0, 1), final)
        groups, done = blocks_of(triangles, turn, passes)
        factors = np.concatenate([triangles[..., done], turn[:, :, None, done]], axis=2)
        log_modulus[rows[done]], phase[rows[done]] = _spectrum(factors, groups[:, done])
        rows, basis, jacobians = rows[~done], final[..., ~done], jacobians[..., ~done]
        if len(rows) == 0:
            break
    order = np.lexsort((-phase.imag, -log_modulus))
    return np.take_along_axis(log_modulus, order, 1), np.take_along_axis(phase, order, 1)


def multipliers(
    jacobians: np.ndarray, log_volume: np.ndarray | None = None, zeros: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the multipliers of candidates (dim, dim, steps, n) as log moduli and phases (n, dim), largest first.

    With `log_volume`, the complex log of the determinant, the smallest is taken from that and the others. So many
    of each candidate's may be known to be `zeros`.
    """
    log_modulus, phase = _of_planes(jacobians) if len(jacobians) == 2 else _by_periodic_qr(jacobians)
    if log_volume is not None:
        log_modulus[:, -1] = np.real(log_volume) - log_modulus[:, :-1].sum(axis=1)
        phase[:, -1] = np.sign(np.cos(np.imag(log_volume))) * np.conj(phase[:, :-1].prod(axis=1))
    if zeros is not None:
        lost = np.arange(len(jacobians))[::-1] < zeros[:, None]
        log_modulus[lost], phase[lost] = -np.inf, 1
    return log_modulus, phase
