"""Each operation's enclosure holds the value and the derivatives that mpmath gives, in both arithmetics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flint import arb
from jax import lax
from jax.scipy import special
from judge import mp
from test_digits import FUNCTIONS, X

from upo_jax.backend import digits, function
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import Intervals

MATRIX = np.array([[0.1, 2.0], [3.0, -0.7]])


def thrice(step, x):
    return step(step(step(x)))


def of_first(f):
    return lambda x, y: f(x)


def fraction(x):
    return x - mp.floor(x)


# A function of two numbers, by JAX and by mpmath.
OPERATIONS = {
    **{
        name: (of_first(getattr(jnp, name)), of_first(getattr(mp, name.replace("arc", "a"))))
        for name in "exp expm1 log log1p sqrt sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh "  # noqa: SIM905
        "arctanh floor ceil sign".split()
    },
    "sum": (lambda x, y: x + y - 0.1, lambda x, y: x + y - mp.mpf(0.1)),
    "product": (lambda x, y: -x * y, lambda x, y: -x * y),
    "quotient": (lambda x, y: x / y, lambda x, y: x / y),
    "whole powers": (lambda x, y: x**2 + x**5 - y**-3 + y**2.0, lambda x, y: x**2 + x**5 - y**-3 + y**2),
    "power": (lambda x, y: jnp.abs(x) ** 1.3 + jnp.abs(y) ** x, lambda x, y: abs(x) ** mp.mpf(1.3) + abs(y) ** x),
    "roots": (lambda x, y: jnp.cbrt(x) + lax.rsqrt(y * y), lambda x, y: mp.sign(x) * mp.cbrt(abs(x)) + 1 / abs(y)),
    "exp2": (lambda x, y: lax.exp2(x), lambda x, y: 2**x),
    "sigmoid": (lambda x, y: jax.nn.sigmoid(x), lambda x, y: 1 / (1 + mp.exp(-x))),
    "erf": (lambda x, y: special.erf(x) + 2 * special.erfc(y), lambda x, y: mp.erf(x) + 2 * mp.erfc(y)),
    "arctan2": (jnp.arctan2, mp.atan2),
    "abs": (lambda x, y: jnp.abs(x - y), lambda x, y: abs(x - y)),
    "max": (lambda x, y: jnp.maximum(x, y) + jnp.clip(x, -1, 1), lambda x, y: max(x, y) + min(max(x, -1), 1)),
    "where": (lambda x, y: jnp.where(x >= y, x * x, 1 - y), lambda x, y: x * x if x >= y else 1 - y),
    "remainder": (lambda x, y: (3 * x) % 1.0, lambda x, y: fraction(3 * x)),
    "round": (lambda x, y: jnp.round(x) + y.astype(int), lambda x, y: mp.nint(x) + int(y)),
    "matrix": (
        lambda x, y: jnp.array([x, y]) @ MATRIX @ jnp.array([y, x]),
        lambda x, y: (mp.matrix([[x, y]]) * mp.matrix(MATRIX.tolist()) * mp.matrix([y, x]))[0],
    ),
    "loop": (
        lambda x, y: lax.fori_loop(0, 3, lambda _, z: z * y + x, x),
        lambda x, y: thrice(lambda z: z * y + x, x),
    ),
    "complex": (
        lambda x, y: (jnp.exp(x + 1j * y) / (y - 2j) ** 2).imag + jnp.abs(x + 1j),
        lambda x, y: (mp.exp(x + 1j * y) / (y - 2j) ** 2).imag + abs(x + 1j),
    ),
}


def enclosure_of(f, dim):
    return Enclosure(function.trace(lambda r, t, _: f(r), "f", dim, 0, (dim,), derivable=False), np.zeros(0))


def truth(g, point):
    """Return the value and the two slopes, or None where there is no real value."""
    x, y = map(mp.mpf, point)
    step = mp.mpf(2) ** -200
    values = [g(x, y), g(x + step, y), g(x, y + step)]
    return None if any(mp.im(v) for v in values) else [values[0], *((v - values[0]) / step for v in values[1:])]


def exactly(x):
    mantissa, exponent = x.man_exp()
    return mp.ldexp(int(mantissa), int(exponent))


@pytest.mark.parametrize(("f", "g"), OPERATIONS.values(), ids=OPERATIONS)
def test_an_enclosure_holds_the_true_values(f, g):
    rng, enclosure = np.random.default_rng(0), enclosure_of(lambda r: jnp.array([f(*r), r[0]]), 2)
    points = rng.normal(size=(2, 48)) * 10 ** rng.uniform(-1, 0.7, (2, 48))
    widths = 10 ** rng.uniform(-17, 0, (2, 2, 48)) * (rng.random((2, 2, 48)) < 0.7)  # often a corner, or one point
    pieces, tight = enclosure.pieces(Intervals(points - widths[0], points + widths[1])), 0
    with digits.precision(100):
        images, jacobians, branching = enclosure.over_balls(np.frompyfunc(arb, 2, 1)(points, widths[0] * 1e-9))
    for k, point in enumerate(points.T):
        if (true := truth(g, point)) is None:
            assert not images[0, k].is_finite() and np.isnan(pieces.images.low[0, pieces.box == k]).all()
            continue
        mine = np.flatnonzero(pieces.box == k)
        assert any(not (pieces.images.low[0, i] > true[0] or pieces.images.high[0, i] < true[0]) for i in mine)
        for slope, bounds in zip(true[1:], (pieces.jacobians[0, j, mine[0]] for j in (0, 1))):
            assert not (bounds.low > slope + 1e-40 or bounds.high < slope - 1e-40)
        assert not branching[k]
        for value, ball in zip(true, [images[0, k], *jacobians[0, :, k]]):
            assert abs(exactly(ball.mid()) - value) <= exactly(ball.rad()) + 1e-40 * (1 + abs(value))
            assert ball.rad() < 1e-4 * (1 + abs(float(value)))
        tight += pieces.images.high[0, mine[0]] - pieces.images.low[0, mine[0]] < 1e-6
    assert tight >= 2


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name != "special"])
def test_whole_functions_agree_with_jax(name):
    f, x = FUNCTIONS[name], X + 0.0123
    images, jacobians = enclosure_of(f, 3).smooth(Intervals.exact(x[:, None]))
    for enclosed, value in ((images, f(x)), (jacobians, jax.jacfwd(f)(x))):
        np.testing.assert_allclose([enclosed.low[..., 0], enclosed.high[..., 0]], [value] * 2, rtol=1e-11, atol=1e-11)


def test_overflow_and_underflow_claim_nothing_false():
    enclosure = enclosure_of(lambda x: x * x * 1e-300, 1)
    images = enclosure.smooth(Intervals.exact([[1e200, 1e-200]]))[0]
    assert np.isnan(images.low[0, 0]) and images.low[0, 1] <= 0 < images.high[0, 1]


def test_a_box_across_a_jump_has_each_side_and_no_slope():
    pieces = enclosure_of(lambda x: jnp.where(x < 0.5, x, x + 10), 1).pieces(Intervals(*np.array([[[0.4]], [[0.6]]])))
    assert sorted(pieces.images.low[0].round(6)) == [0.4, 10.4] and np.isnan(pieces.jacobians.low).all()
