"""`follow` against bifurcations that are known exactly, every way that it ends, and its plot."""

import io

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import upo_jax as upo

LOGISTIC = upo.builtin("logistic")


def followed(system, loop, parameter, stop, **options):
    return upo.follow(system, upo.refine(system, loop)[0], parameter, stop, **options)


def assert_bifurcations(branch, expected, tolerance=1e-10):
    assert [b.kind for b in branch.bifurcations] == [kind for kind, _ in expected]
    np.testing.assert_allclose([b.value for b in branch.bifurcations], [v for _, v in expected], rtol=0, atol=tolerance)


@pytest.fixture(scope="module")
def three_cycle():
    return followed(LOGISTIC, [0.19, 0.61, 0.95], "r", 3.5, back=4)


def test_the_logistic_three_cycle_folds_into_its_partner(three_cycle):
    fold, doubling = three_cycle.bifurcations
    assert (fold.kind, doubling.kind, three_cycle.ended) == ("fold", "period doubling", "turned back")
    assert fold.value == pytest.approx(1 + np.sqrt(8), abs=1e-12)
    # The doubling is at a root of Gordon's sextic.
    assert np.polyval([1, -6, 4, 24, -14, -36, -81], doubling.value) == pytest.approx(0, abs=1e-7)
    np.testing.assert_allclose([three_cycle.orbits[i].multipliers[0] for i in (0, -1)], [8, -8])
    for r, orbit in zip(three_cycle.values, three_cycle.orbits, strict=True):
        np.testing.assert_allclose(r * orbit.points * (1 - orbit.points), np.roll(orbit.points, -1), atol=1e-10)


@pytest.mark.parametrize(("a", "b"), [(1.4, 0.3), (1.0, -0.1)])
def test_the_henon_fixed_point_doubles_and_folds(a, b):
    branch = followed(upo.builtin("henon", a=a, b=b), [[0.9, 0.9]], "a", -1)
    assert_bifurcations(branch, [("period doubling", 3 * (1 - b) ** 2 / 4), ("fold", -((1 - b) ** 2) / 4)])


def test_a_doubled_orbit_ends_where_it_was_born():
    branch = followed(LOGISTIC, [0.35, 0.9], "r", 2)
    assert_bifurcations(branch, [("period doubling", 1 + np.sqrt(6)), ("period doubling", 3)], 1e-8)
    assert branch.ended == "merged"


def test_a_complex_pair_crosses_the_circle():
    delayed = upo.Map(lambda r, a=1.5: jnp.array([a * r[0] * (1 - r[1]), r[0]]), [0.3, 0.3])
    branch = followed(delayed, [[0.3, 0.3]], "a", 2.2)
    assert_bifurcations(branch, [("Neimark-Sacker", 2)])
    assert (branch.ended, branch.values[-1]) == ("reached stop", 2.2)


def test_an_elliptic_orbit_has_no_bifurcation_until_it_leaves_the_circle():
    assert_bifurcations(followed(upo.builtin("standard"), [[3.1, 0.0]], "k", 6), [("period doubling", 4)], 1e-8)


def test_a_transcritical_crossing_and_the_bounds():
    branch = followed(LOGISTIC, [0.7], "r", 0.5)
    assert_bifurcations(branch, [("period doubling", 3), ("branch point", 1)], 1e-8)
    assert branch.ended == "left the bounds"


@pytest.mark.parametrize(
    ("f", "ended", "last"),
    [
        (lambda x, p=0.0: x - (x**2 + p**2 - 1) / 4, "closed loop", 0),
        (lambda x, p=0.0: x - ((1 - p) * x - 1) / 2, "unbounded", 1),
        (lambda x, p=0.0: x - (jnp.abs(x) + p - 1) / 2, "stalled", 1),
    ],
)
def test_a_branch_ends_and_says_why(f, ended, last):
    branch = followed(upo.Map(f, [0.9]), [1.0], "p", 2)
    assert branch.ended == ended
    assert branch.values[-1] == pytest.approx(last, abs=1e-4)
    assert "Ended at p = " in repr(branch)


def test_the_step_limit():
    branch = followed(LOGISTIC, [0.7], "r", 2, max_steps=3)
    assert (branch.ended, len(branch)) == ("step limit", 4)


@pytest.mark.long
def test_a_flows_cycle_folds_and_shrinks_onto_an_equilibrium():
    """With s the squared radius, cycles have mu + 2 s - s^2 = 0, and take the time 2 pi / (1 + s)."""

    def bautin(r, mu=0.5):
        s = r @ r
        return (mu + 2 * s - s**2) / 4 * r + (1 + s) * jnp.array([-r[1], r[0]])

    branch = followed(upo.Flow(bautin, [1.0, 0.0], section=lambda r: r[1]), [[1.5, 0.0]], "mu", -2)
    assert_bifurcations(branch, [("fold", -1)], 1e-8)
    assert branch.bifurcations[0].orbit.time == pytest.approx(np.pi, abs=1e-6)
    assert branch.ended == "equilibrium"
    assert branch.values[-1] == pytest.approx(0, abs=1e-4)


def test_the_plot(three_cycle):
    ax = upo.plot.branch(three_cycle, quantity="lyapunov")
    lines = {label: line.get_xydata() for line, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    assert np.nanmax(lines["stable"][:, 1]) < 1e-9 > -np.nanmin(lines["unstable"][:, 1])
    np.testing.assert_allclose(lines["fold"], [[1 + np.sqrt(8), 0]], atol=1e-8)
    ax = upo.plot.branch(three_cycle)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    plt.close("all")
    assert (len(ax.lines[-1].get_xdata()), ax.get_xlabel(), ax.get_ylabel()) == (3, "r", "x[0]")


def test_bad_input(three_cycle):
    orbit = three_cycle.orbits[0]
    for call, message in [
        (lambda: upo.follow(LOGISTIC, orbit, "a", 3), "Unknown parameter 'a'"),
        (lambda: upo.follow(LOGISTIC, [orbit], "r", 3), "one Orbit"),
        (lambda: upo.follow(LOGISTIC.with_params(r=3.9), orbit, "r", 3), "does not close"),
        (lambda: upo.follow(LOGISTIC, orbit, "r", 4), "already has"),
        (lambda: upo.follow(LOGISTIC, orbit, "r", np.inf), "finite"),
        (lambda: upo.follow(LOGISTIC, orbit, "r", [3, 2]), "one number"),
        (lambda: upo.follow(LOGISTIC, orbit, "r", 3, back=3.5), "same side"),
        (lambda: upo.plot.branch(orbit), "Expected a branch"),
        (lambda: upo.plot.branch(three_cycle, quantity=1), "quantity"),
        (lambda: upo.plot.branch(three_cycle, quantity="size"), "quantity"),
    ]:
        with pytest.raises((upo.InputError, upo.InputTypeError), match=message):
            call()
