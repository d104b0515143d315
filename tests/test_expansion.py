"""Cycle expansions against exact values, a transfer operator and published exponents; and `upo average`."""

import io
import json
from collections import Counter
from dataclasses import replace
from fractions import Fraction

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.analysis import biham_wenzel
from upo_jax.systems.base import model_of

TURN = 2 * np.pi
HENON_EXPONENT, LORENZ_EXPONENT = 0.41922, 0.90566


def tent(x, left=1 / 0.3, right=1 / 0.7):
    return jnp.minimum(left * x, right * (1 - x))


def circle(x):
    return 2 * x + 0.05 * jnp.sin(TURN * x) + 0.02 * jnp.cos(2 * TURN * x)


TENT = upo.Map(tent, bounds=[(0, 1)])
HENON = upo.builtin("henon")


@pytest.fixture(scope="module")
def long_tent_orbits():
    return upo.find_all(TENT, range(1, 13))


@pytest.fixture(scope="module")
def tent_orbits(long_tent_orbits):
    return up_to(long_tent_orbits, 8)


@pytest.fixture(scope="module")
def henon_orbits():
    """Every orbit to period 16, from symbolic dynamics, as a search would have recorded them."""
    orbits = upo.Orbits()
    for period in range(1, 17):
        if len(loops := biham_wenzel.cycles(period).points):
            orbits |= upo.refine(HENON, loops)
    reports = [upo.Report(period, "converged", found=len(orbits.of_period(period))) for period in range(1, 17)]
    return upo.Orbits(orbits, replace(orbits.provenance, method="find_all"), reports)


def up_to(orbits, period):
    return upo.Orbits([orbit for orbit in orbits if orbit.period <= period], orbits.provenance, orbits.reports[:period])


def assert_exact(estimate, expected, tolerance=1e-12):
    assert abs(estimate.value - expected) <= min(tolerance, estimate.error)
    assert estimate.error < 1e-6


def test_the_skew_tent_map(long_tent_orbits):
    expansion = upo.CycleExpansion(TENT, long_tent_orbits)
    assert len(expansion.orbits) == 747
    assert_exact(expansion.lyapunov(), -0.3 * np.log(0.3) - 0.7 * np.log(0.7))
    assert_exact(expansion.average(lambda x: x**2), 1 / 3)
    assert_exact(expansion.escape_rate(), 0)
    assert_exact(expansion.entropy(), np.log(2))
    assert_exact(expansion.conservation(), 1)


def test_errors_allow_for_orbits_that_are_first_missing_beyond_the_last_period():
    nearly_full = upo.Map(lambda x: 1 - 1.99 * jnp.abs(x), [0.3])
    expansion = upo.CycleExpansion(nearly_full, upo.find_all(nearly_full, range(1, 8)))
    x, total = np.random.default_rng(0).uniform(-0.9, 0.9, 10_000), 0
    for step in range(500):
        x = 1 - 1.99 * np.abs(x)
        total += x.mean() * (step >= 100) / 400
    estimates = expansion.entropy(), expansion.escape_rate(), expansion.conservation(), expansion.average(jnp.sum)
    for estimate, truth in zip(estimates, (np.log(1.99), 0, 1, total)):
        assert abs(estimate.value - truth) <= estimate.error < 0.05


@pytest.mark.parametrize("top", [1 - 1e-3, 1 - 1e-5])
def test_a_repeller_s_errors_allow_for_orbits_that_are_first_missing_beyond_the_last_period(top):
    clipped = upo.Map(tent, bounds=[(0, top)]).with_params(left=3.0, right=3.0)
    expansion = upo.CycleExpansion(clipped, upo.find_all(clipped, range(1, 7)))
    assert len(expansion.orbits) == 23  # as many as with nothing clipped

    # The survivors' images are intervals, which are counted in exact fractions.
    images, lengths, top = Counter({(0, Fraction(top)): 1}), [], Fraction(top)
    for _ in range(60):
        before, images = images, Counter()
        for (low, high), count in before.items():
            for a, b in ((3 * low, 3 * high), (3 - 3 * high, 3 - 3 * low)):
                if a < top:
                    images[a, min(b, top)] += count
        lengths.append(sum(count * (high - low) for (low, high), count in images.items()))
    entropy = np.log(float(lengths[-1] / lengths[-2]))
    for estimate, truth in ((expansion.entropy(), entropy), (expansion.escape_rate(), np.log(3) - entropy)):
        assert 1e-4 < abs(estimate.value - truth) <= estimate.error < 0.1


