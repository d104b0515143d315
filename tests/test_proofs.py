"""Proofs hold for true orbits and whole catalogues, and for nothing else."""

import json
import re
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import judge
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.proofs import api, catalogue
from upo_jax.systems import gallery

SAMPLES = Path(__file__).parent / "samples"
HENON = upo.builtin("henon")
BOXED = upo.Map(gallery.henon, bounds=[(-2, 2)] * 2)
SWEEP = upo.load(Path(__file__).parents[1] / "results" / "henon_sweep.npz")
UNVERIFIED = upo.load(SAMPLES / "unverified1.npz")
# By Biham-Wenzel relaxation.
HENON_COUNTS = [2, 1, 0, 1, 0, 2, 4, 7, 6, 10]


def at(points):
    points = np.array(points, float).reshape(len(points), -1)
    return upo.Orbit(points, len(points), len(points), np.ones(1) + 0j, np.zeros(1), 0.0)


def line(f, **settings):
    return upo.Map(f, bounds=[(-1, 1)], **settings)


def from_nothing(system, periods):
    """Prove a catalogue of which the search found no orbit."""
    empty = upo.Orbits((), reports=[upo.Report(period, "converged") for period in periods])
    return api.proven_catalogue(system, empty, lambda _: None)


def counts(orbits):
    return [len(orbits.of_period(report.period)) for report in orbits.reports]


@pytest.fixture(scope="module")
def proven():
    return upo.find_all(BOXED, range(1, 11), prove=True)


@pytest.mark.parametrize("period", [7, 28, 54, 100])
def test_a_proof_holds_the_orbit_that_mpmath_finds(period):
    orbit = SWEEP.of_period(period)[0]
    proof, (exponent, distance) = upo.prove(HENON, orbit), judge.orbit_near(judge.henon(1.4, 0.3), orbit.points)
    assert proof.holds and distance <= proof.radius < 1e-9
    assert proof.lyapunov[0] <= exponent <= proof.lyapunov[1] < proof.lyapunov[0] + 1e-9


def test_the_shipped_sweep_records_a_proof_of_each_orbit():
    assert all(orbit.proof for orbit in SWEEP) and not SWEEP.proven


@pytest.mark.parametrize("period", [82, 96])
def test_a_false_orbit_has_no_proof(period):
    proof = upo.prove(HENON, UNVERIFIED.of_period(period)[0])
    assert not proof and "No orbit" in proof.reason and np.isnan(proof.radius)


def test_other_parameters_and_repeats_have_no_proof():
    orbit = SWEEP.of_period(7)[0]
    assert "other parameters" in upo.prove(HENON.with_params(a=1.4 + 1e-7), orbit).reason
    assert "repeat after 7" in upo.prove(HENON, at(np.tile(orbit.points, (2, 1)))).reason
    with pytest.raises(upo.InputError, match="shape"):
        upo.prove(upo.builtin("logistic"), orbit)


@pytest.mark.parametrize(
    ("f", "point", "reason"),
    [
        (lambda x: 2 * jnp.abs(x), 0, "kink"),
        (lambda x: jnp.where(x > 0.25, 0.9, 2 * x - 0.25), 0.25, "jump"),
        (lambda x: x + x**3, 0, "marginal"),
        (lambda x: x**2 - x, 0, "marginal"),
        (lambda x: x + x**2 + 1e-30, 0, "marginal"),
        (lambda x: x + x**2 + 1e-30, 1e-15, "marginal|No orbit"),
        (lambda x: x + (x - 0.3) ** 2 - 1e-60, 0.3 + 1e-16, "No orbit|alone"),
        (lambda x: jnp.sqrt(x * x), 0, "no finite"),
        (lambda x: 2 * x * jax.scipy.special.i0e(x), 0, "no rigorous rule.*bessel"),
    ],
)
def test_what_cannot_be_proven_says_why(f, point, reason):
    proof = upo.prove(line(f), at([point]))
    assert not proof.holds and re.search(reason, proof.reason)


def test_a_callback_has_no_proof():
    @jax.custom_jvp
    def double(x):
        return jax.pure_callback(lambda x: 2 * np.asarray(x), x, x, vmap_method="broadcast_all")

    double.defjvps(lambda slope, *_: 2 * slope)
    assert "callback" in upo.prove(line(double), at([0])).reason


def test_flows_and_symmetric_maps_have_no_proof():
    assert "flow" in upo.prove(upo.builtin("lorenz"), at([[1, 2, 27]])).reason
    assert "symmetries" in upo.prove(line(lambda x: 2 * x, symmetries=[lambda x: -x]), at([0])).reason


def test_the_function_itself_is_differentiated():
    lying = jax.custom_jvp(lambda x: 3 * x)
    lying.defjvps(lambda slope, *_: 2 * slope)
    for f in (lying, lambda x: 2 * x + jax.lax.stop_gradient(x)):
        low, high = upo.prove(line(f), at([0])).lyapunov
        assert low <= np.log(3) <= high < low + 1e-9


