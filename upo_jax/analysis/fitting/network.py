"""The function that is fitted: a cubic, and a sum of hyperbolas sqrt(1 + u^2) of linear functions u.

A wide hyperbola is a parabola, and a narrow one a kink, so few serve smooth maps, tents and cusps alike. optax moves
the hyperbolas, and at every step least squares gives their weights (variable projection).
"""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.analysis.fitting.noise import FINEST, Cleaned, cleaned
from upo_jax.analysis.fitting.steps import Steps
from upo_jax.backend import devices

# A fit has so many rounds, each of so many steps of the optimiser, on the data as the last round cleaned them.
_ROUNDS, _STEPS = 4, 100
# A round ends early once a step lowers the logarithm of the error by no more than this.
_LEAST_GAIN = 1e-7
# The penalty on a hyperbola's sharpness, in one sample's square errors. It keeps the slopes tame.
_BLUNT = 4.0
# There is one hyperbola for this many samples, within a range. Several channels get half as many more.
_SAMPLES_EACH = 60
_UNITS = (6, 32)
# The cubic is of this many of the newest coordinates.
_CUBED = 3


class Network(NamedTuple):
    """A function of points (dim, ...) of about unit size."""

    inner: np.ndarray  # (dim + 1, units)
    outer: np.ndarray  # (monomials + units, outputs)

    def __call__(self, x: Any, xp: Any = np) -> Any:
        return self.outer.T @ xp.concatenate([_monomials(x, xp), _hyperbolas(self.inner, x, xp)])


def powers(dim: int) -> list[tuple[int, ...]]:
    """Return the coordinates that each monomial multiplies."""
    higher = (c for degree in (2, 3) for c in itertools.combinations_with_replacement(range(min(dim, _CUBED)), degree))
    return [(), *((k,) for k in range(dim)), *higher]


def _monomials(x: Any, xp: Any) -> Any:
    return xp.stack([math.prod((x[k] for k in factors), start=xp.ones_like(x[0])) for factors in powers(len(x))])


def _hyperbolas(inner: Any, x: Any, xp: Any) -> Any:
    lanes = (..., *[None] * (x.ndim - 1))
    return xp.sqrt(1 + (inner[:-1].T @ x + inner[-1][lanes]) ** 2) / xp.sqrt(1 + (inner**2).sum(axis=0))[lanes]


class _Data(NamedTuple):
    x: Any  # (dim, n)
    monomials: Any
    y: Any  # (outputs, n)
    weights: Any  # (n,), which add up to 1
    blunting: Any


def _solved(inner: jax.Array, data: _Data, ridge: jax.Array) -> tuple[Any, Any]:
    """Return the loss, the outer weights and the square error. At the best weights the loss has no slope along them."""
    hyperbolas, count = _hyperbolas(inner, data.x, jnp), len(data.monomials)
    features = jax.lax.stop_gradient(jnp.concatenate([data.monomials, hyperbolas]))
    weighed = features * data.weights
    outer = jnp.linalg.solve(weighed @ features.T + ridge * jnp.eye(len(features)), weighed @ data.y.T)
    misses = outer[:count].T @ data.monomials + outer[count:].T @ hyperbolas - data.y
    error = (misses**2 * data.weights).sum()
    penalty = data.blunting * jnp.log1p((inner[:-1] ** 2).sum(axis=0)).sum() / jnp.count_nonzero(data.weights)
    return jnp.log(error + ridge * (outer**2).sum() + FINEST**2) + penalty, (outer, error)


def _descended(_: None, inner: jax.Array, data: _Data, ridge: jax.Array) -> Any:
    import optax  # slow to import

    def loss(inner: jax.Array) -> jax.Array:
        return _solved(inner, data, ridge)[0]

    # A search that only backtracks lets the curvature turn negative, and then every later step fails.
    solver = optax.lbfgs(memory_size=30, linesearch=optax.scale_by_zoom_linesearch(8, initial_guess_strategy="one"))

    def step(state: Any) -> Any:
        inner, memory, _ = state
        value, slope = optax.value_and_grad_from_state(loss)(inner, state=memory)
        change, memory = solver.update(slope, memory, inner, value=value, grad=slope, value_fn=loss)
        return inner + change, memory, value - optax.tree_utils.tree_get(memory, "value")

    def going(state: Any) -> jax.Array:
        return (optax.tree_utils.tree_get(state[1], "count") < _STEPS) & (state[2] > _LEAST_GAIN)

    inner = jax.lax.while_loop(going, step, (inner, solver.init(inner), jnp.inf))[0]
    return inner, *_solved(inner, data, ridge)[1]


def trained(
    steps: Steps, dim: int, used: np.ndarray, rng: np.random.Generator, detail: float = 1
) -> tuple[Network, Cleaned]:
    """Fit the `used` steps by the newest `dim` coordinates of their states. Steps of one shape share a kernel.

    More `detail` gives so many times the hyperbolas, and lets them be sharper.
    """
    y, x = np.split(steps.passages.T, [steps.channels])
    units = int(np.clip(detail * len(used) // _SAMPLES_EACH, _UNITS[0], _UNITS[1] * (1 if len(y) == 1 else 1.5)))
    x = x * (rows := np.arange(len(x)) < dim)[:, None]
    slopes = rng.normal(size=(len(x), units)) * rows[:, None] * rng.uniform(0.5, 3, units) / np.sqrt(dim)
    inner, error = np.vstack([slopes, -(rng.choice(x.T[used], units).T * slopes).sum(axis=0)]), np.array(1e-2)
    unused = [row for row, factors in enumerate(powers(len(x))) if max(factors, default=0) >= dim]
    kernel, weights, clean = devices.compiled(_descended), used, None
    for _ in range(_ROUNDS):  # weights are penalised by one sample's error, as the last round left it
        data = _Data(x, _monomials(x, np), y, weights / weights.sum(), np.float64(_BLUNT / detail))
        inner, outer, error = map(np.asarray, kernel(None, inner, data, (error + FINEST**2) / used.sum()))
        network = Network(inner[np.append(rows, True)], np.delete(outer, unused, axis=0))
        clean = cleaned(network.__call__, steps.within(dim), clean)
        x[:dim], y, weights = clean.states.T, clean.targets.T, used / clean.variances
    assert clean is not None
    return network, clean
