"""A catalogue is whole where random starts show nothing, or else it makes no claim."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import bounce, hodgkin_huxley, skew_tent
from reference import HENON_COUNTS, prime_orbits
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import upo_jax as upo
from upo_jax.search import census, evidence
from upo_jax.search.covering import Covering, closed_walks, covering_of
from upo_jax.search.seeds import branches
from upo_jax.search.task import Key
from upo_jax.solve import intake
from upo_jax.systems import gallery
from upo_jax.systems.space import Space


def counts(orbits):
    return [report.found for report in orbits.reports]


def binary(periods):
    return [prime_orbits(lambda n: 2**n, period) for period in periods]


@pytest.mark.parametrize("apart", [30.0, 1000.0])
def test_a_thin_repeller_is_found(apart):
    disks = upo.Map(bounce, params={"apart": apart}, bounds=[(-1.2, 1.2), (-1, 1)])
    orbits = upo.find_all(disks, range(1, 8))
    assert orbits.converged and counts(orbits) == binary(range(1, 8))


@pytest.mark.parametrize("x0", [[0, 0], None])
def test_scales_come_from_the_orbits_however_wide_the_bounds(x0):
    orbits = upo.find_all(upo.Map(gallery.henon, x0, bounds=[(-1e8, 1e8)] * 2), range(2, 9))
    assert orbits.converged and counts(orbits) == [HENON_COUNTS[period] for period in range(2, 9)]


def test_orbits_far_from_the_chaos_are_found_too():
    system = upo.Map(lambda x: 4 * x * (1 - x) * (1 - x / 1e6) * (1 - x / 3e6), bounds=[(-1e7, 1e7)])
    for seed in range(8):
        found = sorted(orbit.points[0, 0] for orbit in upo.find_all(system, 1, seed=seed))
        np.testing.assert_allclose(found, [0, 0.75, 1e6, 3e6], rtol=1e-5, atol=1e-12)


def test_bounds_that_overflow_are_refused():
    assert counts(upo.find_all(upo.Map(gallery.logistic, bounds=[(-1e300, 1e300)]), range(1, 5))) == binary(range(1, 5))
    with pytest.raises(upo.InputError, match="overflows"):
        upo.find_all(upo.Map(gallery.logistic, bounds=[(-1e308, 1e308)]), 1)


def tent(c):
    return upo.Map(skew_tent, params={"c": c}, bounds=[(0, 1)])


@pytest.mark.parametrize(("c", "period"), [(0.2, 16), (0.05, 9), (0.01, 8)])
def test_partners_across_a_kink_are_told_apart(c, period):
    orbits = upo.find_all(tent(c), period)
    assert orbits.converged and counts(orbits) == binary([period])
    for multiplier in (c ** (1 - period) / (c - 1), c ** (2 - period) / (c - 1) ** 2):
        assert sum(orbit.multipliers[0] == pytest.approx(multiplier, rel=1e-9) for orbit in orbits) >= 1


def test_partners_of_equal_exponents_stay_two_in_files_and_unions(tmp_path):
    """All three slopes are 100, and two pairs of orbits pass within 1e-11 of the peak."""
    steep = upo.Map(lambda x: jnp.where(x < 0.5, 1 - jnp.abs(1 - 100 * x), 100 * (1 - x)), bounds=[(0, 1)])
    guess = [[1e-2 * 100.0**-k] for k in range(4, -1, -1)] + [[1.0]]
    assert len(upo.refine(steep, guess)) == 1
    orbits = upo.find_all(steep, 6)
    assert len(orbits) == prime_orbits(lambda n: 3**n, 6)
    orbits = upo.refine(steep, [o.points for o in orbits if np.abs(o.points - 0.01).min() < 1e-11])
    assert sorted(orbit.multipliers[0].real for orbit in orbits) == pytest.approx([-1e12, -1e12, 1e12, 1e12])
    orbits.save(tmp_path / "pair.npz")
    assert len(upo.load(tmp_path / "pair.npz") | orbits) == 4


def test_orbits_that_float64_cannot_part_leave_no_claim():
    with pytest.warns(upo.UpoWarning, match="could not be verified|In doubt"):
        assert upo.find_all(tent(0.01), 10).reports[0].ended == "in doubt"


@pytest.mark.parametrize(
    ("f", "bounds", "period"),
    [
        (lambda x: jnp.cos(3 * jnp.arccos(x)), [(-1, 1)], 1),
        (lambda x: -jnp.cos(3 * jnp.arccos(x)), [(-1, 1)], 2),
        (lambda x: 2 * jnp.sqrt(x) * (1 - x), [(0, 1)], 1),
    ],
)
def test_an_orbit_where_the_slope_has_no_value_leaves_no_claim_at_its_own_period(f, bounds, period):
    with pytest.warns(upo.UpoWarning, match="no finite value"):
        orbits = upo.find_all(upo.Map(f, bounds=bounds), range(1, 5))
    assert {r.period: r.ended for r in orbits.reports if not r.converged} == {period: "singular"}


def test_an_empty_period_needs_trajectories_that_stay():
    with pytest.warns(upo.UpoWarning, match="too unstable to reach"):
        orbits = upo.find_all(upo.Map(bounce, params={"apart": 1e7}, bounds=[(-1.2, 1.2), (-1, 1)]), [1, 2])
    assert [report.ended for report in orbits.reports] == ["out of reach"] * 2
    assert upo.find_all(upo.Map(lambda x: x + 2, bounds=[(0, 1)]), 1, prove=True).converged
    assert upo.find_all(upo.Map(lambda x: 1e3 * x, bounds=[(-1, 1)]), 2).converged


def test_an_empty_period_of_a_flow_needs_them_too():
    """Every trajectory winds up through the bounds, and none stays."""
    helix = upo.Flow(lambda r: jnp.array([-r[1], r[0], 0.05]), bounds=[(-1, 1)] * 3, section=lambda r: r[1])
    with pytest.warns(upo.UpoWarning, match="too unstable to reach"):
        assert upo.find_all(helix, 1).reports[0].ended == "out of reach"


def test_a_missing_pair_of_opposite_indices_fails_the_sum_rule():
    driver = census.Census(upo.Map(lambda x: 5 * x * (1 - x), bounds=[(0, 1)]), "find_all", 0, "float64")
    whole = list(driver.run(9))[-1][1].orbit_set
    shorter = {period: driver.tasks[Key(period, 1)].orbit_set for period in range(1, 9)}
    assert len(whole) == 56 and evidence.shortfall(whole, shorter) is None
    pair = np.array([np.flatnonzero(whole.phase[:, 0].real == sign)[-1] for sign in (1, -1)])
    assert evidence.shortfall(whole.without(pair), shorter).status == "underweight"
    lack = evidence.shortfall(rest := whole.without(pair[:1]), shorter)
    assert lack.status == "unbalanced" and (rest.phase[lack.aim == lack.aim.max(), 0].real == -1).all()


def test_a_search_that_cannot_reach_a_pair_says_so(monkeypatch):
    verify = intake.verify

    def without_the_steepest(dynamics, closed, *more):
        steepest = closed.log_modulus[:, 0] > 11.2 if closed.period == 8 else np.zeros(len(closed), bool)
        return verify(dynamics, closed[~steepest], *more)

    monkeypatch.setattr(intake, "verify", without_the_steepest)
    with pytest.warns(upo.UpoWarning, match="sum rule"):
        orbits = upo.find_all(upo.Map(lambda x: 5 * x * (1 - x), bounds=[(0, 1)]), [7, 8])
    assert [(r.found, r.ended) for r in orbits.reports] == [(18, "converged"), (28, "underweight")]


def test_pruning_that_must_come_is_no_fault():
    """Its first seven periods are a full shift's, but their weights grow."""
    assert upo.find_all(upo.Map(lambda x: 1.99 * jnp.minimum(x, 1 - x), bounds=[(0, 1)]), range(1, 12)).converged


