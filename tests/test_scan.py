"""One search at many values of the parameters."""

import json
import pickle
import shutil
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import HENON_BEST, HENON_COUNTS, prime_orbits

import upo_jax as upo
from upo_jax.scan import block, catalogues
from upo_jax.search.driver import Driver
from upo_jax.systems import gallery

HENON, LOGISTIC = upo.builtin("henon"), upo.builtin("logistic")
SAMPLES = Path(__file__).parent / "samples"
# The orbits of periods 3 to 12 at b = 0.3, by scripts/benchmark_parts/henon_exhaustive.c.
EXHAUSTIVE = {
    1.0: [0, 1, 0, 0, 0, 0, 0, 0, 0, 0],
    1.05: [0, 1, 0, 0, 0, 1, 0, 0, 0, 0],
    1.1: [0, 1, 0, 2, 0, 1, 0, 0, 0, 3],
    1.15: [0, 1, 0, 2, 0, 3, 0, 4, 0, 3],
    1.2: [0, 1, 0, 2, 0, 3, 2, 6, 2, 7],
    1.23: [0, 1, 0, 2, 2, 3, 2, 6, 2, 9],
    1.25: [0, 1, 0, 2, 2, 3, 2, 6, 2, 9],
    1.3: [0, 1, 0, 2, 4, 3, 4, 6, 4, 9],
    1.35: [0, 1, 0, 2, 4, 5, 4, 8, 6, 13],
    1.4: [0, 1, 0, 2, 4, 7, 6, 10, 14, 19],
}


def counts(scan):
    return [[report.found for report in orbits.reports] for orbits in scan]


def reports(scan):
    return [orbits.reports for orbits in scan]


def exponents(orbits):
    return orbits.table()["lyapunov"]


@pytest.fixture(scope="module")
def mixed():
    """The second value escapes."""
    with pytest.warns(upo.UpoWarning, match="At 1 of 4 values, first at a=3, b=0.3: it was not searched. .* escapes"):
        return upo.scan(HENON, {"a": [1.4, 3, 1.2, 1.3], "b": [0.3, 0.3, 0.3, 0.25]}, [1, 7])


def test_henon_has_its_exact_counts_with_no_search_of_one_value(monkeypatch):
    monkeypatch.setattr(Driver, "advanced", None)
    values, states = np.random.default_rng(0).permutation(list(EXHAUSTIVE)), []
    scan = upo.scan(HENON, {"a": values}, range(3, 13), progress=states.append)
    assert scan.converged and counts(scan) == [EXHAUSTIVE[a] for a in values]
    assert [orbits.provenance.params for orbits in scan] == [{"a": a, "b": 0.3} for a in values]
    assert (states[0].done, states[-1].done, states[-1].total) == (0, len(values), len(values))
    assert all(r.quiet >= 12 * r.found and r.seen_once == 0 and r.route for row in reports(scan) for r in row)
    (orbits,) = scan[values == 1.4]
    np.testing.assert_allclose(exponents(orbits.of_period(7)), HENON_BEST[7], rtol=0, atol=1e-8)
    assert (orbits.table()["lyapunov_error"] < 1e-9).all() and len(orbits | orbits) == len(orbits)


def test_a_scan_runs_on_a_gpu(card):
    scan = upo.scan(HENON, {"a": [1.39, 1.4]}, 4)
    assert counts(scan) == [[1], [1]] and scan[0].reports[0].route == "fused GPU" and card.counts["launches"] < 200


def test_a_value_that_fails_spoils_no_other(mixed):
    assert [error is None for error in mixed.errors] == [True, False, True, True] and not mixed.converged
    assert [r.ended for r in mixed[1].reports] == ["failed"] * 2 and mixed[[0, 2, 3]].converged
    alone = upo.find_all(HENON.with_params(a=1.3, b=0.25), [1, 7])
    np.testing.assert_allclose(exponents(mixed[3]), exponents(alone), rtol=1e-12)
    assert len(mixed[3] | alone) == len(alone)


