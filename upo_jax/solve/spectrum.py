"""The Floquet multipliers of one lane's candidate, as log moduli and phases, by the periodic QR iteration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend.lanes import Axis, product, repeated, size_of
from upo_jax.solve import ring
from upo_jax.solve.floquet import DECOUPLED, MOST_PASSES, NARROW, PARTING_PASSES, general_basis

_TINY = np.finfo(float).tiny

Factor = Callable[[jax.Array], jax.Array]


class Spectrum(NamedTuple):
    """Multipliers, largest first. They are NaN if three are too near in modulus to be parted."""

    log_modulus: Any
    real: Any  # of the phase
    imag: Any


def _log(x: jax.Array) -> jax.Array:
    return lax.log(lax.max(lax.abs(x), _TINY))


def _sign(x: jax.Array) -> jax.Array:
    return 1.0 - 2.0 * (x < 0)


def _of_plane(entries: tuple[jax.Array, ...], log_size: jax.Array, log_area: jax.Array, sign: jax.Array) -> Spectrum:
    """Return both multipliers in full, from a 2 x 2 product of unit size and from the determinants of its factors."""
    a, b, c, d = entries
    middle, area = (a + d) / 2, sign * lax.exp(log_area - 2 * log_size)
    # Each form of the discriminant loses digits where the other does not.
    spread = lax.select(lax.abs(b * c) < middle * middle, lax.square((a - d) / 2) + b * c, middle * middle - area)
    turning, root = spread < 0, lax.sqrt(lax.abs(spread))
    leading = lax.max(log_size + _log(lax.abs(middle) + root), log_area / 2)
    leading, inverse = lax.select(turning, log_area / 2, leading), lax.rsqrt(middle * middle - spread)
    real, imag = lax.select(turning, middle * inverse, _sign(middle)), lax.select(turning, root * inverse, 0 * root)
    both = (leading, log_area - leading), (real, lax.select(turning, real, sign * real)), (imag, 0 - imag)
    return Spectrum(*map(jnp.stack, both))


def _rescaled(x: jax.Array, size: jax.Array, twos: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Divide by the power of two that brings a size to [1, 2), and count it. That is exact, and quicker than a log."""
    biased = lax.bitcast_convert_type(ring.raised(0 * size + _TINY, size), np.int64) >> 52
    return x * lax.bitcast_convert_type((2046 - biased) << 52, float), twos + biased - 1023


def _grown(product: tuple[jax.Array, jax.Array], factor: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Multiply a number, held as a mantissa and a power of two, by a factor. Zero counts as the least float."""
    mantissa = product[0] * lax.select(lax.abs(factor) < _TINY, 0 * factor + _TINY, factor)
    return _rescaled(mantissa, mantissa, product[1])


def _log_of(mantissa: jax.Array, twos: jax.Array) -> jax.Array:
    return _log(mantissa) + np.log(2) * twos


def _of_small(factor: Factor, period: Axis, dim: int) -> Spectrum:
    def multiplied(i: jax.Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        (matrix, twos), area, j = *state, factor(i)
        matrix = product(j, matrix)
        return _rescaled(matrix, size_of(matrix), twos), _grown(area, j[0, 0] * j[-1, -1] - j[0, -1] * j[-1, 0])

    start = (np.eye(dim), np.int64(0)), (np.float64(1), np.int64(0))
    (matrix, twos), area = repeated(period.count, multiplied, start)
    if dim == 1:
        return Spectrum(_log_of(matrix[0], twos), _sign(matrix[0]), jnp.zeros(1))
    return _of_plane(tuple(matrix.ravel()), np.log(2) * twos, _log_of(*area), _sign(area[0]))


def _factored(a: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return Q and R, by Householder reflections."""
    dim = len(a)
    both = lax.concatenate([a, np.eye(dim)], 1)
    for k in range(dim - 1):
        v = both[k:, k]
        norm = lax.sqrt(product(v, v)) * _sign(v[0])
        v = lax.concatenate([v[:1] + norm, v[1:]], 0)
        lower = both[k:] - v[:, None] * (product(v, both[k:]) * (1 / lax.max(norm * v[0], _TINY)))
        both = lax.concatenate([both[:k], lower], 0)
    return both[:, dim:].T, both[:, :dim]


def _by_periodic_qr(factor: Factor, period: Axis, dim: int) -> Spectrum:
    """Carry a basis round until it parts into single directions and pairs of them."""
    places = np.arange(dim)

    def carried(i: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """Beside the diagonal's product, keep that of each 2 x 2 block [[a, b], [0, d]] along it."""
        basis, growth, signs, (a, b, d), log_sizes = state
        basis, r = _factored(product(factor(i), basis))
        diagonal, above = r[places, places], r[places[:-1], places[1:]]
        blocks = jnp.stack([diagonal[:-1] * a, diagonal[:-1] * b + above * d, diagonal[1:] * d])
        sizes = lax.max(lax.reduce_max(lax.abs(blocks), (0,)), _TINY)
        return basis, growth + _log(diagonal), signs * _sign(diagonal), blocks * (1 / sizes), log_sizes + lax.log(sizes)

    def rounded(state: tuple[Any, ...]) -> tuple[Any, ...]:
        passes, _, _, (first, *_) = state
        basis, growth, *rest = repeated(period.count, carried, (first, *start[1:]))
        turn = product(first.T, basis)
        coupling = jnp.stack([size_of(turn[k:, :k]) for k in range(1, dim)])
        gaps = lax.cummin(growth)[:-1] - lax.cummax(growth, reverse=True)[1:]
        joined = ~((coupling < DECOUPLED) | ((gaps > NARROW) & (passes >= PARTING_PASSES)))
        return passes + 1, joined, turn, (basis, growth, *rest)

    def crowded(joined: jax.Array) -> jax.Array:
        return jnp.any(joined[1:] & joined[:-1])

    start: tuple[Any, ...] = (
        general_basis(dim),
        np.zeros(dim),
        np.ones(dim),
        np.outer([1.0, 0, 1], np.ones(dim - 1)),
        np.zeros(dim - 1),
    )
    _, joined, turn, (_, growth, signs, (a, b, d), log_sizes) = lax.while_loop(
        lambda state: crowded(state[1]) & (state[0] < MOST_PASSES),
        rounded,
        (np.int32(0), jnp.ones(dim - 1, bool), start[0], start),
    )
    p, q, r, s = (turn[places[:-1] + i, places[:-1] + j] for i in range(2) for j in range(2))
    entries, sign = (p * a, p * b + q * d, r * a, r * b + s * d), _sign(p * s - q * r) * signs[:-1] * signs[1:]
    pairs = jnp.stack(_of_plane(entries, log_sizes, growth[:-1] + growth[1:], sign))
    found = jnp.stack([growth, signs * _sign(turn[places, places]), jnp.zeros(dim)])
    for side, padding in enumerate([(0, 1), (1, 0)]):
        found = jnp.where(jnp.pad(joined, padding), jnp.pad(pairs[:, side], [(0, 0), padding]), found)
    log_modulus, imag, real = lax.sort((-found[0], -found[2], found[1]), num_keys=2)
    return Spectrum(jnp.where(crowded(joined), np.nan, -log_modulus), real, 0 - imag)


def spectrum(factor: Factor, period: Axis, dim: int) -> Spectrum:
    """Return the multipliers of the product of the matrices `factor(i)`."""
    return (_of_small if dim <= 2 else _by_periodic_qr)(factor, period, dim)
