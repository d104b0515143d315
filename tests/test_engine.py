"""The solver, multipliers, identity and the balance of indices, against dense algebra and known catalogues."""

import functools
from dataclasses import replace
from pathlib import Path

import jax
import mpmath
import numpy as np
import pytest
from reference import HENON_BEST, HENON_COUNTS

import upo_jax as upo
from upo_jax.backend import executor
from upo_jax.backend.lanes import Each, Length, at
from upo_jax.search import balance, prefetch, settings
from upo_jax.search.task import Key
from upo_jax.solve import closing, floquet, identity, ring, spectrum
from upo_jax.solve.batch import Joined
from upo_jax.solve.polish import Closed
from upo_jax.systems.base import model_of
from upo_jax.systems.space import Space

HENON = upo.builtin("henon")


def _solved(dim, _, links, period, damping, block):
    return ring.solved(lambda i: at(links, i), period, dim, damping, block)[0]


def _spectrum(dim, _, factors, period):
    return spectrum.spectrum(lambda i: at(factors, i), period, dim)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_a_lanes_multipliers_are_those_of_many_digits(dim):
    factors = np.random.default_rng(dim).normal(size=(24, 30, dim, dim)) * np.geomspace(3, 0.2, dim)
    # Half have multipliers of like size, and complex ones.
    factors[12:, 1:], factors[12:, 0] = np.eye(dim), factors[12:, 0] / np.geomspace(3, 0.2, dim)
    found = executor.mapped(_spectrum, dim, 24, Each(factors, ("period",)), Length("period", 30), work=1)
    parted = np.flatnonzero(np.isfinite(found.log_modulus[:, 0]))
    assert parted[:12].tolist() == list(range(12)) and (found.imag[parted] != 0).any() == (dim > 1)
    for lane in parted:
        with mpmath.workdps(120):
            product = functools.reduce(lambda a, b: b * a, map(mpmath.matrix, factors[lane].tolist()))
            values = mpmath.eig(product, left=False, right=False) if dim > 1 else [product[0, 0]]
            polar = [(round(float(mpmath.log(abs(z))), 11), complex(z / abs(z))) for z in values]
        exact = sorted(((log, phase.imag, phase.real) for log, phase in polar), reverse=True)
        ours = np.stack([found.log_modulus[lane], found.imag[lane], found.real[lane]], axis=1)
        np.testing.assert_allclose(ours, exact, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("dim", "period", "block"), [(1, 5, 2), (2, 1, 1), (2, 400, 7), (3, 50, 1), (14, 9, 2)])