@pytest.mark.parametrize(
    ("system", "period", "total"),
    [
        (upo.Map(lambda x: 4 * (x - 5) ** 3 - 3 * (x - 5) + 5, bounds=[(4, 6)]), 5, 48),
        (upo.builtin("duffing"), 2, 6),
        (upo.Flow(gallery.lorenz, [1.0, 1.0, 20.0], section=lambda r: r[2] - 27), 5, 6),
    ],
)
def test_the_images_of_orbits_under_unstated_symmetries_are_added(system, period, total):
    driver = census.Census(system, "find_all", 0, "float64")
    *_, (key, task) = driver.run(period)
    half = replace(task, orbit_set=task.orbit_set[np.unique(task.orbit_set.lyapunov.round(7), return_index=True)[1]])
    request = driver._request(key, half, None)
    with np.errstate(all="ignore"):
        mended = driver.with_images(half, request)
    assert len(half.orbit_set) < len(mended.orbit_set) <= total and mended.tally.quiet == 0
    assert len(mended.orbit_set) == total or len(half.orbit_set) < total / 2


def test_the_best_orbits_include_a_rare_mirror_image():
    """Moore and Spiegel's flow is odd, so an orbit that is not its own image has one with the same time."""
    flow = upo.Flow(
        lambda r: jnp.array([r[1], r[2], -r[2] + (14 - 20 * r[0] ** 2) * r[1] - 6 * r[0]]),
        [0.1, 0, 0],
        section=lambda r: -0.012 - r[0],
    )
    for seed in range(2):
        one, other = upo.least_unstable(flow, 2, count=2, seed=seed)
        assert one.time == pytest.approx(other.time, rel=1e-10)
        ours, theirs = (upo.curve(flow, orbit, samples=4000)[:, 0] for orbit in (one, other))
        assert ours.max() == pytest.approx(-theirs.min(), abs=1e-3) and abs(ours.max() + ours.min()) > 0.01


