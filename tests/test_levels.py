"""Searches on one level of a flow's conserved quantities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipk

import upo_jax as upo
from upo_jax.systems import gallery

# The time and the sum of the multipliers of the three shortest kinds at energy 1/8, and their numbers of copies.
HENON_HEILES = [(6.07561578432, -0.903501707, 2), (6.90059944765, 4.026594860, 3), (7.54325941268, -1.086944346, 3)]
# x, z, vy, the Jacobi constant, the time and the stability index, from NASA/JPL's catalogue of three-body orbits.
EARTH_MOON = [
    (0.8249, 0, 0.1113, 3.17753765840264, 2.7308750434553097, 1215.14770785278),
    (0.8151, 0, 0.2172, 3.14618105591714, 2.8624598979521072, 904.465406637648),
    (0.6474, 0, 0.7582, 2.91113555914615, 6.525492852637634, 53.6707952348081),
    (0.8234, 0.001, 0.1263, 3.1743435193301202, 2.7430007981241529, 1180.40653338576),
    (1.083, -0.2023, -0.201, 3.01517767456737, 2.3834910105144469, 1.01524697223246),
]


def pendulum(r, g=1.0):
    return jnp.array([r[1], -g * jnp.sin(r[0])])


def swing(r, g):
    return r[1] ** 2 / 2 + g * (1 - jnp.cos(r[0]))


def energy(r):
    return (r**2).sum() / 2 + r[0] ** 2 * r[1] - r[1] ** 3 / 3


def turned(r, angle):
    x, y = r.reshape(2, 2).T
    return jnp.stack([jnp.cos(angle) * x - jnp.sin(angle) * y, jnp.sin(angle) * x + jnp.cos(angle) * y], 1).ravel()


def index(orbit):
    return (abs(orbit.multipliers[0]) + 1 / abs(orbit.multipliers[0])) / 2


@pytest.mark.long
def test_henon_heiles_has_its_three_kinds_with_their_copies():
    orbits = upo.find_all(upo.builtin("henon_heiles"), max_time=8)
    expected = [row[:2] for row in HENON_HEILES for _ in range(row[2])]
    np.testing.assert_allclose(sorted((o.time, o.multipliers.sum().real) for o in orbits), expected, rtol=1e-8)
    assert orbits.converged and sorted(o.stability for o in orbits) == ["elliptic"] * 5 + ["unstable"] * 3
    np.testing.assert_allclose([energy(orbit.points[0]) for orbit in orbits], 1 / 8, rtol=1e-11)


@pytest.mark.long
def test_a_level_combines_with_symmetries():
    """Each kind is one class. C ends after a third of a turn, and B after a half, on its mirror image."""
    symmetries = [lambda r: turned(r, 2 * np.pi / 3), lambda r: r * np.array([-1.0, 1, -1, 1])]
    flow = upo.Flow(gallery.henon_heiles, [0, 0.1, 0.49, 0], symmetries=symmetries, conserved=energy, level=1 / 8)
    orbits = upo.find_all(flow, max_time=8)
    for (time, trace, _), parts in zip(HENON_HEILES, (3, 2, 1)):
        (orbit,) = (orbit for orbit in orbits if abs(parts * orbit.time - time) < 1e-8)
        assert (orbit.multipliers**parts).sum() == pytest.approx(trace, rel=1e-7)


@pytest.mark.long
def test_two_levels_combine_with_a_shift():
    """Kepler's ellipse, with a pull of 1 / r^3 that turns it: the time is Kepler's, and the angle is known."""

    def potential(q):
        return -1 / jnp.linalg.norm(q) + 0.05 / (q**2).sum()

    def conserved(r):
        return jnp.array([(r[2:] ** 2).sum() / 2 + potential(r[:2]), r[0] * r[3] - r[1] * r[2]])

    field = lambda r: jnp.concatenate([r[2:], -jax.grad(potential)(r[:2])])  # noqa: E731
    flow = upo.Flow(field, [1, 0, 0.3, 0.8], shift=turned, conserved=conserved, level=[-0.5, 0.8])
    (orbit,) = upo.find_all(flow, max_time=14)
    assert (orbit.time, orbit.shift) == pytest.approx((2 * np.pi, 2 * np.pi * (0.8 / np.sqrt(0.74) - 1)))


@pytest.mark.long
def test_a_pendulums_family_has_the_elliptic_integral():
    flow = upo.Flow(pendulum, [0, 1], conserved=swing, section=lambda r: r[0])
    (orbit,) = upo.find_all(flow, 1)
    assert flow.params["level"] == 0.5 and orbit.time == pytest.approx(4 * ellipk(0.25), rel=1e-11)
    branch = upo.follow(flow, orbit, "level", 1.5)
    np.testing.assert_allclose([o.time for o in branch.orbits], 4 * ellipk(branch.values / 2), rtol=1e-10)
    assert branch.ended == "reached stop"
    assert upo.follow(flow, orbit, "g", 4.0).orbits[-1].time == pytest.approx(2 * ellipk(1 / 16), rel=1e-10)


@pytest.mark.long
def test_rounded_guesses_close_between_earth_and_moon_and_a_family_is_walked():
    found = []
    for x, z, vy, level, time, stability in EARTH_MOON:
        found += upo.refine(upo.builtin("three_body", level=level), [x, 0, z, 0, vy, 0], period=1)
        assert (found[-1].time, index(found[-1])) == pytest.approx((time, stability), rel=1e-8)
    branch = upo.follow(upo.builtin("three_body", level=EARTH_MOON[0][3]), found[0], "level", EARTH_MOON[1][3])
    assert (branch.orbits[-1].time, index(branch.orbits[-1])) == pytest.approx(EARTH_MOON[1][4:], rel=1e-8)
    # The halo orbits branch off here.
    assert [(b.kind, round(b.value, 4)) for b in branch.bifurcations] == [("branch point", 3.1744)]


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ({"conserved": lambda r: r @ r, "level": 1}, r"does not keep conserved constant: .* 0\.\d+ of its terms"),
        ({"conserved": swing, "level": 3}, r"does not reach this level within the bounds: .* than 2\.04"),
        ({"conserved": swing}, "Give level"),
        ({"level": 1}, "conserved, which is missing"),
        ({"conserved": swing, "level": [1, 2]}, "level has 2 numbers"),
        ({"conserved": 1, "level": 1}, "must be a function"),
    ],
)
def test_false_claims_are_refused_with_their_miss(claims, message):
    with pytest.raises(upo.UpoError, match=message):
        upo.Flow(pendulum, bounds=[(-1, 1)] * 2, **claims)


def test_the_level_is_a_parameter():
    flow = upo.Flow(pendulum, [0, 1], conserved=swing)
    assert flow.with_params(g=2.0).with_params(level=0.25).params == {"g": 2.0, "level": 0.25}
    with pytest.raises(upo.InputError, match="parameter named level"):
        upo.Flow(lambda r, level=1.0: pendulum(r), [0, 1], conserved=lambda r: swing(r, 1))


@pytest.mark.long
def test_a_family_of_harmonic_orbits_is_followed_to_its_parametric_resonance():
    """Some of its second derivatives are zero only by cancellation. Hill's equation gives the resonance."""

    def energy(r):
        return (r[2] ** 2 + r[3] ** 2) / 2 + 2.5 * (jnp.sqrt(r[0] ** 2 + r[1] ** 2) - 1) ** 2 + r[1] + 1.1

    def spring(r):
        pull = 5 * (1 / jnp.sqrt(r[0] ** 2 + r[1] ** 2) - 1)
        return jnp.array([r[2], r[3], pull * r[0], pull * r[1] - 1])

    pendulum = upo.Flow(spring, x0=[0, -1.2, 0, 0.2], section=lambda r: r[1] + 1.2, conserved=energy)
    (doubling,) = upo.follow(pendulum, upo.refine(pendulum, [0, -1.2, 0, 0.2], period=1)[0], "level", 0.3).bifurcations

    def swing(t, x):
        return x[1], 5 * (1 / (1.2 + np.sqrt(0.4 * doubling.value) * np.cos(np.sqrt(5) * t)) - 1) * x[0]

    half_trace = solve_ivp(swing, (0, 2 * np.pi / np.sqrt(5)), [1, 0], "DOP853", rtol=1e-12, atol=1e-14).y[0, -1]
    assert doubling.kind == "period doubling" and half_trace == pytest.approx(-1, abs=1e-9)
