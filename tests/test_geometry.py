"""Jacobians, Floquet vectors, manifolds, trajectories and integrals, against SciPy, inverses and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree
from test_symmetries import half_turn, rotated, spiral

import upo_jax as upo
from upo_jax.solve.eigenvectors import eigenvectors
from upo_jax.systems import gallery

HENON, LORENZ, DUFFING = map(upo.builtin, ("henon", "lorenz", "duffing"))


def fixed_point(system=HENON, guess=(0.9, 0.9)):
    return upo.refine(system, [guess])[0]


@pytest.fixture(scope="module")
def lorenz_orbit():
    return upo.least_unstable(LORENZ, 2)[0]


def lorenz(_, r):
    x, y, z = r[:3]
    slopes = np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]]) @ r[3:].reshape(3, -1)
    return np.concatenate([[10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], slopes.ravel()])


def lorenz_returns(start, count):
    """Return the times and the states of some returns, after the start itself."""

    def section(t, r):
        return r[2] - 27 if t > 1e-3 else 1

    section.direction, section.terminal = 1, count
    path = solve_ivp(lorenz, (0, 99), start, "DOP853", rtol=1e-13, atol=1e-13, events=section)
    return path.t_events[0], path.y_events[0]


def misalignment(system, orbit, closing=None):
    """Return, for each multiplier, the most by which a vector's image is no multiple of the next vector."""
    vectors, slopes = upo.floquet_vectors(system, orbit), upo.jacobians(system, orbit)
    assert vectors.shape == (orbit.period, system.dim, len(orbit.multipliers))
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=1), 1)
    images, following = slopes @ vectors, np.roll(vectors, -1, axis=0)
    following[-1] = following[-1] if closing is None else closing @ following[-1]
    scales = (following.conj() * images).sum(axis=1)
    sizes = np.linalg.norm(images, axis=1)
    return (np.linalg.norm(images - scales[:, None] * following, axis=1) / sizes).max(axis=0), scales


def test_a_contracting_vector_at_period_100_maps_to_the_next(request):
    (orbit,) = upo.load(request.config.rootpath / "results" / "henon_sweep.npz").of_period(100)[:1]
    np.testing.assert_allclose(upo.jacobians(HENON, orbit), jax.vmap(jax.jacfwd(gallery.henon))(orbit.points))
    gaps, scales = misalignment(HENON, orbit)
    assert gaps.max() < 1e-8 and (scales[:-1] > 0).all()
    np.testing.assert_allclose(np.log(np.abs(scales)).mean(axis=0), orbit.exponents, rtol=1e-6)


def test_complex_and_near_multipliers_have_their_vectors():
    system = upo.builtin("coupled_henon")
    orbits = upo.find_all(system, [2, 6])
    assert any(orbit.multipliers.imag.any() for orbit in orbits)
    for orbit in orbits:
        gaps, scales = misalignment(system, orbit)
        assert gaps.max() < 1e-9
        np.testing.assert_allclose(scales.prod(axis=0), orbit.multipliers, rtol=1e-8)


def test_vectors_hold_where_the_product_spans_hundreds_of_orders():
    rng = np.random.default_rng(0)
    frames, rates = np.eye(5) + 0.3 * rng.normal(size=(60, 5, 5)), np.array([2, 0.01, 0, -3, -9])
    factors = np.roll(frames, -1, axis=0) * np.exp(rates + rng.normal(size=(60, 1, 1))) @ np.linalg.inv(frames)
    vectors, log_modulus, _ = eigenvectors(factors)
    parts = np.abs(np.linalg.solve(frames, vectors[..., np.argsort(-log_modulus)]))
    np.testing.assert_allclose(parts / parts.max(axis=1, keepdims=True), np.eye(5) + 0 * parts, atol=1e-8)


def test_a_multiplier_of_zero_has_the_vector_that_vanishes():
    flat = HENON.with_params(b=0.0, a=1.9)
    vectors = upo.floquet_vectors(flat, upo.find_all(flat, 3)[0])
    np.testing.assert_allclose(np.abs(vectors[..., 1]), [[0, 1]] * 3, atol=1e-14)


def test_a_flows_jacobians_are_scipys_and_its_vectors_follow_them(lorenz_orbit):
    for point, slopes in zip(lorenz_orbit.points, upo.jacobians(LORENZ, lorenz_orbit)):
        np.testing.assert_allclose(slopes.ravel(), lorenz_returns([*point, *np.eye(3).flat], 1)[1][0, 3:], atol=1e-8)
    gaps, scales = misalignment(LORENZ, lorenz_orbit)
    assert gaps[0] < 1e-11 and gaps[1] < 1e-6  # a whole return's Jacobian holds no more of the contracting one
    np.testing.assert_allclose(scales.prod(axis=0), lorenz_orbit.multipliers, rtol=1e-5)


