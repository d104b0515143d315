"""The `Orbits` container, and what its union takes for the same orbit."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from upo_jax.errors import InputError, InputTypeError
from upo_jax.files import results as files
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import Provenance, Report

PLANE = Provenance("plane", params={"a": 1.4}, seed=0, method="auto", extent=(1.0, 1.0))
TORUS = replace(PLANE, system="torus", wrap=(1.0, 1.0))


def orbit(points, lyapunov):
    period, exponents = len(points), np.array([lyapunov, -1.0])
    return Orbit(np.array(points, float), period, float(period), np.exp(period * exponents + 0j), exponents, 0.0)


def catalogue(provenance=PLANE):
    rng = np.random.default_rng(0)
    loops = [rng.random((period, 2)) for period in (5, 1, 3, 5, 2, 3)]
    # Near misses: a time reversal, a loop that differs in one point, and a point on the torus's seam.
    loops += [loops[0][::-1], np.vstack([loops[2][:2], [0.5, 0.5]]), np.zeros((1, 2))]
    return Orbits([orbit(loop, rng.uniform(0.1, 1)) for loop in loops], provenance)


def test_it_is_a_sequence_sorted_by_period_and_exponent():
    orbits = catalogue()
    ranks = [(o.period, o.lyapunov) for o in orbits]
    assert len(orbits) == 9 and ranks == sorted(ranks)
    assert orbits[-1] == list(orbits)[8] and orbits[3] in orbits
    assert orbits[3:6] == orbits.of_period(3) and orbits[3:6].provenance == PLANE
    assert not orbits[:0] and not orbits.of_period(4)
    assert list(orbits.of_period(3, 4, 1)) == [orbit for orbit in orbits if orbit.period in (1, 3)]
    with pytest.raises(IndexError):
        orbits[9]


def test_it_is_immutable():
    orbits = catalogue()
    with pytest.raises(TypeError):
        orbits[0] = orbits[1]
    with pytest.raises(AttributeError):
        orbits.provenance = TORUS
    with pytest.raises(FrozenInstanceError):
        orbits[0].time = 2.0
    with pytest.raises(ValueError, match="read-only"):
        orbits[0].points[0, 0] = 2.0
    assert hash(orbits) == hash(catalogue())


def test_it_saves_itself(tmp_path):
    catalogue().save(tmp_path / "a.npz")
    assert Orbits(*files.read(tmp_path / "a.npz")) == catalogue()


def test_the_table_ranks_the_orbits_and_tells_of_limits():
    orbits = Orbits([orbit([[0, 1]], 0.5), orbit([[1, 0]], -0.25)], PLANE, [Report(1, "time limit", found=2)])
    heading, _, names, first, second, _, note = repr(orbits).splitlines()
    assert heading == "2 orbits of plane(a=1.4); method auto, seed 0"
    assert names.split()[:3] == ["period", "rank", "lyapunov"]
    assert first.split()[:3] == ["1", "1", "-0.250000000"] and "unstable" not in first
    assert second.split()[:3] == ["1", "2", "0.500000000"] and "unstable" in second
    assert "time limit" in note and not orbits.converged


def test_a_long_table_is_cut_and_an_empty_one_prints():
    assert len(repr(Orbits([orbit([[k, 0]], 0.5) for k in range(200)])).splitlines()) < 70
    assert repr(Orbits()).startswith("0 orbits")


def test_users_text_cannot_steer_a_notebook_or_a_terminal():
    text = "<script>\x1b[2J"
    provenance = Provenance(text, params={text: text}, method=text, section=text)
    orbits = Orbits(catalogue(), provenance, [Report(1, text, missing=0.0)])
    assert "<script>" not in orbits._repr_html_() and "&lt;script&gt;" in orbits._repr_html_()
    assert "\x1b" not in repr(orbits)


def test_union_joins_orbits_provenance_and_reports():
    whole = catalogue()
    a = Orbits(whole[:5], PLANE, [Report(3, "time limit", found=2)])
    b = Orbits(whole[4:], replace(PLANE, seed=1, method="refine"), [Report(3, "converged", found=2)])
    both = a | b
    assert both == whole == b.union(a) and both.reports == (Report(3, "converged", found=3),)
    assert (both.provenance.seed, both.provenance.method) == (None, "auto+refine")
    assert a | Orbits() == a == Orbits() | a


def test_union_refuses_another_system():
    with pytest.raises(InputError, match="params"):
        catalogue() | catalogue(replace(PLANE, params={"a": 1.3}))
    with pytest.raises(InputTypeError, match="list"):
        catalogue() | list(catalogue())


@pytest.mark.parametrize("provenance", [PLANE, TORUS], ids=["plane", "torus"])
@settings(derandomize=True, database=None, max_examples=15, deadline=None)
@given(seed=st.integers(0, 2**32))
def test_shifted_reordered_and_doubled_copies_add_nothing(provenance, seed):
    whole, rng = catalogue(provenance), np.random.default_rng(seed)

    def copy(original):
        points = np.roll(original.points, rng.integers(original.period), axis=0)
        points = points + rng.normal(scale=1e-12, size=points.shape)
        if provenance.wrap:
            points = points % 1 + rng.integers(-1, 2, points.shape)
        return replace(original, points=points)

    copies = Orbits([copy(whole[k % len(whole)]) for k in rng.permutation(2 * len(whole))], provenance)
    for joined in (whole | copies, copies | whole, copies | copies, whole | whole):
        assert [(o.period, o.lyapunov) for o in joined] == [(o.period, o.lyapunov) for o in whole]


def test_a_whole_turn_apart_is_another_orbit_in_the_plane():
    a, b = (Orbits([orbit([[x, 0.5]], 0.5)], PLANE) for x in (0, 1))
    assert len(a | b) == 2
