"""Maps whose steps have a time."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import large
import numpy as np
import pytest
from scipy.optimize import brentq, newton

import upo_jax as upo
from upo_jax.systems import gallery

DISKS = upo.builtin("three_disk")
# Times and multipliers of the orbits 0, 1, 01, 001 and 011, and the escape rate, for unit disks 6 apart.
ORBITS = [
    (4.0, 5 + np.sqrt(24)),
    (6 - np.sqrt(3), -11.7714551963855606),
    (8.31652948516830174, -124.094801992197543),
    (12.3217466161826224, -1240.54255704151217),
    (12.5808077410325184, 1449.54507495603606),
]
ESCAPE = 0.41033840776934649


def cantor(unit=1.0):
    """The branches have the slopes 3 and 4, and last 1 and `slow`."""

    def time(x, slow=2.5):
        return unit * jnp.where(x[0] < 0.5, 1, slow)

    return upo.Map(lambda x: jnp.where(x < 0.5, 3 * x, 4 * x - 3), bounds=[(-0.1, 1.1)], time=time)


def henon(**options):
    return upo.Map(gallery.henon, [0.1, 0.1], time=lambda r, a: a + jnp.sin(2 * r[0]), **options)


def timed(orbit, a=1.4):
    return (a + np.sin(2 * orbit.points[:, 0])).sum()


@pytest.fixture(scope="module")
def bounces():
    return upo.find_all(DISKS, range(1, 10))


def test_three_disks(bounces):
    assert [len(bounces.of_period(p)) for p in range(1, 10)] == [2, 1, 2, 3, 6, 9, 18, 30, 56] and bounces.converged
    found = sorted((orbit.time, orbit.multipliers[0].real) for orbit in bounces.of_period([1, 2, 3]))
    np.testing.assert_allclose(found, ORBITS, rtol=1e-12)
    assert abs(bounces[0].lyapunov - np.log(5 + np.sqrt(24)) / 4) <= bounces[0].lyapunov_error < 1e-10
    rate = (expansion := upo.CycleExpansion(DISKS, bounces)).escape_rate()
    assert abs(rate.value - ESCAPE) <= rate.error < 1e-12 and abs(expansion.determinant(-ESCAPE)) < 1e-12
    assert " time " in str(bounces)


def test_rates_averages_and_the_determinant_are_those_of_the_closed_form():
    def exact(s, beta=0):
        k = np.arange(1, 40).reshape(-1, *[1] * np.ndim(s))
        return (1 - np.exp(-s) / 3.0**k - np.exp(beta - 2.5 * s) / 4.0**k).prod(axis=0)

    def right(x):
        return jnp.where(x[0] < 0.5, 0.0, 1.0)

    expansion = upo.CycleExpansion(cantor(), upo.find_all(cantor(), range(1, 10)))
    zero = brentq(exact, -0.5, 0, xtol=1e-15)
    p = np.exp(-2.5 * zero) / 4
    assert expansion.escape_rate().value == pytest.approx(-zero, abs=1e-12)
    assert expansion.average(right).value == pytest.approx(p / (1 + 1.5 * p), abs=1e-12)
    assert expansion.lyapunov().value == pytest.approx((p * np.log(4) + (1 - p) * np.log(3)) / (1 + 1.5 * p), abs=1e-12)
    s = np.array([[0.3, -0.4 + 2j], [1j, -0.5 - 7j]])
    np.testing.assert_allclose(expansion.determinant(s), exact(s), atol=1e-12, strict=True)
    assert expansion.determinant(0.1j, 0.3 + 1j, right) == pytest.approx(exact(0.1j, 0.3 + 1j), abs=1e-12)
    assert abs(exact(resonance := newton(expansion.determinant, -0.6 + 2.5j))) < 1e-9 < resonance.imag
    for arguments in (("s",), (np.nan,), (0, 1.0), (0, [1, 2], right)):
        with pytest.raises(upo.InputError):
            expansion.determinant(*arguments)


@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e9])
def test_a_search_by_duration_has_every_word_in_any_unit(unit):
    words = (word for n in range(1, 14) for word in itertools.product([1, 2.5], repeat=n) if sum(word) <= 14)
    times = [sum(w) for w in words if all(w < w[k:] + w[:k] for k in range(1, len(w)))]
    orbits = upo.find_all(cantor(unit), max_time=14 * unit)
    assert orbits.converged and sorted(orbit.time / unit for orbit in orbits) == pytest.approx(sorted(times))
    (best,) = upo.least_unstable(cantor(unit), max_time=6 * unit)
    assert abs(best.lyapunov - np.log(4) / 2.5 / unit) <= best.lyapunov_error < 1e-11 / unit


@pytest.mark.parametrize("period", [8, 17])
def test_the_least_unstable_are_so_per_unit_of_time(period):
    plain = upo.find_all(upo.builtin("henon"), period)
    exponents = [orbit.lyapunov * period / timed(orbit) for orbit in plain]
    assert np.argsort(exponents)[:3].tolist() != [0, 1, 2]
    best = upo.least_unstable(henon(), period, count=3)
    assert best.converged and [orbit.lyapunov for orbit in best] == pytest.approx(sorted(exponents)[:3], rel=1e-10)


def test_derivatives_and_branches_follow_the_time(bounces):
    orbit_at, length = upo.differentiable(DISKS, bounces[0]), 5 + np.sqrt(24)
    slopes = jax.jacfwd(lambda d: jnp.array([(o := orbit_at({"distance": d})).time, o.lyapunov]))(6.0)
    np.testing.assert_allclose(slopes, [1, 1 / np.sqrt(24) / 4 - np.log(length) / 16], rtol=1e-10)
    assert upo.follow(DISKS, bounces[0], "distance", 7).orbits[-1].time == pytest.approx(5)
    (right,) = upo.refine(cantor(), [1.0], period=1)
    branch = upo.follow(cantor(), right, "slow", -1)
    assert branch.ended == "zero time" and 0 < branch.values[-1] < 1e-6
    assert upo.differentiable(cantor(), right)({"slow": -1.0}).stability == "lost"
    scan = upo.scan(henon(), {"a": [1.3, 1.4]}, 2)
    assert [row[0].time for row in scan] == pytest.approx([timed(scan[0][0], 1.3), timed(scan[1][0])])


def test_proofs_enclose_the_exponent_per_time(bounces):
    low, high = upo.prove(DISKS, bounces[0]).lyapunov
    assert high - low < 1e-11 and low - 1e-15 <= np.log(5 + np.sqrt(24)) / 4 <= high + 1e-15
    box = [(-2, 2), (-2, 2)]
    orbits = upo.find_all(henon(bounds=box), range(1, 5), prove=True)
    assert orbits.proven and [orbit.time for orbit in orbits] == pytest.approx(list(map(timed, orbits)))
    plain = upo.prove(upo.Map(gallery.henon, bounds=box), orbits)
    assert not plain.proven and plain[0].time == 1


def test_files_pickles_and_sweeps_keep_the_time(tmp_path, bounces):
    for suffix in ("npz", "json", "csv"):
        bounces.save(path := tmp_path / f"disks.{suffix}")
        assert (loaded := upo.load(path)) == bounces and loaded.provenance.timed
    system = pickle.loads(pickle.dumps(cantor().with_params(slow=2.0)))
    swept = upo.sweep(system, out=tmp_path / "sweep", count=None, max_time=5, progress=False)
    assert sorted(orbit.time for orbit in swept) == [1, 2, 3, 4, 5, 5]
    with pytest.raises(upo.FileError, match="another function"):
        upo.sweep(cantor(2.0).with_params(slow=2.0), out=tmp_path / "sweep", count=None, max_time=5)
    with pytest.raises(upo.InputError, match="differ in timed"):
        upo.find_all(henon(), 1) | upo.find_all(upo.builtin("henon"), 1)
    with pytest.raises(upo.InputError, match="time is off"):
        upo.CycleExpansion(upo.builtin("henon"), upo.find_all(henon(), [1, 2]))


def test_a_large_map_has_a_time_too():
    (f, x0), (mixed, unmixed) = large.driven(gallery.henon, [0.1, 0.1], np.zeros(large.DIM - 2)), large.mixing()
    system = upo.Map(f, x0, time=lambda x: 1.4 + jnp.sin(2 * unmixed(x)[0]))
    (small,) = upo.find_all(henon(), 2)
    (orbit,) = upo.refine(system, mixed(np.pad(small.points, [(0, 0), (0, large.DIM - 2)])))
    assert (orbit.time, orbit.lyapunov) == pytest.approx((small.time, small.lyapunov))
    assert upo.integral(system, orbit, lambda x: 1.0) == 2


@pytest.mark.parametrize("time", [lambda r: r[0], lambda r: jnp.sqrt(r[0]), lambda r: 0.0])
@pytest.mark.parametrize("search", [upo.find_all, upo.least_unstable])
def test_a_time_that_is_not_positive_on_an_orbit(search, time):
    with pytest.raises(upo.InputError, match=r"time is .* of an orbit .* must be positive"):
        search(upo.Map(gallery.henon, [0.1, 0.1], time=time), 2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"time": 2.0}, "time must be a function"),
        ({"time": lambda r: r}, r"time must return shape \(\)"),
        ({"time": lambda r, speed: 1 / speed}, "time needs a value for 'speed'"),
        ({"time": lambda r: 2 + r[0], "symmetries": [lambda r: -r]}, r"symmetries\[0\] changes time"),
    ],
)
def test_bad_times(options, words):
    with pytest.raises(upo.UpoError, match=words):
        upo.Map(jnp.sin, [0.1, 0.1], **options)
