"""Every reported orbit exists, and its exponent holds to its error."""

from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import judge
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.solve import settle

HENON = upo.builtin("henon")
# The best of three periods, as a release that did not verify reported them.
UNVERIFIED = upo.load(Path(__file__).parent / "samples" / "unverified1.npz")


def assert_true(orbits, step):
    assert len(orbits)
    for orbit in orbits:
        exponent, distance = judge.orbit_near(step, orbit.points)
        assert abs(orbit.lyapunov - exponent) <= orbit.lyapunov_error <= 1e-9
        assert distance < 1e-9


def quadratic(a):
    return upo.Map(lambda x, a: a - x**2, bounds=[(-2, 2)], params={"a": a})


def standard(k):
    def step(r, k):
        p = r[1] + k * jnp.sin(r[0])
        return jnp.array([r[0] + p, p])

    return upo.Map(step, bounds=[(0, 2 * np.pi)] * 2, wrap=[2 * np.pi] * 2, params={"k": k})


def through_callback(f, slope):
    def on_host(g, x):
        return jax.pure_callback(lambda x: g(np.asarray(x)), x, x, vmap_method="expand_dims")

    step = jax.custom_jvp(lambda x: on_host(f, x))
    step.defjvp(lambda x, dx: (step(*x), on_host(slope, *x) * dx[0]))
    return upo.Map(step, bounds=[(-2, 2)])


@pytest.mark.parametrize("period", [82, 96])
def test_a_loop_that_closes_just_past_a_fold_is_no_orbit(period):
    (loop,) = UNVERIFIED.of_period(period)
    assert loop.residual < 1e-11 and judge.orbit_near(judge.henon(1.4, 0.3), loop.points) is None
    assert len(upo.refine(HENON, loop.points)) == 0


def test_an_exponent_that_float64_spoils_is_taken_from_more_digits():
    (stored,) = UNVERIFIED.of_period(54)
    orbits = upo.refine(HENON, stored.points)
    assert stored.lyapunov == pytest.approx(0.1842262821, abs=1e-10)
    assert orbits[0].lyapunov == pytest.approx(0.1842249703, abs=1e-10)
    assert_true(orbits, judge.henon(1.4, 0.3))


def test_orbits_that_only_lack_digits_get_them_together(monkeypatch):
    """Every orbit of the full logistic map has the exponent log 2, which float64 spoils beside the critical point."""
    together, sharpened = [], settle.sharpened
    monkeypatch.setattr(settle, "sharpened", lambda *given: together.append(sharpened(*given)) or together[-1])
    orbits = upo.find_all(upo.builtin("logistic"), 15)
    found = [orbit for batch in together for orbit in batch.values()]
    assert len(orbits) == 2182 and len(found) > 2 * len(together) > 0
    assert all(orbit.log_modulus[0] == pytest.approx(15 * np.log(2), abs=1e-13) for orbit in found)
    assert all(abs(orbit.lyapunov - np.log(2)) <= orbit.lyapunov_error <= 1e-9 for orbit in orbits)


def test_errors_hold_where_float64_suffices():
    assert_true(upo.least_unstable(HENON, [13, 22], count=20), judge.henon(1.4, 0.3))


def test_every_orbit_of_the_shipped_sweep_is_true():
    orbits = upo.load(Path(__file__).parents[1] / "results" / "henon_sweep.npz")
    assert {orbit.period for orbit in orbits} == set(range(1, 101)) - {3, 5}
    assert_true(orbits, judge.henon(1.4, 0.3))


@pytest.mark.parametrize(("a", "b", "period"), [(1.3999769102, 0.3, 18), (1.4, 0.2999999774905, 28)])
def test_sinks_in_the_narrowest_windows(a, b, period):
    orbits = upo.least_unstable(upo.builtin("henon", a=a, b=b), period)
    assert orbits.converged and orbits[0].stability == "stable"
    assert_true(orbits, judge.henon(a, b))


def test_at_a_fold_there_is_one_marginal_orbit():
    orbits = upo.find_all(quadratic(1.75), 3)
    assert orbits.converged and [orbit.stability for orbit in orbits] == ["marginal"]
    assert orbits[0].multipliers[0] == pytest.approx(1, abs=1e-14)


@pytest.mark.parametrize("gap", [2.3e-16, 1e-12])
def test_before_a_fold_there_is_no_orbit_and_after_it_two(gap):
    before, after = (upo.find_all(quadratic(1.75 + side * gap), 3) for side in (-1, 1))
    assert before.converged and after.converged and len(before) == 0
    assert [orbit.stability for orbit in after] == ["stable", "unstable"]
    assert_true(after, judge.quadratic(1.75 + gap))
    assert after | after == after[:1] | after[1:] == after


def test_a_period_doubling_is_told_from_the_orbit_run_twice():
    assert [len(upo.find_all(quadratic(a), 2)) for a in (0.75 - 1e-13, 0.75, 0.75 + 1e-13)] == [0, 0, 1]


def test_a_root_of_high_order_is_listed_once():
    orbits = upo.refine(upo.Map(lambda x: x + x**5, bounds=[(-1, 1)]), [1e-6, -2e-5, 3e-4, -0.01], period=1)
    assert [orbit.stability for orbit in orbits] == ["marginal"] and abs(orbits[0].points.item()) < 1e-9


def test_a_superstable_orbit_has_no_finite_exponent():
    orbits = upo.find_all(quadratic(1.0), [1, 2])
    assert (orbits[-1].lyapunov, orbits[-1].stability) == (-np.inf, "stable") and "-inf" in repr(orbits)
    assert len(upo.plot.exponents(orbits).lines[-1].get_xdata()) == 1
    upo.plot.canvas.pyplot().close("all")


