"""The plots, judged by what their axes hold, and `upo plot`."""

import io
import subprocess
import sys
from dataclasses import replace

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.analysis import biham_wenzel
from upo_jax.plot import portrait

HENON = upo.builtin("henon")
PNG = b"\x89PNG"
# A crossing of z = 27 by the shortest orbit of the Lorenz flow.
LORENZ_POINT = [-13.7636107, -19.5787519, 27.0]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def henon_orbits(system, periods):
    results = [upo.refine(system, biham_wenzel.cycles(period, **system.params).points) for period in periods]
    return upo.Orbits([orbit for result in results for orbit in result], results[0].provenance)


@pytest.fixture(scope="module")
def catalogue():
    orbits = henon_orbits(HENON, [2, 7, 8])
    assert len(orbits) == 12
    return orbits


@pytest.fixture(scope="module")
def lorenz():
    system = upo.builtin("lorenz")
    orbits = upo.refine(system, LORENZ_POINT, 2)
    assert len(orbits) == 1
    return system, orbits


def rendered(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    return ax


def series(ax):
    """Return the points of each line that a legend would name."""
    lines = ax.get_legend_handles_labels()[0]
    return [np.transpose(line.get_data_3d()) if ax.name == "3d" else line.get_xydata() for line in lines]


def backdrop(ax):
    return next((line.get_xydata() for line in ax.lines if line.get_rasterized()), np.empty((0, 2)))


def with_rungs(rungs):
    return upo.Orbits(reports=[upo.Report(period, "converged", rungs=steps) for period, steps in rungs.items()])


def test_a_few_orbits_are_named_over_their_attractor(catalogue):
    ax = rendered(upo.plot.orbits(catalogue[:3], HENON))
    for drawn, orbit in zip(series(ax), catalogue[:3], strict=True):
        np.testing.assert_array_equal(drawn, orbit.points)
    assert ax.get_legend().get_texts()[1].get_text() == "7:  0.4100"
    assert ax.get_title() == "henon(a=1.4, b=0.3)"
    assert len(backdrop(ax)) > 1000
    assert np.abs(backdrop(ax)).max() == pytest.approx(1.8, abs=0.01)


def test_one_orbit_or_a_list_on_given_axes(catalogue):
    left, right = plt.subplots(1, 2)[1]
    assert upo.plot.orbits(catalogue[1], coordinates=(1, 0), ax=left) is left
    assert upo.plot.exponents([catalogue[1], catalogue[0]], ax=right) is right
    np.testing.assert_array_equal(series(rendered(left))[0], catalogue[1].points[:, ::-1])
    assert (left.get_xlabel(), len(backdrop(left)), len(plt.get_fignums())) == ("x[1]", 0, 1)


def test_many_orbits_are_coloured_and_too_many_are_cut(catalogue, monkeypatch):
    ax = rendered(upo.plot.orbits(catalogue))
    assert len(ax.collections[0].get_offsets()) == 2 + 4 * 7 + 7 * 8
    assert ax.figure.axes[1].get_ylabel() == "Lyapunov exponent"
    monkeypatch.setattr(portrait, "_MOST_POINTS", 20)
    ax = upo.plot.orbits(catalogue)
    assert "the 2 least unstable of 12" in ax.get_title()
    np.testing.assert_array_equal(series(ax)[-1], min(catalogue, key=lambda orbit: orbit.lyapunov).points)


def test_a_one_dimensional_map_with_equal_exponents():
    logistic = upo.builtin("logistic")
    orbits = upo.refine(logistic, np.sin(np.pi * np.arange(1, 64) / 127) ** 2, 7)
    ax = rendered(upo.plot.orbits(orbits[:2], logistic))
    for x, image in (backdrop(ax).T, series(ax)[0].T):
        assert len(x) >= 7
        np.testing.assert_allclose(image, 4 * x * (1 - x), atol=1e-12)
    orbits |= upo.refine(logistic, np.sin(np.pi * np.arange(1, 16) / 31) ** 2, 5)
    assert upo.plot.orbits(orbits).figure.axes[1].get_ylabel() == "period"
    assert np.ptp(upo.plot.exponents(orbits).get_ylim()) > 0.1


def test_a_torus_is_shown_whole_with_its_trajectories():
    standard = upo.builtin("standard")
    ax = rendered(upo.plot.orbits(upo.refine(standard, [np.pi, 0], 1), standard))
    np.testing.assert_allclose([ax.get_xlim(), ax.get_ylim()], [[0, 2 * np.pi]] * 2, atol=0.2)
    assert len(backdrop(ax)) > 1000
    assert "elliptic" in ax.get_legend().get_texts()[0].get_text()


def test_a_repeller_has_its_bounds_and_no_backdrop():
    repeller = upo.Map(lambda r: jnp.array([6 - r[0] ** 2 + 0.3 * r[1], r[0]]), bounds=[(-4, 4)] * 2)
    ax = rendered(upo.plot.orbits(upo.refine(repeller, [2, 2], 1), repeller))
    assert (len(series(ax)), len(backdrop(ax))) == (1, 0)
    assert ax.get_xlim() == pytest.approx((-4, 4), abs=0.3)


def test_chosen_coordinates_of_a_larger_map(catalogue):
    coupled = upo.builtin("coupled_henon")
    (orbit,) = upo.refine(coupled, np.tile(catalogue[1].points, 2))
    np.testing.assert_array_equal(series(upo.plot.orbits(orbit, coupled))[0], orbit.points[:, :2])
    ax = rendered(upo.plot.orbits(orbit, coupled, coordinates=[3, 0, 1]))
    np.testing.assert_array_equal(series(ax)[0], orbit.points[:, [3, 0, 1]])
    assert ax.get_zlabel() == "x[1]"


def test_a_flow_has_curves_with_its_system_and_crossings_without(lorenz):
    system, orbits = lorenz
    (path,) = series(rendered(upo.plot.orbits(orbits, system)))
    assert path.shape[1] == 3
    assert np.ptp(path[:, 2]) > 20
    np.testing.assert_allclose(path[[0, -1]], orbits[0].points[[0, 0]], atol=1e-6)
    flat = upo.plot.orbits(orbits, system, coordinates=(0, 2))
    np.testing.assert_array_equal(series(flat)[0], path[:, [0, 2]])
    assert np.ptp(backdrop(flat)[:, 1]) > 30
    assert series(upo.plot.orbits(orbits, system, ax=plt.subplots()[1]))[0].shape == (len(path), 2)
    alone = upo.plot.orbits(orbits)
    np.testing.assert_array_equal(series(alone)[0], orbits[0].points[:, :2])
    assert "section crossings" in alone.get_title()


def test_a_curve_breaks_where_it_crosses_a_seam():
    def rotor(r, t):
        return jnp.array([1 + 0.5 * jnp.sin(t - r[0]), jnp.cos(t) - r[1]])

    system = upo.Flow(rotor, bounds=[(-np.pi, np.pi), (-1, 1)], wrap=[2 * np.pi, None], forcing_period=2 * np.pi)
    (path,) = series(upo.plot.orbits(upo.refine(system, [0, 0.5], 1), system))
    assert np.isnan(path[:, 0]).sum() == 1
    assert np.nanmax(np.abs(np.diff(path[:, 0]))) < 0.1


def test_exponents(catalogue):
    every, lowest = series(rendered(upo.plot.exponents(catalogue)))
    np.testing.assert_array_equal(every, [(orbit.period, orbit.lyapunov) for orbit in catalogue])
    np.testing.assert_array_equal(lowest, [(p, catalogue.of_period(p)[0].lyapunov) for p in (2, 7, 8)])


def test_the_ladder_of_a_search():
    orbits = upo.least_unstable(HENON, 7, method="stabilize")
    ax = rendered(upo.plot.ladder(orbits))
    (drawn,) = series(ax)
    assert drawn[0, 0] == 0.05
    assert drawn[-1, 1] == pytest.approx(orbits[0].lyapunov)
    assert ax.xaxis_inverted()


def test_rungs_that_are_repeated_skipped_or_barren():
    result = with_rungs({5: ((0.05, 0, None), (0.001, 1, 0.5), (0.001, 3, 0.4), (0.01, 4, 0.4)), 6: ()})
    np.testing.assert_array_equal(series(upo.plot.ladder(result)), [[(0.05, np.nan), (0.01, 0.4), (0.001, 0.4)]])
    assert series(upo.plot.ladder(result, quantity="known"))[0][:, 1].tolist() == [0, 4, 3]
    barren = rendered(upo.plot.ladder(with_rungs(dict.fromkeys(range(1, 14), ((0.05, 0, None),)))))
    assert (barren.texts[0].get_text(), barren.figure.axes[1].get_ylabel()) == ("no orbits", "period")


def test_empty_results_say_so():
    for ax in upo.plot.orbits(upo.Orbits()), upo.plot.orbits([], HENON), upo.plot.exponents(upo.Orbits()):
        assert rendered(ax).texts[0].get_text() == "no orbits"


def test_a_name_stays_text(catalogue):
    name = r"cost $\nonsense{$ in \$"
    reports = with_rungs({2: ((0.05, 1, 0.5),)}).reports
    result = upo.Orbits(catalogue[:1], replace(catalogue.provenance, system=name, params={}), reports)
    for draw in upo.plot.orbits, upo.plot.exponents, upo.plot.ladder:
        assert rendered(draw(result)).get_title() == name


def test_mistakes_leave_no_figure(catalogue):
    for call, message in [
        (lambda: upo.plot.orbits("henon.npz"), "a search's result"),
        (lambda: upo.plot.orbits(HENON, catalogue), "Map or a Flow"),
        (lambda: upo.plot.orbits(catalogue, upo.builtin("logistic")), "2 coordinates"),
        (lambda: upo.plot.orbits(catalogue, coordinates=(0, 2)), "from 0 to 1"),
        (lambda: upo.plot.orbits(catalogue, coordinates=(0, 0)), "different"),
        (lambda: upo.plot.orbits(catalogue, coordinates=()), "one to three"),
        (lambda: upo.plot.orbits(catalogue, coordinates="xy"), "integer"),
        (lambda: upo.plot.exponents(catalogue, ax=3), "matplotlib Axes"),
        (lambda: upo.plot.ladder(catalogue), "no stabilised iteration"),
        (lambda: upo.plot.ladder(catalogue[0]), "whole result"),
        (lambda: upo.plot.ladder(catalogue, quantity="time"), "Choose from"),
    ]:
        with pytest.raises(upo.UpoError, match=message):
            call()
    assert not plt.get_fignums()
    with pytest.raises(upo.InputError, match="2-D axes"):
        upo.plot.exponents(catalogue, ax=plt.figure().add_subplot(projection="3d"))


def test_without_matplotlib_the_error_names_the_extra(catalogue, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"upo-jax\[plot\]"):
        upo.plot.exponents(catalogue)


@pytest.fixture
def command(upo_command, catalogue):
    """Run `upo plot` in a folder that holds henon.json."""
    catalogue.save("henon.json")
    return lambda *arguments: upo_command("plot", *arguments)


@pytest.fixture
def drawn(monkeypatch):
    """Record the orbits and the system that the command draws."""
    calls, draw = [], upo.plot.orbits
    monkeypatch.setattr(upo.plot, "orbits", lambda *given, **options: calls.append(given) or draw(*given, **options))
    return calls


def test_the_command_rebuilds_a_built_in_system(command, drawn, tmp_path):
    henon_orbits(HENON.with_params(a=1.39), [2, 7]).save("changed.npz")
    assert command("changed.npz", "--period", "7") == (0, "changed_orbits.png\n", "")
    assert (tmp_path / "changed_orbits.png").read_bytes().startswith(PNG)
    ((orbits, system),) = drawn
    assert (len(orbits), system.params["a"]) == (4, 1.39)
    assert not plt.get_fignums()


def test_the_command_rebuilds_a_flow(command, drawn, lorenz):
    lorenz[1].save("lorenz.csv")
    assert command("lorenz.csv", "--coordinates", "0,2", "--out", "a.svg") == (0, "a.svg\n", "")
    assert drawn[0][1].name == "lorenz"


@pytest.mark.filterwarnings("always::upo_jax.UpoWarning")
@pytest.mark.parametrize(
    "change", [{"params": {"a": 1.3, "b": 0.3}}, {"params": {"c": 1}}, {"system": "lozi"}, {"system": "mine.py:system"}]
)
def test_the_command_trusts_no_name_in_a_file(command, drawn, catalogue, tmp_path, change):
    (tmp_path / "mine.py").write_text("open('ran', 'w').close()")
    upo.Orbits(catalogue[:2], replace(catalogue.provenance, **change)).save("other.json")
    status, _, errors = command("other.json")
    assert (status, drawn[0][1], errors.count("\n")) == (0, None, 1)
    assert "--system" in errors
    assert not (tmp_path / "ran").exists()


def test_a_named_system_takes_the_results_parameters(command, drawn, tmp_path):
    (tmp_path / "mine.py").write_text("import upo_jax as upo\nsystem = upo.builtin('henon', a=1.2)")
    assert command("henon.json", "--system", "mine.py:system", "--out", "a.PDF") == (0, "a.PDF\n", "")
    assert drawn[0][1].params["a"] == 1.4
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.npz", "no such file"),
        ("henon.json --out henon.json", "ends in .png"),
        ("henon.json --out absent/a.png", "no folder"),
        ("henon.json --coordinates x,y", "as in 0,2"),
        ("henon.json --coordinates 0,2", "from 0 to 1"),
        ("henon.json --period 30", "none of those periods"),
        ("henon.json --kind ladder", "no stabilised iteration"),
        ("henon.json --kind pie", "exponents"),
        ("henon.json --kind exponents --system henon", "neither"),
        ("henon.json --system logistic", "do not close"),
        ("henon.json --system lozi", "do not close"),
    ],
)
def test_a_mistake_is_one_line(command, tmp_path, arguments, message):
    status, output, errors = command(*arguments.split())
    assert (bool(status), output, errors.count("\n")) == (True, "", 1)
    assert message in errors
    assert [path.name for path in tmp_path.iterdir()] == ["henon.json"]


def test_matplotlib_is_imported_late_and_needs_no_display(command, tmp_path, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "TkAgg")
    monkeypatch.delenv("DISPLAY", raising=False)
    code = "import sys, upo_jax.cli; upo_jax.plot.orbits; assert 'matplotlib' not in sys.modules; upo_jax.cli.main()"
    subprocess.run([sys.executable, "-c", code, "plot", "henon.json", "--kind", "exponents"], check=True)
    assert (tmp_path / "henon_exponents.png").read_bytes().startswith(PNG)
