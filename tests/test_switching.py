"""The branches that are born at bifurcations."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from test_symmetries import half_turn, rotated, spiral

import upo_jax as upo
from upo_jax.systems import gallery

LOGISTIC = [3, 3.449489742783178, 3.544090359551923, 3.564407266095433, 3.568759419543826, 3.569691609801397]
LOGISTIC += [3.569891259378120, 3.569934018373976, 3.569943176048402]
ROSSLER = [2.83244502786, 3.83735816841, 4.12421473208, 4.18699699939]


def first(branch, kind="period doubling"):
    return next(b for b in branch.bifurcations if b.kind == kind)


def cascade(system, orbit, parameter, stop, count):
    branches = [upo.follow(system, orbit, parameter, stop)]
    while len(branches) < count:
        branches.append(upo.follow(system, first(branches[-1]), parameter, stop))
    assert [b.ended for b in branches] == ["reached stop"] * count
    return branches


@pytest.mark.parametrize("stop", [3.56995, 3.58])
def test_the_logistic_cascade(stop):
    system = upo.builtin("logistic", r=2.5)
    branches = cascade(system, upo.refine(system, [0.6])[0], "r", stop, 9)
    np.testing.assert_allclose([first(b).value for b in branches], LOGISTIC, rtol=0, atol=1e-11)
    assert [{o.period for o in b.orbits} for b in branches] == [{2**k} for k in range(9)]
    assert [b.values[0] for b in branches[1:]] == [first(b).value for b in branches[:-1]]
    ax = upo.plot.branch(branches[:3])
    assert ax.get_title() == "logistic, periods 1-2, 4" and len(ax.get_legend().get_texts()) == 3
    frame = pd.DataFrame(branches[1].table())
    assert list(frame.r[frame.bifurcation == "period doubling"]) == [first(branches[1]).value]


def test_rosslers_cascade():
    system = upo.builtin("rossler", c=2.5)
    branches = cascade(system, upo.least_unstable(system, 1)[0], "c", 4.19, 4)
    np.testing.assert_allclose([first(b).value for b in branches], ROSSLER, rtol=0, atol=1e-9)
    # The system's own value plays no part.
    again = upo.follow(upo.builtin("rossler"), first(branches[0]), "c", 4.0)
    assert first(again).value == pytest.approx(ROSSLER[1], abs=1e-9)


def test_a_doubled_branch_leads_back_to_the_one_that_it_came_from():
    system = upo.builtin("logistic")
    down = upo.follow(system, upo.find_all(system, 2)[0], "r", 2.5)
    half = upo.follow(system, down.bifurcations[-1], "r", 2.5)
    assert down.ended == "merged" and half.orbits[-1].points.tolist() == [[pytest.approx(0.6)]]


@pytest.mark.parametrize("stop", [0.8, 1.5])
def test_a_transcritical_point_leads_either_way_and_back(stop):
    system = upo.Map(gallery.logistic, bounds=[(-1, 1)], params={"r": 0.5})
    crossing = first(upo.follow(system, upo.refine(system, [0.01])[0], "r", 2.0), "branch point")
    other = upo.follow(system, crossing, "r", stop)
    np.testing.assert_allclose([o.points[0, 0] for o in other.orbits], 1 - 1 / other.values, atol=1e-9)
    there = system.with_params(r=stop)
    crossing = first(upo.follow(there, other.orbits[-1], "r", 1.1 if stop < 1 else 0.9), "branch point")
    assert other.ended == "reached stop" and abs(upo.follow(there, crossing, "r", 3.0).orbits[-1].points[0, 0]) < 1e-14


@pytest.mark.parametrize("symmetries", [None, [lambda x: -x]])
@pytest.mark.parametrize("sign, cube", [(1, -1), (1, 1), (-1, 1)])
def test_pitchforks_and_doublings_of_a_point_that_the_symmetry_fixes(symmetries, sign, cube):
    system = upo.Map(lambda x, a=0.5: sign * a * x + cube * x**3, bounds=[(-2, 2)], symmetries=symmetries)
    (critical,) = upo.follow(system, upo.refine(system, [0.01])[0], "a", 1.5).bifurcations
    branch = upo.follow(system, critical, "a", 1.5)
    np.testing.assert_allclose(
        [o.points[0, 0] ** 2 for o in branch.orbits], sign * cube * (1 - branch.values), atol=1e-9
    )
    assert branch.ended == ("reached stop" if sign * cube < 0 else "turned back")
    last = branch.orbits[-1]
    assert (last.period, last.symmetry) == ((1, ()) if sign > 0 else (1, (0,)) if symmetries else (2, ()))
    assert upo.refine(system.with_params(a=branch.values[-1]), last.points)[0].period == last.period


def test_from_the_side_of_a_pitchfork_the_symmetric_branch_is_born():
    system = upo.Map(lambda x, a=1.5: a * x - x**3, bounds=[(-2, 2)])
    critical = first(upo.follow(system, upo.refine(system, [0.7])[0], "a", 0.5), "branch point")
    branch = upo.follow(system, critical, "a", 0.5)
    assert branch.ended == "reached stop" and np.abs(branch.table()["x0"]).max() < 1e-6


def test_lorenzs_symmetry_breaks_alike_with_and_without_the_symmetry_given():
    """Sparrow (1982) has the symmetric orbit losing its stability near 313, and the next doubling near 229.4."""
    doublings = []
    for symmetries in (None, [half_turn]):
        options = {"params": {"rho": 330.0}, "section": lambda r: r[2] - 290, "symmetries": symmetries}
        system = upo.Flow(gallery.lorenz, [1.0, 1.0, 300.0], **options)
        (breaking,) = upo.follow(system, upo.least_unstable(system, 1 if symmetries else 2)[0], "rho", 300).bifurcations
        assert breaking.kind == ("period doubling" if symmetries else "branch point")
        branch = upo.follow(system, breaking, "rho", 228)
        assert (branch.orbits[-1].period, branch.orbits[-1].symmetry) == (2, ())
        doublings.append((breaking.value, first(branch).value))
    np.testing.assert_allclose(*doublings, rtol=1e-8)
    np.testing.assert_allclose(doublings[0], [313, 229.4], atol=0.1)


def test_an_orbit_doubles_up_to_a_shift():
    system = upo.Map(spiral, [0.3, 0.1], params={"a": 2.8}, shift=rotated)
    branches = cascade(system, upo.refine(system, [[0.64, 0.0]])[0], "a", 3.55, 3)
    np.testing.assert_allclose([first(b).value for b in branches], LOGISTIC[:3], rtol=0, atol=1e-9)


def test_a_forced_flow_doubles_as_its_period_changes():
    def mathieu(r, t, omega=2.5):
        return jnp.array([r[1], -0.1 * r[1] - (1 + 0.5 * jnp.cos(omega * t)) * r[0] - r[0] ** 3])

    system = upo.Flow(mathieu, bounds=[(-2, 2)] * 2, forcing_period=lambda p: 2 * np.pi / p["omega"])
    doubling = first(upo.follow(system, upo.refine(system, [[1e-3, 0]])[0], "omega", 2.1))
    orbit = upo.follow(system, doubling, "omega", 2.5).orbits[-1]
    assert orbit.period == 2 and orbit.time == pytest.approx(1.6 * np.pi) and np.abs(orbit.points).max() > 0.1
    np.testing.assert_allclose(upo.trajectory(system, orbit.points[0], 1)[1], -orbit.points[0])


def test_where_no_branch_is_born_the_error_says_so():
    system = upo.Map(lambda r, a=1.5, b=1.0: jnp.array([a * r[0] * (b - r[1]), r[0]]), [0.3, 0.3])
    (torus,) = upo.follow(system, upo.refine(system, [[0.3, 0.3]])[0], "a", 2.2).bifurcations
    with pytest.raises(upo.InputError, match="No periodic branch is born at a Neimark-Sacker point"):
        upo.follow(system, torus, "a", 2.2)
    henon = upo.builtin("henon")
    branch = upo.follow(henon, upo.refine(henon, [[0.9, 0.9]])[0], "a", -1)
    with pytest.raises(upo.InputError, match="born at a fold"):
        upo.follow(henon, first(branch, "fold"), "a", 1)
    with pytest.raises(upo.InputError, match="found along a, not b"):
        upo.follow(henon, first(branch), "b", 1)
    with pytest.raises(upo.InputError, match="does not close"):
        upo.follow(henon.with_params(b=0.2), first(branch), "a", 1)
    with pytest.raises(upo.InputError, match="No other branch"):
        upo.follow(henon, upo.Bifurcation("branch point", 1.4, branch.orbits[0]), "a", 1)