def test_the_cycles_between_rest_and_firing_are_found():
    """Their branch folds twice, so there are three, as Rinzel and Miller (1980) showed."""
    axon = upo.Flow(hodgkin_huxley, [0, 0.05, 0.6, 0.32])
    orbits = upo.find_all(axon, max_time=30)
    assert orbits.converged and sorted(orbit.stability for orbit in orbits) == ["stable"] + ["unstable"] * 3
    mildest = min(orbits, key=lambda orbit: orbit.time)
    assert (mildest.time, mildest.multipliers[0]) == pytest.approx((15.4841887446, 26.1150246), rel=1e-8)


def test_a_cycle_that_the_chosen_section_hides_is_told_of():
    def column(y):
        """Jansen and Rit's model."""
        rates = 5 * jax.nn.sigmoid(0.56 * (jnp.array([y[1] - y[2], 135 * y[0], 33.75 * y[0]]) - 6))
        drive, a = rates * np.array([325, 35100, 37125]) + np.array([0, 40625, 0]), np.array([100.0, 100.0, 50.0])
        return jnp.concatenate([y[3:], drive - 2 * a * y[3:] - a * a * y[:3]])

    with pytest.warns(upo.UpoWarning, match=r"time 0\.095308 that misses the section.*max_time"):
        assert len(upo.find_all(upo.Flow(column, np.zeros(6)), 1)) == 2


@pytest.mark.long
def test_an_open_hamiltonian_flow_is_searched_by_what_stays_within_bounds():
    def energy(r):
        """Hydrogen in a magnetic field, above the threshold."""
        u, v = r[:2] ** 2
        return r[2:] @ r[2:] / 2 - (u + v) / 2 + u * v * (u + v) / 8

    turn, mirrors = np.kron([[0, 1], [-1, 0]], np.eye(2)), [lambda r: r * np.array([-1, 1, -1, 1])]
    flow = upo.Flow(
        lambda r: turn @ jax.grad(energy)(r),
        bounds=[(-5, 5)] * 2 + [(-6, 6)] * 2,
        conserved=energy,
        level=2.0,
        symmetries=[*mirrors, lambda r: r[np.array([1, 0, 3, 2])]],
    )
    assert sorted(o.time for o in upo.find_all(flow, max_time=3)) == pytest.approx(
        [1.49129, 2.37251, 2.48808], abs=1e-5
    )


