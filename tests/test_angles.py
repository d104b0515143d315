"""However a map reduces an angle, each orbit is listed once."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import upo_jax as upo

CAT = np.array([[1.0, 1.0], [1.0, 2.0]])
SQUARE = [(0, 1)] * 2
# From the cat map's trace(CAT^p) - 2 periodic points.
CAT_COUNTS = [1, 2, 5, 10, 24]


def by_subtraction(r):
    for _ in range(2):
        r = jnp.where(r >= 1, r - 1, r)
    return r


def counts(system, longest):
    orbits = upo.find_all(system, range(1, longest + 1))
    assert orbits.converged
    return [report.found for report in orbits.reports]


@pytest.mark.parametrize(
    ("f", "region", "modulus"),
    [
        (lambda r: CAT @ r % 1, {"bounds": SQUARE}, 1),
        (lambda r: CAT @ r % 1, {"x0": [0.123, 0.456]}, 1),
        (lambda r: CAT @ r % 1, {"bounds": SQUARE, "wrap": [1, None]}, 1),
        (lambda r: CAT @ (r % 1), {"bounds": SQUARE}, 1),
        (lambda r: CAT @ r - jnp.round(CAT @ r), {"bounds": [(-0.5, 0.5)] * 2}, 1),
        (lambda r: by_subtraction(CAT @ r), {"bounds": SQUARE}, 1),
        (lambda r: jnp.arctan2(jnp.sin(CAT @ r), jnp.cos(CAT @ r)), {"bounds": [(-3.2, 3.2)] * 2}, math.tau),
    ],
    ids=["mod", "x0", "one given", "input", "round", "where", "arctan2"],
)
def test_the_cat_map_needs_no_wrap(f, region, modulus):
    system = upo.Map(f, **region)
    assert counts(system, 5) == CAT_COUNTS
    assert upo.find_all(system, 1).provenance.wrap == (modulus, modulus)


def test_a_modulus_may_be_a_parameter():
    doubling = upo.Map(lambda x, turn=1.0: 2 * x % turn, [0.3])
    for turn in (1.0, 3.0):
        [orbit] = upo.find_all(doubling.with_params(turn=turn), 2)
        assert orbit.points[:, 0] == pytest.approx([turn / 3, 2 * turn / 3])


def test_a_cut_is_no_angle():
    baker = upo.Map(lambda r: jnp.array([2 * r[0] % 1, (r[1] + jnp.floor(2 * r[0])) / 2]), bounds=SQUARE)
    assert counts(baker, 5) == [1, 1, 2, 3, 6]  # the binary necklaces, but for all ones
    golden = upo.Map(lambda x: 1.62 * x % 1, bounds=[(0, 1)])
    assert counts(golden, 5) == [1, 1, 1, 1, 2]  # and those with no two ones together


def test_an_angle_that_could_be_read_two_ways_asks_for_wrap():
    with pytest.raises(upo.InputError, match="give wrap"):
        upo.find_all(upo.Map(lambda x: 2 * (x % 1), bounds=[(0, 1)]), 1)
    with pytest.raises(upo.InputError, match="give wrap"):
        upo.find_all(upo.Map(lambda x: 2 * (x % 1), [0.3]), 1)