@pytest.mark.parametrize("name", ["duffing", "henon_heiles"])
def test_forced_and_conservative_flows_have_vectors_and_manifolds(name):
    system = upo.builtin(name)
    orbit = next(o for o in upo.find_all(system, 1) if o.stability == "unstable")
    gaps, scales = misalignment(system, orbit)
    assert gaps.max() < 1e-8
    np.testing.assert_allclose(scales.prod(axis=0), orbit.multipliers, rtol=1e-7)
    curve = upo.manifold(system, orbit, "stable", 0.2, spacing=0.02)
    distances = np.linalg.norm(upo.trajectory(system, curve[[0, -1]], 2) - orbit.points[0], axis=2)
    assert (distances[:, 2] < 3 * abs(orbit.multipliers[1]) ** 2 * distances[:, 0]).all()


def test_vectors_close_by_an_orbits_symmetry():
    system = upo.Flow(gallery.lorenz, [1.0, 1.0, 20.0], section=lambda r: r[2] - 27, symmetries=[half_turn])
    (orbit,) = upo.find_all(system, 1)
    gaps, scales = misalignment(system, orbit, np.diag([-1, -1, 1]))
    assert orbit.symmetry == (0,) and gaps.max() < 1e-6
    np.testing.assert_allclose(scales[0], orbit.multipliers, rtol=1e-5)
    ends = upo.manifold(system, orbit, "stable", 1.0, spacing=0.2)[[0, -1]]
    np.testing.assert_allclose(upo.trajectory(system, ends, 2)[:, 2], orbit.points[[0, 0]], atol=1e-6)

    system = upo.Map(spiral, [0.3, 0.1], shift=rotated)
    (orbit,) = upo.find_all(system, 2)
    gaps, scales = misalignment(system, orbit, jax.jacfwd(rotated)(np.ones(2), orbit.shift))
    assert gaps.max() < 1e-12 and scales.prod() == pytest.approx(orbit.multipliers[0])


def assert_meshed(curve, length, spacing, smooth=True):
    chords = np.diff(curve, axis=0)
    sizes = np.linalg.norm(chords, axis=1)
    assert length <= sizes.sum() <= length + 2 * spacing and sizes.max() <= spacing
    cosines = (chords[1:] * chords[:-1]).sum(axis=1) / sizes[1:] / sizes[:-1]
    assert not smooth or (cosines[np.maximum(sizes[1:], sizes[:-1]) > 0.01 * spacing] > np.cos(0.25)).all()


def backwards(r, a, b, bend):
    return jnp.array([r[1], (r[0] - a + bend(r[1])) / b])


@pytest.mark.parametrize("bend, a, b", [(jnp.square, 1.4, 0.3), (lambda x: 1.7 * jnp.abs(x), 1.0, 0.5)])
def test_the_stable_manifold_is_the_unstable_one_of_the_inverse(bend, a, b):
    system = upo.Map(lambda r: jnp.array([a - bend(r[0]) + b * r[1], r[0]]), [0.1, 0.1])
    inverse = upo.Map(lambda r: backwards(r, a, b, bend), bounds=[(-2, 2)] * 2)
    orbit = fixed_point(system, (0.7, 0.7))
    curve = upo.manifold(system, orbit, "stable", 24, spacing=0.1)
    other = upo.manifold(inverse, fixed_point(inverse, orbit.points[0]), "unstable", 25, spacing=1e-3)
    assert_meshed(curve, 24, 0.1, smooth=bend is jnp.square)
    assert KDTree(other).query(curve)[0].max() < 1e-3
    # Each side has turned back.
    assert (np.diff(curve[:, 1]) > 0).any() and (np.diff(curve[:, 1]) < 0).any()
    assert np.abs(upo.trajectory(system, curve, 13)[:, -1] - orbit.points[0]).max() < 1e-3


def test_an_unstable_manifold_holds_its_own_image():
    (orbit,) = upo.find_all(HENON, 2)
    short, long = (upo.manifold(HENON, orbit, "unstable", 10**k, point=k - 1, spacing=0.02 / k**3) for k in (1, 2))
    assert_meshed(short, 10, 0.02)
    assert (short == orbit.points[0]).all(axis=1).any()
    assert KDTree(long).query(upo.trajectory(HENON, short, 1)[:, 1])[0].max() < 0.0013


def test_manifolds_on_a_torus_are_the_cat_maps_lines():
    cat = upo.Map(lambda r: np.array([[2.0, 1], [1, 1]]) @ r % 1, bounds=[(0, 1)] * 2)
    for kind, slope in (("unstable", (5**0.5 - 1) / 2), ("stable", -(5**0.5 + 1) / 2)):
        curve = upo.manifold(cat, upo.find_all(cat, 2)[0], kind, 5, spacing=0.05)
        assert curve.min() >= 0 and curve.max() < 1
        line = np.unwrap(curve, period=1, axis=0)
        assert_meshed(line, 5, 0.05)
        np.testing.assert_allclose((line - line[0])[:, 1], slope * (line - line[0])[:, 0], atol=1e-9)


