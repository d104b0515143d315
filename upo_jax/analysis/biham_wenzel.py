"""Biham and Wenzel's relaxation, which gives the Henon map one orbit for each admissible binary word.

The map x' = a - x^2 + b y, y' = x has a cycle where every force F_n = a - x_n^2 + b x_(n-1) - x_(n+1)
vanishes. Under dx_n/dt = s_n F_n, with signs s_n from the word, a loop settles on the word's orbit, or
escapes if the word is pruned. That holds at the usual parameters, and not at all others.

It names the orbits in the paper's Fig. 2 and checks the searches, so it shares no numerics with them,
and they never use it.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices
from upo_jax.systems import checks

# The work doubles with each period.
MAX_PERIOD = 30
# Words are sifted this many at a time, and relaxed in batches that fit the cache.
_BLOCK = 2**22
_WIDTH = 256
# Euler's step times the largest rate of the relaxation. It must stay below 2.
_DAMPING = 1.0
# Most words escape at once and a few settle slowly, so each stage runs the survivors twice as long.
_FIRST_STAGE = 32
_STAGES = 14
_SETTLED = 1e-13
# A loop this near a shift of itself is a shorter orbit, repeated.
_REPEAT = 1e-8


class Cycles(NamedTuple):
    """The prime orbits of one period, by rising word."""

    words: np.ndarray  # (n,) integers: bit 1 is s = +1, and the highest of `period` bits is the first point's
    points: np.ndarray  # (n, period, 2)
    lyapunov: np.ndarray  # (n,)


def cycles(period: int, a: float = 1.4, b: float = 0.3) -> Cycles:
    """Return every prime orbit of the Henon map that a word of this length relaxes to.

    Examples:
        >>> [f"{word:06b}" for word in cycles(6).words]
        ['010111', '011111']
    """
    period = checks.whole_number(period, "period", MAX_PERIOD)
    blocks = (np.arange(start, min(start + _BLOCK, 2**period)) for start in range(0, 2**period, _BLOCK))
    found = [_relax(_prime_words(block, period), period, a, b) for block in blocks]
    words, x = (np.concatenate(part) for part in zip(*found))
    prime = np.ones(len(words), bool)
    for shift in range(1, period):
        prime &= np.abs(x - np.roll(x, shift, axis=1)).max(axis=1) > _REPEAT
    words, x = words[prime], x[prime]
    return Cycles(words, np.stack([x, np.roll(x, 1, axis=1)], axis=-1), _lyapunov(x, b))


def rotated(words: np.ndarray, shift: int, period: int) -> np.ndarray:
    """Return the words that start `shift` symbols later."""
    return (words << shift | words >> (period - shift)) & (2**period - 1)


def _prime_words(words: np.ndarray, period: int) -> np.ndarray:
    """Keep the words that are less than all their rotations: one for each prime cycle."""
    for shift in range(1, period):
        words = words[words < rotated(words, shift, period)]
    return words


def _relax(words: np.ndarray, period: int, a: float, b: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the words (n,) that settle, and their loops (n, period)."""
    # No bounded orbit passes the positive root of x^2 = a + (1 + |b|) x.
    reach = (1 + abs(b) + np.sqrt((1 + abs(b)) ** 2 + 4 * max(a, 0))) / 2
    step = _DAMPING / (2 * reach + 1 + abs(b))
    signs = 2.0 * (words >> np.arange(period)[::-1, None] & 1) - 1
    x, settled, moving = np.zeros(signs.shape), np.zeros(len(words), bool), np.arange(len(words))
    for stage in range(_STAGES):
        if len(moving) == 0:
            break
        kernel = partial(_euler, a, b, step, _FIRST_STAGE * 2**stage)
        with devices.on_host():
            x[:, moving], force = devices.in_chunks(kernel, _WIDTH, x[:, moving], signs[:, moving])
        settled[moving] = force < _SETTLED * reach**2
        moving = moving[~settled[moving] & np.isfinite(force)]
    return words[settled], x[:, settled].T


@jax.jit
def _euler(a: float, b: float, step: float, count: int, x: jax.Array, signs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return loops (period, n) after `count` steps, and the size of the force left on each."""

    def force(x: jax.Array) -> jax.Array:
        return a - x**2 + b * jnp.roll(x, 1, axis=0) - jnp.roll(x, -1, axis=0)

    x = jax.lax.fori_loop(0, count, lambda _, x: x + step * signs * force(x), x)
    return x, jnp.linalg.norm(force(x), axis=0)


def _lyapunov(x: np.ndarray, b: float) -> np.ndarray:
    """Return log|rho| / period of loops (n, period), from the product of the Jacobians."""
    monodromy, jacobian = np.eye(2), np.tile([[0.0, b], [1.0, 0.0]], (len(x), 1, 1))
    for column in x.T:
        jacobian[:, 0, 0] = -2 * column
        monodromy = jacobian @ monodromy
    return np.log(np.abs(np.linalg.eigvals(monodromy)).max(axis=1)) / x.shape[1]
