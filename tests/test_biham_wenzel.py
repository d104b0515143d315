"""Biham-Wenzel relaxation, and `find_all` checked against it."""

import numpy as np
import pytest

import upo_jax as upo
from upo_jax.analysis import biham_wenzel

PRIME_ORBITS = {1: 2, 2: 1, 3: 0, 4: 1, 5: 0, 6: 2, 7: 4, 8: 7, 12: 19, 13: 32, 16: 102, 20: 535}


@pytest.mark.parametrize(("period", "count"), PRIME_ORBITS.items())
def test_counts(period, count):
    cycles = biham_wenzel.cycles(period)
    assert cycles.words.shape == cycles.lyapunov.shape == (count,)
    assert cycles.points.shape == (count, period, 2)


def test_loops_are_orbits_of_the_map():
    points = biham_wenzel.cycles(12).points
    x, y = np.moveaxis(points, -1, 0)
    np.testing.assert_allclose(np.stack([1.4 - x**2 + 0.3 * y, x], -1), np.roll(points, -1, axis=1), atol=1e-11)


def test_a_complete_horseshoe_has_every_word_as_the_signs_of_x():
    cycles = biham_wenzel.cycles(8, a=6.0)
    assert len(cycles.words) == (2**8 - 2**4) // 8
    np.testing.assert_array_equal((cycles.points[..., 0] > 0) @ 2 ** np.arange(8)[::-1], cycles.words)


def test_blocks_change_nothing(monkeypatch):
    whole = biham_wenzel.cycles(8)
    monkeypatch.setattr(biham_wenzel, "_BLOCK", 50)
    for mine, theirs in zip(whole, biham_wenzel.cycles(8)):
        np.testing.assert_array_equal(mine, theirs)


def test_a_period_out_of_reach_is_refused():
    with pytest.raises(upo.InputError, match="past the limit"):
        biham_wenzel.cycles(64)


@pytest.mark.parametrize(("period", "a"), [(13, 1.4), (12, 1.39)])
def test_find_all_gives_the_same_orbits(period, a):
    cycles = biham_wenzel.cycles(period, a=a)
    found = upo.find_all(upo.builtin("henon", a=a), period)
    assert len(found) == len(cycles.words) > 10
    shifted = np.stack([np.roll(cycles.points, shift, axis=1) for shift in range(period)])
    gaps = np.array([np.abs(shifted - orbit.points).max(axis=(2, 3)).min(axis=0) for orbit in found])
    partner = gaps.argmin(axis=1)
    assert sorted(partner) == list(range(len(found)))
    assert gaps.min(axis=1).max() < 1e-10
    np.testing.assert_allclose([orbit.lyapunov for orbit in found], cycles.lyapunov[partner], atol=1e-9)
