"""Flows, against published orbits, exact solutions and SciPy's DOP853."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from reference import LORENZ, ROSSLER, prime_orbits
from scipy.integrate import solve_ivp

import upo_jax as upo
from upo_jax.systems import gallery
from upo_jax.systems.base import model_of


def dop853(field, start, duration, **options):
    return solve_ivp(field, (0, duration), start, method="DOP853", rtol=1e-13, atol=1e-13, **options).y


def lorenz_field(t, r):
    return [10 * (r[1] - r[0]), r[0] * (28 - r[2]) - r[1], r[0] * r[1] - 8 / 3 * r[2]]


def assert_known(orbits, known, time_error):
    assert [orbit.period for orbit in orbits] == [row[0] for row in known]
    found = sorted((orbit.time, orbit.multipliers[0].real) for orbit in orbits)
    times, multipliers = np.transpose(sorted(row[1:] for row in known))
    np.testing.assert_allclose([row[0] for row in found], times, rtol=time_error)
    np.testing.assert_allclose([row[1] for row in found], multipliers, rtol=1e-6)


@pytest.fixture(scope="module")
def lorenz():
    return upo.builtin("lorenz")


@pytest.fixture(scope="module")
def catalogue(lorenz):
    return upo.find_all(lorenz, range(1, 7))


def test_lorenz_has_the_published_orbits(catalogue):
    assert catalogue.converged
    assert_known(catalogue, [row for row in LORENZ if row[0] <= 6], 1e-9)


def test_a_costly_flow_does_not_claim_to_converge(lorenz, monkeypatch):
    monkeypatch.setattr(type(model_of(lorenz).dynamics), "expensive", True)
    with pytest.warns(upo.UpoWarning, match="orbits may be missing"):
        orbits = upo.find_all(lorenz, 2)
    assert len(orbits) == 1 and orbits.reports[0].ended == "work limit"


def test_a_costly_flows_recurrences_lead_to_its_orbits_up_to_a_time(lorenz, monkeypatch):
    monkeypatch.setattr(type(model_of(lorenz).dynamics), "expensive", True)
    monkeypatch.setattr("upo_jax.search.duration._QUIET_SETS", 1)
    with pytest.warns(upo.UpoWarning, match="orbits may be missing"):
        orbits = upo.find_all(lorenz, max_time=3.2)
    np.testing.assert_allclose(sorted(o.time for o in orbits), sorted(row[1] for row in LORENZ if row[1] < 3.2), 1e-9)


def test_each_binary_necklace_has_one_orbit(catalogue):
    for period in range(2, 7):
        words = ["".join("LR"[int(x > 0)] for x in orbit.points[:, 0]) for orbit in catalogue.of_period(period)]
        necklaces = {min(word[k:] + word[:k] for k in range(period)) for word in words}
        assert len(necklaces) == len(words) == prime_orbits(lambda n: 2**n, period)


def test_equilibria_are_no_orbits(lorenz, catalogue):
    assert catalogue.reports[0].converged
    assert len(catalogue.of_period(1)) == 0
    assert len(upo.refine(lorenz, [math.sqrt(72), math.sqrt(72), 27], period=1)) == 0


def test_the_contracting_multiplier_is_right(catalogue):
    np.testing.assert_allclose([orbit.exponents.sum() for orbit in catalogue], -41 / 3, atol=1e-7)
    assert {orbit.multipliers.shape for orbit in catalogue} == {(2,)}


def test_scipy_confirms_closure(catalogue):
    for orbit in catalogue[::5]:
        np.testing.assert_allclose(orbit.points[:, 2], 27, atol=1e-11)
        np.testing.assert_allclose(dop853(lorenz_field, orbit.points[0], orbit.time)[:, -1], orbit.points[0], atol=1e-8)


def test_the_curve_is_the_trajectory(lorenz, catalogue):
    orbit = catalogue[1]
    expected = dop853(lorenz_field, orbit.points[0], orbit.time, t_eval=np.linspace(0, orbit.time, 333)).T
    np.testing.assert_allclose(upo.curve(lorenz, orbit, 333), expected, atol=1e-8)


@pytest.mark.parametrize("method", ["auto", "stabilize", pytest.param("loop", marks=pytest.mark.long)])
def test_each_method_finds_the_least_unstable(lorenz, method):
    best = upo.least_unstable(lorenz, 4, count=2, method=method)
    assert_known(best, [row for row in LORENZ if row[0] == 4 and row[2] < 17], 1e-9)


def test_multipliers_do_not_depend_on_the_segments(lorenz, catalogue):
    for segments in (1, 3, 50):
        flow = upo.Flow(gallery.lorenz, [1.0, 1.0, 20.0], section=lambda r: r[2] - 27.0, segments=segments)
        (orbit,) = upo.refine(flow, catalogue[1].points.round(2))
        np.testing.assert_allclose(orbit.multipliers, catalogue[1].multipliers, rtol=1e-6)


def test_a_bad_lane_ends_no_other(lorenz, catalogue):
    bad = [[0, 0, 27], [1e150, 1e150, 27], [math.sqrt(72), math.sqrt(72), 27]]  # never returns, blows up, at rest
    ends = upo.stabilize(lorenz, [catalogue[0].points[0], *bad], 2, [np.eye(3)], 0.01, 5)[0]
    np.testing.assert_allclose(ends[0], catalogue[0].points[0], atol=1e-3)
    assert not np.isfinite(ends[1:]).any()
    (orbit,) = upo.refine(lorenz, [*bad, catalogue[0].points[0]], period=2)
    assert orbit.time == pytest.approx(catalogue[0].time, rel=1e-11)


def test_a_flows_result_survives_a_file(catalogue, tmp_path):
    catalogue.save(tmp_path / "lorenz.csv")
    assert upo.load(tmp_path / "lorenz.csv") == catalogue


@pytest.mark.long
def test_rossler_needs_no_section():
    orbits = upo.find_all(upo.Flow(gallery.rossler, [1.0, 1.0, 0.0]), range(1, 6))
    assert_known(orbits, [row for row in ROSSLER if row[0] <= 5], 1e-10)
    coordinate, level = int(orbits.provenance.section[2]), float(orbits.provenance.section[6:].partition(",")[0])
    np.testing.assert_allclose(np.concatenate([orbit.points[:, coordinate] for orbit in orbits]), level, atol=1e-11)


def test_a_section_that_is_never_crossed_is_an_error():
    with pytest.raises(upo.InputError, match="section of rossler is never crossed"):
        upo.find_all(upo.Flow(gallery.rossler, [1.0, 1.0, 0.0], section=lambda r: r[0] - 100), 1)


def test_a_forced_oscillator_has_its_sink_and_its_saddle():
    def escape(r, t, sin=jnp.sin):
        return [r[1], -0.1 * r[1] + r[0] - r[0] ** 2 + 0.06 * sin(0.81 * t)]

    flow = upo.Flow(escape, bounds=[(0.1, 1.6), (-0.8, 0.8)], forcing_period=2 * math.pi / 0.81)
    orbits = upo.find_all(flow, 1)
    # The saddle parts two sinks: the small oscillation, and the resonant one.
    assert [orbit.stability for orbit in orbits] == ["stable", "stable", "unstable"]
    assert orbits[2].multipliers[0] == pytest.approx(1.823557, abs=1e-6)
    for orbit in orbits:
        assert orbit.exponents.sum() == pytest.approx(-0.1, abs=1e-9)
        end = dop853(lambda t, r: escape(r, t, math.sin), orbit.points[0], 2 * math.pi / 0.81)[:, -1]
        np.testing.assert_allclose(end, orbit.points[0], atol=1e-10)


def ring(r, pull=0.0):
    """A rotation of period 2 pi that draws in towards the unit circle; with no pull, a harmonic oscillator."""
    return jnp.array([r[1], -r[0]]) + pull * (1 - r[0] ** 2 - r[1] ** 2) * r


def test_a_harmonic_oscillators_orbits_are_not_isolated():
    with pytest.warns(upo.UpoWarning, match="not isolated"):
        orbits = upo.find_all(upo.Flow(ring, [1.0, 0.0], section=lambda r: r[0]), 1)
    assert len(orbits) == 0
    assert not orbits.converged


def test_a_multiplier_near_one_is_not_taken_for_the_trivial_one():
    (orbit,) = upo.refine(upo.Flow(ring, [1.0, 0.0], params={"pull": 1e-5}, section=lambda r: r[0]), [[0, 1.0]])
    np.testing.assert_allclose(orbit.exponents, [-2e-5], rtol=1e-4)
    assert orbit.time == pytest.approx(2 * math.pi, rel=1e-12)