def test_a_flows_manifolds_lie_in_its_section(lorenz_orbit):
    point = lorenz_orbit.points[0]
    stable, unstable = (upo.manifold(LORENZ, lorenz_orbit, kind, 3, spacing=0.1) for kind in ("stable", "unstable"))
    for curve in (stable, unstable):
        assert_meshed(curve, 3, 0.1)
        np.testing.assert_allclose(curve[:, 2], 27, atol=1e-8)
    np.testing.assert_allclose(lorenz_returns(stable[0], 2)[1][-1], point, atol=1e-7)
    image = lorenz_returns(unstable[np.argmin(np.abs(np.linalg.norm(unstable - point, axis=1) - 0.2))], 2)[1][-1]
    fine = upo.manifold(LORENZ, lorenz_orbit, "unstable", 3, spacing=1e-3)
    assert np.linalg.norm(fine - image, axis=1).min() < 6e-4


def test_a_manifold_that_ends_says_so():
    system = upo.Map(lambda r: jnp.array([r[0] + 0.5 * r[0] * (1 - r[0] ** 2), r[1] / 2]), bounds=[(-1.2, 1.2)] * 2)
    with pytest.warns(upo.UpoWarning, match="length of only 2: it ends on an attractor"):
        upo.manifold(system, fixed_point(system, (0.01, 0.01)), "unstable", 10)
    system = upo.Map(lambda r: jnp.array([2 * r[0], r[1] / 2 + 0 * jnp.sqrt(1 - r[1] ** 2)]), bounds=[(-0.5, 0.5)] * 2)
    with pytest.warns(upo.UpoWarning, match="length of only 2: it meets a jump or NaN"):
        upo.manifold(system, fixed_point(system, (0.01, 0.01)), "stable", 10)


def test_trajectories_are_the_functions_own_iterates(lorenz_orbit):
    path = upo.trajectory(HENON, [0.1, 0.2], 300_000)
    np.testing.assert_allclose(path[1:], jax.vmap(gallery.henon)(path[:-1]), atol=1e-14)
    assert upo.trajectory(HENON, [0.1, 0.2], 0).tolist() == [[0.1, 0.2]]
    assert not np.isfinite(upo.trajectory(HENON.with_params(a=9.0), [0.1, 0.2], 50)[-1]).any()
    np.testing.assert_allclose(upo.trajectory(LORENZ, [1, 2, 30], 3)[1:], lorenz_returns([1, 2, 30], 3)[1], atol=1e-8)


def test_integrals_keep_the_balances_of_the_equations(lorenz_orbit):
    moments = upo.integral(LORENZ, lorenz_orbit, lambda r: jnp.outer(r, jnp.append(r, 1)))
    assert moments.shape == (3, 4) and moments[0, 1] == pytest.approx(8 / 3 * moments[2, 3], rel=1e-11)
    assert moments[0, 1] == pytest.approx(moments[0, 0], rel=1e-11)
    assert upo.integral(LORENZ, lorenz_orbit, lambda r: 1.0) == pytest.approx(lorenz_orbit.time, rel=1e-12)
    work, loss = upo.integral(
        DUFFING, upo.find_all(DUFFING, 1)[0], lambda r, t: jnp.array([0.3 * r[1] * jnp.cos(t), 0.25 * r[1] ** 2])
    )
    assert work == pytest.approx(loss, rel=1e-10)
    orbit = upo.find_all(HENON, 7)[0]
    expected = orbit.points.T @ np.column_stack([orbit.points, np.ones(7)])
    np.testing.assert_allclose(upo.integral(HENON, orbit, lambda r: jnp.outer(r, jnp.append(r, 1))), expected)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda o: upo.manifold(HENON, o, "centre", 1), "kind must be"),
        (lambda o: upo.manifold(HENON, o, "stable", -1), "length must be a positive"),
        (lambda o: upo.manifold(HENON, o, "stable", 1e9), "past the limit of 1,000,000"),
        (lambda o: upo.manifold(HENON, o, "stable", 1, point=1), "point is 1"),
        (lambda o: upo.manifold(s := upo.builtin("logistic"), upo.refine(s, [0.7])[0], "stable", 1), "0 dimensions"),
        (lambda o: upo.jacobians(HENON.with_params(a=1.3), o), "does not close"),
        (lambda o: upo.floquet_vectors(HENON, [o]), "one Orbit"),
        (lambda o: upo.integral(HENON.with_params(a=1.3), o, lambda r: r), "does not close"),
        (lambda o: upo.integral(HENON, o, lambda r: jnp.log(-r)), "NaN or infinite"),
        (lambda o: upo.trajectory(HENON, [1, 2, 3], 5), r"shape \(2,\)"),
        (lambda o: upo.trajectory(HENON, [1, 2], 2**28), "past the limit"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(upo.UpoError, match=message):
        call(fixed_point())


def test_the_plot_draws_both_manifolds_of_each_point():
    ax = upo.plot.manifolds(upo.find_all(HENON, 2)[0], HENON, 1.0)
    lines = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert [np.isnan(lines[kind][:, 0]).sum() for kind in ("stable", "unstable")] == [2, 2]
    assert len(lines["period 2"]) == 2
