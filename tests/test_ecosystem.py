"""Tables, selections, pickles and pytrees: what users of pandas, joblib and equinox expect."""

import copy
import dataclasses
import json
import multiprocessing
import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import HENON_COUNTS

import upo_jax as upo

HENON = upo.builtin("henon")
STRENGTH = np.array([1.4])


def henon(r, a=1.4, b=0.3):
    return jnp.array([a - r[0] ** 2 + b * r[1], r[0]])


def captured(r):
    return henon(r, STRENGTH[0])


class Pair(NamedTuple):
    a: float
    b: float


class Henon(eqx.Module):
    a: jax.Array
    b: jax.Array

    def __call__(self, r):
        return henon(r, self.a, self.b)


@pytest.fixture(scope="module")
def orbits():
    return upo.find_all(HENON, range(1, 9))


def test_a_table_has_a_row_for_each_orbit(orbits):
    for result in (orbits, upo.Orbits(list(orbits))):
        frame = pd.DataFrame(result.table())
        rows = [(o.period, o.lyapunov, o.multipliers[0], o.stability, o.points[0, 1]) for o in orbits]
        assert list(frame[["period", "lyapunov", "multiplier", "stability", "x1"]].itertuples(False, None)) == rows
    assert list(pd.DataFrame(orbits[:0].table()).columns) == list(frame.columns)
    orbits.table()["lyapunov"][:] = 0
    assert orbits[0].lyapunov > 0


def test_a_selection_stays_sorted_and_keeps_the_reports(orbits):
    mild = pd.DataFrame(orbits.table()).lyapunov < 0.5
    for mask in (mild, mild.to_numpy(), list(mild), jnp.array(mild.to_numpy())):
        assert list(orbits[mask]) == [o for o in orbits if o.lyapunov < 0.5] and orbits[mask].reports == orbits.reports
    assert list(orbits[[-1, 2, 0, 2]]) == [orbits[0], orbits[2], orbits[-1]] and not orbits[[]]
    assert orbits[np.int64(1)] == orbits[np.array(1)] == orbits[1]
    for bad, error in (([True], IndexError), ([99], IndexError), ([0.5], TypeError), ([[0]], TypeError)):
        with pytest.raises(error):
            orbits[bad]


def test_a_selection_is_proven_only_if_it_lacks_no_orbit():
    proven = upo.find_all(upo.builtin("logistic"), [1, 2], prove=True)
    assert proven[[2, 1, 0]].proven and not proven[[0, 2]].proven and pickle.loads(pickle.dumps(proven)).proven


def test_of_period_takes_what_a_search_does(orbits):
    assert orbits.of_period(range(6, 9)) == orbits.of_period([8, 7, 6]) == orbits.of_period(6, 7, 8)
    assert len(orbits.of_period(np.arange(7, 9))) == HENON_COUNTS[7] + HENON_COUNTS[8]
    with pytest.raises(upo.InputTypeError, match="period must be an integer"):
        orbits.of_period("7")


def test_the_recorded_parameters_cannot_be_changed():
    system = upo.Map(lambda r, p: henon(r, *p), [0.1, 0.1], params={"p": [1.4, 0.3]})
    (orbit,) = result = upo.find_all(system, 2)
    for params in (r.provenance.params for r in (result, pickle.loads(pickle.dumps(result)), copy.deepcopy(result))):
        assert params == json.loads(json.dumps(params)) == {"p": [1.4, 0.3]}
        for change in (lambda p: p.update(p=1), lambda p: p.__setitem__("q", 1), lambda p: p["p"].append(1)):
            with pytest.raises(TypeError, match="cannot be changed"):
                change(params)
    assert dataclasses.asdict(result.provenance)["params"] == params
    assert len(jax.grad(lambda p: upo.differentiable(system, orbit)(p).lyapunov)(params)["p"]) == 2


def test_a_system_and_its_result_pass_between_processes():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        orbits = pool.apply_async(upo.find_all, (upo.Map(henon, [0.1, 0.1]).with_params(a=1.3), 7)).get(120)
    assert orbits.converged and orbits == upo.find_all(HENON.with_params(a=1.3), 7)
    assert not pickle.loads(pickle.dumps(orbits[0])).points.flags.writeable


@pytest.mark.parametrize("name", ["standard", "lorenz", "duffing", "henon_heiles"])
def test_a_built_in_system_pickles_with_its_lambdas(name):
    system = upo.builtin(name)
    system = system.with_params(**{key: 1.01 * value for key, value in system.params.items()})
    twin = pickle.loads(pickle.dumps(system))
    assert type(twin) is type(system) and repr(twin) == repr(copy.deepcopy(system)) == repr(system)


