"""Flows whose fastest decay is far quicker than their orbits."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from fields import oregonator
from reference import KURAMOTO_SIVASHINSKY
from scipy.integrate import solve_ivp

import upo_jax as upo


def galerkin(t, a, nu=0.02991):
    """Kuramoto-Sivashinsky by its convolution sum, which the built-in system does not use."""
    k, both = np.arange(1, 17), np.concatenate([-a[::-1], [0], a])
    return (k**2 - nu * k**4) * a - k * np.convolve(both, both)[33:49]


@pytest.mark.long
def test_kuramoto_sivashinsky_has_its_shortest_orbit():
    def section(t, a):
        return a[0]

    section.direction = 1
    crossings = solve_ivp(galerkin, (0, 12), 0.1 / np.arange(1, 17), method="LSODA", events=section).y_events[0]
    orbit = upo.refine(upo.builtin("kuramoto_sivashinsky"), crossings, period=1)[0]
    _, time, multiplier = KURAMOTO_SIVASHINSKY[0]
    assert orbit.time == pytest.approx(time, rel=1e-9)
    assert orbit.multipliers[0] == pytest.approx(multiplier, rel=1e-6)
    assert np.isfinite(orbit.exponents).sum() == 15
    end = solve_ivp(galerkin, (0, orbit.time), orbit.points[0], method="DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(end, orbit.points[0], atol=1e-9)


@pytest.mark.long
def test_the_oregonator_needs_neither_a_solver_nor_a_section():
    flow = upo.Flow(oregonator, [1.0, 2.0, 3.0])
    (orbit,) = upo.find_all(flow, 1)
    assert orbit.time == pytest.approx(302.858044, abs=1e-6)
    # By LSODA at 1e-11, from the growth of areas.
    assert orbit.lyapunov == pytest.approx(-0.50199751, abs=2e-8) and orbit.lyapunov_error < 1e-6
    with pytest.raises(upo.InputError, match="single precision"):
        upo.least_unstable(flow, 1, dtype="float32")


@pytest.mark.long
def test_a_users_solver_closes_the_orbit():
    flow = upo.Flow(lambda x, t: jnp.cos(t) - x, [0.3], forcing_period=math.tau, solver=diffrax.Tsit5())
    (orbit,) = upo.refine(flow, [0.3], 1)
    assert orbit.points.item() == pytest.approx(0.5, abs=1e-9) and abs(orbit.lyapunov + 1) < orbit.lyapunov_error < 1e-5