def test_the_march_solves_a_ring_however_much_it_stretches(dim, period, block):
    rng = np.random.default_rng(dim)
    links = rng.normal(size=(period, dim, dim + 1, 3)) * np.append(np.geomspace(6, 0.1, dim), 1)[:, None]
    links[period // 2, :, 0, 0] = 0  # one loop forgets a direction

    given = Each(np.moveaxis(links, -1, 0), ("period",)), Length("period", period), np.float64(0), np.int32(block)
    route = executor.Route(lambda _: "its size" * (dim > 10))
    shifts = np.moveaxis(route.mapped(_solved, dim, 3, *given, work=1), 0, -1)
    for lane in range(3):
        dense = np.kron(np.roll(np.eye(period), 1, axis=1), np.eye(dim))
        for i in range(period):
            dense[i * dim : (i + 1) * dim, i * dim : (i + 1) * dim] -= links[i, :, :-1, lane]
        exact = np.linalg.solve(dense, links[:, :, -1, lane].ravel())
        np.testing.assert_allclose(shifts[..., lane].ravel(), exact, rtol=0, atol=1e-8 * np.abs(exact).max())


def test_the_planes_multipliers_are_those_of_the_periodic_qr_iteration():
    jacobians = np.random.default_rng(0).normal(size=(2, 2, 7, 500))
    spatial = np.zeros((3, 3, 7, 500))
    spatial[:2, :2], spatial[2, 2] = jacobians, 1e-4
    (log_modulus, phase), (expected, turn) = floquet.multipliers(jacobians), floquet.multipliers(spatial)
    assert (phase.imag != 0).any()
    np.testing.assert_allclose(log_modulus, expected[:, :2], rtol=0, atol=1e-9)
    np.testing.assert_allclose(phase, turn[:, :2], rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def searched():
    driver = settings.plan_of(HENON, 1, None, None, 0, None).driver()
    *_, (_, task) = driver.run(16)
    assert len(task.orbit_set) == HENON_COUNTS[16]
    return task.orbit_set, {period: driver.tasks[Key(period, pilot=True)].orbit_set for period in range(1, 16)}


def test_closing_drops_the_known_under_any_shift_and_nothing_else(searched):
    orbit_set, dynamics, rng = searched[0], model_of(HENON).dynamics, np.random.default_rng(0)
    known, unknown = orbit_set[::2], orbit_set[1::2]
    closer = closing.Closer(dynamics.cheap, dynamics.route, dynamics.space, 16, known.index(dynamics.space))
    guesses = np.array([np.roll(loop, rng.integers(16), axis=0) for loop in orbit_set.points])
    origins = np.where(np.arange(len(orbit_set)) == 0, 0, -1)
    catch = closer(guesses + 1e-3 * rng.normal(size=guesses.shape), origins)
    assert sorted(catch.met) == list(range(1, len(known)))  # the first only fell back to its origin
    np.testing.assert_allclose(np.sort(catch.rough.points.sum(axis=(1, 2))), np.sort(unknown.points.sum(axis=(1, 2))))


def test_identity_finds_every_pair_that_a_plain_comparison_does():
    rng, space = np.random.default_rng(0), Space(np.array([2.0, 1.0]), np.array([0.0, 1.0]), np.zeros(2))
    few = rng.integers(2, size=(40, 6, 2)) * 0.25  # many repeat, or begin alike, or lie on the seam
    a, b = (
        space.reduced(identity.rolled(few, rng.integers(6, size=40)) + 1e-7 * rng.normal(size=few.shape)) for _ in "ab"
    )
    a, radius = np.concatenate([a, a[:9], a[:, ::-1]]), 10 ** rng.uniform(-7.3, -6, 89)
    gaps = np.array([space.distance(b[:, None], np.roll(a, k, axis=1)).max(axis=2) for k in range(6)]).min(axis=0)
    expected = np.argwhere(gaps <= radius + 1e-7).tolist()
    assert 20 < len(expected) < (gaps < 1e-3).sum()
    assert sorted(np.transpose(identity.Index(space, a, radius).matches(b, np.full(40, 1e-7))).tolist()) == expected


@pytest.mark.parametrize("shared", [7, 300, 10**6])
def test_copies_are_found_across_batches_and_ranges_of_the_key(monkeypatch, shared):
    monkeypatch.setattr(identity, "SHARED", shared)
    space, rng = model_of(HENON).dynamics.space, np.random.default_rng(0)
    orbits = rng.random((1, 5, 2)) + 1e-3 * rng.normal(size=(200, 5, 2))  # whose keys lie within each other's radii
    labels = rng.integers(200, size=500)
    radius = np.where(rng.random(500) < 0.05, np.nan, 10 ** rng.uniform(-10, -5, 500))
    noise = np.nan_to_num(radius)[:, None, None] * space.extent * rng.uniform(-0.3, 0.3, (500, 5, 2))
    x = identity.rolled(orbits[labels] + noise, rng.integers(5, size=500))
    leaders = identity.representatives(space, Joined(np.split(x, [0, 100, 100, 320])), radius)
    labels = np.where(np.isnan(radius), 200 + np.arange(500), labels)
    assert np.array_equal(leaders[:, None] == leaders, labels[:, None] == labels)
    assert np.array_equal(leaders[leaders], leaders)


def test_a_batch_grows_in_place_and_changes_no_other():
    rng, in_place = np.random.default_rng(0), 0

    def drawn(count):
        return Closed(rng.integers(99, size=count), rng.random((count, 3, 2)), rng.random(count))

    made = [(first := drawn(0), first)]
    for _ in range(200):  # mostly the last is extended, but also an earlier one, or a part of it
        batch, copy = made[-1 if rng.random() < 0.7 else rng.integers(len(made))]
        rows, more = [slice(None), slice(1, None), slice(None, None, -1)][rng.choice(3, p=[0.8, 0.1, 0.1])], drawn(4)
        batch, copy = (batch, copy) if rows == slice(None) else (batch[rows], copy[rows])
        made.append((batch.extended(more), Closed.joined([copy, more])))
        in_place += np.shares_memory(batch.points, made[-1][0].points)
    assert all(all(map(np.array_equal, batch.columns(), copy.columns())) for batch, copy in made) and in_place > 60


def test_keys_are_those_that_released_checkpoints_hold():
    space, folder = model_of(HENON).dynamics.space, Path(__file__).parent / "samples" / "sweep2" / "checkpoints"
    stored = [arrays for file in folder.glob("*.npz") if len((arrays := dict(np.load(file)))["key"])]
    assert stored
    for arrays in stored:
        np.testing.assert_allclose(identity.keys(space, arrays["loops"]), arrays["key"], rtol=0, atol=1e-12)


def test_a_catalogue_is_columns_until_an_orbit_is_asked_for(tmp_path, monkeypatch):
    made = []
    monkeypatch.setattr(upo.Orbit, "__post_init__", lambda orbit: made.append(orbit))
    orbits = upo.find_all(HENON, [19, 20])
    orbits.save(tmp_path / "all.npz")
    loaded = upo.load(tmp_path / "all.npz")
    assert "535" in repr(loaded) and len(loaded.of_period(20)[5:-5]) == 525 and not loaded.proven
    assert len(made) < 100
    every = list(orbits)
    for rows in (slice(None, None, 7), slice(-600, 500), slice(700, 3, -5), slice(9, 2)):
        assert list(loaded[rows]) == sorted(every[rows], key=lambda orbit: (orbit.period, orbit.lyapunov))
    assert loaded == orbits and orbits[-1] is every[-1]


def test_a_whole_catalogue_balances_and_one_orbit_less_does_not(searched):
    orbit_set, shorter = searched
    assert [balance.excess(shorter[period], shorter) for period in range(3, 13)] == [0] * 10
    assert not balance.lacking(orbit_set, shorter)
    assert all(balance.lacking(orbit_set.without(np.array([row])), shorter) for row in range(len(orbit_set)))
    one_sided = {period: replace(other, phase=np.abs(other.phase)) for period, other in shorter.items()}
    assert not balance.lacking(orbit_set[1:], one_sided)


def test_an_unbalanced_catalogue_is_searched_for_longer(monkeypatch):
    usual = upo.find_all(HENON, 20).reports[0]
    monkeypatch.setattr(balance, "lacking", lambda *_: True)
    with pytest.warns(upo.UpoWarning, match="do not balance"):
        suspicious = upo.find_all(HENON, 20).reports[0]
    assert suspicious.found == usual.found and suspicious.quiet > 3 * usual.quiet


def test_prefetching_changes_nothing(monkeypatch):
    results = []
    for cores in (1, 4):
        monkeypatch.setattr(prefetch.devices, "cores", lambda cores=cores: cores)
        results.append(upo.find_all(HENON, range(8, 14)))
    assert results[0] == results[1] and results[0].reports == results[1].reports


@pytest.mark.long
def test_every_seeding_method_works_in_many_dimensions():
    def driven(r):  # the Henon map, and twelve coordinates that follow it
        return jax.numpy.concatenate([jax.numpy.array([1.4 - r[0] ** 2 + 0.3 * r[1], r[0]]), 0.5 * r[1:-1]])

    orbits = upo.find_all(upo.Map(driven, np.full(14, 0.1)), 7)
    assert orbits.converged and [orbit.lyapunov for orbit in orbits] == pytest.approx(HENON_BEST[7], abs=1e-8)