def test_large_periods_go_on_alone_and_a_count_gives_the_best(monkeypatch):
    monkeypatch.setattr(catalogues, "_MOST_ORBITS", 12)
    assert counts(upo.scan(HENON, {"a": [1.39, 1.4]}, [7, 13]))[1] == [HENON_COUNTS[7], HENON_COUNTS[13]]
    best = upo.scan(HENON, {"a": [1.39, 1.4]}, [7, 16], count=2)
    assert best.converged and [r.wanted for r in best[1].reports] == [2, 2]
    np.testing.assert_allclose(exponents(best[1]), [*HENON_BEST[7][:2], *HENON_BEST[16][:2]], rtol=0, atol=1e-8)


def test_kinks_angles_and_sizes_are_scanned():
    tent = upo.Map(lambda x, c=0.5: jnp.minimum(x / c, (1 - x) / (1 - c)), bounds=[(0, 1)])
    assert counts(upo.scan(tent, {"c": [0.3, 0.45, 0.6]}, 7)) == [[prime_orbits(lambda n: 2**n, 7)]] * 3
    circle = upo.Map(lambda x, k=0.1, degree=2: (degree * x + k * jnp.sin(2 * np.pi * x)) % 1, bounds=[(0, 1)])
    scan = upo.scan(circle, {"k": [0.05, 0.1, 0.05, 0.1], "degree": [2, 2, 3, 3]}, 4)
    assert counts(scan) == [[prime_orbits(lambda n, d=d: d**n - 1, 4)] for d in (2, 2, 3, 3)] and scan.converged


def test_a_continuum_is_not_passed_over():
    lyness = upo.Map(lambda r, a=1.0: jnp.array([r[1], (a + r[1]) / r[0]]), bounds=[(0.5, 5)] * 2)
    with pytest.warns(upo.UpoWarning, match="first at a=1: periodic points are not isolated"):
        scan = upo.scan(lyness, {"a": [1.0, 1.1]}, 5)
    assert [orbits.converged for orbits in scan] == [False, True]


@pytest.mark.parametrize("values", [[2.6, 2.67], [2.67, 2.77]])
def test_a_neighbour_leads_to_the_orbits_far_from_a_small_attractor(monkeypatch, values):
    def cubic(r, d=2.67):
        return jnp.array([r[1], d * r[1] - 0.2 * r[0] - r[1] ** 3])

    whole, system = upo.find_all(upo.Map(cubic, bounds=[(-2.2, 2.2)] * 2), 8), upo.Map(cubic, [0.1, 0.1])
    assert len(upo.scan(system, {"d": values}, 8)[values.index(2.67)]) == len(whole)
    monkeypatch.setattr(block.surveys, "stacks_of", lambda *_: [])
    assert len(upo.scan(system, {"d": values}, 8)[values.index(2.67)]) == len(whole)


def test_a_flow_is_seeded_across_its_own_sections(monkeypatch):
    given, run = [], Driver.run
    monkeypatch.setattr(Driver, "run", lambda self, period: given.append(self.given) or run(self, period))
    system = upo.Flow(gallery.rossler, [1.0, 1.0, 0.0])
    scan = upo.scan(system, {"c": [5.7, 4.5]}, [1, 2], count=1)
    assert scan.converged and counts(scan) == [[1, 1], [1, 1]] and sorted(given[-1]) == [1, 2]
    assert scan[0][0].time == pytest.approx(5.881088455554, abs=1e-9) and "section of its own" in repr(scan)
    assert upo.plot.scan(scan, system).lines[0].get_xdata().size > 100


def test_a_time_limit_returns_what_has_ended(monkeypatch):
    monkeypatch.setattr(sys.modules["upo_jax.scan.api"], "_MAP_ROWS", 2)

    def stop(state):
        if "period 5" in state.message:
            raise KeyboardInterrupt

    with pytest.warns(upo.UpoWarning, match="interrupted"):
        scan = upo.scan(HENON, {"a": [1.4, 1.3, 1.2, 1.1]}, [4, 9], progress=stop)
    endings = [[r.ended for r in row] for row in reports(scan)]
    assert endings == [["interrupted"] * 2] * 2 + [["converged", "interrupted"]] * 2 and len(scan[3]) == 1
    assert reports(upo.scan(HENON, {"a": [1.4]}, 9, time_limit=1e-9))[0][0].ended == "time limit"


