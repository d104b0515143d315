"""Flows whose fastest decay is far quicker than their orbits."""

import math

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import KURAMOTO_SIVASHINSKY
from scipy.integrate import solve_ivp

import upo_jax as upo


def galerkin(t, a, nu=0.02991):
    """Kuramoto-Sivashinsky by its convolution sum, which the built-in system does not use."""
    k, both = np.arange(1, 17), np.concatenate([-a[::-1], [0], a])
    return (k**2 - nu * k**4) * a - k * np.convolve(both, both)[33:49]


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


def test_an_implicit_solver_follows_what_no_even_step_can():
    def slaved_ring(r):
        """The unit circle in (x, y), with x split into two halves that are pulled together at the rate 2e6."""
        u, y, w = r
        x = (u + w) / 2
        pull = 1 - x**2 - y**2
        return jnp.array([y + pull * x + 1e6 * (w - u), -x + pull * y, y + pull * x + 1e6 * (u - w)])

    flow = upo.Flow(slaved_ring, [1.0, 0.1, 1.0], section=lambda r: r[1], solver=diffrax.Kvaerno5(), segments=4)
    (orbit,) = upo.refine(flow, [[-1.01, 0, -1.01], [0, 0, 0]], period=1)
    assert orbit.time == pytest.approx(2 * math.pi, rel=1e-8)
    np.testing.assert_allclose(orbit.points, [[-1, 0, -1]], atol=1e-8)
    np.testing.assert_allclose(orbit.exponents, [-2, -2e6], rtol=1e-5)
    with pytest.raises(upo.InputError, match="single precision"):
        upo.least_unstable(flow, 1, dtype="float32")
