"""`differentiable` against finite differences, fresh searches and exact formulas."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.analysis import biham_wenzel

HENON = upo.builtin("henon")
LOGISTIC = upo.builtin("logistic")


def numbers(orbit):
    return jnp.concatenate([orbit.points.ravel(), jnp.array([orbit.time]), orbit.exponents])


def values_and_slopes(orbit_at, name, values):
    """Return an orbit's numbers and their reverse-mode derivatives at each value, from one compilation."""
    both = jax.jacrev(lambda value: (numbers(orbit_at({name: value})),) * 2, has_aux=True)
    return map(np.asarray, jax.jit(jax.vmap(both))(jnp.array(values))[::-1])


def test_a_map_against_searches_at_other_parameters():
    orbit = upo.refine(HENON, biham_wenzel.cycles(13).points)[-1]
    found = [numbers(upo.refine(HENON.with_params(b=b), orbit.points)[0]) for b in (0.301 - 1e-6, 0.301, 0.301 + 1e-6)]
    (values,), (slopes,) = values_and_slopes(upo.differentiable(HENON, orbit), "b", [0.301])
    np.testing.assert_allclose(values, found[1], atol=1e-12)
    np.testing.assert_allclose(slopes, (found[2] - found[0]) / 2e-6, atol=1e-7)
    # The exponents sum to log b, though the second multiplier is far below the rounding of the first.
    assert slopes[-2:].sum() == pytest.approx(1 / 0.301, rel=1e-10)


@pytest.mark.long
def test_a_flow_against_finite_differences():
    lorenz = upo.builtin("lorenz")
    orbit = upo.refine(lorenz, [-13.7636107, -19.5787519, 27.0], 2)[0]
    orbit_at = upo.differentiable(lorenz, orbit)
    values, slopes = values_and_slopes(orbit_at, "sigma", [10.0, 10.5 - 1e-4, 10.5, 10.5 + 1e-4])
    np.testing.assert_allclose(values[0], numbers(orbit), atol=1e-8)
    np.testing.assert_allclose(slopes[2], (values[3] - values[1]) / 2e-4, atol=1e-6)
    assert values[2, -2:].sum() == pytest.approx(-(10.5 + 1 + 8 / 3), abs=1e-7)
    np.testing.assert_allclose(slopes[:, -2:].sum(axis=1), -1, atol=1e-7)


@pytest.mark.long
def test_a_forcing_period_that_depends_on_the_parameter_and_a_ripple_that_only_the_derivative_feels():
    """The periodic solution starts at -1 / (1 + omega^2) - ripple / (1 + 10000 omega^2), where ripple = omega - 2."""

    def forced(x, t, omega=2.0):
        return x + jnp.cos(omega * t) + (omega - 2) * jnp.cos(100 * omega * t)

    flow = upo.Flow(forced, bounds=[(-2, 2)], forcing_period=lambda p: 2 * np.pi / p["omega"])
    orbit_at = upo.differentiable(flow, upo.refine(flow, [-0.5], 1)[0])
    values, slopes = values_and_slopes(orbit_at, "omega", [2.0, 3.0])
    np.testing.assert_allclose(values, [[-1 / 5, np.pi, 1], [-1 / 10 - 1 / 90001, 2 * np.pi / 3, 1]], atol=1e-10)
    np.testing.assert_allclose(slopes[0], [4 / 25 - 1 / 40001, -np.pi / 2, 0], atol=1e-9)


def test_a_complex_pair():
    """The fixed point of the delayed logistic map has the multipliers (1 +- sqrt(5 - 4 a)) / 2."""
    delayed = upo.Map(lambda r, a=1.5: jnp.array([a * r[0] * (1 - r[1]), r[0]]), [0.3, 0.3])
    orbit_at = upo.differentiable(delayed, upo.refine(delayed, [[0.3, 0.3]])[0])
    slopes = jax.jit(jax.jacfwd(lambda a: orbit_at({"a": a}).multipliers))(2.25)
    np.testing.assert_allclose(slopes, [0.5j, -0.5j], atol=1e-9)


@pytest.mark.parametrize(("loop", "end"), [([0.19, 0.61, 0.95], 1 + np.sqrt(8)), ([0.35, 0.9], 3.0)])
def test_past_a_fold_or_a_merger_all_is_nan(loop, end):
    orbit_at = upo.differentiable(LOGISTIC, upo.refine(LOGISTIC, loop)[0])
    values, slopes = values_and_slopes(orbit_at, "r", [end + 1e-3, end - 1e-3, np.nan])
    assert np.isfinite([values[0], slopes[0]]).all()
    assert np.isnan(values[1:]).all()
    assert np.isnan(slopes[1:, -1]).all()


def test_far_from_the_start_each_orbit_stays_on_its_own_branch():
    """These two orbits are born together at a = 1.2991, and stay close."""
    values = np.array([1.2992, 1.35, 6.0])
    for orbit in upo.refine(HENON, biham_wenzel.cycles(7).points)[:2]:
        orbit_at = upo.differentiable(HENON, orbit)
        points = jax.vmap(lambda a, orbit_at=orbit_at: orbit_at({"a": a}).points)(values)
        np.testing.assert_allclose(points, [upo.follow(HENON, orbit, "a", a).orbits[-1].points for a in values])


def test_the_systems_own_dict_may_hold_sizes_and_switches():
    def power(x, r=3.0, times=2, negative=False):
        return (-r if negative else r) * jnp.tile(x, times).prod()[None]

    system = upo.Map(power, bounds=[(0.1, 1)])
    orbit = upo.differentiable(system, upo.refine(system, [0.3])[0])(system.params | {"r": 4})
    assert orbit.points[0, 0] == pytest.approx(1 / 4)


def test_bad_input():
    orbits = upo.refine(LOGISTIC, [0.7])
    orbit_at = upo.differentiable(LOGISTIC, orbits[0])
    for call, message in [
        (lambda: upo.differentiable(LOGISTIC, orbits), "one Orbit"),
        (lambda: upo.differentiable(HENON, orbits[0]), "where it has 2"),
        (lambda: upo.differentiable(LOGISTIC.with_params(r=3.9), orbits[0]), "does not close"),
        (lambda: orbit_at(3.9), "must be a dict"),
        (lambda: orbit_at({"a": 3.9}), "Unknown parameter 'a'.* are r"),
        (lambda: orbit_at({"r": "four"}), "must be real"),
        (lambda: orbit_at({"r": [3.8, 3.9]}), "jax.vmap"),
    ]:
        with pytest.raises((upo.InputError, upo.InputTypeError), match=message):
            call()


@pytest.mark.long
def test_the_example_reaches_its_target(capsys):
    example = runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "example_design.py"), run_name="__main__")
    (row,) = (line.split() for line in capsys.readouterr().out.splitlines() if line.split()[:2] == ["2", "1"])
    assert float(row[2]) == pytest.approx(example["TARGET"], abs=1e-8)