def test_a_fitted_map_pickles(request):
    fitted = upo.FittedMap.load(request.path.parent / "samples" / "fit1.json")
    assert repr(pickle.loads(pickle.dumps(fitted))) == repr(fitted)


def test_a_pickle_never_changes_a_function_in_silence(monkeypatch):
    data = pickle.dumps(system := upo.Map(captured, [0.1, 0.1]))
    monkeypatch.setitem(globals(), "STRENGTH", np.array([1.2]))
    with pytest.raises(upo.InputError, match="to be pickled, but a global variable"):
        pickle.dumps(system)
    with pytest.warns(upo.UpoWarning, match="not the function that was pickled"):
        pickle.loads(data)


@pytest.mark.parametrize(
    "f, tree",
    [
        (lambda r, p: henon(r, p["a"], p["rest"][0]), {"a": 1.4, "rest": (jnp.array(0.3),)}),
        (lambda r, p: henon(r, p[0][0], p[1]), [np.array([1.4]), 0.3]),
        (lambda r, p: henon(r, p.a, p.b), Pair(1.4, 0.3)),
        (lambda r, p: p(r), Henon(jnp.array(1.4), jnp.array(0.3))),
    ],
)
def test_a_pytree_of_parameters_has_a_gradient_of_its_structure(f, tree, orbits, tmp_path):
    system = upo.Map(f, [0.1, 0.1], params={"p": tree})
    found = upo.find_all(system, 7)
    np.testing.assert_allclose(found.table()["lyapunov"], orbits.of_period(7).table()["lyapunov"], rtol=1e-12)
    found.save(tmp_path / "orbits.json")
    assert upo.load(tmp_path / "orbits.json").provenance == found.provenance
    assert pickle.loads(pickle.dumps(system.with_params(**system.params))).name == system.name

    (orbit,), (a, b) = upo.refine(system, [[0.9, 0.9]]), (1.4, 0.3)
    slopes = jax.grad(lambda p: upo.differentiable(system, orbit)({"p": p}).points[0, 0])(tree)
    root = np.sqrt((1 - b) ** 2 + 4 * a)  # the fixed point is (b - 1 + root) / 2
    assert jax.tree.structure(slopes) == jax.tree.structure(tree)
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(slopes)), [1 / root, (1 - (1 - b) / root) / 2], rtol=1e-10)


def test_the_function_may_be_a_module(orbits):
    system = pickle.loads(pickle.dumps(upo.Map(Henon(jnp.array(1.4), jnp.array(0.3)), [0.1, 0.1])))
    assert system.name == "Henon" and len(upo.find_all(system, 8)) == HENON_COUNTS[8]


def test_a_network_with_its_activation_is_a_parameter():
    net = eqx.nn.MLP(2, 2, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    system = upo.Map(lambda r, net: henon(r) + 0.05 * net(r), [0.1, 0.1], params={"net": net})
    (orbit,) = upo.refine(system, [[0.9, 0.9]])
    slopes = eqx.filter_grad(lambda net: upo.differentiable(system, orbit)({"net": net}).lyapunov)(net)

    def moved(step):
        other = eqx.tree_at(lambda n: n.layers[0].weight, net, net.layers[0].weight.at[1, 0].add(step))
        return upo.refine(system.with_params(net=other), orbit.points)[0].lyapunov

    assert slopes.layers[0].weight[1, 0] == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5, rel=1e-6)
    with pytest.raises(upo.InputError, match="must have the structure"):
        upo.differentiable(system, orbit)({"net": 1.0})


def test_a_pytree_may_hold_a_size_and_no_nan():
    def f(r, p):
        return henon(r, p["a"]) + jnp.zeros(p["size"]).sum()

    system = upo.Map(f, [0.1, 0.1], params={"p": {"a": 1.4, "size": 3}})
    assert system.with_params(p={"a": 1.3, "size": 5}).params == {"p": {"a": 1.3, "size": 5}}
    with pytest.raises(upo.InputError, match="The parameter p holds NaN"):
        system.with_params(p={"a": np.nan, "size": 3})


def test_an_orbit_that_is_carried_past_its_fold_is_lost(orbits):
    assert upo.differentiable(HENON, orbits[0])({"a": -1.0}).stability == "lost"