@pytest.mark.long
def test_seeds_agree_on_a_flow_whose_peaks_come_and_go():
    def halvorsen(xp, r):
        return -1.27 * r - 4 * xp.roll(r, -1) - 4 * xp.roll(r, 1) - xp.roll(r, -1) ** 2

    flow = upo.Flow(lambda r: halvorsen(jnp, r), [-5, 0, 0])
    first, *others = (upo.find_all(flow, max_time=6, seed=seed) for seed in range(3))
    assert all(other.converged and len(other) == len(first | other) == len(first) for other in others)
    for orbit in first:
        path = solve_ivp(
            lambda _, r: halvorsen(np, r), (0, orbit.time), orbit.points[0], "DOP853", rtol=1e-13, atol=1e-13
        )
        np.testing.assert_allclose(path.y[:, -1], orbit.points[0], atol=1e-6)


def test_a_forced_flows_constant_solution_is_an_orbit():
    def twist(r, _):
        return (0.15 + 0.38 * ((r[0] - 1) ** 2 + r[1] ** 2)) * jnp.array([-r[1], r[0] - 1])

    (axis,) = upo.find_all(upo.Flow(twist, [1.2, 0], bounds=[(0.7, 1.3), (-0.3, 0.3)], forcing_period=2 * np.pi), 1)
    np.testing.assert_allclose(axis.points, [[1, 0]], atol=1e-12)
    assert axis.multipliers[0] == pytest.approx(np.exp(0.3j * np.pi))


def test_a_period_that_was_not_searched_has_not_converged():
    orbits = upo.find_all(upo.builtin("henon"), [2, 3])
    assert (
        orbits.of_period(3).converged and not orbits.of_period(99).converged and not orbits.of_period(2, 99).converged
    )
    assert "Period 99: not searched" in repr(orbits.of_period(99))
    assert (orbits.of_period(2).of_period(3) | orbits).converged


def test_a_neurons_orbit_along_a_canard_is_not_silently_missed():
    def field(r):
        return [0.04 * r[0] ** 2 + 5 * r[0] + 41 - r[1], 0.2 * (2 * r[0] - r[1])]

    def spike(_, r):
        return r[0] - 30

    def excess(start):
        u = start
        for _ in range(3):
            u = solve_ivp(lambda _, r: field(r), (0, 99), [-56, u], "DOP853", events=spike, rtol=1e-12).y[1, -1] - 16
        return u - start

    spike.terminal = True
    rare = brentq(excess, -118.5689, -118.5687)
    impacts = [(lambda r: spike(0, r), lambda r: jnp.array([-56, r[1] - 16]))]
    with warnings.catch_warnings(action="ignore", category=upo.UpoWarning):
        orbits = upo.find_all(upo.Flow(lambda r: jnp.array(field(r)), [-56.0, -110], impacts=impacts), 3)
    assert min(np.abs(orbit.points[:, 1] - rare).min() for orbit in orbits) < 1e-5


def burke_shaw(r):
    return [-10 * (r[0] + r[1]), -r[1] - 10 * r[0] * r[2], 10 * r[0] * r[1] + 4.272]


def flow_of(field, x0, **options):
    return upo.Flow(lambda r: jnp.array(field(r)), x0, **options)