def test_a_linear_repeller_is_averaged_at_its_leading_zero():
    repeller = TENT.with_params(left=3.0, right=4.0)
    expansion = upo.CycleExpansion(repeller, upo.find_all(repeller, range(1, 9)))
    assert_exact(expansion.escape_rate(), -np.log(1 / 3 + 1 / 4))
    assert_exact(expansion.lyapunov(), (4 * np.log(3) + 3 * np.log(4)) / 7)
    assert_exact(expansion.entropy(), np.log(2))
    assert expansion.conservation().value < 0.9


def test_cutting_by_stability():
    repeller = TENT.with_params(left=3.0, right=4.0)
    expansion = upo.CycleExpansion(repeller, upo.find_below(repeller, 500), max_multiplier=500)
    # Every longer cycle cancels against its shadow, which leaves the two fixed points' smoothed weights.
    weights = np.array([(1 - (slope / 500) ** 2) / slope for slope in (3, 4)])
    rate = expansion.escape_rate()
    assert rate.value == pytest.approx(-np.log(weights.sum()), abs=1e-12)
    assert expansion.lyapunov().value == pytest.approx(weights @ np.log([3, 4]) / weights.sum(), abs=1e-12)
    assert abs(rate.value + np.log(7 / 12)) < rate.error < 0.02
    assert expansion.entropy().value == pytest.approx(np.log(weights @ [3, 4]), abs=1e-12)
    assert (rate.truncation, rate.cuts[-1], rate.counts[-1]) == ("stability", 500, len(expansion.orbits))


def test_two_unstable_directions():
    """Each coordinate of this map escapes on its own, and the largest exponent is the second's."""
    product = upo.Map(lambda x: tent(x, np.array([3.0, 5.0]), np.array([3.0, 5.0])), bounds=[(0, 1)] * 2)
    expansion = upo.CycleExpansion(product, upo.find_all(product, range(1, 5)))
    rate = expansion.escape_rate()
    assert abs(rate.value - np.log(15 / 4)) < min(rate.error, 1e-5)
    assert expansion.lyapunov().value == pytest.approx(np.log(5), abs=1e-12)


@pytest.mark.long
def test_a_smooth_circle_map_against_its_transfer_operator():
    x, k = np.arange(1024) / 1024, np.arange(-48, 49)
    waves = np.exp(1j * TURN * np.outer(x, k))
    values, vectors = np.linalg.eig(np.exp(-1j * TURN * np.outer(k, circle(x))) @ waves / len(x))
    density = waves @ vectors[:, np.abs(values).argmax()]
    density = (density / density.sum()).real
    slope = 2 + 0.05 * TURN * np.cos(TURN * x) - 0.04 * TURN * np.sin(2 * TURN * x)

    system = upo.Map(circle, [0.1], wrap=[1])
    expansion = upo.CycleExpansion(system, upo.find_all(system, range(1, 11)))
    assert_exact(expansion.lyapunov(), density @ np.log(slope), 1e-9)
    for observable in (lambda x: jnp.cos(TURN * x), lambda x: jnp.exp(jnp.sin(TURN * x))):
        assert_exact(expansion.average(observable), density @ observable(x), 1e-9)


@pytest.mark.parametrize("period", [8, 12, 16])
def test_henons_error_bars_are_honest(henon_orbits, period):
    """Periods 7 to 12 agree with each other far better than with the truth."""
    estimate = upo.CycleExpansion(HENON, up_to(henon_orbits, period)).lyapunov()
    assert 0.01 < abs(estimate.value - HENON_EXPONENT) < estimate.error < 0.2


def test_a_few_orbits_give_no_error_bar(henon_orbits):
    assert upo.CycleExpansion(HENON, up_to(henon_orbits, 6)).lyapunov().error == np.inf


@pytest.mark.parametrize("where", [{"x0": [0.1, 0.1]}, {"bounds": [(-3, 3)] * 2}])
def test_an_orbit_off_the_attractor_is_left_out(henon_orbits, where):
    kept = set(upo.CycleExpansion(upo.Map(model_of(HENON).f, **where), henon_orbits).orbits)
    (left_out,) = (orbit for orbit in henon_orbits if orbit not in kept)
    assert left_out.points[0, 0] == pytest.approx(-0.35 - np.sqrt(0.35**2 + 1.4))


