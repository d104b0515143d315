"""The critical lambda, against the iteration, the paper's formulas and exact arithmetic."""

from fractions import Fraction
from functools import reduce

import jax.numpy as jnp
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.systems.gallery import henon

HENON = upo.builtin("henon")
C1, C2 = np.eye(2), np.diag([-1.0, 1.0])
ALL = upo.signed_permutations(2)


@pytest.fixture(scope="module")
def catalogue():
    orbits = upo.find_all(HENON, 8)
    assert len(orbits) == 7
    return orbits


def monodromy(orbit, start, number=float):
    jacobians = [np.array([[-2 * number(x), number(0.3)], [1, 0]]) for x in np.roll(orbit.points[:, 0], -start)]
    return reduce(lambda product, jacobian: jacobian @ product, jacobians)


def threshold(nu):
    return max(0, (-2 * nu.real / np.abs(nu) ** 2).min())


def test_the_iteration_attracts_just_below_it_and_not_just_above(catalogue):
    outcomes = []
    for orbit in catalogue[:3]:
        for (k, i), critical in np.ndenumerate(upo.critical_lambda(HENON, orbit, ALL)):
            point = orbit.points[i]
            for step in (0.95 * critical, 1.05 * critical) if critical else (1e-3,):
                end = upo.stabilize(HENON, [point + 1e-9], 8, ALL[[k]], step, 8000)[0, 0]
                outcomes.append(np.abs(end - point).max() < 1e-10)
                assert outcomes[-1] == (step < critical), (orbit, k, i)
    assert sum(outcomes) >= 3 * 8


def test_equation_2(catalogue):
    assert {np.sign(orbit.multipliers[0].real) for orbit in catalogue} == {-1, 1}
    for orbit in catalogue:
        rho = orbit.multipliers[0].real
        np.testing.assert_allclose(upo.critical_lambda(HENON, orbit, [C1]), max(0, 2 / (1 - rho)), rtol=1e-10)


def test_equation_4(catalogue):
    stabilised = 0
    for orbit in catalogue:
        rho1, rho2 = orbit.multipliers
        for i, critical in enumerate(upo.critical_lambda(HENON, orbit, [C2])[0]):
            m = monodromy(orbit, i)
            t = m[0, 0] - m[1, 1]
            assert (critical > 0) == (t > 0 and rho1.real > 1)
            if critical:
                mu = 1 - critical / 2 * (t + np.array([-1, 1]) * np.sqrt(t**2 - 4 * (rho1 - 1) * (1 - rho2)))
                assert np.abs(mu).max() == pytest.approx(1, abs=1e-9)
                stabilised += 1
    assert stabilised > 8


def test_a_multiplier_far_beyond_rounding_against_exact_arithmetic():
    horseshoe = upo.Map(henon, bounds=[(-4, 4)] * 2, params={"a": 6.0})
    x = 2.4 * np.random.default_rng(1).choice([-1, 1], 60)
    (orbit,) = upo.refine(horseshoe, np.stack([x, np.roll(x, 1)], axis=1))
    assert abs(orbit.multipliers[0]) > 1e30
    critical = upo.critical_lambda(horseshoe, orbit, ALL)
    assert critical.any(axis=0).all()
    for i in range(0, 60, 7):
        less_one = monodromy(orbit, i, Fraction) - np.eye(2, dtype=int)
        for k, matrix in enumerate(ALL.astype(int)):
            (p, q), (r, s) = matrix @ less_one
            # The trace is the large eigenvalue to thirty digits.
            expected = -2 / (p + s) if p + s < 0 < p * s - q * r else 0
            assert critical[k, i] == pytest.approx(float(expected), rel=1e-9, abs=0)


