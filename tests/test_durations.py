"""Searching by duration, and orbits that keep to no section or are too unstable for one."""

import json
import math
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from fields import brusselator, circles, fitzhugh_nagumo
from reference import HENON_BEST, LORENZ, ROSSLER
from scipy.integrate import solve_ivp

import upo_jax as upo
from upo_jax.analysis.averages import observables
from upo_jax.systems import gallery


@pytest.fixture(scope="module")
def neuron():
    return upo.Flow(fitzhugh_nagumo, bounds=[(-2.5, 2.5), (-1, 2)])


@pytest.fixture(scope="module")
def cycles(neuron):
    return upo.find_all(neuron, max_time=60)


def test_no_section_hides_an_orbit(cycles):
    assert cycles.converged and [orbit.stability for orbit in cycles] == ["stable", "unstable"]
    assert cycles[1].time == pytest.approx(26.2051007, abs=1e-7)
    assert cycles[1].multipliers[0] == pytest.approx(1.3247415, abs=1e-7)
    assert "times up to 60" in repr(cycles)


def test_lorenz_has_exactly_the_published_orbits_up_to_a_time():
    orbits = upo.find_all(upo.Flow(gallery.lorenz, [1.0, 1.0, 20.0]), max_time=3.85)
    assert orbits.converged
    known = sorted(row[1] for row in LORENZ if row[1] <= 3.85)  # two of five returns last longer
    np.testing.assert_allclose(sorted(orbit.time for orbit in orbits), known, rtol=0, atol=1e-8)


def test_an_orbit_off_the_section_has_its_curve(neuron, cycles):
    for orbit in cycles:
        times = np.linspace(0, orbit.time, 50)

        def field(t, r):
            return [r[0] - r[0] ** 3 / 3 - r[1] + 0.548, 0.08 * (r[0] - 0.8 * r[1])]

        expected = solve_ivp(field, times[[0, -1]], orbit.points[0], "DOP853", times, rtol=1e-13, atol=1e-13).y.T
        np.testing.assert_allclose(upo.curve(neuron, orbit, 50), expected, atol=1e-8)
    with pytest.raises(upo.InputError, match="does not close"):
        upo.curve(neuron.with_params(current=0.549), cycles[1])


def test_a_sweep_by_duration_resumes_and_ranks(neuron, cycles, tmp_path):
    assert not upo.sweep(neuron, out=tmp_path, count=None, max_time=60, time_limit=1e-9, progress=False).converged
    assert list(upo.sweep(neuron, out=tmp_path, max_time=60, progress=False)) == [cycles[0]]
    assert upo.load(tmp_path) == cycles
    with pytest.raises(upo.FileError, match="max_time 60"):
        upo.sweep(neuron, out=tmp_path, max_time=30, progress=False)


def test_the_command_takes_a_time(upo_command, cycles):
    Path("mine.py").write_text(
        "import fields, upo_jax\nflow = upo_jax.Flow(fields.fitzhugh_nagumo, bounds=[(-2.5, 2.5), (-1, 2)])"
    )
    status, output, _ = upo_command("search", "mine.py:flow", "--max-time", 30, "--json", "--out", "short.csv")
    assert status == 0 and len(json.loads(output)["orbits"]) == 1
    short = upo.load("short.csv")
    assert short.provenance.max_time == 30 and short[0].time == pytest.approx(cycles[1].time, abs=1e-9)
    assert "--max-time" in upo_command("search", "henon")[2]


def test_a_maps_time_is_its_period():
    henon = upo.builtin("henon")
    assert [report.period for report in upo.find_all(henon, max_time=4.5).reports] == [1, 2, 3, 4]
    best = upo.least_unstable(henon, range(2, 99), count=2, max_time=7)
    assert sorted(o.lyapunov for o in best) == pytest.approx(sorted(x for p in range(2, 8) for x in HENON_BEST[p])[:2])
    for arguments, message in [({}, "Give period"), ({"max_time": 0.5}, "less than"), ({"max_time": 1e9}, "shorter")]:
        with pytest.raises(upo.UpoError, match=message):
            upo.find_all(henon, **arguments)