def lorenz_orbits(lorenz, longest):
    """Close the nearest return of some trajectories for each binary necklace, which is quicker than a search."""
    dynamics, orbits = model_of(lorenz).dynamics, upo.Orbits()
    paths = dynamics.cheap.follow(np.random.default_rng(0).normal([-14, -20, 27], [1, 1, 0], (128, 3)), 170)[:, 10:]
    for period in range(2, longest + 1):
        windows = np.lib.stride_tricks.sliding_window_view(paths, period + 1, axis=1).reshape(-1, 3, period + 1).mT
        windows = windows[np.argsort(np.abs(windows[:, 0, 0] - windows[:, -1, 0]))][:, :-1]
        words = [np.roll(windows[..., 0] > 0, shift, axis=1) @ 2 ** np.arange(period) for shift in range(period)]
        orbits |= upo.refine(lorenz, windows[np.unique(np.min(words, axis=0), return_index=True)[1]])
    return orbits


def test_lorenz():
    lorenz = upo.builtin("lorenz")
    orbits = lorenz_orbits(lorenz, 10)
    assert len(orbits) == 224
    with pytest.warns(upo.UpoWarning, match="refined guesses|Period 1: missing"):
        expansion = upo.CycleExpansion(lorenz, orbits)
    exponent = expansion.lyapunov()
    assert abs(exponent.value - LORENZ_EXPONENT) < min(0.015 * LORENZ_EXPONENT, 3 * exponent.error)
    assert exponent.error < 0.05
    # The mean of z' = x y - beta z is zero along any orbit, though not over its crossings of the section.
    assert expansion.average(lambda r: 1 + r[0] * r[1] - 8 / 3 * r[2]).value == pytest.approx(1, abs=1e-8)
    with pytest.raises(upo.InputError, match="time is off"):
        upo.curve(lorenz, replace(orbits[0], time=2 * orbits[0].time))


@pytest.mark.long
def test_a_forced_flows_observable_may_depend_on_time():
    """The only bounded solution is x = (sin t - cos t) / 2."""
    flow = upo.Flow(lambda x, t, omega=1.0: x + jnp.cos(omega * t), bounds=[(-2, 2)], forcing_period=TURN)
    with pytest.warns(upo.UpoWarning, match="refined"):
        expansion = upo.CycleExpansion(flow, upo.refine(flow, [-0.5], range(1, 5)))
    assert expansion.average(lambda x, t: x * jnp.cos(t)).value == pytest.approx(-1 / 4, abs=1e-10)
    assert expansion.escape_rate().value == pytest.approx(1, abs=1e-10)


def with_reports(orbits, **changes):
    return upo.Orbits(orbits, orbits.provenance, [replace(report, **changes) for report in orbits.reports])


def below(orbits, cutoff):
    return upo.Orbits(orbits, replace(orbits.provenance, max_multiplier=cutoff), orbits.reports)


@pytest.mark.parametrize(
    ("spoiled", "cutoff", "message"),
    [
        (lambda orbits: up_to(orbits, 3) | orbits.of_period(6), None, "Periods 4-5: missing"),
        (lambda orbits: upo.least_unstable(TENT, range(1, 4)), None, "top-k"),
        (lambda orbits: orbits[:-1], None, "Period 8: .* slice"),
        (lambda orbits: upo.Orbits(orbits), None, "no record"),
        (lambda orbits: with_reports(orbits, ended="time limit"), None, "time limit"),
        (lambda orbits: below(orbits, 50), None, "above 50 were not sought"),
        (lambda orbits: below(orbits, 50), 60, "above 50 were not sought"),
        (lambda orbits: orbits, 1000, "longer orbits are likely to be missing"),
    ],
)
def test_an_incomplete_catalogue_gets_a_warning(tent_orbits, spoiled, cutoff, message):
    with pytest.warns(upo.UpoWarning, match=message):
        upo.CycleExpansion(TENT, spoiled(tent_orbits), max_multiplier=cutoff)


def test_a_window_warns_of_its_sink_and_describes_its_saddle():
    window = upo.builtin("logistic", r=3.84)
    orbits = upo.find_all(window, range(1, 9))
    with pytest.warns(upo.UpoWarning, match="Period 3: stable orbits are left out"):
        expansion = upo.CycleExpansion(window, orbits)
    assert len(expansion.orbits) == len(orbits) - 1
    assert expansion.entropy().value == pytest.approx(np.log((1 + np.sqrt(5)) / 2), abs=0.01)


