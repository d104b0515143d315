"""`refine` closes a user's points and loops."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from reference import HENON_BEST, TABLE_1

import upo_jax as upo
from upo_jax.systems import gallery

HENON = upo.builtin("henon")
LOGISTIC = upo.builtin("logistic")
FIXED = (np.array([1, -1]) * math.sqrt(0.49 + 5.6) - 0.7) / 2
PAIR = (0.7 + np.array([-1, 1]) * math.sqrt(5.6 - 3 * 0.49)) / 2
TWO_CYCLE = np.array([PAIR, PAIR[::-1]])


def assert_same_cycle(orbit, points):
    assert orbit.points.shape == np.shape(points)
    assert min(np.abs(np.roll(orbit.points, k, axis=0) - points).max() for k in range(orbit.period)) < 1e-11


@pytest.fixture(scope="module")
def long_orbit():
    period, x, y, _ = TABLE_1[-1]
    return upo.refine(HENON, [x, y], period)[0]


@pytest.mark.parametrize(("period", "x", "y", "exponent"), TABLE_1[::3])
def test_a_printed_point_becomes_its_orbit(period, x, y, exponent):
    [orbit] = upo.refine(HENON, [x, y], period)
    assert orbit.period == orbit.time == period and orbit.lyapunov == pytest.approx(exponent, abs=2e-6)
    u, v = orbit.points.T
    images = np.stack([1.4 - u**2 + 0.3 * v, u], axis=1)
    assert np.abs(images - np.roll(orbit.points, -1, axis=0)).max() < 1e-12 and orbit.residual < 1e-12


@pytest.mark.parametrize(
    ("guess", "period"),
    [
        ([1.4, -0.7], 2),
        ((1.4, -0.7), [2]),
        ([[1.4, -0.7]], 2),
        (jnp.array([1.4, -0.7]), np.int64(2)),
        (np.array([1.4, -0.7], np.float32), 2),
        ([[1.4, -0.7], [-0.7, 1.4]], None),
        ([[[1.4, -0.7], [-0.7, 1.4]]], None),
        ([[1, -1], [-1, 1]], None),
    ],
)
def test_shapes_and_types(guess, period):
    [orbit] = orbits = upo.refine(HENON, guess, period)
    assert_same_cycle(orbit, TWO_CYCLE)
    assert orbits.converged and (orbits.provenance.system, orbits.provenance.method) == ("henon", "refine")


@pytest.mark.parametrize(
    ("guess", "period"),
    [(0.35, 2), ([0.35], 2), ([0.35, 0.9], 2), ([[0.35]], 2), ([0.35, 0.9], None), ([[0.35], [0.9]], None)],
)
def test_one_dimension_needs_no_last_axis(guess, period):
    [orbit] = upo.refine(LOGISTIC, guess, period)
    assert_same_cycle(orbit, (5 + math.sqrt(5) * np.array([[-1], [1]])) / 8)
    assert orbit.multipliers == pytest.approx([-4])


def test_period_decides_between_points_and_a_loop():
    rows = [[0.9, 0.9], [-1.6, -1.6]]
    np.testing.assert_allclose([orbit.points[0, 0] for orbit in upo.refine(HENON, rows, 1)], FIXED, atol=1e-12)
    assert [report.period for report in upo.refine(HENON, rows).reports] == [2]


def test_shifted_and_shaken_copies_are_one_orbit(long_orbit):
    loops = np.array([np.roll(long_orbit.points, k, axis=0) for k in range(long_orbit.period)])
    loops += 1e-4 * np.random.default_rng(0).normal(size=loops.shape)
    before = loops.copy()
    [orbit] = orbits = upo.refine(HENON, loops)
    assert_same_cycle(orbit, long_orbit.points)
    assert orbits.reports[0].candidates == len(loops) and (loops == before).all()


def test_all_points_of_an_orbit_are_one_orbit(long_orbit):
    [orbit] = upo.refine(HENON, long_orbit.points, long_orbit.period)
    assert_same_cycle(orbit, long_orbit.points)


def test_a_divisors_orbit_appears_under_its_own_period_only():
    guesses = [[FIXED[0]] * 2, PAIR]
    assert len(upo.refine(HENON, guesses, 14)) == 0
    assert [orbit.period for orbit in upo.refine(HENON, guesses[0], [1, 2, 4])] == [1]
    assert [orbit.period for orbit in upo.refine(HENON, guesses[1], [2, 4, 6])] == [2]


def test_a_loop_that_goes_round_twice_is_no_orbit_and_says_so():
    orbits = upo.refine(HENON, np.tile(TWO_CYCLE, (2, 1)))
    assert len(orbits) == 0 and "Period 4: no orbit found" in repr(orbits)


def test_many_guesses_give_each_orbit_once_and_ranked():
    grid = np.stack(np.meshgrid(*[np.linspace(-1.8, 1.8, 40)] * 2), axis=-1).reshape(-1, 2)
    orbits = upo.refine(HENON, grid, [7, 5, 4, 7])
    np.testing.assert_allclose([orbit.lyapunov for orbit in orbits], HENON_BEST[4] + HENON_BEST[7], atol=1e-8)
    assert [(report.period, report.found) for report in orbits.reports] == [(4, 1), (5, 0), (7, 4)]


def test_a_hopeless_guess_spoils_no_other():
    [orbit] = upo.refine(HENON, [[1e300, -1e300], [1.4, -0.7], [50, 50]], 2)
    assert_same_cycle(orbit, TWO_CYCLE)


def test_a_loop_too_unstable_for_single_shooting_closes():
    """At r = 4, x = sin(pi u)^2 turns the logistic map into doubling u, whose orbits are known."""
    period, word = 200, 3**126
    u = np.array([word * 2**k % (2**period - 1) / (2**period - 1) for k in range(period)])
    points = np.sin(np.pi * u)[:, None] ** 2
    [orbit] = upo.refine(LOGISTIC, points.round(7))
    assert_same_cycle(orbit, points)
    assert orbit.lyapunov == pytest.approx(math.log(2), abs=1e-9)


def test_an_orbit_is_carried_to_new_parameters():
    [orbit] = upo.refine(HENON.with_params(a=1.3), TWO_CYCLE)
    pair = (0.7 + np.array([-1, 1]) * math.sqrt(5.2 - 3 * 0.49)) / 2
    assert_same_cycle(orbit, [pair, pair[::-1]])


def test_guesses_on_either_side_of_a_seam_or_turns_away_are_one_orbit():
    [orbit] = upo.refine(upo.builtin("standard"), [[0.01, 0.02], [6.27, -0.01], [-12.55, 18.86]], 1)
    assert_same_cycle(orbit, [[0, 0]])


def test_an_orbit_outside_the_bounds_is_left_out():
    box = upo.Map(lambda x, r=4.0: r * x * (1 - x), bounds=[(0.5, 1)])
    [orbit] = upo.refine(box, [0.01, 0.7], 1)
    assert_same_cycle(orbit, [[0.75]])


@pytest.mark.parametrize("period", [100, 1000])
def test_a_very_long_orbit_closes_with_finite_exponents(period):
    """At a = 6 every binary word has its orbit, and at period 1,000 its multipliers are past any float."""
    horseshoe = upo.Map(gallery.henon, bounds=[(-4, 4)] * 2, params={"a": 6.0})
    x = np.random.default_rng(period).choice([-2.4, 2.4], period)
    (orbit,) = upo.refine(horseshoe, np.stack([x, np.roll(x, 1)], axis=1))
    x, y = orbit.points.T
    np.testing.assert_allclose(6 - x**2 + 0.3 * y, np.roll(x, -1), atol=1e-12)
    assert orbit.period == period and 1 < orbit.lyapunov < 2
    assert orbit.exponents.sum() == pytest.approx(np.log(0.3), abs=1e-9)
