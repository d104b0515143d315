"""A function evaluated in many digits agrees with JAX to float64, and with mpmath beyond."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from judge import mp

from upo_jax.backend import digits

X = np.array([0.3, -0.7, 1.9])
MATRIX = np.array([[0.1, 2, 0.5], [3, 0.2, -1], [1, 1, 4]])

FUNCTIONS = {
    "arithmetic": lambda x: (x**3 - 1 / x) / (2 + jnp.square(x)) + jnp.abs(x) ** 1.5 + jnp.cbrt(x) + 2**x,
    "circular": lambda x: jnp.sin(x) * jnp.tan(x) + jnp.arcsin(x / 2) + jnp.arccos(x / 3) + jnp.arctan2(x, x[::-1]),
    "exponential": lambda x: jnp.log1p(jnp.exp(x)) + jnp.tanh(x) + jnp.arcsinh(x) + jnp.expm1(x) + jnp.hypot(x, 2),
    "special": lambda x: special.erf(x) + special.gammaln(x + 1) + jax.nn.sigmoid(x) + jax.nn.softplus(x),
    "rounding": lambda x: x % 0.25 + jnp.fmod(x, 0.4) + jnp.floor(x) * jnp.ceil(x) + jnp.round(x) + jnp.sign(x),
    "branches": lambda x: jnp.where(x > 0, x, -2 * x) + jnp.clip(x, 0, 1) + lax.cond(x[0] > 0, jnp.sin, jnp.cos, x),
    "moves": lambda x: jnp.roll(x, 1).at[1].set(x[2]).at[np.array([0, 0])].add(x[1:]) + jnp.pad(x, 1)[:3],
    "reductions": lambda x: x.sum() * x.prod() + x.max() + jnp.cumsum(x) + jnp.sort(x) + x[jnp.argmin(x)],
    "matrices": lambda x: MATRIX @ x + jnp.linalg.solve(MATRIX + jnp.diag(x), x) + jnp.linalg.norm(x),
    "complex": lambda x: (jnp.exp(1j * x) * (x + 2j) ** 2).real + jnp.abs(x + 1j) + jnp.conj(x * 1j).imag,
    "loops": lambda x: lax.fori_loop(0, 3, lambda i, y: y * x + i, x) + lax.scan(lambda c, v: (c * v, c), 1.0, x)[1],
    "while": lambda x: lax.while_loop(lambda y: y[0] < 2, lambda y: 1.5 * y, x),
    "table": lambda x: jnp.interp(x, jnp.linspace(-1, 2, 5), jnp.array([1.0, 3, 2, 5, 0])),
}


def in_digits(f, x):
    with digits.precision(300):
        return digits.evaluate(jax.make_jaxpr(f)(x), [x])[0]


@pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)
def test_values_and_derivatives_agree_with_jax(f):
    def both(x):
        return jnp.column_stack([f(x), jax.jacfwd(f)(x)])

    np.testing.assert_allclose(in_digits(both, X).astype(float), jax.jit(both)(X), rtol=1e-13, atol=1e-13)


def test_constants_are_the_floats_that_they_are():
    value = in_digits(lambda x: 1.4 - jnp.sin(x[0]) ** 2 + 0.3 * jnp.exp(x[1]), X).item()
    expected = mp.mpf(1.4) - mp.sin(mp.mpf(X[0])) ** 2 + mp.mpf(0.3) * mp.exp(mp.mpf(X[1]))
    assert abs(mp.mpf(value.mid().str(85, radius=False)) - expected) < 1e-80


@pytest.mark.parametrize("f", [lambda x: jax.pure_callback(np.sin, x, x), lambda x: x.astype("float32") * 2.0])
def test_what_has_no_more_digits_says_so(f):
    with pytest.raises(digits.Unavailable, match="the operation"):
        in_digits(f, X)
