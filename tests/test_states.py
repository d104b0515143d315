"""States of any shape, real or complex, and lists of shifts, in small systems."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import large
import numpy as np
import pytest
from reference import IKEDA_COUNTS, ROSSLER

import upo_jax as upo
from upo_jax.systems import gallery
from upo_jax.systems.base import model_of

HENON = upo.builtin("henon")
COLUMN = upo.Map(lambda r, a=1.4: gallery.henon(r[:, 0], a)[:, None], [[0.1], [0.1]])
SUFFIXES = ["npz", "json", "csv"]


def ikeda(z):
    return 1 + 0.9 * z * jnp.exp(0.4j - 6j / (1 + (z * z.conj()).real))


@pytest.fixture(scope="module")
def columns():
    return upo.find_all(COLUMN, range(1, 8))


@pytest.fixture(scope="module")
def turning():
    system = upo.Map(large.turning, [0.1 + 0.1j, 1, 1j], shift=large.turns(3))
    return system, upo.find_all(system, range(1, 7))


def test_a_shape_changes_no_orbit(columns):
    plain = upo.find_all(HENON, range(1, 8))
    assert len(columns) == len(plain) and COLUMN.dim == 2 and columns.converged
    for ours, theirs in zip(columns, plain):
        np.testing.assert_allclose(ours.points, theirs.points[..., None], atol=1e-12, strict=True)
    assert columns | columns[:3] == columns == upo.Orbits(list(columns)) == pickle.loads(pickle.dumps(columns))
    assert list(columns.table())[-2:] == ["x0", "x1"] and "x[1]" in repr(columns)


def test_every_tool_takes_and_gives_the_shape(columns):
    orbit, plain = columns.of_period(2)[0], upo.find_all(HENON, 2)[0]
    assert (
        upo.refine(COLUMN, orbit.points + 1e-3)[0].points.shape
        == upo.refine(COLUMN, orbit)[0].points.shape
        == (2, 2, 1)
    )
    np.testing.assert_allclose(upo.trajectory(COLUMN, orbit.points[0], 1), orbit.points, strict=True)
    assert upo.integral(COLUMN, orbit, lambda r: r[0, 0]) == pytest.approx(0.7)
    np.testing.assert_allclose(upo.jacobians(COLUMN, orbit), upo.jacobians(HENON, plain))
    assert upo.manifold(COLUMN, orbit, "unstable", 1).shape[1:] == (2, 1)
    assert upo.stabilize(COLUMN, orbit.points, 2, [np.eye(2)], 0.1, 5).shape == (1, 2, 2, 1)
    assert upo.prove(COLUMN, orbit).holds and upo.prove(COLUMN, columns)[0].points.shape == (1, 2, 1)
    branch = upo.follow(COLUMN, orbit, "a", 0.8)
    assert upo.follow(COLUMN, branch.bifurcations[0], "a", 1.0).orbits[-1].points.shape == (4, 2, 1)
    assert branch.bifurcations[0].value == pytest.approx(0.9125) and "x1" in branch.table()
    assert upo.differentiable(COLUMN, orbit)({"a": 1.3}).points.shape == (2, 2, 1)
    assert upo.scan(COLUMN, {"a": [1.3, 1.4]}, 2)[1][0].points.shape == (2, 2, 1)
    assert upo.CycleExpansion(COLUMN, columns).average(lambda r: r[0, 0]).value == pytest.approx(0.36, abs=0.2)
    assert upo.plot.orbits(columns, COLUMN).lines and upo.plot.branch(branch).lines


def test_a_complex_scalar_has_the_orbits_of_its_two_parts():
    system = pickle.loads(pickle.dumps(upo.Map(ikeda, 0.1 + 0.1j)))
    orbits = upo.find_all(system, 5)
    assert len(orbits) == IKEDA_COUNTS[5] and system.dim == 2
    for orbit in orbits:
        assert orbit.points.shape == (5, 1) and orbit.points.dtype == complex
        np.testing.assert_allclose(ikeda(orbit.points), np.roll(orbit.points, -1, axis=0), atol=1e-12)
        assert orbit.multipliers.prod() == pytest.approx(0.81**5)
    assert upo.refine(system, orbits[0].points[:, 0])[0].lyapunov == pytest.approx(orbits[0].lyapunov)


def test_a_flow_gives_its_functions_the_shape():
    flow = upo.Flow(lambda r: gallery.rossler(r[0])[None], [[1, 1, 0]], section=lambda r: -r[0, 0])
    (orbit,) = upo.refine(flow, [[0, 6.09, 1.3]], period=1)
    assert orbit.time == pytest.approx(ROSSLER[0][1]) and upo.curve(flow, orbit, 9).shape == (9, 1, 3)


@pytest.mark.parametrize(
    ("x0", "bounds", "low"),
    [
        (np.zeros((1, 3)), ([[-1, -2, -3]], [[1, 2, 3]]), [-1, -2, -3]),
        (np.zeros((1, 3)), [[[-1, 1], [-2, 2], [-3, 3]]], [-1, -2, -3]),
        (None, ([[-1, -2], [-3, -4]], [[1, 2], [3, 4]]), [-1, -2, -3, -4]),
        (None, [[[-1, 1], [-2, 2]], [[-3, 3], [-4, 4]]], [-1, -2, -3, -4]),
        (np.zeros(3), ([-1, -2, -3], [1, 2, 3]), [-1, -2, -3]),
        (None, [(-1 - 2j, 1 + 2j)], [-1, -2]),
    ],
)
def test_bounds_are_two_states_or_a_pair_for_each_entry(x0, bounds, low):
    system = pickle.loads(pickle.dumps(upo.Map(lambda x: x / 2, x0, bounds=bounds)))
    assert model_of(system).bounds.tolist() == [[side, -side] for side in low]


def test_each_of_two_shifts_has_its_angle(turning):
    system, orbits = turning
    plain = upo.find_all(HENON, range(1, 7))
    assert len(orbits) == len(plain) and orbits.converged
    for ours, theirs in zip(orbits, plain):
        np.testing.assert_allclose(ours.shift, large.turned_by(theirs.points), atol=1e-10)
        assert len(ours.multipliers) == 4 and ours.lyapunov == pytest.approx(theirs.lyapunov)
    assert {"shift0", "shift1"} < orbits.table().keys() and "shift=(" in repr(orbits[0])
    np.testing.assert_allclose(upo.differentiable(system, orbits[2])({}).shift, orbits[2].shift)
    assert upo.floquet_vectors(system, orbits[2]).shape == (2, 6, 4)


def test_a_flow_with_two_shifts():
    def field(z, c=5.7):
        x, y, w = z[0].real, z[0].imag, z[1].real
        own = gallery.rossler(jnp.array([x, y, w]), c=c)
        turned = z[2:] * (1 - (z[2:] * z[2:].conj()).real + 0.1j * jnp.array([x, 1 + w]))
        return jnp.concatenate([jnp.array([own[0] + 1j * own[1], own[2] - 1j * z[1].imag]), turned])

    shifts = [lambda z, angle, k=k: z * jnp.exp(1j * angle * (np.arange(4) == k)) for k in (2, 3)]
    flow = upo.Flow(field, [1 + 1j, 0, 1, 1], shift=shifts, section=lambda z: -z[0].real)
    (orbit,) = upo.refine(flow, [6.09j, 1.3, 1, 1j], period=1)
    later = upo.follow(flow, orbit, "c", 5.6).orbits[-1]
    assert orbit.time == pytest.approx(ROSSLER[0][1]) and orbit.multipliers[0] == pytest.approx(ROSSLER[0][2])
    for system, one in ((flow, orbit), (flow.with_params(c=5.6), later)):
        turns = upo.integral(system, one, lambda z: 0.1 * jnp.array([z[0].real, 1 + z[1].real]))
        np.testing.assert_allclose(one.shift, turns, atol=1e-8)


def _rotation(axis):
    generator = np.cross(np.eye(3), np.eye(3)[axis])
    return lambda r, a: r + jnp.sin(a) * generator @ r + (1 - jnp.cos(a)) * generator @ generator @ r


@pytest.mark.parametrize("copies", [1, 100])
def test_shifts_must_commute_and_differ(copies):
    def refused(axes):
        shifts = [lambda r, a, k=k: jax.vmap(_rotation(k), (0, None))(r, a) for k in axes]
        with pytest.raises(upo.InputError) as error:
            upo.Flow(lambda r: r * (1 - (r * r).sum()), np.ones((copies, 3)), shift=shifts)
        return str(error.value)

    assert "shift[0] and shift[1] do not commute" in refused([0, 2])
    assert "not independent" in refused([2, 2]) and "limit of 3" in refused([2] * 4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: upo.Map(lambda r: r.ravel(), np.ones((2, 3))), r"must return shape \(2, 3\) for a state of shape"),
        (lambda: upo.Map(lambda r: 1j * r, [1.0]), "Give a complex x0"),
        (lambda: upo.Map(ikeda, 1j, wrap=[1]), "no angles"),
        (lambda: upo.Map(ikeda, 1j, bounds=[(0, 1)]), "imaginary part"),
        (lambda: upo.refine(COLUMN, [0.1, 0.2], period=1), r"shape of a state, \(2, 1\)"),
        (lambda: upo.Flow(lambda z: z, [1j], section=lambda z: z[0]), "section returned complex"),
    ],
)
def test_bad_states(make, words):
    with pytest.raises(upo.UpoError, match=words):
        make()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_files_keep_shapes_and_shifts(tmp_path, columns, turning, suffix):
    for orbits in (columns, turning[1], columns[:0]):
        orbits.save(path := tmp_path / f"orbits.{suffix}")
        assert (loaded := upo.load(path)) == orbits and loaded.provenance == orbits.provenance


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_frozen_samples_of_version_3_open(turning, suffix):
    orbits = upo.load(Path(__file__).parent / "samples" / f"shifts3.{suffix}")
    assert [orbit.points.shape for orbit in orbits] == [(1, 3), (1, 3), (2, 3)]
    for orbit in orbits:
        np.testing.assert_allclose(orbit.shift, large.turned_by(orbit.points[:, :1].copy().view(float)), atol=1e-10)
