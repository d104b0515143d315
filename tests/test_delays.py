"""Delay equations."""

import pickle
import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import upo_jax as upo

pytestmark = pytest.mark.filterwarnings("ignore:.*stopped at the work limit")

SAMPLES = Path(__file__).parent / "samples"
MACKEY_GLASS = upo.builtin("mackey_glass")
# Times and multipliers at a delay of 1.7, and the delay at which the first doubles, from a separate program.
ORBITS, DOUBLING = [(4.672953966, -1.6434087), (10.222972541, -2.2660888)], 1.324921526


@pytest.fixture(scope="module")
def orbits():
    return upo.find_all(MACKEY_GLASS, max_time=11)


def test_mackey_glass(orbits):
    assert [(orbit.period, orbit.points.shape) for orbit in orbits] == [(1, (1, 1)), (2, (2, 1))]
    for orbit, (time, multiplier) in zip(orbits, ORBITS, strict=True):
        assert orbit.time == pytest.approx(time, abs=2e-9) and orbit.multipliers[0] == pytest.approx(
            multiplier, abs=1e-7
        )
        assert orbit.lyapunov_error < 1e-7 and len(orbit.multipliers) > 2


def test_a_curve_solves_the_equation(orbits):
    orbit, count = orbits[1], 1024
    x = upo.curve(MACKEY_GLASS, orbit, count + 1)[:-1, 0]
    rates = 2j * np.pi * np.fft.rfftfreq(count, orbit.time / count)
    slope, past = (np.fft.irfft(np.fft.rfft(x) * factor) for factor in (rates, np.exp(-1.7 * rates)))
    np.testing.assert_allclose(slope, 2 * past / (1 + past**10) - x, atol=1e-5)
    assert orbit.history[0, 0, 0] == pytest.approx(past[0], abs=1e-7) and orbit.history[0, -1] == orbit.points[0]
    assert upo.integral(MACKEY_GLASS, orbit, lambda x: x[0]) == pytest.approx(x.mean() * orbit.time)
    line = upo.plot.orbits(orbit, MACKEY_GLASS).lines[-1]
    assert (line.get_xdata()[0], line.get_ydata()[0]) == pytest.approx((x[0], past[0]))


def test_follow_in_the_delay_and_switch_branch(orbits):
    branch = upo.follow(MACKEY_GLASS, orbits[0], "tau", 1.25)
    (doubling,) = branch.bifurcations
    assert doubling.kind == "period doubling" and doubling.value == pytest.approx(DOUBLING, abs=1e-8)
    last = upo.follow(MACKEY_GLASS, doubling, "tau", 1.35, max_steps=3).orbits[-1]
    assert (last.period, last.stability) == (2, "stable") and np.ptp(last.points) > 1e-3
    with pytest.raises(upo.InputError, match="positive"):
        upo.follow(MACKEY_GLASS, orbits[0], "tau", -1)


def test_refine_takes_an_orbit_or_a_present_value(orbits):
    assert upo.refine(MACKEY_GLASS, [1.0], time=4.7)[0].time == pytest.approx(ORBITS[0][0], abs=2e-9)
    there = upo.refine(MACKEY_GLASS.with_params(tau=1.72), orbits[0])[0]
    again = upo.refine(MACKEY_GLASS, there)
    assert (
        there.time > orbits[0].time + 0.03
        and len(again | orbits) == 2
        and again[0].history.shape == there.history.shape
    )


def test_two_delays_in_a_plane_have_the_exact_circle_and_multipliers():
    """On the unit circle the phase turns at a steady rate. A change of the radius obeys r' = -2 r(t - 0.4)."""

    def field(z, past, pull=0.2):
        lagging = (past[1] * z.conj()).imag / jnp.abs(past[1] * z)
        return z * (1 - jnp.abs(past[0]) ** 2 + 1j * (1 + pull * np.sin(1.0) + pull * lagging))

    flow = pickle.loads(pickle.dumps(upo.DelayFlow(field, 0.5 + 0j, [0.4, 1.0], rtol=1e-8)))
    (orbit,) = upo.refine(flow, 1 + 0j, time=6)
    assert orbit.time == pytest.approx(2 * np.pi, abs=1e-7) and abs(orbit.points[0, 0]) == pytest.approx(1)
    rate = lambertw(-2 * 0.4) / 0.4
    assert abs(orbit.lyapunov - rate.real) < orbit.lyapunov_error < 1e-4


def test_a_symmetry_halves_an_orbit():
    def flow(**options):
        return upo.DelayFlow(lambda x, past: -x - 3 * jnp.tanh(past[0]), 0.5, 1.5, rtol=1e-7, **options)

    (whole,), (half,) = (
        upo.refine(flow(), [1.0], period=1),
        upo.refine(flow(symmetries=[lambda x: -x]), [1.0], period=1),
    )
    assert half.symmetry == (0,) and (2 * half.time, half.lyapunov) == pytest.approx(
        (whole.time, whole.lyapunov), rel=1e-5
    )
    with pytest.raises(upo.InputError, match="no symmetry"):
        upo.DelayFlow(lambda x, past: -x + (x - past[0]) ** 2, 0.5, 1.5, symmetries=[lambda x: -x])


@pytest.mark.parametrize(
    ("delays", "params", "words"),
    [
        ([0.0], None, "must be positive"),
        ([1, -2], None, "must be positive"),
        ([np.nan], None, "NaN"),
        ([], None, "1 to 1024 numbers"),
        (lambda p: [p["tau"]], {"tau": -1.0}, "must be positive"),
        (lambda p: [p["tau"]], None, "delays failed"),
        (lambda p: [p["tau"]], {"tau": 1.0, "tua": 2.0}, "Unknown parameter 'tua'"),
    ],
)
def test_bad_delays(delays, params, words):
    with pytest.raises(upo.InputError, match=words):
        upo.DelayFlow(lambda x, past: -past[0], [1.0], delays, params=params)


@pytest.mark.parametrize("suffix", ["npz", "json", "csv"])
def test_files_keep_histories(tmp_path, orbits, suffix):
    orbits.save(path := tmp_path / f"orbits.{suffix}")
    loaded = upo.load(path)
    assert loaded == orbits and all(np.array_equal(a.history, b.history) for a, b in zip(loaded, orbits))
    frozen = upo.load(SAMPLES / f"delay3.{suffix}")
    assert [orbit.time for orbit in frozen] == pytest.approx([time for time, _ in ORBITS], abs=2e-9)
    assert frozen[0].history.shape[::2] == (1, 1) and len(frozen | orbits) == 2


def test_a_frozen_sweep_resumes(tmp_path, orbits):
    folder = shutil.copytree(SAMPLES / "delay_sweep3", tmp_path / "copy")
    assert not upo.load(folder).converged
    resumed = upo.sweep(MACKEY_GLASS, out=folder, count=None, max_time=11, progress=False)
    assert len(resumed | orbits) == len(resumed) == 2 and {r.ended for r in resumed.reports} == {"work limit"}
