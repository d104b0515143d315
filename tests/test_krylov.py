"""GMRES, the hookstep and Arnoldi's method, against dense linear algebra; and tasks in lockstep."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from upo_jax.backend import devices, lockstep
from upo_jax.solve import krylov

SIZE = 400


def matrix(leading, bulk=0.3, seed=0):
    """Return a matrix that is not normal, with some eigenvalues and many smaller ones."""
    rng = np.random.default_rng(seed)
    blocks = np.diag(rng.uniform(-bulk, bulk, SIZE))
    k = 0
    for value in leading:
        block = [[value.real, value.imag], [-value.imag, value.real]] if np.iscomplex(value) else [[value]]
        blocks[k : k + len(block), k : k + len(block)], k = block, k + len(block)
    axes = np.eye(SIZE) + 0.3 * rng.normal(size=(SIZE, SIZE)) / np.sqrt(SIZE)
    return axes @ blocks @ np.linalg.inv(axes)


def draw(seed=0):
    rng = np.random.default_rng(seed)
    return lambda count: rng.normal(size=(count, SIZE))


def hookstep(a, b, band, recycled=None):
    found = krylov.gmres(lambda v: (v @ a.T, v), b, 1e-10, band, 200, draw(), recycled)
    return krylov.Hookstep(found.space.matrix, found.space.rows @ b, np.array(found.outputs)), found


@pytest.mark.parametrize("band", [1, 8])
def test_gmres_solves_and_a_solve_close_by_takes_fewer_products(band):
    a, (b, c) = np.eye(SIZE) - matrix([30.0, 2 + 1j, -1.5, 0.9, 0.8, 3.0], 1e-3), draw(1)(2)
    step, first = hookstep(a, b, band)
    np.testing.assert_allclose(step.within(np.inf)[0], np.linalg.solve(a, b), atol=1e-8)
    step, second = hookstep(a, c, band, first.recycled)
    np.testing.assert_allclose(step.within(np.inf)[0], np.linalg.solve(a, c), atol=1e-8)
    assert second.space.done < first.space.done


def test_a_hookstep_is_the_best_within_its_radius():
    rng = np.random.default_rng(0)
    a, b, steps = rng.normal(size=(7, 6)), rng.normal(size=7), rng.normal(size=(6, 20))
    step, left = krylov.Hookstep(a, b, steps).within(0.3)
    inside = {"type": "ineq", "fun": lambda y: 0.09 - (y @ steps) @ (y @ steps)}
    best = minimize(lambda y: (a @ y - b) @ (a @ y - b), np.zeros(6), constraints=inside, tol=1e-14)
    np.testing.assert_allclose(step, best.x @ steps, atol=1e-6)
    assert left == pytest.approx(np.sqrt(best.fun)) and np.linalg.norm(step) == pytest.approx(0.3)


@pytest.mark.parametrize(("band", "most"), [(2, 300), (16, 300), (2, 36)])
@pytest.mark.parametrize(
    "leading", [[1e4, 1.05, 0.7], [2 + 2j, 1.5, 1.5, 1.5, 1.5, 1.5, -1.2, 0.6j]], ids=["faint", "repeated"]
)
def test_arnoldi_finds_all_that_expand(leading, band, most):
    a = matrix(leading)
    found = krylov.arnoldi(lambda v: v @ a.T, krylov.Wanted(1e-10, more=1, patience=100), band, most, draw())
    expected = sorted({*enumerate(leading), *enumerate(np.conj(leading))}, key=lambda pair: (pair[0], -pair[1].imag))
    assert found.settled
    np.testing.assert_allclose(found.values, [value for _, value in expected], rtol=1e-3)
    assert abs(found.values[0] - leading[0]) <= found.errors[0] + 1e-13 * abs(leading[0]) < 1e-8 * abs(leading[0])
    np.testing.assert_allclose(found.vectors[0] @ a.T, found.values[0] * found.vectors[0], atol=1e-6)


def test_arnoldi_does_not_claim_a_spectrum_that_it_cannot_settle():
    a = np.linalg.qr(draw()(SIZE))[0]
    assert not krylov.arnoldi(lambda v: v @ a.T, krylov.Wanted(1e-10), 8, 40, draw()).settled


def _powered(power, shared, x):
    return (shared * x**power,)


def test_tasks_in_lockstep_share_their_launches(monkeypatch):
    launches, compiled, shared = [], devices.compiled, jnp.array(1.0)
    monkeypatch.setattr(devices, "compiled", lambda kernel: launches.append(kernel) or compiled(kernel))

    def task(count):
        x = np.array(2.0)
        for _ in range(count):
            (x,) = lockstep.launched(_powered, 2, shared, x)
        return x, lockstep.team_size()

    assert lockstep.together(task, [3, 0, 1, 4, 2]) == [(256, 5), (2, 5), (4, 5), (65536, 5), (16, 5)]
    assert len(launches) == 4


def test_a_task_that_fails_leaves_no_other_waiting():
    def task(k):
        return 1 // k + lockstep.launched(_powered, 2, 1.0, np.array(3.0))[0]

    with pytest.raises(ZeroDivisionError):
        lockstep.together(task, [1, 0, 2])
