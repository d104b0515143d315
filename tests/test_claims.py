"""A claim is true, is made for one map, and says nothing that a rule or a premise cannot uphold."""

import json
from dataclasses import replace
from pathlib import Path

import countable
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import upo_jax as upo
from upo_jax.backend import digits
from upo_jax.proofs import rules

SAMPLES = Path(__file__).parent / "samples"
every_format = pytest.mark.parametrize("suffix", [".npz", ".json", ".csv"])


def fixed_points(f, low, high, **settings):
    return upo.find_all(upo.Map(f, bounds=[(low, high)], **settings), 1, prove=True)


def at(*point):
    return upo.Orbit(np.array([point], float), 1, 1, np.ones(1) + 0j, np.zeros(1), 0.0)


def logistic(r, high=1):
    return upo.Map(lambda x: r * x * (1 - x), bounds=[(0, high)])


def assert_figures_are_proven(orbits):
    assert all(orbit.proof.lyapunov[0] <= orbit.lyapunov <= orbit.proof.lyapunov[1] for orbit in orbits)


@pytest.fixture(scope="module")
def calm():
    return upo.find_all(logistic(3.2), [1, 2, 3], prove=True)


@pytest.fixture(scope="module")
def chaotic():
    return upo.find_all(logistic(3.9), [1, 2, 3], prove=True)


@pytest.mark.parametrize(("make", "count"), [(countable.polynomial, 8), (countable.spiked, 2)])
def test_proven_catalogues_of_random_maps_are_the_exact_ones(make, count):
    assert sum(countable.claimed(make, seed) for seed in range(count)) == count * len(countable.PERIODS)


def test_no_box_is_dropped_for_an_unknown_value():
    def spiked(x):
        return 0.2 + 0.5 * jnp.arcsin(jnp.sqrt(x - x * x)) + 0.5 * jnp.exp(-(((x - 0.8) / 1e-6) ** 2))

    orbits = fixed_points(spiked, 0.05, 0.95)
    assert orbits.proven and sorted(round(orbit.points[0, 0], 3) for orbit in orbits) == [0.461, 0.8, 0.8]


@pytest.mark.parametrize(
    ("f", "slope"),
    [
        (lambda x: jnp.array([2.0]).at[0].apply(jnp.square) * x * (1 - x), 4),
        (lambda x: jnp.einsum("i,i,->", x[0] > -np.arange(1, 4), x[0] < np.arange(1, 4), 1.3 * x[0] * (1 - x[0])), 3.9),
    ],
)
def test_a_rule_heeds_every_parameter(f, slope):
    (orbit,) = orbits = fixed_points(f, -0.1, 0.2)
    assert orbits.proven and orbit.proof.lyapunov == pytest.approx((np.log(slope),) * 2, abs=1e-11)


@pytest.mark.parametrize(
    ("f", "named"),
    [
        (lambda x: x.at[np.array([0, 0])].set(jnp.append(x, 2 * x)), "scatter with two values"),
        (lambda x: lax.dot(x, x, precision=lax.DotAlgorithmPreset.F32_F32_F32)[None], "dot_general with precision"),
        (lambda x: lax.sort((x, x), num_keys=2)[0], "sort with num_keys"),
        (lambda x: x * jnp.square(jnp.full(1, 1.5, np.float32)), "convert_element_type|square on float32"),
        (lambda x: lax.bitcast_convert_type(x, np.int64) * x, "bitcast_convert_type"),
        (lambda x: lax.reduce_precision(x, 5, 10), "reduce_precision"),
    ],
)
def test_what_no_rule_states_is_refused_by_name(f, named):
    with digits.precision(100), pytest.raises(digits.Unavailable, match=named):
        digits.evaluate(jax.make_jaxpr(f)(np.ones(1)), [np.ones(1)])


def test_a_parameter_that_a_later_jax_adds_is_refused_by_name():
    closed = jax.make_jaxpr(jnp.sin)(1.0)
    changed = closed.replace(jaxpr=closed.jaxpr.replace(eqns=[closed.eqns[0].replace(params={"degrees": True})]))
    with pytest.raises(digits.Unavailable, match="sin with degrees=True"):
        digits.evaluate(changed, [1.0])


