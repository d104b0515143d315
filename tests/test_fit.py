"""Maps learnt from noisy series have the true systems' orbits, and what has no law is refused."""

import contextlib
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import upo_jax as upo
from upo_jax.analysis.fitting.noise import cleaned
from upo_jax.analysis.fitting.peaks import maxima
from upo_jax.analysis.fitting.steps import steps_of
from upo_jax.systems import gallery

SAMPLE = Path(__file__).parent / "samples" / "fit1.json"


def measured(f, x0, columns=0, count=5000, noise=0.01):
    path = np.array(jax.lax.scan(lambda x, _: (f(x),) * 2, jnp.array(x0, float), length=count + 500)[1])[500:, columns]
    return path + noise * path.std(axis=0) * np.random.default_rng(1).normal(size=path.shape)


def assert_like(fitted, f, x0, counts, within=0.08, converged=True, edge=-np.inf):
    """Each orbit is near a different one of the true map, whose exponent it has.

    At the `edge` of the data, nothing fixes the slope on the outer side, and refits may rightly differ by any amount.
    """
    orbits, true = (upo.find_all(system, range(1, len(counts) + 1)) for system in (fitted, upo.Map(f, x0)))
    assert [report.found for report in orbits.reports] == counts and orbits.converged == converged
    twins = []
    for orbit in orbits:
        gaps = {
            o: np.abs(np.sort(o.points[:, 0]) - np.sort(orbit.points[:, 0])).max() for o in true.of_period(orbit.period)
        }
        twins.append(twin := min(gaps, key=gaps.get))
        assert gaps[twin] < 0.03 and orbit.lyapunov == pytest.approx(twin.lyapunov, rel=within)
        assert 0 < orbit.lyapunov_error < (np.inf if twin.points.min() == pytest.approx(edge, abs=1e-9) else 0.1)
    assert len(set(twins)) == len(twins)
    return orbits


def lorenz_z(step, end):
    def field(_, r):
        return 10 * (r[1] - r[0]), r[0] * (28 - r[2]) - r[1], r[0] * r[1] - 8 / 3 * r[2]

    times = np.arange(20, end, step)
    run = solve_ivp(field, (0, end), [1, 1, 20], "DOP853", times, rtol=1e-7, events=lambda t, r: field(t, r)[2])
    tops = (run.t_events[0] > 20) & (run.y_events[0][:, 2] > 28)
    return run.y[2], run.y_events[0][tops, 2]


def with_random_phases(series):
    turns = np.random.default_rng(0).random(len(series) // 2 + 1)
    return np.fft.irfft(np.fft.rfft(series) * np.exp(2j * np.pi * turns))


@pytest.fixture(scope="module")
def series():
    return measured(gallery.henon, [0.1, 0.1], count=1000)


@pytest.mark.long
@pytest.mark.parametrize(
    ("f", "x0", "columns", "counts"),
    [
        (gallery.henon, [0.1, 0.1], 0, [1, 1, 0, 1, 0, 2]),
        (lambda x: 3.9 * x * (1 - x), [0.3], 0, [1, 1, 2, 1, 2]),
        (lambda x: 1 - 1.8 * jnp.abs(x), [0.3], 0, [1, 1, 2, 1, 4]),
        (gallery.lozi, [0.1, 0.1], 0, [1, 1, 0, 1]),
        (gallery.ikeda, [0.1, 0.1], slice(2), [1, 1, 2, 3]),
        (lambda r: jnp.array([2.75 * r[0] - r[0] ** 3 - 0.2 * r[1], r[0]]), [0.1, 0.1], 0, [3, 2, 4]),
        (lambda r: jnp.array([1.76 - r[1] ** 2 - 0.1 * r[2], r[0], r[1]]), [0.1, 0.1, 0.1], 0, [1, 1, 0, 2]),
        # The last coordinate of these two moves the next sample by little more than the noise does.
        (lambda r: jnp.array([1 - 1.8 * r[0] ** 2 + 0.03 * r[1], r[0]]), [0.1, 0.1], 0, [1, 1, 0, 1]),
        (
            lambda r: jnp.array([1 - 1.4 * r[0] ** 2 + 0.2 * r[1] + 0.1 * r[2], r[0], r[1]]),
            [0.1, 0.1, 0.1],
            0,
            [1, 1, 0, 1, 2, 2],
        ),
    ],
)
def test_a_fit_has_the_orbits_on_the_attractor(f, x0, columns, counts):
    fitted = upo.fit(measured(f, x0, columns))
    assert fitted.dim == len(x0) and fitted.error < 0.04
    assert_like(fitted, f, x0, counts)


def test_heavy_noise_does_not_flatten_the_slopes():
    """A plain regression is a quarter too low at period 5."""
    fitted = upo.fit(measured(logistic := lambda x: 3.8 * x * (1 - x), [0.3], count=3000, noise=0.04), dim=1)
    assert_like(fitted, logistic, [0.3], [1, 1, 0, 1, 2], within=0.02)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["coloured", "drifting", "coded"])
