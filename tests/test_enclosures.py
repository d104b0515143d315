"""Each operation's enclosure holds the value and the derivatives that mpmath gives, in both arithmetics."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import programs
import pytest
from test_digits import FUNCTIONS, X

from upo_jax.backend import function
from upo_jax.backend.layout import Layout
from upo_jax.proofs import rules
from upo_jax.proofs.enclosure import Enclosure
from upo_jax.proofs.intervals import Intervals


def enclosure_of(f, dim):
    return Enclosure(function.trace(lambda r, t, _: f(r), "f", Layout((dim,)), 0, (dim,), derivable=False), np.zeros(0))


def test_random_programs_are_enclosed_on_several_threads():
    """An operation gets more programs until all its spellings have been met, and one was enclosed tightly."""

    def of_operation(name):
        seen, tight, seed = set(), 0, 0
        while seed < programs.SPELLINGS.get(name, 1) or not tight:
            assert seed < 20, name
            primitives, count = programs.checked(seed, name)
            seen, tight, seed = seen | primitives, tight + count, seed + 1
        return seen

    with ThreadPoolExecutor(3) as pool:
        seen = set().union(*pool.map(of_operation, programs.OPERATIONS))
    # Only derivatives, or other releases of JAX, have these.
    elsewhere = {
        "add_any",
        "copy_p",
        "stage",
        "eq_to",
        *(name for name in programs.UNARY if not hasattr(jax.lax, name)),
    }
    assert set(rules._RULES) - seen <= elsewhere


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