def test_bad_input(tent_orbits, henon_orbits):
    expansion = upo.CycleExpansion(TENT, tent_orbits)
    for call, message in [
        (lambda: upo.CycleExpansion(tent, tent_orbits), "Expected a Map or a Flow"),
        (lambda: upo.CycleExpansion(TENT, tent_orbits[0]), "must be a result"),
        (lambda: upo.CycleExpansion(TENT, upo.Orbits()), "no unstable orbit"),
        (lambda: upo.CycleExpansion(TENT, henon_orbits), "2 coordinates, where it has 1"),
        (lambda: upo.CycleExpansion(HENON.with_params(a=1.399), henon_orbits), "do not close"),
        (lambda: upo.CycleExpansion(TENT, tent_orbits, max_multiplier=0.5), "more than 1"),
        (lambda: upo.CycleExpansion(TENT, tent_orbits, max_multiplier=1.1), "least unstable has 1.42857"),
        (lambda: upo.CycleExpansion(TENT, tent_orbits, max_multiplier="9"), "max_multiplier must be"),
        (lambda: expansion.average(3), "must be a function"),
        (lambda: expansion.average(lambda x: jnp.append(x, x)), "a single number"),
        (lambda: expansion.average(np.sin), "jax.numpy"),
        (lambda: expansion.average(lambda x: jnp.log(x - 0.5)), "NaN or infinite"),
        (lambda: upo.plot.convergence(expansion), "Expected estimates"),
    ]:
        with pytest.raises((upo.InputError, upo.InputTypeError), match=message):
            call()


@pytest.mark.parametrize("reference", [None, HENON_EXPONENT])
def test_the_convergence_plot(henon_orbits, reference):
    estimate = upo.CycleExpansion(HENON, henon_orbits).lyapunov()
    ax = upo.plot.convergence(estimate, reference=reference)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    plt.close(ax.figure)
    heights = np.abs(estimate.values - (reference or 0))
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [estimate.counts, heights])
    assert ax.get_yscale() == ("log" if reference else "linear")


@pytest.fixture
def command(upo_command, tmp_path, long_tent_orbits):
    (tmp_path / "mine.py").write_text(
        "import jax.numpy as jnp, upo_jax as upo\n"
        "def tent(x, left=3.0, right=4.0): return jnp.minimum(left * x, right * (1 - x))\n"
        "system = upo.Map(tent, bounds=[(0, 1)])\n"
        "def square(x): return x**2\n"
        "def pair(x): return jnp.append(x, x)\n"
    )
    long_tent_orbits.save("tent.npz")
    return lambda line: upo_command("average", *line.split())


def test_the_command_takes_a_files_parameters(command, tmp_path):
    status, output, errors = command("mine.py:system --orbits tent.npz --observable mine.py:square --json --plot a.png")
    assert (status, errors) == (0, "")
    assert json.loads(output)["average"]["value"] == pytest.approx(1 / 3, abs=1e-12)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("cut", "expected"), [("--period 8", np.log(1.5)), ("--max-multiplier 30", np.log(1.5 / 0.99))]
)
def test_the_command_searches(command, cut, expected):
    status, output, errors = command(f"mine.py:system {cut} --param right=3")
    assert (status, errors) == (0, "")
    (line,) = (line for line in output.splitlines() if line.startswith("escape rate"))
    assert float(line.split()[2]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("henon", "exactly one"),
        ("henon --period 3 --orbits tent.npz", "exactly one"),
        ("henon --period 0", "positive"),
        ("henon --max-multiplier 1", "more than 1"),
        ("henon --period 3 --param c=1", "Unknown parameter"),
        ("henon --period 3 --plot a.txt", "ends in .png"),
        ("henon --period 3 --observable square", "file.py:observable"),
        ("henon --period 3 --observable absent.py:square", "no file"),
        ("henon --period 3 --observable mine.py:cube", "no function"),
        ("henon --period 3 --observable mine.py:pair", "a single number"),
        ("logistic --orbits tent.npz", "do not close"),
        ("mine.py:system --orbits tent.npz --param left=3", "do not close"),
    ],
)
def test_a_mistake_is_one_line(command, arguments, message):
    status, output, errors = command(arguments)
    assert (bool(status), output, errors.count("\n")) == (True, "", 1)
    assert message in errors