def test_a_wrong_rule_is_caught_as_the_proof_is_made(monkeypatch):
    monkeypatch.setitem(rules._RULES, "sinh", rules._RULES["tanh"])
    with pytest.warns(upo.UpoWarning, match="differs from JAX's own"):
        assert not fixed_points(lambda x: 2 * jnp.sinh(x), -0.5, 0.5).proven
    monkeypatch.setitem(rules._RULES, "cos", rules._RULES["sin"])
    proof = upo.prove(upo.Map(lambda x: 3 * jnp.cos(x), bounds=[(-1, 1)]), at(0))
    assert not proof and "differs from JAX's own" in proof.reason


def test_an_angle_that_was_guessed_is_no_premise():
    with pytest.warns(upo.UpoWarning, match="only those that wrap gives"):
        orbits = fixed_points(lambda x: jnp.where(abs(x - 0.4) < 1e-3, 3 * x + 0.2, (3 * x + 0.2) % 1), 0, 1)
    assert not orbits.proven and [round(orbit.points[0, 0], 9) for orbit in orbits if orbit.proof] == [0.9]


def test_a_seam_that_the_function_jumps_across_has_no_proof():
    """The fixed point of the formula is -2e-20, but on the circle that point goes to 0.5."""
    proof = upo.prove(upo.Map(lambda x: 1.5 * x + 1e-20, bounds=[(0, 1)], wrap=[1]), at(0))
    assert not proof and "seam" in proof.reason


def test_figures_are_the_functions_own():
    system = upo.Map(lambda x: 4 * x * (1 - 0.1 * lax.stop_gradient(x) - 0.9 * x), bounds=[(0, 1)])
    found = upo.find_all(system, 1)
    for orbits in (upo.find_all(system, 1, prove=True), upo.prove(system, found)):
        assert [orbit.multipliers[0] for orbit in orbits] == pytest.approx([-2, 4])
        assert_figures_are_proven(orbits)
    assert "its exponent is 0.693147181" in upo.prove(system, found[0]).reason


def test_figures_that_were_right_are_kept(chaotic):
    found = upo.find_all(logistic(3.9), [1, 2, 3])
    assert upo.prove(logistic(3.9), found) == found == chaotic
    assert_figures_are_proven(chaotic)


def test_an_offset_is_borne_or_named():
    shifted = upo.Map(lambda x, c: c + 4 * (x - c) * (1 - (x - c)), bounds=[(2**30, 2**30 + 1)], params={"c": 2.0**30})
    orbits = upo.find_all(shifted, [1, 2, 5], prove=True)
    assert orbits.proven and [report.found for report in orbits.reports] == [2, 1, 6]
    with pytest.raises(upo.InputError, match=f"offset of {2**45}"):
        fixed_points(lambda x: x, 2**45, 2**45 + 1)


@pytest.mark.parametrize(("low", "high", "count"), [(0.1, 0.75 - 1e-12, 0), (1e-300, 0.75, 1), (0, 0.75, 2)])
def test_only_orbits_within_the_bounds_are_listed(low, high, count):
    orbits = fixed_points(lambda x: 4 * x * (1 - x), low, high)
    assert orbits.proven and len(orbits) == count


def test_a_claim_holds_for_one_function_and_its_bounds(calm):
    assert upo.prove(logistic(3.2), calm).proven
    for other in (logistic(3.9), logistic(3.2, high=0.9)):
        for part in (calm, calm.of_period(3)):  # which has no orbit to fail
            assert not (again := upo.prove(other, part)).proven and "another function" in repr(again)


def test_a_union_is_proven_for_one_function_alone(calm, chaotic):
    assert (calm | calm).proven and (calm.of_period(1) | calm.of_period(3)).proven
    for a, b in ((calm, chaotic), (calm.of_period(3), chaotic.of_period(1)), (calm.of_period(3), chaotic.of_period(3))):
        assert not any(report.proven_within for union in (a | b, b | a) for report in union.reports)
    assert not upo.Orbits([*calm.of_period(1), *chaotic.of_period(2)], reports=calm.reports[:2]).proven
    assert not (calm.of_period(1) | upo.find_all(logistic(3.2, high=0.9), 2, prove=True)).proven


