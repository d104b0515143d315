"""Complete catalogues, against counts that are known exactly."""

import math
from collections import Counter

import jax.numpy as jnp
import numpy as np
import pytest
from reference import HENON_COUNTS, IKEDA_COUNTS, OTHER_HENON, prime_orbits
from scipy.optimize import fsolve

import upo_jax as upo
from upo_jax.search import census, waves
from upo_jax.solve import closing, intake

TURN = 2 * math.pi


def henon(r, a=1.4, b=0.3):
    x, y = r
    return jnp.array([a - x**2 + b * y, x])


def counts(orbits, periods):
    found = Counter(orbit.period for orbit in orbits)
    return {period: found[period] for period in periods}


@pytest.mark.parametrize(
    ("name", "known", "periods"), [("henon", HENON_COUNTS, range(1, 19)), ("ikeda", IKEDA_COUNTS, range(2, 12))]
)
def test_reference_counts(name, known, periods):
    orbits = upo.find_all(upo.builtin(name), periods)
    assert counts(orbits, periods) == {period: known[period] for period in periods}
    assert orbits.converged
    assert all(r.missing == 0 and r.seen_once == 0 and r.quiet > 0 for r in orbits.reports)
    assert max(orbit.residual for orbit in orbits) < 1e-12


def test_pilot_searches_that_find_few_orbits_lose_none_and_hide_no_growth(monkeypatch):
    monkeypatch.setattr(census, "_LARGEST_PILOT", 500)
    driver = census.Census(upo.builtin("henon"), "find_all", 0, "float64")
    sizes = {key: len(task.orbit_set) for key, task in driver.run(25)}
    orbits = driver.result([25], "unfinished")
    assert len(orbits) == HENON_COUNTS[25] > 2 * sizes[25, 1] and orbits.converged
    assert np.all(np.diff([orbit.lyapunov for orbit in orbits]) >= 0)
    with pytest.raises(upo.InputError, match="would hold about"):
        driver.check([48])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_round_in_waves_holds_few_candidates_and_counts_once_for_an_orbit(monkeypatch, dtype):
    driver, held, admit = census.Census(upo.builtin("henon"), "find_all", 0, dtype), [], intake.admit
    for module, name, value in ((census, "_LARGEST_PILOT", 200), (waves, "_NUMBERS", 10**4), (waves, "_FEWEST", 2)):
        monkeypatch.setattr(module, name, value)
    monkeypatch.setattr(closing.Closer, "share", 200)
    list(driver.pilot(23, 1))
    monkeypatch.setattr(intake, "admit", lambda *a: held.append(sum(map(len, a[3]))) or admit(*a))
    piloted = driver.tasks[23, 1].orbit_set
    for _, task in driver.run(23):
        if task.tally.rounds == 1:
            assert len(task.orbit_set) > 2 * len(piloted) and len(held) > 3
            assert set(task.orbit_set.hits[len(piloted) :]) == {1}
        assert task.orbit_set.hits.max() <= piloted.hits.max() + task.tally.rounds
    orbits = driver.result([23], "unfinished")
    assert len(orbits) == HENON_COUNTS[23] > 3 * max(held) and orbits.converged


@pytest.mark.parametrize(("a", "b", "period"), OTHER_HENON)
def test_other_parameters(a, b, period):
    count, lowest = OTHER_HENON[a, b, period]
    orbits = upo.find_all(upo.Map(henon, [0.1, 0.1], params={"a": a, "b": b}), period)
    assert len(orbits) == count
    np.testing.assert_allclose([orbit.lyapunov for orbit in orbits[:5]], lowest, atol=1e-8, rtol=0)


def test_an_orbit_that_symbolic_dynamics_misses():
    """At (1, 0.54) Biham-Wenzel relaxation gives 13 orbits of period 14. SciPy confirms a fourteenth."""
    orbits = upo.find_all(upo.Map(henon, [0.1, 0.1], params={"a": 1.0, "b": 0.54}), 14)
    assert len(orbits) == 14 and np.diff([orbit.lyapunov for orbit in orbits]).min() > 1e-6
    for orbit in orbits:
        x = fsolve(lambda x: 1 - x**2 + 0.54 * np.roll(x, 1) - np.roll(x, -1), orbit.points[:, 0].round(4))
        np.testing.assert_allclose(x, orbit.points[:, 0], atol=1e-8)
        assert min(np.abs(x - np.roll(x, shift)).max() for shift in (2, 7)) > 1e-2