def test_an_instruments_faults_add_no_dimension(kind):
    clean, rng = measured(gallery.henon, [0.1, 0.1], noise=0.003), np.random.default_rng(0)
    faults = {
        "coloured": lfilter([0.006], [1, -0.8], rng.normal(size=5000)),
        "drifting": 0.02 * np.sin(np.arange(5000) / 300),
        "coded": -9999 * (np.arange(5000) % 700 == 100),
    }
    with pytest.warns(upo.UpoWarning, match="index 100") if kind == "coded" else contextlib.nullcontext():
        fitted = upo.fit(clean + faults[kind])
    assert fitted.dim == 2
    assert_like(fitted, gallery.henon, [0.1, 0.1], [1, 1, 0, 1, 0, 2], within=0.01)


@pytest.mark.parametrize("delay", [1, 3])
def test_noise_and_kicks_are_told_apart(delay):
    rng, true = np.random.default_rng(0), np.full(9000, 0.1)
    for k in range(2 * delay, len(true)):
        true[k] = 1 - 1.2 * true[k - delay] ** 2 + 0.3 * true[k - 2 * delay] + 0.008 * rng.normal()
    noise = 0.015 * rng.normal(size=len(true))
    steps, found = steps_of((true + noise)[:, None], 2, delay, rng), None
    for _ in range(4):
        found = cleaned(lambda x: 1 - 1.2 * x[:1] ** 2 + 0.3 * x[1:], steps, found)
    np.testing.assert_allclose(np.sqrt(found.sizes[[0, 2], 0]), [0.015, 0.008], rtol=0.15)
    assert np.std(found.states[:, 0] - true[steps.times - delay]) < 0.7 * noise.std()


@pytest.mark.long
def test_a_jump_adds_no_orbit():
    with pytest.warns(upo.UpoWarning, match="false or missing"):
        fitted = upo.fit(measured(sawtooth := lambda x: 1.7 * x % 1, [0.3]))
    with pytest.warns(upo.UpoWarning, match="fits the data poorly"):
        assert_like(fitted, sawtooth, [0.3], [1, 1, 1, 1, 2], converged=False, edge=0)


@pytest.mark.long
def test_a_map_that_folds_too_much_is_warned_of_although_it_predicts_well():
    with pytest.warns(upo.UpoWarning, match="refits differ"):
        assert upo.fit(measured(gallery.ikeda, [0.1, 0.1], 1)).error < 0.05


def test_a_short_series_with_a_gap_gives_an_ordinary_map(series, tmp_path):
    gapped = np.insert(series, 400, [np.nan, 0.3, np.nan])
    with pytest.warns(upo.UpoWarning, match="index 400"):
        fitted = upo.fit(gapped)
    assert isinstance(fitted, upo.Map) and fitted.dim == 2 and fitted.error < 0.03 and "held-out" in repr(fitted)
    orbits = assert_like(fitted, gallery.henon, [0.1, 0.1], [1, 1, 0, 1])
    assert "refits" in repr(orbits) and orbits.provenance.fit_error == fitted.error
    assert upo.plot.orbits(orbits, fitted).lines and np.isfinite(upo.CycleExpansion(fitted, orbits).lyapunov().value)
    fitted.save(tmp_path / "a.json")
    assert upo.refine(upo.FittedMap.load(tmp_path / "a.json"), orbits[1].points)[0].lyapunov == pytest.approx(
        orbits[1].lyapunov
    )
    with pytest.raises(upo.FileError, match=r"FittedMap\.load"):
        upo.load(tmp_path / "a.json")


@pytest.mark.long
def test_the_command_fits_a_column_and_takes_the_map_as_a_system(series, upo_command):
    counts = np.round(1000 * series + 30000).astype(int)
    Path("run.csv").write_text(
        "Run 7\nt (s);x (counts)\n" + "".join(f"{k / 10};{x}\n" for k, x in enumerate(counts)).replace(".", ",")
    )
    status, output, _ = upo_command("fit", "run.csv", "--column", "x", "--out", "map.json", "--plot", "map.png")
    assert Path("map.png").exists() and status == 0 and "dim=2" in output
    status, output, _ = upo_command("search", "map.json", "--period", "1", "--all", "--json")
    assert json.loads(output)["orbits"][0]["points"][0][0] == pytest.approx(30883.9, abs=5)


