"""The two truncations of a cycle expansion, as JAX functions, and their leading zeros.

A cycle p of duration T and summed observable A has the weight t = exp(beta A - s T) / |Lambda|. A series
F(s, beta) holds one value for each truncation. At beta = 0 its leading zero is s = -(escape rate), and
there the observable's average is ds / dbeta = -(dF / dbeta) / (dF / ds).
"""

from abc import ABC, abstractmethod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.errors import InputError

MAX_PSEUDO_CYCLES = 5_000_000

# The cutoffs of a convergence sequence: so many for each factor of ten, and at most so many.
_CUTOFFS_PER_DECADE = 6
_MOST_CUTOFFS = 48
# The leading zero is bracketed on a grid of this many values of s, and then bisected.
_GRID = 512
_BISECTIONS = 56


class Series(ABC):
    """A truncated determinant or zeta function. Terms of equal duration are merged, as all a map's are."""

    cuts: np.ndarray  # (truncations,): the periods or the cutoffs, rising
    counts: np.ndarray  # (truncations,): the number of prime cycles in each
    _weights: np.ndarray  # (kinds, terms), before they are merged

    def __init__(self, level: np.ndarray, time: np.ndarray) -> None:
        """Take each term's first truncation and its duration."""
        merged, self._term = np.unique(level + 1j * time, return_inverse=True)
        self._level, self._time = merged.real.astype(int), merged.imag

    @abstractmethod
    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Return each term's sum of the values of its cycles."""

    @staticmethod
    @abstractmethod
    def _assembled(totals: jax.Array, cuts: jax.Array) -> jax.Array:
        """Return F for each truncation, from the totals (kinds, truncations) of the terms that it adds."""

    def _merged(self, factors: np.ndarray | float) -> np.ndarray:
        """Return the merged terms' coefficients (kinds, terms), once each term has a real factor."""
        return np.stack([np.bincount(self._term, kind * factors, len(self._time)) for kind in self._weights])

    def _numbers(self, sums: np.ndarray | None = None) -> tuple[np.ndarray, ...]:
        return (
            self.cuts,
            self._level,
            self._time,
            self._merged(1),
            self._merged(0 if sums is None else self._summed(sums)),
        )

    def determinant(self, s: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return the last truncation at complex s (n,), with each cycle's weight times the exponential of a log."""
        factors = np.exp(self._summed(logs))
        weights = self._merged(factors.real) + 1j * self._merged(factors.imag)
        numbers, size = (self.cuts, self._level, self._time, weights, 0 * weights), 1 if len(s) == 1 else _GRID
        parts = np.pad(s, (0, -len(s) % size)).reshape(-1, size)
        return np.concatenate([s[:0], *(_last(self._assembled, numbers, part) for part in parts)])[: len(s)]

    def at(self, s: float) -> np.ndarray:
        """Return F(s, 0) for each truncation."""
        return np.asarray(_value(self._assembled, self._numbers(), s, 0.0))

    def leading_zeros(self, low: float, high: float) -> np.ndarray:
        """Return each truncation's largest real zero in a range at whose top F is positive; NaN for none."""
        return np.asarray(_zeros(self._assembled, self._numbers(), np.linspace(high, low, _GRID)))

    def averages(self, sums: np.ndarray, zeros: np.ndarray) -> np.ndarray:
        """Return each truncation's average, at its zero, of an observable with the sums (cycles,)."""
        return np.asarray(_averages(self._assembled, self._numbers(sums), zeros))


@jax.jit(static_argnums=0)
def _value(assembled: Any, numbers: Any, s: Any, beta: Any) -> jax.Array:
    cuts, level, time, weights, slopes = numbers
    terms = (weights + beta * slopes) * jnp.exp(-s * time)  # first order in beta is all that an average needs
    return assembled(jax.ops.segment_sum(terms.T, level, len(cuts), indices_are_sorted=True).T, cuts)


@jax.jit(static_argnums=0)
def _last(assembled: Any, numbers: Any, s: jax.Array) -> jax.Array:
    return lax.map(lambda s: _value(assembled, numbers, s, 0.0)[-1], s)  # type: ignore[no-any-return]


def _each(assembled: Any, numbers: Any, s: Any, beta: Any) -> jax.Array:
    """Return each truncation's value at an s of its own."""
    return jnp.diagonal(lax.map(lambda s: _value(assembled, numbers, s, beta), s))


@jax.jit(static_argnums=0)
def _zeros(assembled: Any, numbers: Any, grid: jax.Array) -> jax.Array:
    def bisected(_: Any, bracket: Any) -> Any:
        middle = sum(bracket) / 2
        above = _each(assembled, numbers, middle, 0.0) > 0
        return jnp.where(above, bracket[0], middle), jnp.where(above, middle, bracket[1])

    first = jnp.argmax(lax.map(lambda s: _value(assembled, numbers, s, 0.0), grid) <= 0, axis=0)
    low, high = lax.fori_loop(0, _BISECTIONS, bisected, (grid[first], grid[first - 1]))
    return jnp.where(first > 0, (low + high) / 2, jnp.nan)


@jax.jit(static_argnums=0)
def _averages(assembled: Any, numbers: Any, zeros: jax.Array) -> jax.Array:
    by_s, by_beta = jax.jacfwd(lambda v: _each(assembled, numbers, zeros + v[0], v[1]))(jnp.zeros(2)).T
    return -by_beta / by_s


class ByPeriod(Series):
    """exp(-sum over cycles p and repeats r of z^(r n_p) exp(r (beta A_p - s T_p)) / (r D_pr)), to z^N, at z = 1.

    With D = |det(1 - M^r)| this is the spectral determinant, and with D = |Lambda|^r the zeta function.
    """

    def __init__(self, period: np.ndarray, time: np.ndarray, longest: int, log_divisor: Any) -> None:
        """`log_divisor(cycles, repeats)` gives log D for arrays of both."""
        repeated = [np.flatnonzero(r * period <= longest) for r in range(1, longest + 1)]
        self._cycle, self._repeats = (
            np.concatenate(repeated),
            np.repeat(np.arange(longest) + 1, list(map(len, repeated))),
        )
        self._weights = np.exp(-log_divisor(self._cycle, self._repeats))[None] / self._repeats
        self.cuts = np.arange(1, longest + 1)
        self.counts = np.searchsorted(np.sort(period), self.cuts, side="right")
        super().__init__(self._repeats * period[self._cycle] - 1, self._repeats * time[self._cycle])

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return self._repeats * values[self._cycle]  # type: ignore[no-any-return]

    @staticmethod
    def _assembled(totals: jax.Array, cuts: jax.Array) -> jax.Array:
        traces = cuts * totals[0]

        def next_term(latest_first: jax.Array, n: jax.Array) -> tuple[jax.Array, jax.Array]:
            term = -jnp.where(cuts <= n, traces * latest_first, 0).sum() / n  # Newton's identities
            return jnp.roll(latest_first, 1).at[0].set(term), term

        return 1 + jnp.cumsum(lax.scan(next_term, jnp.zeros_like(traces).at[0].set(1), cuts)[1])


class ByStability(Series):
    """1 + the sum of (-1)^k t_1 ... t_k (1 - (Lambda / L)^2) over sets of cycles whose product Lambda is at most L.

    The last factor fades terms in, so that a cycle and the product that shadows it still nearly cancel
    where the cutoff falls between them.
    """

    def __init__(self, log_expansion: np.ndarray, time: np.ndarray, cutoff: float, weighted: bool) -> None:
        """Take each cycle's log |Lambda|, rising. Unless `weighted`, t lacks its factor 1 / |Lambda|."""
        self._generations = _pseudo_cycles(log_expansion, np.log(cutoff))
        decades = (np.log(cutoff) - log_expansion[0]) / np.log(10)
        count = int(np.clip(np.ceil(decades * _CUTOFFS_PER_DECADE), 1, _MOST_CUTOFFS))
        self.cuts = cutoff * 10.0 ** (-np.arange(count)[::-1] / _CUTOFFS_PER_DECADE)
        self.counts = np.searchsorted(log_expansion, np.log(self.cuts), side="right")
        log_product = self._summed(log_expansion)
        sign = np.concatenate([np.full(len(last), (-1.0) ** (k + 1)) for k, (_, last) in enumerate(self._generations)])
        fading = np.exp(2 * (log_product - np.log(cutoff)))
        self._weights = sign * np.exp(-log_product * weighted) * np.stack([np.ones_like(fading), fading])
        super().__init__(np.minimum(np.searchsorted(np.log(self.cuts), log_product), count - 1), self._summed(time))

    def _summed(self, values: np.ndarray) -> np.ndarray:
        sums = [np.zeros(1)]
        for parent, last in self._generations:
            sums.append(sums[-1][parent] + values[last])
        return np.concatenate(sums[1:])

    @staticmethod
    def _assembled(totals: jax.Array, cuts: jax.Array) -> jax.Array:
        whole, faded = jnp.cumsum(totals, axis=1)
        return 1 + whole - faded * (cuts[-1] / cuts) ** 2


def _pseudo_cycles(log_expansion: np.ndarray, ceiling: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the sets of 1, 2, ... cycles below the ceiling, each as a set of the size before and its last cycle."""
    generations, total = [], 0
    log_product, last = np.zeros(1), np.full(1, -1)
    while (children := np.maximum(np.searchsorted(log_expansion, ceiling - log_product, "right") - last - 1, 0)).any():
        if (total := total + children.sum()) > MAX_PSEUDO_CYCLES:
            raise InputError(
                f"More than {MAX_PSEUDO_CYCLES:,} products of cycles lie below max_multiplier, as happens when some "
                "are nearly marginal. Lower it."
            )
        parent = np.repeat(np.arange(len(last)), children)
        last = last[parent] + 1 + np.arange(len(parent)) - (np.cumsum(children) - children)[parent]
        log_product = log_product[parent] + log_expansion[last]
        generations.append((parent, last))
    return generations
