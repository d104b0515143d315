"""Functions that would raise or never end on a lane that escapes, and jobs past the limits of size."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import pytest
from jax import lax
from reference import HENON_BEST

import upo_jax as upo
from upo_jax.systems.base import model_of

HENON = upo.builtin("henon")


def first(x):
    return 1.4 - x[0] ** 2 + 0.3 * x[1]


def by_root_find(x):
    def residual(y, x):
        return y + 0.1 * y**3 - first(x) - 0.1 * first(x) ** 3

    return jnp.array([optimistix.root_find(residual, optimistix.Newton(1e-13, 1e-13), x[0], args=x).value, x[0]])


def by_linear_solve(x):
    matrix = jnp.array([[1 + x[0] ** 2, 0.0], [x[1], 2.0]])
    return lineax.linear_solve(lineax.MatrixLinearOperator(matrix), matrix @ jnp.array([first(x), x[0]])).value


def root(y):
    """Heron's method, which never ends if y is negative."""
    return lax.while_loop(lambda r: ~(abs(r * r - y) < 1e-14 * y), lambda r: (r + y / r) / 2, 3.0)


def by_endless_loop(x):
    return jnp.array([root(9 + first(x)) ** 2 - 9, x[0]])


@pytest.mark.parametrize("f", [by_root_find, by_linear_solve, by_endless_loop])
def test_an_implicit_map_has_henons_orbits(f):
    orbits = upo.find_all(upo.Map(f, [0.1, 0.1]), 7)
    assert orbits.converged and orbits.reports[0].route == "fused CPU"
    np.testing.assert_allclose([orbit.lyapunov for orbit in orbits], HENON_BEST[7], rtol=0, atol=1e-8)


@jax.custom_jvp
def root_with_rule(y):
    return root(y)


root_with_rule.defjvp(lambda y, change: (root_with_rule(*y), change[0] / (2 * root_with_rule(*y))))

ROOTS = {
    "plain": lambda x: root(x[0])[None],
    "only counted": lambda x: jnp.sqrt(abs(x)) + 0 * lax.while_loop(lambda n: x[0] < 0, lambda n: n + 1, 0),
    "under vmap": lambda x: jax.vmap(root)(jnp.array([x[0], 9.0]))[:1],
    "in a scan": lambda x: lax.scan(lambda y, _: (y, root(y)), x[0], length=3)[1][-1:],
    "in a branch": lambda x: lax.cond(x[0] < 100, root, jnp.sqrt, x[0])[None],
    "with a rule": lambda x: root_with_rule(x[0])[None],
}


@pytest.mark.parametrize("name", ROOTS)
@pytest.mark.parametrize("route", ["fused", "vmap"])
def test_a_loop_that_passes_its_budget_gives_nan(monkeypatch, name, route):
    monkeypatch.setenv("UPO_ROUTE", route)
    monkeypatch.setattr("upo_jax.systems.map_model.MapRule.width", 16)
    ends = upo.stabilize(upo.Map(ROOTS[name], bounds=[(1, 5)]), [[4.0], [-1.0], [2.25]], 1, [[[1.0]]], 1.0, 1)
    np.testing.assert_allclose(ends.ravel(), [2, np.nan, 1.5], rtol=1e-13)


def test_a_loop_that_needs_many_turns_is_granted_them(monkeypatch):
    monkeypatch.setattr("upo_jax.systems.map_model.MapRule.width", 16)

    def slow(x):
        return x + lax.while_loop(lambda s: s[0] < 3000 + x[0], lambda s: (s[0] + 1, s[1]), (0, 0.5 - x))[1]

    assert model_of(upo.Map(slow, bounds=[(0, 1)])).dynamics.cheap.follow(np.array([[9000.0]]), 1)[0, 1, 0] == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: upo.find_all(upo.Map(lambda x: 1000 * x % 1, [0.1234]), 4), r"about \d.\de1[01] orbits.*10,000,000"),
        (lambda: upo.signed_permutations(20), "past the limit of 268,435,456"),
        (lambda: upo.refine(HENON, np.broadcast_to(0.5, (10**9, 2)), 2), "2,000,000,000 numbers"),
        (lambda: upo.refine(HENON, [range(10**9)]), "1,000,000,000 numbers"),
        (lambda: upo.stabilize(HENON, np.broadcast_to(0.5, (10**9, 2)), 1, [np.eye(2)], 0.1, 1), "past the limit"),
        (lambda: upo.Map(jnp.sin, np.broadcast_to(0.5, 10**10)), "past the limit"),
    ],
)
def test_a_job_past_a_limit_is_refused_with_its_size(call, message):
    with pytest.raises(upo.InputError, match=message):
        call()


def test_one_start_takes_very_many_matrices():
    matrices = np.linspace(0, 1, 3_000_000)[:, None, None] * np.eye(2)
    ends = upo.stabilize(HENON, [[0.5, 0.5]], 1, matrices, 1.0, 1)
    np.testing.assert_allclose(ends[:, 0, 0], 0.5 + 0.8 * matrices[:, 0, 0], rtol=1e-14)


@pytest.mark.parametrize(("unit", "message"), [(1e45, "size is"), (1e-45, "size is"), (1e13, "overflow")])
def test_units_beyond_single_precision_are_refused(unit, message):
    def scaled(x):
        return jnp.array([1.4 * unit - x[0] ** 4 / (x[0] ** 2 * unit) + 0.3 * x[1], x[0]])

    with pytest.raises(upo.InputError, match=f'{message}.*dtype="float64"'):
        upo.find_all(upo.Map(scaled, [0.1 * unit, 0.1 * unit]), 2, dtype="float32")