def test_stable_elliptic_and_wrapped_orbits_are_proven():
    assert upo.prove(line(lambda x: x**2), at([0])).lyapunov[0] == -np.inf
    low, high = upo.prove(upo.builtin("standard"), at([[np.pi, 0]])).lyapunov
    assert low <= 0 <= high < low + 1e-9
    doubling = upo.Map(lambda x: 2 * x, bounds=[(0, 1)], wrap=[1])
    assert upo.prove(doubling, at([1 / 7, 2 / 7, 4 / 7])) and upo.prove(doubling, at([0]))
    assert not upo.prove(doubling, at([1 / 7, 2 / 7]))


def test_henon_is_proven_complete(proven):
    assert proven.proven and counts(proven) == HENON_COUNTS and proven.of_period(3).proven
    assert "Periods 1-10: proven" in repr(proven) and "proven within" in repr(proven)
    assert not proven[1:].proven and "Periods 2-10: proven" in repr(proven[1:])
    assert (upo.find_all(BOXED, 7) | proven).proven and not (proven | upo.find_all(BOXED, 11)).proven


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        (BOXED, HENON_COUNTS[:7]),
        (upo.builtin("logistic"), [2, 1, 2, 3, 6]),
        (upo.Map(lambda x: 3 * x, bounds=[(0, 1)], wrap=[1]), [2, 3, 8]),
        (upo.Map(lambda x: jnp.where(x < 0.4, 3 * x - 0.1, 3 * x - 1.9), bounds=[(0, 1)]), [2, 1, 2, 3]),
    ],
)
def test_the_proof_adds_what_the_search_missed(system, expected):
    orbits = from_nothing(system, range(1, len(expected) + 1))
    assert orbits.proven and counts(orbits) == expected


def test_the_graph_alone_finds_every_orbit(monkeypatch):
    monkeypatch.setattr(catalogue, "_METHODS", catalogue._METHODS[1:])
    assert counts(orbits := from_nothing(BOXED, [1, 2, 7, 8])) == [2, 1, 4, 7] and orbits.proven


@pytest.mark.long
def test_ikeda_is_proven_complete():
    orbits = upo.find_all(upo.Map(gallery.ikeda, bounds=[(-1, 2.5), (-2.6, 1.5)]), range(1, 8), prove=True)
    assert orbits.proven and counts(orbits) == [2, 1, 2, 3, 4, 7, 10]
    best = upo.least_unstable(upo.builtin("ikeda"), 21)[0]
    assert np.ptp(upo.prove(upo.builtin("ikeda"), best).lyapunov) < 1e-9


@pytest.mark.parametrize("f", [lambda x: x, lambda x: x + (x - 0.3) ** 2, lambda x: 2 * jnp.abs(x - 0.3) + 0.3])
def test_a_continuum_a_fold_or_a_kink_leaves_a_period_unproven(f):
    orbits = from_nothing(line(f), [1])
    assert not orbits.proven and "neither excluded nor proven" in repr(orbits)


def test_a_doubled_orbit_leaves_its_period_unproven(proven):
    doubled = upo.Orbits([*proven.of_period(2)] * 2, reports=[upo.Report(2, "converged")])
    assert not api.proven_catalogue(BOXED, doubled, lambda _: None).proven


def test_a_limit_says_which_periods_are_proven(monkeypatch):
    monkeypatch.setattr(catalogue, "MOST_BOXES", 3000)
    with pytest.warns(upo.UpoWarning, match="limit of 3,000 boxes"):
        shown = repr(orbits := upo.find_all(BOXED, [1, 2, 10, 11], prove=True))
    assert "Periods 1-2: proven" in shown and "Periods 10-11: not proven" in shown and not orbits.proven
    assert "time limit" in upo.find_all(BOXED, 10, prove=True, time_limit=1e-9).reports[0].unproven
    with pytest.raises(upo.InputError, match="no bounds"):
        upo.find_all(HENON, 1, prove=True)


@pytest.mark.parametrize("suffix", [".npz", ".json", ".csv"])
def test_files_keep_proofs(proven, tmp_path, suffix):
    failed = replace(proven[0], proof=upo.Proof(False, reason='A "reason", with; marks'))
    for orbits in (proven, upo.Orbits([failed, replace(proven[2], proof=None)])):
        orbits.save(tmp_path / f"a{suffix}")
        loaded = upo.load(tmp_path / f"a{suffix}")
        assert repr([o.proof for o in loaded]) == repr([o.proof for o in orbits]) and loaded.proven == orbits.proven
    assert upo.load(SAMPLES / f"proven1{suffix}").proven


def test_a_proof_is_dropped_with_the_last_digit_of_a_point(proven, tmp_path):
    proven.save(path := tmp_path / "a.json")
    document = json.loads(path.read_text())
    document["orbits"][0]["points"][0][0] *= 1 + 1e-15
    path.write_text(json.dumps(document))
    with pytest.warns(upo.UpoWarning, match="proofs are left out"):
        assert not upo.load(path).proven


def test_the_command_proves(upo_command):
    status, output, _ = upo_command("search", "henon", "--period", "1-4", "--all", "--prove", "--bounds", "-2:2,-2:2")
    assert status == 0 and "Periods 1-4: proven" in output
    status, output, _ = upo_command("prove", "henon", SAMPLES / "unverified1.npz")
    assert status == 1 and "an orbit has no proof" in output
    assert "proven within" in upo_command("search", "henon", "--period", "2", "--prove")[1]
