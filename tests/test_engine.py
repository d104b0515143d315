"""The device's solver and sieve, and the balance of indices, against dense algebra and known catalogues."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from reference import HENON_BEST, HENON_COUNTS

import upo_jax as upo
from upo_jax.loops import closing, floquet, march, sieve
from upo_jax.loops.frame import frame_of
from upo_jax.search import balance, census, scouts, settings
from upo_jax.search.task import Key
from upo_jax.systems.base import model_of

HENON = upo.builtin("henon")


@pytest.mark.parametrize(("dim", "period", "block"), [(1, 5, 2), (2, 1, 1), (2, 400, 7), (3, 50, 1), (14, 9, 2)])
def test_the_march_solves_a_ring_however_much_it_stretches(dim, period, block):
    rng = np.random.default_rng(dim)
    links = rng.normal(size=(period, dim, dim + 1, 3)) * np.append(np.geomspace(6, 0.1, dim), 1)[:, None]
    links[period // 2, :, 0, 0] = 0  # one loop forgets a direction

    @jax.jit
    def solved(links, block):
        ring = march.Ring(lambda i: links[i], np.int32(period), block)
        record = ring.marched(jax.numpy.zeros((period, 2, dim, dim + 1, 3)), 0.0).record
        return ring.solved(record, lambda i, shift, shifts: shifts.at[i].set(shift), np.zeros((period, dim, 3)))

    shifts = np.asarray(solved(links, np.int32(block)))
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
    assert len(task.shelf) == HENON_COUNTS[16]
    return task.shelf, {period: driver.tasks[Key(period, draft=True)].shelf for period in range(1, 16)}


def test_the_sieve_drops_the_known_under_any_shift_and_nothing_else(searched):
    shelf, dynamics, rng = searched[0], model_of(HENON).dynamics, np.random.default_rng(0)
    stepper = dynamics.cheap.on("cpu", "float64")
    frame, known, unknown = frame_of(stepper, 16), shelf[::2], shelf[1::2]
    table = sieve.known(frame, stepper.args.geometry, known.loops, known.radius)
    closer = closing.Closer(stepper, dynamics.space, frame, 16, table)
    guesses = np.array([np.roll(loop, rng.integers(16), axis=0) for loop in shelf.loops])
    origins = np.where(np.arange(len(shelf)) == 0, 0, -1)
    catch = closer(closer.given(guesses + 1e-3 * rng.normal(size=guesses.shape), origins), len(guesses))
    assert sorted(catch.met) == list(range(1, len(known)))  # the first only fell back to its origin
    np.testing.assert_allclose(np.sort(catch.rough.loops.sum(axis=(1, 2))), np.sort(unknown.loops.sum(axis=(1, 2))))


def test_a_whole_catalogue_balances_and_one_orbit_less_does_not(searched):
    shelf, shorter = searched
    assert [balance.excess(shorter[period], shorter) for period in range(3, 13)] == [0] * 10
    assert not balance.lacking(shelf, shorter)
    assert all(balance.lacking(shelf.without(np.array([row])), shorter) for row in range(len(shelf)))
    one_sided = {period: replace(other, phase=np.abs(other.phase)) for period, other in shorter.items()}
    assert not balance.lacking(shelf[1:], one_sided)


def test_an_unbalanced_catalogue_is_searched_for_longer(monkeypatch):
    usual = upo.find_all(HENON, 20).reports[0]
    monkeypatch.setattr(census.balance, "lacking", lambda *_: True)
    suspicious = upo.find_all(HENON, 20).reports[0]
    assert suspicious.found == usual.found and suspicious.quiet > 3 * usual.quiet


def test_scouts_change_nothing(monkeypatch):
    results = []
    for cores in (1, 4):
        monkeypatch.setattr(scouts.devices, "cores", lambda cores=cores: cores)
        results.append(upo.find_all(HENON, range(8, 14)))
    assert results[0] == results[1] and results[0].reports == results[1].reports


@pytest.mark.long
def test_every_proposer_works_in_many_dimensions():
    def driven(r):  # the Henon map, and twelve coordinates that follow it
        return jax.numpy.concatenate([jax.numpy.array([1.4 - r[0] ** 2 + 0.3 * r[1], r[0]]), 0.5 * r[1:-1]])

    orbits = upo.find_all(upo.Map(driven, np.full(14, 0.1)), 7)
    assert orbits.converged and [orbit.lyapunov for orbit in orbits] == pytest.approx(HENON_BEST[7], abs=1e-8)
