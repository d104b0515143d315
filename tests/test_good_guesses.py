"""A good guess closes, whatever the section and the attractor, and `refine` says what became of any other."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import hodgkin_huxley, peroxidase, stride
from reference import LORENZ

import upo_jax as upo
from upo_jax.search import census
from upo_jax.search.task import Tally

HENON = upo.builtin("henon")
ON_THE_CYCLE = [12.22127727, 0.19259285, 0.32655559, 0.45149839]


def repelled(r, mu=5.0):
    """The unit circle repels at the rate 2 mu. Trajectories outside it blow up, and those inside come to rest."""
    return jnp.array([-r[1], r[0]]) + mu * (r @ r - 1) * r


@pytest.fixture(scope="module")
def lorenz():
    return upo.builtin("lorenz")


def test_a_cycle_that_misses_the_section_is_given_by_its_peaks():
    axon = upo.Flow(hodgkin_huxley, [0, 0.05, 0.6, 0.32])
    for options in ({"period": 1}, {"time": 14.0}):
        (orbit,) = orbits = upo.refine(axon, ON_THE_CYCLE, **options)
        assert orbit.time == pytest.approx(15.4841887446, abs=1e-9)
        assert orbit.multipliers[0] == pytest.approx(26.1150246, abs=1e-6)
        assert "maxima" in orbits.provenance.section and orbits.converged and not orbits.reports[0].guesses
    assert upo.curve(axon, orbit)[:, 0].max() == pytest.approx(orbit.points[0, 0], abs=1e-3)
    assert upo.follow(axon, orbit, "current", 7.9).ended == "reached stop"


def test_a_time_stands_for_the_period(lorenz):
    (orbit,) = orbits = upo.refine(lorenz, [[-13.8, -19.6, 27], [15.5, 15.3, 36.6]], time=1.4)
    assert (orbit.period, [report.period for report in orbits.reports]) == (2, [2])
    assert orbit.time == pytest.approx(LORENZ[0][1], rel=1e-9)
    np.testing.assert_allclose(orbit.points[:, 2], 27, atol=1e-11)
    assert upo.refine(lorenz, orbit.points[0], time=3.1)[0].time == pytest.approx(orbit.time)


def test_a_forced_flows_time_counts_its_periods():
    driven = upo.Flow(lambda x, t: jnp.cos(t) - x, [0.0], forcing_period=math.tau)
    np.testing.assert_allclose(upo.refine(driven, [0.4], time=6)[0].points, [[0.5]], atol=1e-12)


def test_a_map_needs_no_attractor():
    cubic = upo.Map(lambda r, d=2.85: jnp.array([r[1], d * r[1] - 0.2 * r[0] - r[1] ** 3]), [0.1, 0.2])
    (orbit,) = upo.refine(cubic, [1.28, 1.28], 1)
    np.testing.assert_allclose(orbit.points, math.sqrt(1.65), atol=1e-14)
    (doubling,) = upo.follow(cubic, orbit, "d", 2).bifurcations
    assert doubling.value == pytest.approx(2.4, abs=1e-10)
    assert jax.grad(lambda d: upo.differentiable(cubic, orbit)({"d": d}).points[0, 0])(2.2) == pytest.approx(0.5)
    with pytest.raises(upo.InputError, match="escapes"):
        upo.find_all(cubic, 1)


def test_a_steep_cycle_with_no_attractor_is_closed_and_followed():
    flow = upo.Flow(repelled, [2.0, 0.0])
    for options in ({"period": 1}, {"time": 6.0}):
        (orbit,) = upo.refine(flow, [1.01, 0], **options)
        assert (orbit.time, orbit.lyapunov) == pytest.approx((math.tau, 10), abs=1e-9)
    np.testing.assert_allclose(np.hypot(*upo.curve(flow, orbit).T), 1, atol=1e-9)
    for stop in (0.1, 20):
        branch = upo.follow(flow, orbit, "mu", stop)
        assert branch.ended == "reached stop"
        np.testing.assert_allclose([each.lyapunov for each in branch.orbits], 2 * branch.values, atol=1e-9)
    assert jax.grad(lambda mu: upo.differentiable(flow, orbit)({"mu": mu}).lyapunov)(5.5) == pytest.approx(2, abs=1e-8)


def test_a_stiff_cycle_is_followed_through_its_neimark_sacker_point():
    reaction = upo.Flow(peroxidase, [0.5] * 4)
    (orbit,) = upo.refine(reaction, [6.19, 7.92, 0.0027, 0.0105], 1)
    (torus,) = upo.follow(reaction, orbit, "k8", 0.84).bifurcations
    assert (torus.kind, torus.value) == ("Neimark-Sacker", pytest.approx(0.8252022368, abs=1e-9))


def test_a_map_that_gives_nonsense_after_a_fall_has_its_gaits():
    walker = upo.Map(stride, [0.2, -0.2], bounds=[(0.1, 0.3), (-0.3, -0.1)])
    stable, unstable = upo.refine(walker, [[0.2, -0.2], [0.194, -0.204]], 1)
    np.testing.assert_allclose(stable.points, [[0.2003109, -0.1998325]], atol=1e-7)
    assert unstable.multipliers[0] == pytest.approx(4.00386436, abs=1e-6)


def test_orbits_without_end_stop_a_search_at_its_work_limit():
    tally = Tally(rounds=60, candidates=10_000)
    assert [census.verdict_of(np.array(hits * 100), tally, 1, 60) for hits in ([1, 1, 3], [1, 3, 3])] == [
        "work limit",
        None,
    ]


def test_each_guess_that_gives_no_orbit_nearby_is_told_why(tmp_path):
    box = upo.Map(lambda x: jnp.where(x < 9, 4 * x * (1 - x), jnp.nan), bounds=[(0.5, 1)])
    orbits = upo.refine(box, [0.74, 0.01, 10, 0.95], 1)
    assert [(number, fate) for number, fate, _ in orbits.reports[0].guesses] == [
        (1, "closes outside the bounds"),
        (2, "gives NaN or infinity"),
        (3, "closes on an orbit far from it, at a distance of"),
    ]
    assert "Guess 3 closes on an orbit far from it, at a distance of 4.0e-01 of the attractor's size." in repr(orbits)
    orbits.save(tmp_path / "told.csv")
    assert upo.load(tmp_path / "told.csv").reports == orbits.reports
    assert "Guess 0 closes on an orbit of period 1." in repr(upo.refine(HENON, [0.88, 0.88], 2))
    ((_, fate, residual),) = (
        upo.refine(upo.Map(lambda x: x + x * x + 0.01, bounds=[(-1, 1)]), 0.1, 1).reports[0].guesses
    )
    assert "does not close" in fate and 0.005 <= residual < 0.02


def test_a_flows_guesses_are_told_why(lorenz):
    told = repr(upo.refine(lorenz, [[-13.76, -19.58, 27], [0, 0, 5]], 3))
    assert "Guess 0 lies beside an orbit of period 2." in told and "Guess 1 does not return" in told


def test_time_limits(lorenz):
    orbits = upo.refine(HENON, np.random.default_rng(0).normal(size=(10**5, 2)), range(40, 900), time_limit=0.5)
    assert orbits.reports[-1].ended == "time limit" and not orbits.converged
    (orbit,) = upo.refine(lorenz, [13.8, 19.6, 27], 2)
    branch = upo.follow(lorenz, orbit, "rho", 200, time_limit=1e-6)
    assert (branch.ended, branch.orbits, "time limit" in repr(branch)) == ("time limit", (orbit,), True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": 1, "period": 1}, "not both"),
        ({"time": -1}, "time must be"),
        ({"time": 1e12}, "limit"),
        ({"period": 1, "time_limit": 0}, "time_limit"),
    ],
)
def test_bad_input(lorenz, options, message):
    with pytest.raises(upo.UpoError, match=message):
        upo.refine(lorenz, [1, 1, 1], **options)
    with pytest.raises(upo.InputTypeError, match="is a map"):
        upo.refine(HENON, [1, 1], time=3)
