"""A catalogue is whole where random starts show nothing, or else it makes no claim."""

import jax.numpy as jnp
import numpy as np
import pytest
from reference import HENON_COUNTS, prime_orbits

import upo_jax as upo
from upo_jax.systems import gallery


def bounce(r, apart):
    """Three unit disks, reduced by their symmetry: from one bounce's arc and sine to the next. A miss is NaN."""

    def cross(a, b):
        return a[0] * b[1] - a[1] * b[0]

    def along(angle):
        return jnp.array([jnp.cos(angle), jnp.sin(angle)])

    way, offset = along(r[0] + jnp.arcsin(r[1])), along(r[0]) - apart * along(np.pi / 6)
    normal = offset - (offset @ way + jnp.sqrt((offset @ way) ** 2 - offset @ offset + 1)) * way
    arc, sine = jnp.arctan2(cross(inward := along(-2 * np.pi / 3), normal), inward @ normal), cross(normal, way)
    return jnp.where(arc + jnp.arcsin(sine) > 0, 1.0, -1.0) * jnp.array([arc, sine])


def counts(orbits):
    return [report.found for report in orbits.reports]


def binary(periods):
    return [prime_orbits(lambda n: 2**n, period) for period in periods]


@pytest.mark.parametrize("apart", [30.0, 100.0])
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
    found = sorted(orbit.points[0, 0] for orbit in upo.find_all(system, 1))
    np.testing.assert_allclose(found, [0, 0.75, 1e6, 3e6], rtol=1e-5, atol=1e-12)


def test_bounds_that_overflow_are_refused():
    assert counts(upo.find_all(upo.Map(gallery.logistic, bounds=[(-1e300, 1e300)]), range(1, 5))) == binary(range(1, 5))
    with pytest.raises(upo.InputError, match="overflows"):
        upo.find_all(upo.Map(gallery.logistic, bounds=[(-1e308, 1e308)]), 1)


@pytest.mark.filterwarnings("ignore:.*do not balance")
def test_a_period_whose_indices_do_not_balance_makes_no_claim():
    """At period 8 its orbits lie nearer to each other than float64 can tell."""
    tent = upo.Map(lambda x, c=0.01: jnp.where(x < c, x / c, (1 - x) / (1 - c)), bounds=[(0, 1)])
    reports = upo.find_all(tent, range(3, 9)).reports
    assert [r.converged for r in reports] == [r.found == count for r, count in zip(reports, binary(range(3, 9)))]
    assert reports[0].converged and reports[-1].ended == "unbalanced"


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