@pytest.mark.long
def test_a_very_unstable_cycle_is_found():
    flow = upo.Flow(circles, bounds=[(-2.2, 2.2)] * 2)
    orbits, s = upo.find_all(flow, 1), (3 + np.array([-1, 1]) * math.sqrt(5)) / 2
    assert orbits.converged
    np.testing.assert_allclose([(orbit.points**2).sum() for orbit in orbits], s, atol=1e-10)
    for orbit, exponent in zip(orbits, 4 * s**2 - 6 * s):
        assert abs(orbit.lyapunov - exponent) <= orbit.lyapunov_error < 1e-8
    np.testing.assert_allclose((upo.curve(flow, orbits[1]) ** 2).sum(axis=1), s[1], atol=1e-9)
    assert observables.sums(flow, orbits, lambda r: r[0] ** 2) == pytest.approx(math.pi * s, abs=1e-9)


@pytest.mark.long
def test_a_very_unstable_forced_orbit_is_found():
    """An upturned pendulum, shaken: x = -cos(t) / 101."""
    flow = upo.Flow(
        lambda r, t: jnp.array([r[1], 100 * r[0] + jnp.cos(t)]), bounds=[(-1, 1)] * 2, forcing_period=math.tau
    )
    (orbit,) = upo.find_all(flow, 1)
    np.testing.assert_allclose(orbit.points, [[-1 / 101, 0]], atol=1e-11)
    np.testing.assert_allclose(orbit.exponents, [10, -10], atol=1e-9)


@pytest.mark.long
def test_a_branch_leaves_its_section_and_ends_at_the_hopf_point():
    flow = upo.Flow(brusselator, [1.0, 1.0])
    branch = upo.follow(flow, upo.refine(flow, [1.0, 1.0], 1)[0], "B", 1)
    assert branch.ended == "equilibrium" and not branch.bifurcations
    assert branch.values[-1] == pytest.approx(2, abs=1e-5) and branch.orbits[-1].time == pytest.approx(
        math.tau, rel=1e-5
    )


def test_a_flows_sweep_of_version_1_resumes_on_its_own_section(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "samples" / "flow_sweep1", tmp_path / "copy")
    flow, stored = upo.Flow(gallery.rossler, [1.0, 1.0, 0.0]), upo.load(folder)
    orbits = upo.sweep(flow, [1, 2], folder, None, progress=False)
    assert orbits.converged and orbits.provenance.section == "x[0] = 1.37, rising"
    np.testing.assert_allclose([orbit.time for orbit in orbits], [row[1] for row in ROSSLER[:2]], rtol=1e-10)
    assert len(orbits | stored) == 2
    assert upo.curve(flow, stored[1])[-1] == pytest.approx(stored[1].points[0], abs=1e-8)


def quartic(r):
    x, y, px, py = r
    return jnp.array([px, py, -x * y**2 - 0.05 * x**3, -(x**2) * y - 0.05 * y**3])


def quartic_energy(r):
    x, y, px, py = r
    return (px**2 + py**2 + x**2 * y**2) / 2 + 0.05 * (x**4 + y**4) / 4


def chua(r):
    x, y, z = r
    return jnp.array([10 * (y - x**3 / 16 + x / 6), x - y + z, -16 * y])


def assert_images_are_listed(flow, orbits, symmetries):
    curves = [upo.curve(flow, orbit, samples=3000) for orbit in orbits]
    for orbit in orbits:
        alike = np.concatenate([curve for other, curve in zip(orbits, curves) if abs(other.time - orbit.time) < 1e-7])
        for g in symmetries:
            assert np.abs((alike - g @ orbit.points[0]) / orbits.provenance.extent).max(axis=1).min() < 5e-3


def test_orbits_that_graze_the_cut_are_found():
    """The search is not told of the symmetries. One orbit runs along the x axis, where y has no peaks."""
    flow = upo.Flow(quartic, [0.3, 0.1, 0.6, 0.8], conserved=quartic_energy, level=0.5)
    orbits = upo.find_all(flow, max_time=13.3)
    assert_images_are_listed(flow, orbits, [np.eye(4)[[1, 0, 3, 2]], np.diag([-1, 1, -1, 1]), np.diag([1, 1, -1, -1])])
    along_an_axis = math.gamma(1 / 4) ** 2 / math.sqrt(math.pi * 0.05 * math.sqrt(40))
    assert orbits.converged and sum(abs(orbit.time - along_an_axis) < 1e-8 for orbit in orbits) == 2


@pytest.mark.long
def test_a_shallow_peak_does_not_hide_the_next():
    flow = upo.Flow(chua, [0.1, 0, 0])
    orbits = upo.find_all(flow, max_time=9)
    assert_images_are_listed(flow, orbits, [-np.eye(3)])
    assert orbits.converged and sum(abs(orbit.time - 8.710447) < 1e-6 for orbit in orbits) == 2