def test_tables_selections_and_pickles(mixed):
    frame = pd.DataFrame(mixed.table())
    assert list(frame.a) == [a for a, orbits in zip([1.4, 3, 1.2, 1.3], mixed) for _ in orbits]
    assert list(frame.lyapunov) == [orbit.lyapunov for orbits in mixed for orbit in orbits]
    assert set(frame.ended) == {"converged"} and pd.DataFrame(mixed[1:2].table()).empty
    assert mixed[::-1][0] is mixed[3] and counts(mixed.of_period(7))[0] == [4] and repr(mixed[:0])
    assert pickle.loads(pickle.dumps(mixed)) == mixed != mixed[::-1]
    with pytest.raises(ValueError, match="read-only"):
        mixed.params["a"][0] = 1
    vector = upo.Map(lambda r, w: gallery.henon(r, *w), [0.1, 0.1], params={"w": [1.4, 0.3]})
    assert list(upo.scan(vector, {"w": [[1.4, 0.3], [1.3, 0.2]]}, 2).table()["w[1]"]) == [0.3, 0.2]


@pytest.mark.parametrize("suffix", [".npz", ".json", ".csv"])
def test_a_scan_is_saved_whole_and_the_sample_opens(mixed, tmp_path, suffix):
    mixed.save(path := tmp_path / f"scan{suffix}")
    loaded = upo.load(path)
    assert (loaded, loaded.errors, reports(loaded)) == (mixed, mixed.errors, reports(mixed))
    assert [orbits.provenance for orbits in loaded] == [orbits.provenance for orbits in mixed]
    sample = upo.load(SAMPLES / f"scan1{suffix}")
    assert (counts(sample), sample.errors, sample.params["b"][3]) == (counts(mixed), mixed.errors, 0.25)
    np.testing.assert_allclose(sample.table()["lyapunov"], mixed.table()["lyapunov"], rtol=1e-12)
    mixed[1:2].save(path)
    assert upo.load(path) == mixed[1:2]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda scan: scan.update(version=2), "upgrade"),
        (lambda scan: scan["params"]["a"].pop(), "one value for each row"),
        (lambda scan: scan["rows"][0].update(orbits=1), "rows call for"),
        (lambda scan: scan.update(rows=[1]), "not a result"),
    ],
)
def test_a_damaged_scan_is_refused(tmp_path, change, message):
    document = json.loads((SAMPLES / "scan1.json").read_text())
    change(document["scan"])
    (path := tmp_path / "scan.json").write_text(json.dumps(document))
    with pytest.raises(upo.FileError, match=message):
        upo.load(path)


def test_a_scan_that_is_stopped_again_and_again_ends_as_one_that_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["upo_jax.scan.api"], "_MAP_ROWS", 2)
    monkeypatch.setattr(catalogues, "_MOST_ORBITS", 6)
    arguments, stops = (HENON, {"a": [1.4, 1.38, 1.39, 1.37]}, [4, 9]), 0
    whole = upo.scan(*arguments)
    while True:
        states = []

        def stop(state, states=states):
            states.append(state)
            if len(states) == 12:
                raise ZeroDivisionError

        try:
            resumed = upo.scan(*arguments, out=tmp_path, progress=stop)
            break
        except ZeroDivisionError:
            assert not upo.load(tmp_path).converged and (stops := stops + 1) < 30
    assert stops > 3 and (resumed, reports(resumed)) == (whole, reports(whole)) and upo.load(tmp_path) == whole
    assert not list((tmp_path / "checkpoints").iterdir())
    for other in ((HENON, {"a": [1.4]}, [4, 9]), (*arguments[:2], 4), (HENON.with_params(b=0.2), *arguments[1:])):
        with pytest.raises(upo.FileError, match="made with"):
            upo.scan(*other, out=tmp_path)
    with pytest.raises(upo.FileError, match="made with scanned values"):
        upo.sweep(HENON, 4, tmp_path, None)