def cat_points(p):
    return abs(int(np.trace(np.linalg.matrix_power([[2, 1], [1, 1]], p))) - 2)


def two_folds(r):
    u, v = (r[0] + r[1]) / 2, (r[0] - r[1]) / 2
    u, v = 1 - 2 * u**2, 1 - 2 * jnp.abs(v)
    return jnp.array([u + v, u - v])


def in_units(scale, offset=0.0):
    scale = np.array(scale)
    return upo.Map(lambda r: scale * henon((r - offset) / scale) + offset, x0=0.1 * scale + offset)


# Each kind of map, the number of points that its p-th power fixes, and the periods to try.
KINDS = {
    "one dimension, equal exponents": (lambda: upo.Map(lambda x: 4 * x * (1 - x), [0.3]), lambda p: 2**p, [1, 2, 12]),
    "slope exactly two": (lambda: upo.Map(lambda x: 1 - jnp.abs(1 - 2 * x), [0.3]), lambda p: 2**p, [1, 6, 11]),
    "symmetric partners": (lambda: upo.Map(lambda x: 4 * x**3 - 3 * x, bounds=[(-1, 1)]), lambda p: 3**p, [1, 2, 6]),
    "repeller": (lambda: upo.Map(henon, bounds=[(-4, 4)] * 2, params={"a": 6}), lambda p: 2**p, [1, 4, 11]),
    "strong repeller": (lambda: upo.Map(lambda x: 30 * x * (1 - x), bounds=[(0, 1)]), lambda p: 2**p, [1, 3, 10]),
    "area-preserving": (
        lambda: upo.Map(henon, bounds=[(-4, 4)] * 2, params={"a": 6, "b": -1}),
        lambda p: 2**p,
        [1, 6, 10],
    ),
    "circle": (lambda: upo.Map(lambda x: 2 * x % 1, [0.3], wrap=[1]), lambda p: 2**p - 1, [1, 2, 10]),
    "torus": (
        lambda: upo.Map(lambda r: jnp.array([[2, 1], [1, 1]]) @ r, bounds=[(0, 1)] * 2, wrap=[1, 1]),
        cat_points,
        [1, 2, 3, 4, 8],
    ),
    "not smooth": (
        lambda: upo.Map(lambda r: jnp.array([1 - 3 * jnp.abs(r[0]) + 0.3 * r[1], r[0]]), bounds=[(-1, 1)] * 2),
        lambda p: 2**p,
        [1, 2, 10],
    ),
    "two unstable directions": (lambda: upo.Map(two_folds, bounds=[(-2, 2)] * 2), lambda p: 4**p, [1, 2, 5]),
    "three unstable directions": (
        lambda: upo.Map(lambda r: jnp.array([2, 3, -2]) * r, [0.1, 0.2, 0.3], wrap=[1, 1, 1]),
        lambda p: (2**p - 1) * (3**p - 1) * abs((-2) ** p - 1),
        [1, 2, 3],
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_exact_counts(kind):
    make, points, periods = KINDS[kind]
    orbits = upo.find_all(make(), periods)
    assert counts(orbits, periods) == {period: prime_orbits(points, period) for period in periods}
    assert orbits.converged


@pytest.mark.parametrize(("scale", "offset"), [([1e7, 1e-9], 0.0), ([1.0, 1.0], 1e4)])
def test_units_and_origin_change_nothing(scale, offset):
    plain, scaled = (upo.find_all(system, 13) for system in (in_units([1.0, 1.0]), in_units(scale, offset)))
    assert len(scaled) == HENON_COUNTS[13]
    for a, b in zip(plain, scaled):
        assert b.lyapunov == pytest.approx(a.lyapunov, abs=1e-8)
        np.testing.assert_allclose((b.points - offset) / scale, a.points, atol=1e-8)


def test_no_near_copies_of_the_fixed_points():
    system = upo.Map(henon, bounds=[(-3, 3), (-3, 3)])
    empty = upo.find_all(system, 5)
    assert len(empty) == 0 and empty.converged
    roots = (-0.7 + np.array([1, -1]) * math.sqrt(0.49 + 5.6)) / 2
    np.testing.assert_allclose([orbit.points[0, 0] for orbit in upo.find_all(system, 1)], roots, atol=1e-13)


def test_points_come_as_cycles_and_no_divisor_appears():
    orbits = upo.find_all(upo.Map(henon, [0.1, 0.1]), 12)
    assert len(orbits) == HENON_COUNTS[12]
    for orbit in orbits:
        np.testing.assert_allclose(henon(orbit.points.T).T, np.roll(orbit.points, -1, axis=0), atol=1e-12)
    assert len(np.unique(np.concatenate([orbit.points for orbit in orbits]).round(8), axis=0)) == 12 * len(orbits)


def test_standard_map_fixed_points():
    elliptic, saddle = upo.find_all(upo.builtin("standard", k=1), 1)
    assert (elliptic.stability, saddle.stability) == ("elliptic", "unstable")
    assert saddle.multipliers[0] == pytest.approx((3 + math.sqrt(5)) / 2, rel=1e-12)
    np.testing.assert_allclose([elliptic.points[0], saddle.points[0]], [[math.pi, 0], [0, 0]], atol=1e-12)


def test_bounds_confine_the_points():
    [orbit] = upo.find_all(upo.Map(henon, bounds=[(0, 2), (0, 2)]), [1, 2, 4])
    assert orbit.period == 1


def rotation(r):
    c, s = math.cos(TURN / 5), math.sin(TURN / 5)
    return jnp.array([c * r[0] - s * r[1], s * r[0] + c * r[1]])


@pytest.mark.parametrize(
    "make", [lambda: upo.Map(lambda x: x + 0.2, [0.1], wrap=[1]), lambda: upo.Map(rotation, bounds=[(-1, 1)] * 2)]
)
def test_a_continuum_gets_a_message_and_no_flood(make):
    with pytest.warns(upo.UpoWarning, match="not isolated"):
        orbits = upo.find_all(make(), 5)
    assert len(orbits) == 0 and not orbits.converged
    assert "not isolated" in repr(orbits)


@pytest.mark.parametrize(
    ("make", "period", "count"),
    [
        (lambda: upo.builtin("logistic", r=3), 2, 0),
        (lambda: upo.builtin("logistic", r=3.000001), 2, 1),
        (lambda: upo.Map(lambda x: x**2 + 0.25, bounds=[(-1, 1)]), 1, 1),
        (lambda: upo.Map(lambda x: x + x**3, bounds=[(-1, 1)]), 1, 1),
    ],
)
def test_an_orbit_at_a_bifurcation_appears_once(make, period, count):
    orbits = upo.find_all(make(), period)
    assert len(orbits) == count and orbits.converged


def test_a_catalogue_that_cannot_fit_is_refused_with_its_size():
    with pytest.raises(upo.InputError, match=r"about \d\.\de1[01] orbits.*least_unstable"):
        upo.find_all(upo.builtin("henon"), 60)


def test_a_period_does_not_depend_on_the_others_asked_for():
    system = upo.builtin("henon")
    assert upo.find_all(system, [6, 11]).of_period(11) == upo.find_all(system, 11)


def test_every_orbit_below_a_cutoff():
    """The skew tent map's multipliers are products of its two slopes, so the orbits can be counted."""
    left, right, cutoff = 1 / 0.7, 1 / 0.3, 150
    system = upo.Map(lambda x: jnp.where(x < 0.7, left * x, right * (1 - x)), bounds=[(0, 1)])
    expected = []
    for period in range(1, 14):
        for word in range(2**period):
            shifts = [(word << k | word >> period - k) % 2**period for k in range(1, period)]
            multiplier = right ** word.bit_count() * left ** (period - word.bit_count())
            if all(word < shift for shift in shifts) and multiplier <= cutoff:
                expected.append(multiplier)
    orbits = upo.find_below(system, cutoff)
    assert orbits.converged and orbits.provenance.max_multiplier == cutoff
    np.testing.assert_allclose(sorted(abs(orbit.multipliers[0]) for orbit in orbits), sorted(expected))
    with pytest.warns(upo.UpoWarning, match="max_period"):
        assert not upo.find_below(system, cutoff, max_period=4).converged


def quadratic(r, a=0.0, b=0.0, unit=1.0):
    x, y = r[0], r[1] / unit
    return jnp.array([x**2 - y**2 + a, unit * (2 * x * y + b)])


@pytest.mark.parametrize(
    "params", [{"a": -0.122561, "b": 0.744862}, {}, {"a": -1.0}, {"a": 0.24}, {"a": 0.282, "b": 0.53, "unit": 1e-4}]
)
def test_a_sink_shows_the_whole_repeller_round_its_basin(params):
    orbits = upo.find_all(upo.Map(quadratic, [0, 0], params=params), range(6, 9))
    assert [report.found for report in orbits.reports] == [prime_orbits(lambda q: 2**q, p) for p in range(6, 9)]
    assert orbits.converged
