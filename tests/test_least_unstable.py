"""The least unstable orbits, against the paper and Biham-Wenzel relaxation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import HENON_BEST, OTHER_HENON, TABLE_1

import upo_jax as upo
from upo_jax.search.ranking import METHODS

HENON = upo.builtin("henon")


def exponents(orbits):
    return [orbit.lyapunov for orbit in orbits]


@pytest.mark.parametrize("method", ["auto", "stabilize"])
def test_table_1(method):
    orbits = upo.least_unstable(HENON, range(16, 24), count=2, method=method)
    assert orbits.converged
    for orbit, (period, x, y, exponent) in zip(orbits, sorted(TABLE_1, key=lambda row: row[::3]), strict=True):
        assert orbit.period == period
        # The paper's lowest row of period 21 is off in its last digit.
        assert abs(orbit.lyapunov - exponent) < (2e-6 if period == 21 else 6e-7)
        assert np.abs(orbit.points - [x, y]).max(axis=1).min() < (5e-6 if period == 21 else 1e-6)
        assert orbit.residual < 1e-12
        assert orbit.exponents.sum() == pytest.approx(math.log(0.3), abs=1e-9)


@pytest.mark.parametrize(("method", "seed"), [("auto", 1), pytest.param("stabilize", 2, marks=pytest.mark.long)])
def test_ten_best(method, seed):
    periods = [1, 2, 3, 5, 7, 13, 19, 26, 28]
    orbits = upo.least_unstable(HENON, periods, count=10, method=method, seed=seed)
    assert orbits.converged
    np.testing.assert_allclose(exponents(orbits), [h for p in periods for h in HENON_BEST[p]], atol=1e-8, rtol=0)


@pytest.mark.parametrize("method", ["auto", "stabilize"])
@pytest.mark.parametrize(("a", "b", "period"), OTHER_HENON)
def test_other_parameters(a, b, period, method):
    orbits = upo.least_unstable(HENON.with_params(a=a, b=b), period, count=5, method=method)
    np.testing.assert_allclose(exponents(orbits), OTHER_HENON[a, b, period][1], atol=1e-8, rtol=0)


def test_a_sink_appears_marked():
    [orbit] = upo.least_unstable(HENON.with_params(a=1.3), 7)
    assert orbit.stability == "stable" and orbit.lyapunov < 0


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_finds_the_best(self, method):
        orbits = upo.least_unstable(HENON, 12, count=3, method=method)
        np.testing.assert_allclose(exponents(orbits), HENON_BEST[12][:3], atol=1e-8, rtol=0)
        assert (orbits.provenance.method, orbits.provenance.params) == (method, {"a": 1.4, "b": 0.3})
        assert "best found" in repr(orbits)

    def test_ends_on_an_empty_period(self, method):
        orbits = upo.least_unstable(HENON, 3, method=method)
        assert len(orbits) == 0 and orbits.converged

    def test_repeats_with_its_seed(self, method):
        first, second = (upo.least_unstable(HENON, 9, count=2, method=method, seed=5) for _ in range(2))
        assert len(first) == 2 and first == second and first.reports == second.reports

    def test_searches_in_single_precision(self, method):
        orbits = upo.least_unstable(HENON, 23 if method != "loop" else 14, count=5, method=method, dtype="float32")
        np.testing.assert_allclose(exponents(orbits), HENON_BEST[orbits[0].period][:5], atol=1e-8, rtol=0)
        assert orbits[0].points.dtype == np.float64 and orbits[0].residual < 1e-12

    def test_works_in_four_dimensions(self, method):
        """Uncoupled, an orbit is a pair of Henon orbits, so the best has the exponent of one."""
        orbits = upo.least_unstable(upo.builtin("coupled_henon", coupling=0.0), 7, method=method)
        assert exponents(orbits) == pytest.approx(HENON_BEST[7][:1], abs=1e-8)


def test_a_time_limit_says_so():
    orbits = upo.least_unstable(HENON, 90, time_limit=0.01)
    assert not orbits.converged and "time limit" in repr(orbits)


def test_ctrl_c_keeps_what_was_found():
    def interrupt(progress):
        if progress.done == 1:
            raise KeyboardInterrupt

    with pytest.warns(upo.UpoWarning, match="interrupted"):
        orbits = upo.least_unstable(HENON, [8, 30], progress=interrupt)
    assert exponents(orbits) == pytest.approx(HENON_BEST[8][:1], abs=1e-8)
    assert [report.ended for report in orbits.reports] == ["converged", "interrupted"]


def test_new_parameters_periods_and_seeds_compile_nothing():
    def quadratic(r, a=1.4):
        return jnp.array([1 - a * r[0] ** 2 + r[1], 0.3 * r[0]])

    compiled = []

    def count(event, *_, **__):
        compiled.extend([event] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        upo.least_unstable(upo.Map(quadratic, [0.1, 0.1]), 13, count=300)
        assert compiled
        compiled.clear()
        assert upo.least_unstable(upo.Map(quadratic, [0.2, 0.1], params={"a": 1.39}), [7, 14], count=2, seed=3)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)
    assert compiled == []