@pytest.mark.long
def test_thin_chains_give_one_saddle_and_one_centre_each():
    orbits = upo.find_all(standard(0.02), 7)
    assert orbits.converged and [orbit.stability for orbit in orbits] == ["elliptic"] * 6 + ["unstable"] * 6
    turns = [round(orbit.points[:, 1].sum() / (2 * np.pi)) for orbit in orbits]
    assert sorted(turns[:6]) == sorted(turns[6:]) == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(("k", "ended"), [(0.001, "too thin to resolve"), (0.0, "not isolated")])
@pytest.mark.long
def test_a_chain_below_rounding_is_told_from_a_continuum(k, ended):
    with pytest.warns(upo.UpoWarning) as caught:
        orbits = upo.find_all(standard(k), 7)
    assert len(orbits) == 0 and orbits.reports[0].ended == ended
    assert ("invariant" in str(caught[0].message)) == (k == 0)


def test_a_map_that_is_periodic_everywhere_lists_nothing():
    lyness = upo.Map(lambda r: jnp.array([r[1], (1 + r[1]) / r[0]]), bounds=[(0.1, 9)] * 2)
    with pytest.warns(upo.UpoWarning, match="not isolated"):
        assert len(upo.find_all(lyness, 5)) == 0


def test_where_no_more_digits_can_be_had_the_doubt_is_named():
    with pytest.warns(upo.UpoWarning) as caught:
        orbits = upo.find_all(through_callback(lambda x: 1.75 - 1e-15 - x**2, lambda x: -2 * x), 3)
    assert len(orbits) == 0 and orbits.reports[0].ended == "in doubt"
    assert "In doubt: period 3, exponent about 0.000, through (-1.30194)" in str(caught[-1].message)


def test_where_no_more_digits_can_be_had_the_error_grows():
    orbits = upo.find_all(through_callback(lambda x: 1.75 + 1e-11 - x**2, lambda x: -2 * x), 3)
    assert len(orbits) == 2
    for orbit in orbits:
        exponent, _ = judge.orbit_near(judge.quadratic(1.75 + 1e-11), orbit.points)
        assert max(abs(orbit.lyapunov - exponent), 1e-9) < orbit.lyapunov_error < abs(exponent)


def test_tables_print_no_digit_beyond_the_error():
    (orbit,) = upo.find_all(HENON, 2)
    assert "0.550986761 " in repr(upo.Orbits([orbit]))
    vague = replace(orbit, lyapunov_error=3e-5)
    assert " 0.5510  " in repr(upo.Orbits([vague])) and " -3.01  " in repr(upo.Orbits([vague]))
    assert "lyapunov=0.5510," in repr(vague) and ">0.5510<" in upo.Orbits([vague])._repr_html_()
    assert replace(orbit, lyapunov_error=0.6).stability == "uncertain"
    assert replace(orbit, exponents=orbit.exponents * 1e-5, lyapunov_error=3e-5).stability == "marginal"


@pytest.mark.parametrize("suffix", [".npz", ".json", ".csv"])
def test_files_keep_errors_and_their_absence(tmp_path, suffix):
    orbits = upo.Orbits([*upo.find_all(HENON, 1), UNVERIFIED[0], replace(UNVERIFIED[1], lyapunov_error=np.inf)])
    orbits.save(tmp_path / f"result{suffix}")
    errors = [orbit.lyapunov_error for orbit in upo.load(tmp_path / f"result{suffix}")]
    np.testing.assert_array_equal(errors, [orbit.lyapunov_error for orbit in orbits])
    assert 0 < errors[0] < 1e-9 and np.isnan(errors[2])


def test_a_union_prefers_the_verified_copy():
    true = upo.find_all(HENON, 7)
    stored = upo.Orbits([replace(orbit, lyapunov_error=np.nan) for orbit in true], true.provenance)
    assert [orbit.lyapunov_error for orbit in stored | true] == [orbit.lyapunov_error for orbit in true]


def test_a_flows_error_covers_its_integration():
    def circle(r):
        return jnp.array([-r[1], r[0]]) * (2 + r[0]) + r * (1 - r @ r)

    for rtol, most in [(None, 1e-8), (1e-6, 0.1)]:
        (orbit,) = upo.refine(upo.Flow(circle, [0.5, 0], section=lambda r: r[1], rtol=rtol, atol=rtol), [0.9, 0], 1)
        assert abs(orbit.lyapunov + 2) <= orbit.lyapunov_error < most


def test_the_error_of_an_orbit_on_a_kink_covers_both_slopes():
    (orbit,) = upo.find_all(upo.Map(lambda x: jnp.where(x < 0, -2 * x, -3 * x), bounds=[(-1, 1)]), 1)
    assert orbit.lyapunov_error == pytest.approx(np.log(3 / 2)) and orbit.stability == "unstable"


def test_an_orbit_too_near_a_critical_point_for_many_digits_is_in_doubt():
    def loop(period, zeros):  # of the logistic map, whose exponents are all ln 2
        turn, word = 2**period - 1, pow(3, 999, 2 ** (period - zeros)) | 1
        return np.sin([[np.pi * ((word << i) % turn / turn)] for i in range(period)]) ** 2

    (orbit,) = upo.refine(upo.builtin("logistic"), loop(80, 40))
    assert abs(orbit.lyapunov - np.log(2)) <= orbit.lyapunov_error < 1e-9
    with pytest.warns(upo.UpoWarning, match="(?i)doubt|could not be verified"):
        assert len(upo.refine(upo.builtin("logistic"), loop(200, 120))) == 0
