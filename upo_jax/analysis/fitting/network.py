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

from upo_jax.backend import devices

# There is one hyperbola for this many samples, within a range. Several channels get half as many more.
_SAMPLES_EACH = 60
_UNITS = (6, 32)
_STEPS = 250
# Penalties on the weights and on the hyperbolas' sharpness, in one sample's square errors. They keep the slopes tame.
_RIDGE = 1.0
_BLUNT = 4.0
# Data that are exact are fitted to about this.
_FINEST = 2e-3

# The cubic is of this many of the newest coordinates.
_CUBED = 3


class Network(NamedTuple):
    """A function of points (..., dim) of about unit size."""

    inner: np.ndarray  # (dim + 1, units)
    outer: np.ndarray  # (monomials + units, outputs)

    def __call__(self, x: Any, xp: Any = np) -> Any:
        return xp.concatenate([_monomials(x, xp), _hyperbolas(self.inner, x, xp)], -1) @ self.outer


def powers(dim: int) -> list[tuple[int, ...]]:
    """Return the coordinates that each monomial multiplies."""
    higher = (c for degree in (2, 3) for c in itertools.combinations_with_replacement(range(min(dim, _CUBED)), degree))
    return [(), *((k,) for k in range(dim)), *higher]


def _monomials(x: Any, xp: Any) -> Any:
    one = xp.ones_like(x[..., 0])
    return xp.stack([math.prod((x[..., k] for k in factors), start=one) for factors in powers(x.shape[-1])], -1)


def _hyperbolas(inner: Any, x: Any, xp: Any) -> Any:
    return xp.sqrt(1 + (x @ inner[:-1] + inner[-1]) ** 2) / xp.sqrt(1 + (inner**2).sum(axis=0))


def _solved(inner: jax.Array, x: Any, y: jax.Array, weights: jax.Array, ridge: jax.Array) -> tuple[Any, Any]:
    """Return the loss and the outer weights. At the best of those, the loss has no slope along them."""
    features = jnp.concatenate([x[1], _hyperbolas(inner, x[0], jnp)], -1)
    fixed = jax.lax.stop_gradient(features)
    weighed = fixed.T * weights
    outer = jnp.linalg.solve(weighed @ fixed + ridge * jnp.eye(fixed.shape[1]), weighed @ y)
    error = weights @ ((features @ outer - y) ** 2).sum(axis=1)
    return jnp.log(error + ridge * (outer**2).sum() + _FINEST**2) + _BLUNT * weights.max() * jnp.log1p(
        (inner[:-1] ** 2).sum(axis=0)
    ).sum(), (outer, error)


def _descended(_: None, inner: jax.Array, x: Any, y: jax.Array, weights: jax.Array, ridge: jax.Array) -> Any:
    import optax

    def loss(inner: jax.Array) -> jax.Array:
        return _solved(inner, x, y, weights, ridge)[0]

    solver = optax.lbfgs(
        memory_size=30, linesearch=optax.scale_by_backtracking_linesearch(12, increase_factor=2.0, store_grad=True)
    )

    def step(state: Any, _: None) -> Any:
        inner, memory = state
        value, slope = optax.value_and_grad_from_state(loss)(inner, state=memory)
        change, memory = solver.update(slope, memory, inner, value=value, grad=slope, value_fn=loss)
        return (inner + change, memory), (value, inner)

    values, inners = jax.lax.scan(step, (inner, solver.init(inner)), length=_STEPS // 2)[1]
    return (best := inners[jnp.nanargmin(values)]), *_solved(best, x, y, weights, ridge)[1]


def trained(x: np.ndarray, y: np.ndarray, dim: int, used: np.ndarray, rng: np.random.Generator) -> Network:
    """Fit y (n, outputs) to the first `dim` columns of x, in the `used` rows. All calls of one shape share a kernel."""
    units = int(np.clip(len(x) // _SAMPLES_EACH, _UNITS[0], _UNITS[1] * (1 if y.shape[1] == 1 else 1.5)))
    x = x * (columns := np.arange(x.shape[1]) < dim)
    slopes = rng.normal(size=(len(columns), units)) * columns[:, None] * rng.uniform(0.5, 3, units) / np.sqrt(dim)
    inner, error = np.vstack([slopes, -(rng.choice(x[used], units).T * slopes).sum(axis=0)]), np.array(1e-2)
    kernel, data = devices.compiled(_descended, False), ((x, _monomials(x, np)), y, used / used.sum())
    for _ in range(2):  # the first half shows how large the error is
        inner, outer, error = map(np.asarray, kernel(None, inner, *data, _RIDGE * (error + _FINEST**2) / used.sum()))
    unused = [row for row, factors in enumerate(powers(len(columns))) if max(factors, default=0) >= dim]
    return Network(inner[np.append(columns, True)], np.delete(outer, unused, axis=0))
