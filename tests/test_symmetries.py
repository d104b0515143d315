"""Searches in the quotient by a finite group, and by a circle of shifts."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import upo_jax as upo
from upo_jax.systems import gallery


def cubic(x, a=3.0):
    return (a + 1) * x**3 - a * x


def half_turn(r):
    return r * np.array([-1.0, -1.0, 1.0])


def turned(r, angle):
    z = (r[0] + 1j * r[1]) * jnp.exp(1j * angle)
    return jnp.array([z.real, z.imag])


def spiral(r, a=3.9, twist=0.7):
    """The radius follows the logistic map, and the angle grows by `twist` times the radius."""
    size = jnp.sqrt(r[0] ** 2 + r[1] ** 2)
    cos, sin = jnp.cos(twist * size), jnp.sin(twist * size)
    return a * (1 - size) * jnp.array([cos * r[0] - sin * r[1], sin * r[0] + cos * r[1]])


def rotated(r, angle):
    return jnp.array([jnp.cos(angle) * r[0] - jnp.sin(angle) * r[1], jnp.sin(angle) * r[0] + jnp.cos(angle) * r[1]])


def two_modes(r):
    z1, z2, square = r[0] + 1j * r[1], r[2] + 1j * r[3], r[0] ** 2 + r[1] ** 2
    a, b = -2.8 * z1 - z1 * square - 7.75 * jnp.conj(z1) * z2, (1 - 1j) * z2 - 2.66 * z2 * square + z1**2
    return jnp.array([a.real, a.imag, b.real, b.imag])


def phase_shift(r, angle):
    return jnp.concatenate([turned(r[:2], angle), turned(r[2:], 2 * angle)])


# Time, shift and multiplier, after Budanur, Borrero-Echeverry and Cvitanovic (2015).
TWO_MODES = [
    (3.6415119771, 0.0809697054, -1.483725),
    (7.3459411862, -2.9464718048, -2.0005505),
    (11.0795890296, -2.5067591598, 54.162335),
    (11.0796777739, -5.6450441132, -55.778353),
    (14.6795174347, -2.7469125102, -4.5596772),
    (18.3874092662, -2.4821392093, 28.418854),
    (18.3915534110, -5.6152983510, -30.00629),
    (21.9923437157, -2.5499868583, -11.743994),
    (22.0110596416, -5.6917596640, 10.270757),
    (25.6675553301, -2.3791783461, 35.35631),
    (25.6768126263, -5.5114583917, -36.488035),
    (25.7578743469, -5.3362890722, -116.42474),
    (25.7581754582, -8.4799987328, 113.88798),
]


@pytest.fixture(scope="module")
def odd():
    return upo.Map(cubic, bounds=[(-1, 1)], symmetries=[lambda x: -x])


@pytest.fixture(scope="module")
def classes(odd):
    return upo.find_all(odd, range(1, 7))


@pytest.fixture(scope="module")
def lorenz():
    return upo.Flow(gallery.lorenz, [1, 1, 20], section=lambda r: r[2] - 27, symmetries=[half_turn])


@pytest.fixture(scope="module")
def spirals():
    system = upo.Map(spiral, [0.3, 0.2], shift=rotated)
    return system, upo.find_all(system, range(1, 6))


def test_a_maps_classes_are_the_necklaces_of_three_letters(classes):
    assert [report.found for report in classes.reports] == [3, 3, 8, 18, 48, 116] and classes.converged
    for orbit in classes:
        x, sign = orbit.points[:, 0], (-1) ** len(orbit.symmetry)
        np.testing.assert_allclose(cubic(x), np.append(x[1:], sign * x[0]), atol=1e-12)
        assert orbit.multipliers[0] == pytest.approx(sign * np.prod(12 * x**2 - 3), rel=1e-9)


def test_bounds_may_hold_just_one_image_of_each_point(classes):
    half = upo.find_all(upo.Map(cubic, bounds=[(-1, 0)], symmetries=[lambda x: -x]), range(1, 7))
    assert len(half) == len(half | classes) == len(classes)


def test_the_quotient_has_the_averages_of_the_whole(odd, classes):
    """The fixed point 0 lies on the edge of the quotient, and needs a weight of its own."""
    systems = odd.with_params(a=5.0), upo.Map(cubic, bounds=[(-1, 1)], params={"a": 5.0})
    expansion, whole = (upo.CycleExpansion(system, upo.find_all(system, range(1, 7))) for system in systems)
    for quantity in (lambda e: e.average(lambda x: x[0] ** 4), upo.CycleExpansion.escape_rate):
        assert quantity(expansion).value == pytest.approx(quantity(whole).value, abs=1e-8)
    with pytest.raises(upo.InputError, match=r"symmetries\[0\] changes the observable, by 2 of"):
        expansion.average(lambda x: x[0])
    with pytest.raises(upo.InputError, match="lacks a symmetry"):
        upo.CycleExpansion(upo.Map(cubic, bounds=[(-1, 1)]), classes)


def test_an_orbit_that_ends_on_its_image_is_followed_and_differentiated(odd):
    """-x = f(x) at x^2 = (a - 1) / (a + 1), with the multiplier 3 - 2 a."""
    (orbit,) = upo.refine(odd, [-0.7], period=1)
    branch = upo.follow(odd, orbit, "a", 1.5)
    assert [(b.kind, round(b.value, 9)) for b in branch.bifurcations] == [("period doubling", 2.0)]
    assert branch.orbits[-1].symmetry == (0,) and branch.orbits[-1].points[0, 0] ** 2 == pytest.approx(0.2)
    assert jax.grad(lambda a: upo.differentiable(odd, orbit)({"a": a}).lyapunov)(2.5) == pytest.approx(1)


@pytest.mark.long
def test_a_group_that_does_not_commute_and_acts_on_angles():
    """Doubling on a torus, up to the square's eight symmetries. Its periodic points are fractions."""
    generators = [lambda r: r[::-1], lambda r: jnp.array([-r[0], r[1]])]
    system = upo.Map(lambda r: 2 * r, bounds=[(0, 1)] * 2, wrap=[1, 1], symmetries=generators)
    orbits = upo.find_all(system, range(1, 4))
    assert orbits.provenance.order == 8 and orbits.converged

    def image(points, steps):
        points = (points << steps) % n
        return np.sort(np.minimum(points, n - points), axis=0)

    for report in orbits.reports:
        n = 16**report.period - 1  # each symmetry's fourth power is the identity
        first = np.arange(n // 2 + 1)
        doubled = image(first[None], report.period)[0]
        pairs = [np.stack(np.meshgrid(*[first[doubled == first]] * 2)).reshape(2, -1), np.stack([first, doubled])]
        points = np.unique(image(np.hstack(pairs), 0), axis=1)
        returns = np.array([(image(points, q) == points).all(axis=0) for q in range(1, report.period + 1)])
        assert report.found * report.period == (returns[-1] & ~returns[:-1].any(axis=0)).sum()


def test_a_maps_shift_leaves_the_map_of_its_radius(spirals):
    radial = upo.find_all(upo.Map(lambda x: 3.9 * x * (1 - x), bounds=[(0.01, 1)]), range(1, 6))
    orbits = [orbit for orbit in spirals[1] if np.hypot(*orbit.points.T).max() < 1]  # beyond, the radius changes sign
    assert len(orbits) == len(radial) and spirals[1].converged and "some shift fixes" in repr(spirals[1])
    for orbit, known in zip(orbits, radial):
        np.testing.assert_allclose(orbit.multipliers, known.multipliers, rtol=1e-9)
        assert orbit.shift == pytest.approx(0.7 * known.points.sum(), abs=1e-10)
        ends = np.vstack([orbit.points[1:], rotated(orbit.points[0], orbit.shift)])
        np.testing.assert_allclose(jax.vmap(spiral)(orbit.points), ends, atol=1e-12)


@pytest.mark.long
def test_a_shift_changes_along_a_branch(spirals):
    system, orbits = spirals
    last = upo.follow(system, orbits[0], "a", 2.5).orbits[-1]
    assert (last.shift, *last.multipliers) == pytest.approx((0.7 * 0.6, -0.5))
    slope = jax.grad(lambda twist: upo.differentiable(system, orbits[0])({"twist": twist}).shift)(0.7)
    assert slope == pytest.approx(1 - 1 / 3.9)


@pytest.mark.parametrize("suffix", ["npz", "json", "csv"])
def test_files_hold_symmetries_and_shifts(classes, spirals, tmp_path, suffix):
    for orbits in (classes, spirals[1]):
        orbits.save(tmp_path / f"orbits.{suffix}")
        loaded = upo.load(tmp_path / f"orbits.{suffix}")
        assert (loaded, loaded.provenance) == (orbits, orbits.provenance)
    assert "symmetry" in repr(classes) and "shift" in repr(spirals[1])


@pytest.mark.parametrize("suffix", ["npz", "json", "csv"])
def test_the_frozen_samples_of_version_2_open(suffix):
    orbits = upo.load(Path(__file__).parent / "samples" / f"version2.{suffix}")
    assert [(orbit.symmetry, orbit.shift) for orbit in orbits] == [((), 0.25), ((0, 1), -3.0)]
    assert (orbits.provenance.order, orbits.provenance.shifts, orbits.provenance.conserved) == (4, True, 1)
    assert [orbit.lyapunov_error for orbit in orbits] == [1e-9, 1e-9] and orbits[1].points[1, 3] == 7


def test_a_sweep_knows_its_symmetries(odd, classes, tmp_path):
    assert upo.sweep(odd, [1, 2], tmp_path, count=None, progress=False) == classes[:6]
    with pytest.raises(upo.FileError, match="symmetries"):
        upo.sweep(upo.Map(cubic, bounds=[(-1, 1)]), [1, 2], tmp_path, count=None, progress=False)
    with pytest.raises(upo.InputError, match="differ in order"):
        classes | upo.Orbits(classes, upo.Provenance("cubic", params={"a": 3.0}))


def test_lorenz_shortest_orbit_is_half_of_the_published_one(lorenz):
    (orbit,) = upo.refine(lorenz, [[-13.8, -19.6, 27]])
    assert (orbit.period, orbit.symmetry) == (1, (0,))
    assert 2 * orbit.time == pytest.approx(1.5586522107162, abs=1e-10)
    assert orbit.multipliers[0] == pytest.approx(-np.sqrt(4.712947), rel=1e-6)
    assert orbit.exponents.sum() == pytest.approx(-41 / 3)
    np.testing.assert_allclose(upo.curve(lorenz, orbit, 3)[-1], half_turn(orbit.points[0]), atol=1e-8)


@pytest.mark.long
def test_lorenz_has_one_class_for_each_necklace_and_the_same_averages(lorenz):
    orbits = upo.find_all(lorenz, range(1, 8))
    assert [report.found for report in orbits.reports] == [1, 1, 2, 3, 6, 9, 18] and orbits.converged
    height = upo.CycleExpansion(lorenz, orbits).average(lambda r: r[2])
    assert abs(height.value - 23.55) < min(height.error, 0.2)
    by_time = upo.find_all(lorenz, max_time=3.2)
    np.testing.assert_allclose(sorted(o.time for o in by_time), sorted(o.time for o in orbits[:7]), rtol=1e-10)
    branch = upo.follow(lorenz, orbits[0], "rho", 29)
    (there,) = upo.refine(lorenz.with_params(rho=29.0), branch.orbits[-1].points)
    np.testing.assert_allclose(branch.orbits[-1].multipliers, there.multipliers, rtol=1e-7)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::upo_jax.UpoWarning")
def test_two_modes_have_the_published_relative_orbits():
    system = upo.Flow(two_modes, [0.44, 0, -0.38, 0.07], shift=phase_shift)
    orbits, field = upo.find_all(system, max_time=27), jax.jit(two_modes)
    for time, shift, multiplier in TWO_MODES:
        (orbit,) = (orbit for orbit in orbits if abs(orbit.time - time) < 1e-7)
        assert abs(np.exp(1j * orbit.shift) - np.exp(1j * shift)) < 1e-6
        assert orbit.multipliers[0] == pytest.approx(multiplier, rel=1e-5)
    pair = [orbit.multipliers[0].real for orbit in orbits if abs(orbit.time - 18.402) < 1e-3]
    assert len(pair) == 2 and pair[0] * pair[1] < 0  # beyond the table; those that pass the origin come in pairs
    start = orbits[1].points[0]
    end = solve_ivp(lambda _, r: field(r), (0, orbits[1].time), start, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(end, phase_shift(start, orbits[1].shift), atol=1e-8)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*contracts so fast")
def test_the_kuramoto_sivashinsky_ring_has_a_published_relative_orbit():
    """Cvitanovic, Davidchack and Siminos (2010), closed again in 31 modes."""
    modes = """
    -0.000002 -0.431764 0.415434 -0.157077 -0.486597 -0.018148 -0.036626 0.078039 0.063332 0.074634
    0.010510 -0.034675 -0.004489 -0.008387 -0.005389 0.003689 0.001198 0.001135 0.000636 -0.000126
    -0.000109 -0.000262 -0.000068 0.000019 -0.000001 0.000031 0.000010 -0.000001
    """
    guess = np.pad(np.array(modes.split(), float), (0, 12))
    (orbit,) = upo.refine(upo.builtin("kuramoto_sivashinsky_ring"), guess, period=1)
    expected = 16.314805638, 2.863376694 * 2 * np.pi / 22, 0.32791159
    assert (orbit.time, abs(orbit.shift), orbit.lyapunov) == pytest.approx(expected, abs=2e-7)


def ring_by_transforms(r):
    a, q = r[:20] + 1j * r[20:], 2 * np.pi * np.arange(1, 21) / 22
    u = 64 * jnp.fft.irfft(jnp.append(0, a), 64)
    rate = (q**2 - q**4) * a - 0.5j * q * jnp.fft.rfft(u * u)[1:21] / 64
    return jnp.append(rate.real, rate.imag)


def ring_shift(r, angle):
    a = (r[:20] + 1j * r[20:]) * jnp.exp(1j * np.arange(1, 21) * angle)
    return jnp.append(a.real, a.imag)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::upo_jax.UpoWarning")
def test_the_rings_shortest_orbits_are_found_from_a_random_start():
    """Two of them stretch a hundredfold in their one return. The times are from the same source."""
    x0, mirror = 0.1 * np.random.default_rng(0).normal(size=40), lambda r: jnp.append(-r[:20], r[20:])
    ring = upo.Flow(ring_by_transforms, x0, symmetries=[mirror], shift=ring_shift)
    orbits, field = upo.find_all(ring, max_time=17), jax.jit(ring_by_transforms)
    for time in (10.252872742, 14.330481539, 16.314805638):
        assert sum(abs(orbit.time - time) < 1e-7 for orbit in orbits) == 1
    for orbit in orbits:
        start = orbit.points[0]
        end = solve_ivp(lambda _, r: field(r), (0, orbit.time), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        np.testing.assert_allclose(end, ring_shift(mirror(start) if orbit.symmetry else start, orbit.shift), atol=1e-6)


def plane(r):
    return r * (1 - r[0] ** 2 - r[1] ** 2)


@pytest.mark.parametrize(
    ("claims", "message"),
    [
        ({"symmetries": [lambda r: 2 * r]}, r"symmetries\[0\] is no symmetry of plane: .* by \d\.\d+ of its size"),
        ({"symmetries": [lambda r: rotated(r, 1.0)]}, r"no finite group .* by at least 0\.0"),
        ({"symmetries": [lambda r: r[0]]}, r"symmetries\[0\] must return shape"),
        ({"symmetries": [[1, -1]]}, "must be a list of functions"),
        ({"shift": lambda r, angle: rotated(r, angle / 2)}, r"shift\(x, 2 pi\) differs from x, by 2"),
        ({"shift": lambda r, angle: rotated(r, 2 * angle)}, "turns exactly once"),
        ({"shift": lambda r, angle: r + jnp.sin(angle)}, "shift is no symmetry"),
        ({"symmetries": [lambda r: -r], "section": lambda r: r[0]}, "changes the section, by 2"),
    ],
)
def test_false_claims_are_refused_with_their_miss(claims, message):
    with pytest.raises(upo.UpoError, match=message):
        upo.Flow(plane, [0.5, 0.4], **claims)


def test_a_symmetry_that_a_parameter_breaks_or_that_fails_far_from_x0_is_refused():
    tilted = upo.Map(lambda x, b=0.0: cubic(x) + b, bounds=[(-1, 1)], symmetries=[lambda x: -x])
    with pytest.raises(upo.InputError, match="no symmetry"):
        tilted.with_params(b=1e-6)
    lopsided = upo.Map(lambda x: jnp.where(x > 0.8, 0.9, 1) * cubic(x, 2.9), [0.1], symmetries=[lambda x: -x])
    with pytest.raises(upo.InputError, match="no symmetry"):
        upo.find_all(lopsided, 1)