@every_format
def test_files_keep_what_a_claim_is_for(calm, chaotic, tmp_path, suffix):
    for part in (calm, calm.of_period(3)):
        part.save(path := tmp_path / f"a{suffix}")
        assert (upo.load(path) | part).proven and upo.prove(logistic(3.2), upo.load(path)).proven
        assert not (upo.load(path) | chaotic).proven and not upo.prove(logistic(3.9), upo.load(path)).proven
    sample = upo.load(SAMPLES / f"proven2{suffix}")
    assert sample.proven and len({sample.reports[0].proven_for, *(orbit.proof.subject for orbit in sample)}) == 1


def test_claims_that_name_no_subject_are_kept_and_can_be_proven_again(tmp_path):
    old = upo.load(SAMPLES / "proven1.json")
    old.save(tmp_path / "a.npz")
    assert (upo.load(tmp_path / "a.npz") | upo.load(SAMPLES / "proven1.csv")).proven
    again = upo.prove(upo.builtin("henon"), old)
    assert again.proven and not (again | old).proven


def doubled(document):
    orbit = document["orbits"][-1]
    document["orbits"].append(orbit | {"points": (np.roll(orbit["points"], 1, axis=0) + 1e-15).tolist()})


def other_exponent(document):
    document["orbits"][0]["exponents"][0] += 1e-6


def other_figures(document):
    document["orbits"][0] |= {"exponents": [0.0], "multipliers": [[1.0, 0.0]]}


@pytest.mark.parametrize(
    ("edit", "fault"), [(doubled, "are one orbit"), (other_exponent, "disagree"), (other_figures, "outside its proof")]
)
def test_an_inconsistent_file_is_refused(chaotic, tmp_path, edit, fault):
    chaotic.save(path := tmp_path / "a.json")
    edit(document := json.loads(path.read_text()))
    path.write_text(json.dumps(document))
    with pytest.raises(upo.FileError, match=f"inconsistent: .*{fault}"):
        upo.load(path)


def test_an_inconsistent_result_is_not_saved(chaotic, tmp_path):
    for orbits in ([*chaotic, chaotic[0]], [replace(chaotic[0], exponents=np.ones(1))]):
        with pytest.raises(upo.InputError, match="inconsistent"):
            upo.Orbits(orbits, chaotic.provenance).save(tmp_path / "a.npz")


@pytest.mark.parametrize(
    "f",
    [
        lambda x, b=0.3, c=0.3: 1.75 + 1e-14 - x**2 + (jnp.sin(b) - jnp.sin(c)) ** 2,
        lambda x: 1.75 + 1e-14 - jnp.copysign(x, x) * x,
    ],
)
def test_many_digits_part_a_pair_however_it_is_written(f, tmp_path):
    orbits = upo.find_all(upo.Map(f, bounds=[(-2, 2)]), 3)
    orbits.save(tmp_path / "a.npz")
    assert orbits.converged and [orbit.stability for orbit in upo.load(tmp_path / "a.npz")] == ["stable", "unstable"]


def test_a_value_that_many_digits_lose_refutes_nothing():
    def lost(x, b=0.3, c=0.3):
        return 1.75 + 1e-14 - x**2 + jnp.arccos(jnp.sin(b) / jnp.sin(c))

    with pytest.warns(upo.UpoWarning):
        assert upo.find_all(upo.Map(lost, bounds=[(-2, 2)]), 3).reports[0].ended == "in doubt"


def test_a_zero_multiplier_has_the_exponent_minus_infinity():
    orbits = upo.find_all(upo.Map(lambda x: jnp.clip(3 * x - 1, 0, 1), bounds=[(-0.1, 1.1)]), 1)
    assert [orbit.lyapunov for orbit in orbits] == [-np.inf, -np.inf, pytest.approx(np.log(3))]
    for dim in (2, 3):  # it forgets all coordinates but the first
        delayed = upo.Map(lambda r: jnp.append(1.9 - r[0] ** 2, r[:-1]), bounds=[(-2, 2)] * dim)
        exponents = np.array([orbit.exponents for orbit in upo.find_all(delayed, 3)])
        assert exponents.shape == (2, dim) and np.isneginf(exponents[:, 1:]).all() and (exponents[:, 0] > 0).all()