def gap_after(field, start, time, end):
    reached = solve_ivp(lambda _, r: field(r), (0, time), start, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    return np.abs(reached - end).max()


@pytest.mark.parametrize("seed", range(2))
def test_an_endless_family_of_orbits_is_followed_far_and_does_not_converge(seed):
    """Burke and Shaw's orbits of one return wind ever longer round the z axis, in symmetric pairs."""
    with pytest.warns(upo.UpoWarning, match="too unstable for the return map"):
        orbits = upo.find_all(flow_of(burke_shaw, [0.6, 0, 0]), 1, seed=seed)
    assert orbits.reports[0].ended == "too steep" and len(orbits) >= 10 and abs(orbits[-1].multipliers[0]) > 1e4
    assert max(gap_after(burke_shaw, o.points[0], o.time, o.points[0]) for o in orbits) < 1e-5


def test_bounds_or_a_duration_end_such_a_family():
    bounded = upo.find_all(flow_of(burke_shaw, [0.6, 0, 0], bounds=[(-3, 3), (-3.5, 3.5), (-5, 5)]), 1)
    brief = upo.find_all(flow_of(burke_shaw, [0.6, 0, 0]), max_time=1.7)
    assert bounded.converged and brief.converged and len(bounded) == 4
    assert {round(o.time, 7) for o in bounded} <= {round(o.time, 7) for o in brief}


def test_an_orbit_that_makes_a_search_too_steep_is_a_true_one(monkeypatch):
    def rikitake(r):
        return [-2 * r[0] + r[2] * r[1], -2 * r[1] + (r[2] - 5) * r[0], 1 - r[0] * r[1]]

    met, unlisted = [], branches.unlisted
    monkeypatch.setattr(branches, "unlisted", lambda *given: met.append(unlisted(*given)) or met[-1])
    with pytest.warns(upo.UpoWarning, match="too unstable"):
        orbits = upo.find_all(flow_of(rikitake, [1.0, 0, 1]), 2)
    points, times = met[-1].points[0], met[-1].times[0]
    assert max(map(gap_after, [rikitake] * len(times), points, times, np.roll(points, -1, axis=0))) < 1e-8
    assert min(abs(orbit.time - times.sum()) for orbit in orbits) > 0.1


def test_a_cycle_that_runs_back_through_a_switch_is_no_unlisted_orbit():
    def chua(r):
        bend = 3 / 14 * (abs(r[0] + 1) - abs(r[0] - 1))
        return [15.6 * (r[1] - 2 / 7 * r[0] + bend), r[0] - r[1] + r[2], -28 * r[1]]

    assert upo.find_all(flow_of(chua, [0.7, 0, 0]), 2, seed=1).converged


def test_orbits_on_a_branch_that_no_trajectory_takes_are_listed():
    def stenflo(r):
        x, y, z, w = r
        return [2 * (y - x) + 1.5 * w, x * (26 - z) - y, x * y - 0.7 * z, -x - 2 * w]

    orbits = upo.find_all(flow_of(stenflo, [1.0, 1, 1, 1]), 3)
    steep = [orbit for orbit in orbits if abs(orbit.multipliers[0]) > 1e4]
    assert len(steep) == 2 and max(gap_after(stenflo, o.points[0], o.time, o.points[0]) for o in steep) < 1e-4


def test_a_coordinates_units_make_no_flow_steep():
    def rossler(r):
        x, y, z = r[0], r[1] / 1e4, r[2]
        return [-y - z, 1e4 * (x + 0.2 * y), 0.2 + z * (x - 5.7)]

    sample = census.Census(flow_of(rossler, [1.0, 1e4, 0]), "find_all", 0, "float64").sample
    assert 3 < covering_of(sample, np.random.default_rng(0)).slopes.max() < 100


@pytest.mark.parametrize(("period", "firsts"), [(1, {3}), (2, {0, 1, 3}), (3, {1, 3, 4, 5}), (6, {0, 1, 3, 4, 5})])
def test_walks_close_and_begin_at_each_return_that_allows_it(period, firsts):
    ways = np.array([[0.0, 1], [1, 0], [1, 2], [3, 3], [0, 4], [4, 1]])
    covering = Covering(ways[:, :1], ways[:, 1:], np.ones(6), np.ones(6))
    walks = closed_walks(covering, Space(np.ones(1), *np.zeros((2, 1))), period, 99, np.random.default_rng(0))
    assert set(walks[:, 0]) == firsts
    assert (ways[walks, 1] == np.roll(ways[walks, 0], -1, axis=1)).all()