@pytest.mark.parametrize("surrogate", [np.random.default_rng(0).permutation, with_random_phases])
def test_a_surrogate_is_refused(series, surrogate):
    with pytest.raises(upo.InputError, match=r"no chaotic law.*noise"):
        upo.fit(surrogate(series))


@pytest.mark.parametrize(
    ("series", "settings", "message"),
    [
        (np.full(1000, 3.0), {}, "constant, at 3"),
        (np.arange(50.0), {}, "too short: it has 50"),
        ([], {}, "too short"),
        (np.tile([1, 2, np.nan], 400), {"dim": 2}, "too short"),
        (np.zeros((2, 1000)), {}, r"\(n, channels\)"),
        (np.append(np.arange(500.0), np.inf), {}, "index 500"),
        (np.zeros(5_000_001, np.int8), {}, "limit is 5,000,000"),
        (np.arange(1000.0), {"dim": 0}, "dim"),
        (np.arange(1000.0), {"peaks": True}, "too short"),
        (np.tile([0.0, 1], 500), {"peaks": True}, "samples to an oscillation"),
        (np.minimum(np.sin(np.arange(9000) / 3), 0.7), {"peaks": True}, "clipped at 0.7"),
    ],
)
def test_bad_input_is_refused_with_its_cause(series, settings, message):
    with pytest.raises(upo.InputError, match=message):
        upo.fit(series, **settings)


@pytest.mark.parametrize(("step", "noise", "allowed"), [(0.005, 0.2, 0.08), (0.1, 0, 0.2)])
def test_maxima_are_placed_between_samples_and_beneath_noise(step, noise, allowed):
    z, true = lorenz_z(step, 100)
    found = (
        maxima(np.round(10 * (z + noise * np.random.default_rng(0).normal(size=len(z))) - 5e6)[:, None])[:, 0] / 10
        + 5e5
    )
    assert len(true) - 3 <= len(found) <= len(true)
    assert (
        min(np.sqrt(np.mean((true[k:][: len(found)] - found) ** 2)) for k in range(1 + len(true) - len(found)))
        < allowed
    )


def test_five_samples_to_an_oscillation_tell_the_maxima_apart():
    z, true = lorenz_z(0.15, 600)
    found = maxima(z[:, None])[:, 0]
    assert max(np.corrcoef(true[k:][: len(found)], found)[0, 1] for k in range(1 + len(true) - len(found))) > 0.99


@pytest.mark.long
@pytest.mark.parametrize("step", [0.01, 0.1, 0.13])
def test_lorenz_maxima_have_the_orbits_of_the_flow(step):
    z = lorenz_z(step, 1500)[0]
    fitted = upo.fit(np.round(20 * z + 2048).astype(np.uint16), peaks=True)
    # Beside the equilibria the maxima grow by less than the coarsest sampling's error, and so seem to repeat.
    with pytest.warns(upo.UpoWarning, match="no orbit") if step > 0.1 else contextlib.nullcontext():
        orbits = upo.find_all(fitted, range(1, 6))
    assert all(report.converged for report in orbits.reports[1:])
    assert all(27 < (value - 2048) / 20 < 33 for (value,) in orbits.reports[0].returns)
    assert [report.found for report in orbits.reports] == [1, 1, 2, 3, 6]
    assert orbits[0].multipliers[0].real == pytest.approx(-np.sqrt(4.7129473), rel=0.1)  # half of the shortest orbit
    with pytest.raises(upo.InputError, match="no chaotic law"):
        upo.fit(with_random_phases(z), peaks=True)


def test_a_stored_fit_opens_and_a_damaged_one_is_refused(tmp_path):
    (orbit,) = upo.refine(upo.FittedMap.load(SAMPLE), [0.7], period=1)
    assert orbit.points[0, 0] == pytest.approx(1 - 1 / 3.9, abs=1e-3)
    document, path = json.loads(SAMPLE.read_text()), tmp_path / "a.json"
    changes = [{"format_version": 2}, {"size": [0]}, {"networks": [3]}, {"passages": [[1], [2, 3]]}, {"middle": [1, 2]}]
    for text in [SAMPLE.read_text()[:-9], "[]", *(json.dumps(document | change) for change in changes)]:
        path.write_text(text)
        with pytest.raises(upo.FileError, match=r"a\.json"):
            upo.FittedMap.load(path)