@pytest.mark.parametrize("middle", [-1e20, 1e20])
def test_a_middle_multiplier_decides_by_its_sign(middle):
    """Multipliers of 1e40, 1e20 and 1e-20, in a basis that mixes them."""
    period, basis = 41, np.array([[1.0, 0.3, -0.2], [0.5, 1.0, 0.4], [-0.1, 0.6, 1.0]])
    rho = np.array([-1e40, middle, 1e-20])
    jacobian = basis * (np.sign(rho) * np.abs(rho) ** (1 / period)) @ np.linalg.inv(basis)
    linear = upo.Map(lambda x: jacobian @ x, bounds=[(-1, 1)] * 3)
    orbit = upo.Orbit(np.zeros((period, 3)), period, period, rho + 0j, np.log(np.abs(rho)) / period, 0.0)
    np.testing.assert_allclose(upo.critical_lambda(linear, orbit, [np.eye(3)]), 2e-40 * (middle < 0), rtol=1e-9)


@pytest.mark.parametrize("unit", [30.0, 1e9])
def test_matrices_act_on_raw_coordinates(catalogue, unit):
    scale = np.array([1.0, unit])
    scaled = upo.Map(lambda r: jnp.array([1.4 - r[0] ** 2 + 0.3 * r[1] / unit, unit * r[0]]), 0.1 * scale)
    (orbit,) = upo.refine(scaled, catalogue[0].points * scale)
    (plain,) = upo.refine(HENON, orbit.points / scale)
    critical = upo.critical_lambda(scaled, orbit, ALL)
    for (k, i), value in np.ndenumerate(critical):
        m = ALL[k] @ ((monodromy(plain, i) - C1) * scale[:, None] / scale)
        large = max(np.linalg.eigvals(m), key=abs)
        expected = threshold(np.array([large, (m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]) / large]))
        assert value == pytest.approx(expected, rel=1e-7, abs=0)
    assert critical[4:].any()


def test_one_dimension_and_a_superstable_orbit():
    for r, point, expected in [(4.0, 0.75, [2 / 3, 0]), (4.0, 0.0, [0, 2 / 3]), (2.0, 0.5, [2, 0])]:
        system = upo.builtin("logistic", r=r)
        (orbit,) = upo.refine(system, [point], 1)
        np.testing.assert_allclose(upo.critical_lambda(system, orbit, [[[1]], [[-1]]])[:, 0], expected)


def test_an_elliptic_point_on_a_torus():
    standard = upo.builtin("standard")
    (orbit,) = upo.refine(standard, [np.pi, 0], 1)
    expected = [threshold(np.linalg.eigvals(c @ [[-1, 1], [-1, 0]])) for c in ALL[:4]]
    np.testing.assert_allclose(upo.critical_lambda(standard, orbit, ALL[:4])[:, 0], expected, atol=1e-12)
    assert expected[0] == pytest.approx(1)


def test_nothing_stabilises_a_marginal_point():
    system = upo.Map(lambda x: x + x**2, bounds=[(-1, 1)])
    orbit = upo.Orbit(np.zeros((1, 1)), 1, 1.0, np.ones(1, complex), np.zeros(1), 0.0)
    assert not upo.critical_lambda(system, orbit, [[[1]], [[-1]]]).any()


def test_singular_matrices_and_none(catalogue):
    singular = [np.zeros((2, 2)), np.ones((2, 2)), -np.ones((2, 2)), np.diag([1, 0])]
    assert not any(upo.critical_lambda(HENON, orbit, singular).any() for orbit in catalogue)
    assert upo.critical_lambda(HENON, catalogue[0], np.empty((0, 2, 2))).shape == (0, 8)


def test_mistakes(catalogue):
    orbit = catalogue[0]
    for arguments, message in [
        ((HENON, orbit, C1), "in a list"),
        ((HENON, orbit, [np.eye(3)]), r"shape \(k, 2, 2\)"),
        ((HENON, orbit, [C1 * np.nan]), "NaN"),
        ((HENON, orbit, [1j * C1]), "real numbers"),
        ((HENON, catalogue, [C1]), "one Orbit"),
        ((orbit, HENON, [C1]), "Map or a Flow"),
        ((upo.builtin("logistic"), orbit, [[[1]]]), "2 coordinates"),
        ((HENON.with_params(a=1.399), orbit, [C1]), "does not close"),
    ]:
        with pytest.raises(upo.UpoError, match=message):
            upo.critical_lambda(*arguments)