def test_the_sample_folder_resumes(tmp_path):
    shutil.copytree(SAMPLES / "scan_folder1", out := tmp_path / "out")
    assert [r.ended for r in upo.load(out)[0].reports] == ["converged", "unfinished"]
    assert counts(upo.scan(LOGISTIC, {"r": [3.9, 4.0]}, [2, 5], out=out, progress=False)) == [[1, 2], [1, 6]]


@pytest.mark.parametrize(
    "params, period, message",
    [
        ({"a": [1, 2], "b": [1]}, 2, "a has 2 and b has 1"),
        ({"c": [1]}, 2, "Unknown parameter 'c'"),
        ({"a": 1.4}, 2, r"a must have shape \(values\)"),
        ({"a": []}, 2, "a must have shape"),
        ({"a": [1, np.nan]}, 2, "a holds NaN"),
        ({"a": ["x"]}, 2, "a must be an array of real"),
        ([1.4], 2, "params must map names"),
        ({"a": np.broadcast_to(1.4, 10**9)}, 2, "a has 1,000,000,000 values"),
        ({"a": [1.4]}, None, "period must be"),
        ({"a": np.linspace(1.3, 1.4, 10**6)}, range(1, 1000), "1,000,000 values to period 999 would take"),
        ({"a": np.linspace(1.3, 1.4, 10**5)}, 34, "100,000 values to period 34 would take"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(tmp_path, params, period, message):
    with pytest.raises(upo.UpoError, match=message):
        upo.scan(HENON, params, period, out=tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("out", [None, "out"])
def test_a_short_period_may_be_too_large_as_well(tmp_path, out):
    steep = upo.Map(lambda x, k=1000.0: k * x % 1, bounds=[(0, 1)])
    with pytest.raises(upo.InputError, match="to period 4 would"):
        upo.scan(steep, {"k": [999.0, 1000.0]}, 4, out=out and tmp_path / out)
    assert not list(tmp_path.iterdir())


def test_a_sweep_that_is_refused_is_left_as_it_was(tmp_path):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    upo.sweep(HENON, range(1, 5), tmp_path, None, progress=False)
    before = contents()
    with pytest.raises(upo.InputError, match="to period 60"):
        upo.sweep(HENON, range(1, 61), tmp_path, None, progress=False)
    assert contents() == before and upo.load(tmp_path).converged


def test_the_plot_shows_every_point_and_marks_what_failed(mixed):
    lines = {line.get_label(): line.get_xydata() for line in upo.plot.scan(mixed, HENON, quantity=1).lines}
    assert len(lines["period 7"]) == 7 * sum(row[1] for row in counts(mixed)) and lines["not converged"][:, 0] == 3
    assert upo.plot.scan(mixed, quantity="lyapunov", parameter="b").get_xlabel() == "b"


def test_the_command_scans_shows_and_plots(upo_command):
    arguments = "scan", "logistic", "--vary", "r=3.8:4:3", "--period", "5"
    status, out, _ = upo_command(*arguments, "--out", "scan.csv", "--folder", "work")
    assert status == 0 and counts(upo.load("scan.csv")) == [[2], [2], [6]]
    assert upo_command("show", "work")[1] == upo_command("show", "scan.csv")[1] == out
    assert list(pd.read_csv("scan.csv", comment="#").param_r.unique()) == [3.8, 3.9, 4.0]
    assert len(json.loads(upo_command(*arguments, "--count", "1", "--json")[1])["orbits"]) == 3
    assert upo_command("plot", "scan.csv") == (0, "scan_orbits.png\n", "")
    assert "holds a scan" in upo_command("prove", "logistic", "scan.csv")[2]
    for flags, message in ((["--vary", "r=1:2"], "no values"), (["--distributed"], "--folder")):
        status, _, err = upo_command(*arguments[:2], "--vary", "q=1", "--period", "2", *flags)
        assert status == 2 and message in err
