"""Fits of series with the traits of real recordings: a transient, rounding, spikes, false maxima and few samples."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy.integrate import odeint
from scipy.signal import find_peaks

import upo_jax as upo
from upo_jax.analysis.fitting import traits
from upo_jax.analysis.fitting.fitted import fit_of
from upo_jax.analysis.fitting.peaks import maxima


def recorded(signal, step):
    return step * np.round(signal / step + 0.4 * np.random.default_rng(0).normal(size=len(signal)))


def logistic(count=4000, start=0.3):
    x = [start]
    for _ in range(count):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    return np.array(x) + 0.003 * np.random.default_rng(0).normal(size=count + 1)


@pytest.fixture(scope="module")
def circuit():
    """A jerk circuit with a diode, whose spikes end in a sharp drop. Return its recording and its true maxima."""

    def field(r, _):
        return r[1], r[2], -r[0] - r[2] - 1e-9 * np.expm1(min(r[1] / 0.026, 30))

    fine = odeint(field, [0, 0.4, 0], np.arange(0, 2800, 0.02), rtol=1e-7, atol=1e-9)[5000:, 2]
    tops = fine[find_peaks(fine, prominence=0.25 * fine.std())[0]]
    return recorded(np.append(np.full(40, 1.1 * fine.max()), fine[::14]), 0.015 * fine.std()), tops


@pytest.fixture(scope="module")
def fitted():
    return upo.fit(logistic(), dim=1)


def test_maxima_of_unlike_shapes_keep_their_heights(circuit):
    series, tops = circuit
    found = maxima(series[traits.transient(series[:, None]) :, None])[:, 0]
    gaps = np.abs(sliding_window_view(tops, 4)[:, None] - sliding_window_view(found, 4)[::20]).max(axis=2).min(axis=0)
    assert np.median(gaps) < 0.1 * tops.std()


def test_a_poor_fit_lists_only_the_orbits_that_the_recording_follows(circuit, tmp_path):
    series, tops = circuit
    with pytest.warns(upo.UpoWarning) as told:
        orbits = upo.find_all(fitted := upo.fit(series, peaks=True), range(1, 6))
    assert all(words in " ".join(str(w.message) for w in told) for words in ("transient", "fits the data poorly"))
    assert all(words in repr(fitted) for words in ("rounded to steps", "slight maxima", "the first 40 samples"))
    assert orbits and {report.ended for report in orbits.reports} == {"poor fit"}
    for orbit in orbits:
        stretches = sliding_window_view(tops, orbit.period + 3)
        turns = (np.resize(np.roll(orbit.points[:, 0], k), orbit.period + 3) for k in range(orbit.period))
        assert min(np.abs(stretches - turn).max(axis=1).min() for turn in turns) < 0.25 * tops.std()
        assert orbit.support.count > 0 and orbit.support.distance <= 0.15
    fitted.save(tmp_path / "map.json")
    assert repr(loaded := upo.FittedMap.load(tmp_path / "map.json")) == repr(fitted) and fit_of(loaded).poor


def test_too_few_samples_to_an_oscillation_are_named():
    """The double scroll changes sides far more seldom than it oscillates."""

    def chua(r, _):
        return 9 * (r[1] - 2 / 7 * r[0] + 3 / 14 * (abs(r[0] + 1) - abs(r[0] - 1))), r[0] - r[1] + r[2], -100 / 7 * r[1]

    series = odeint(chua, [0.7, 0, 0], np.arange(0, 1500, 0.85), rtol=1e-6)[:, 0]
    with pytest.raises(upo.InputError, match="too few samples to an oscillation"):
        upo.fit(recorded(series, 0.01), peaks=True, dim=2)


def test_the_support_is_what_the_series_shows(fitted, tmp_path):
    orbits, series = upo.find_all(fitted, [1, 2]), logistic()
    gaps = np.abs(sliding_window_view(series, 4) - orbits[0].points[0]).max(axis=1) / series.std()
    assert orbits.converged and orbits[0].support.distance == pytest.approx(gaps.min(), rel=1e-9)
    assert (
        orbits[0].support.count
        == (np.diff(np.flatnonzero(gaps <= fit_of(fitted).tolerance), prepend=-9) >= 4).sum()
        > 0
    )
    assert "followed" in str(orbits) and orbits.table()["within"][0] == orbits[0].support.distance
    for suffix in ("npz", "json", "csv"):
        orbits.save(path := tmp_path / f"orbits.{suffix}")
        assert [orbit.support for orbit in upo.load(path)] == [orbit.support for orbit in orbits]


def test_a_close_return_with_no_orbit_is_warned_of(fitted, tmp_path):
    """A map of another law has other orbits than these data return to."""
    fit = fit_of(fitted)
    wrong = upo.FittedMap(replace(fit, networks=[net._replace(outer=-net.outer) for net in fit.networks]))
    with pytest.warns(upo.UpoWarning) as told:
        (report,) = (orbits := upo.find_all(wrong, 1)).reports
    assert report.ended == "unmatched return" and report.returns == ((pytest.approx(1 - 1 / 3.9, abs=0.01),),)
    assert "period 1, through (0.74" in str(told[-1].message)
    orbits.save(tmp_path / "none.json")
    assert upo.load(tmp_path / "none.json").reports == orbits.reports


@pytest.mark.parametrize("unit", [1e170, 1e-170])
def test_units_do_not_matter(fitted, unit):
    ours, theirs = (upo.find_all(system, range(1, 4)) for system in (upo.fit(unit * logistic(), dim=1), fitted))
    assert ours.converged and len(ours) == len(theirs) == 4
    for a, b in zip(ours, theirs):
        assert a.lyapunov == pytest.approx(b.lyapunov, abs=0.01) and a.support.count
        np.testing.assert_allclose(a.points / unit, b.points, atol=1e-3)


def test_a_transient_is_cut_and_a_steady_series_is_not():
    growing = logistic(start=1e-30)[:, None]
    assert 45 <= traits.transient(growing) <= 50
    assert not any(traits.transient(logistic(start=start)[20:, None]) for start in np.linspace(0.1, 0.9, 40))
    with warnings.catch_warnings(record=True, action="always") as told:
        assert len(upo.find_all(upo.fit(growing, dim=1), 1)) == 1  # and not the fixed point that it began at
    assert "transient" in str(told[0].message)


@pytest.mark.parametrize(
    ("multiplier", "error", "stability"),
    [
        (-34, 4.0, "uncertain"),
        (-34, np.inf, "uncertain"),
        (3j, 2.0, "uncertain"),
        (-34, 1.0, "unstable"),
        (-1.001, 0.01, "marginal"),
    ],
)
def test_an_exponent_far_from_zero_with_a_larger_error_is_uncertain(multiplier, error, stability):
    orbit = upo.Orbit(np.zeros((1, 1)), 1, 1.0, np.array([multiplier + 0j]), np.log(np.abs([multiplier])), 0.0, error)
    assert orbit.stability == upo.Orbits([orbit]).table()["stability"][0] == stability


def test_the_plot_has_the_data_the_fit_and_the_orbits(fitted):
    data, graph, _, two = upo.plot.fit(fitted, upo.find_all(fitted, 2)).lines
    np.testing.assert_allclose(np.transpose(data.get_data()), sliding_window_view(logistic(), 2))
    for x, y in (graph.get_data(), two.get_data()):
        np.testing.assert_allclose(y, 3.9 * x * (1 - x), atol=0.01)
    with pytest.raises(upo.InputTypeError, match=r"upo\.fit"):
        upo.plot.fit(upo.builtin("logistic"))
