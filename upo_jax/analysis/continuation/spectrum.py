"""Floquet multipliers as a differentiable JAX function of the factors of a monodromy matrix.

Values come from the periodic QR iteration on the host. The derivative of log(multiplier) is the sum over
the factors of w' dJ v / w' J v, with v and w the right and left Floquet vectors on either side of each.
No product is ever formed, so a contracting multiplier's derivative is as good as the leading one's.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices
from upo_jax.solve import floquet
from upo_jax.solve.linear import solve_cyclic

# Inverse iteration aims this far beside a multiplier, so that its equations are never exactly singular.
_BESIDE = 1e-11
_INVERSE_ITERATIONS = 2
UNDAMPED = 1e-30
_TINY = np.finfo(float).tiny


def on_host(task: Callable[..., Any], results: Any, *arrays: Any) -> Any:
    """Call a NumPy function from JAX, for results shaped as `results`. Input that is not finite gives NaN."""

    def guarded(*arrays: Any) -> Any:
        arrays = jax.tree.map(np.asarray, arrays)
        if not all(np.isfinite(array).all() for array in jax.tree.leaves(arrays)):
            return jax.tree.map(lambda shape: np.full(shape.shape, np.nan, shape.dtype), shapes)
        with np.errstate(all="ignore"):
            return task(*arrays)

    shapes = jax.tree.map(lambda result: jax.ShapeDtypeStruct(result.shape, result.dtype), results)
    return jax.pure_callback(guarded, shapes, *arrays, vmap_method="sequential")


def multipliers_of(factors: np.ndarray, log_volume: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the log moduli and phases (rank,) of the product of factors (count, rank, rank), in NumPy."""
    log_modulus, phase = floquet.multipliers(np.moveaxis(factors, 0, -1)[..., None], log_volume)
    return log_modulus[0], phase[0]


@jax.custom_jvp
def multipliers(factors: jax.Array, log_volume: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    """Return what `multipliers_of` does, in JAX."""
    row = factors[0, 0]
    return on_host(multipliers_of, (row, row + 0j), factors, log_volume)


@multipliers.defjvp
@devices.own_settings()  # JAX traces a rule later, under the user's
def _multipliers_jvp(primals: Any, tangents: Any) -> Any:
    (factors, log_volume), (d_factors, d_log_volume) = primals, tangents
    log_modulus, phase = multipliers(factors, log_volume)
    left, right = on_host(_vectors, (factors + 0j,) * 2, factors, log_modulus, phase)
    d_log = jnp.einsum("sik,sij,sjk->k", left, d_factors + 0j, right)
    if log_volume is not None:
        d_log = d_log.at[-1].set(d_log_volume - d_log[:-1].sum())
    return (log_modulus, phase), (d_log.real, 1j * d_log.imag * phase)


def _vectors(factors: np.ndarray, log_modulus: np.ndarray, phase: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the vectors after (w) and before (v) each factor, as columns (count, rank, rank), with w' J v = 1."""
    count = len(factors)
    # Dividing each factor by its own share of a multiplier keeps the vectors of one size round the loop.
    growth = _local_growth(factors)
    log_share = growth + (log_modulus + _BESIDE + 1j * np.angle(phase) - growth.sum(axis=0)) / count
    scaled = factors[..., None] * np.exp(-log_share)[:, None, None]
    right, left = _periodic(scaled), _periodic(scaled[::-1].swapaxes(1, 2))[::-1]
    return left / np.einsum("sik,sij,sjk->sk", left, factors, right)[:, None], right


def _local_growth(factors: np.ndarray) -> np.ndarray:
    """Return roughly how much each factor stretches each Floquet direction, as logarithms (count, rank)."""
    basis, stretches = np.random.default_rng(0).normal(size=factors.shape[1:]), []
    for factor in [*factors, *factors]:  # the first round sorts the directions
        basis, triangle = np.linalg.qr(factor @ basis)
        stretches.append(np.abs(np.diag(triangle)))
    return np.log(np.maximum(stretches[len(factors) :], _TINY))


def _periodic(matrices: np.ndarray) -> np.ndarray:
    """Return v (count, rank, n) with v_(i+1) = A_i v_i, for complex A (count, rank, rank, n) that allow one."""
    a = np.moveaxis(matrices, 0, 2)
    real = np.concatenate([np.concatenate([a.real, -a.imag], axis=1), np.concatenate([a.imag, a.real], axis=1)])
    v = np.random.default_rng(0).normal(size=real.shape[1:])
    for _ in range(_INVERSE_ITERATIONS):
        v = solve_cyclic(real, np.roll(v, -1, axis=1), UNDAMPED)
        v /= np.abs(v).max(axis=(0, 1))
    return (v[: len(a)] + 1j * v[len(a) :]).swapaxes(0, 1)
