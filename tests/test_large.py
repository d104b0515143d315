"""Systems of hundreds of coordinates and more, which are closed with no Jacobian."""

import itertools
import pickle
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import large
import numpy as np
import pytest
from large import DIM
from reference import HENON_COUNTS, LORENZ, ROSSLER
from scipy.integrate import solve_ivp

import upo_jax as upo
from upo_jax.backend import devices, lockstep
from upo_jax.systems import gallery
from upo_jax.systems.base import model_of
from upo_jax.systems.large import propagator

pytestmark = pytest.mark.filterwarnings("ignore:.*stopped at the work limit")

MIXED, UNMIXED = large.mixing()
# The slowest decays give the multipliers that follow the small system's own.
RATES = large.decays(DIM - 3, 0.2, 0.3, 0.45, 0.6)
_, TIME, MULTIPLIER = ROSSLER[0][:3]
START = MIXED(np.append([0, 6.09, 1.3], 0 * RATES))


def rossler(**options):
    return upo.Flow(*large.driven(gallery.rossler, [1.0, 1.0, 0.0], RATES), params={"c": 5.7}, rtol=1e-7, **options)


def henon(**options):
    return upo.Map(
        *large.driven(gallery.henon, [0.1, 0.1], np.linspace(-0.1, 0.1, DIM - 2)), params={"a": 1.4}, **options
    )


@pytest.fixture(scope="module")
def flow():
    return rossler()


@pytest.fixture(scope="module")
def orbit(flow):
    (orbit,) = upo.refine(flow, START, time=6)
    return orbit


@pytest.fixture(scope="module")
def searched():
    lorenz, rounds = upo.Flow(*large.driven(gallery.lorenz, [1.0, 1.0, 20.0], RATES), rtol=1e-6), []
    return upo.find_all(lorenz, max_time=2.4, progress=rounds.append), rounds


def test_refine_gives_the_small_flows_orbit_with_a_true_error(orbit):
    assert orbit.points.shape[1:] == (DIM,) and orbit.time == pytest.approx(TIME, abs=1e-7)
    np.testing.assert_allclose(orbit.multipliers, [MULTIPLIER, *np.exp(RATES[:4] * TIME)], rtol=1e-3)
    exact = upo.refine(upo.builtin("rossler"), [0, 6.09, 1.3], period=1)[0]
    assert abs(orbit.lyapunov - exact.lyapunov) < orbit.lyapunov_error < 1e-6


def test_a_search_finds_the_shortest_orbits_once_each_and_claims_no_more(searched):
    orbits, rounds = searched
    expected = sorted((time, multiplier) for _, time, multiplier, *_ in LORENZ if time < 2.4)
    found = sorted((orbit.time, orbit.multipliers[0].real) for orbit in orbits)
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert not orbits.converged and {report.ended for report in orbits.reports} == {"work limit"}
    assert all(report.missing is None for report in orbits.reports)
    assert next(state for state in rounds if state.found).orbits[0] in list(orbits) and rounds[-1].orbits == orbits


@pytest.mark.parametrize("suffix", ["npz", "json", "csv"])
def test_files_keep_as_many_multipliers_as_each_orbit_has(tmp_path, searched, suffix):
    first, *others = searched[0]
    shorter = replace(first, multipliers=first.multipliers[:1], exponents=first.exponents[:1])
    orbits = upo.Orbits([shorter, *others], searched[0].provenance, searched[0].reports)
    orbits.save(path := tmp_path / f"orbits.{suffix}")
    assert (loaded := upo.load(path)) == orbits and (loaded.provenance, loaded.reports) == (
        orbits.provenance,
        orbits.reports,
    )
    assert len(loaded | searched[0]) == len(orbits) and "x0" not in loaded.table()


def test_curves_integrals_and_vectors(flow, orbit):
    small = upo.builtin("rossler")
    (exact,), points = upo.refine(small, [0, 6.09, 1.3], period=1), upo.curve(flow, orbit, 400)
    np.testing.assert_allclose(points[[0, -1]], orbit.points[[0, 0]], atol=1e-5)
    assert UNMIXED(points)[:, 2].max() == pytest.approx(upo.curve(small, exact, 4000)[:, 2].max(), rel=2e-3)
    ours = upo.integral(flow, orbit, lambda x: jnp.outer(UNMIXED(x)[:3], UNMIXED(x)[:2]))
    np.testing.assert_allclose(ours, upo.integral(small, exact, lambda r: jnp.outer(r, r[:2])), rtol=1e-6, atol=1e-6)
    vectors = upo.floquet_vectors(flow, orbit)
    assert vectors.shape == (orbit.period, DIM, 5)
    np.testing.assert_allclose(np.abs(UNMIXED(vectors[0].T)[1:, 3:7]), np.eye(4), atol=1e-3)
    field = jax.jit(model_of(flow).f)

    def solved(x):
        return solve_ivp(lambda t, x: field(x), (0, orbit.time), x, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]

    x, v = orbit.points[0], 1e-4 * vectors[0, :, 0]
    np.testing.assert_allclose((solved(x + v) - solved(x - v)) / 2, MULTIPLIER * v, atol=1e-8)
    np.testing.assert_allclose(upo.trajectory(flow, x, orbit.period)[-1], x, atol=1e-4)


def test_follow_meets_the_doubling(flow):
    there = flow.with_params(c=3.0)
    (start,) = upo.refine(there, MIXED(np.append([0, 4.1, 0.7], 0 * RATES)), time=5.8)
    branch = upo.follow(there, start, "c", 2.7)
    ((kind, value),) = [(found.kind, found.value) for found in branch.bifurcations]
    assert (kind, branch.ended) == ("period doubling", "reached stop") and value == pytest.approx(
        2.83244502786, abs=1e-5
    )


def test_what_becomes_of_bad_guesses(flow, orbit):
    rest = model_of(flow).x0 * 1e-3
    result = upo.refine(flow, [rest, 1e200 * START, orbit.points[0]], time=6)
    assert result[0].time == pytest.approx(TIME) and len(result) == 1
    fates = {row: fate for report in result.reports for row, fate, _ in report.guesses}
    assert fates.keys() == {0, 1} and "equilibrium" in fates[0] and "NaN" in fates[1]
    with pytest.raises(upo.InputError, match="does not close"):
        upo.curve(flow.with_params(c=5.6), orbit)


def test_a_section_counts_the_period_and_multipliers_are_as_many_as_asked():
    flow = rossler(section=lambda x: -UNMIXED(x)[0], multipliers=2)
    (orbit,) = upo.refine(flow, MIXED(np.append([0, 3.9, 3.7], 0 * RATES)), period=2)
    assert (orbit.period, len(orbit.multipliers)) == (2, 2) and orbit.time == pytest.approx(ROSSLER[1][1], abs=1e-6)
    np.testing.assert_allclose(UNMIXED(orbit.points)[:, 0], 0, atol=1e-9)
    assert upo.refine(flow, orbit.points + 1e-4)[0].time == pytest.approx(orbit.time)


@pytest.mark.parametrize("case", large.RING_ORBITS, ids=["reflected", "shifted"])
def test_a_stiff_complex_field_with_symmetries(case):
    (modes, time, shift, exponent), rng = case, np.random.default_rng(0)
    x0 = 0.3 * rng.normal(size=2 * large.MODES).view(complex) / np.arange(1, large.MODES + 1) ** 2
    ring = upo.Flow(large.ring, x0, symmetries=[large.ring_mirror], shift=large.ring_shift, rtol=1e-6)
    guess = np.pad(modes, (0, large.MODES - len(modes)))
    (orbit,) = upo.refine(ring, [guess, large.ring_mirror(large.ring_shift(guess, 1.0))], time=round(time, 1))
    assert orbit.points.dtype == complex and orbit.time == pytest.approx(time, abs=2e-5)
    assert abs(orbit.lyapunov - exponent) < orbit.lyapunov_error + 1e-7 < 1e-4
    assert orbit.symmetry == ((0,) if shift is None else ())
    assert shift is None or abs(orbit.shift) == pytest.approx(2 * np.pi * shift / 22, abs=1e-5)
    first, last = upo.curve(ring, orbit, 2)
    np.testing.assert_allclose(
        large.ring_shift(first if shift else large.ring_mirror(first), orbit.shift), last, atol=1e-5
    )
    assert upo.plot.field(orbit, ring, of=lambda a: np.fft.irfft(np.append(0, a))).images


def test_a_large_map_has_the_small_maps_orbits():
    orbits, small = upo.find_all(henon(), range(1, 8)), upo.find_all(upo.builtin("henon"), range(1, 8))
    assert [len(orbits.of_period(p)) for p in range(2, 8)] == [HENON_COUNTS[p] for p in range(2, 8)]
    for orbit in orbits:
        assert min(abs(orbit.lyapunov - other.lyapunov) for other in small) < orbit.lyapunov_error < 1e-8
    branch = upo.follow(henon(), orbits.of_period(2)[0], "a", 0.8)
    doubled = upo.follow(henon(), branch.bifurcations[0], "a", 1.0)
    assert branch.bifurcations[0].value == pytest.approx(0.9125) and doubled.orbits[-1].period == 4
    assert upo.least_unstable(henon(), 7)[0].lyapunov == pytest.approx(small.of_period(7)[0].lyapunov)


def test_follow_goes_round_a_fold():
    (orbit,) = upo.refine(system := henon().with_params(a=0.0), large.mixing()[0](np.zeros(DIM)), period=1)
    branch = upo.follow(system, orbit, "a", -0.3, back=0.05)
    assert [(b.kind, b.value) for b in branch.bifurcations] == [("fold", pytest.approx(-0.1225))]


def test_a_large_map_with_two_shifts():
    system = upo.Map(large.turning, np.append(0.1 + 0.1j, np.ones(199)), shift=large.turns(200))
    plain = upo.find_all(upo.builtin("henon"), 4)[0]
    guesses = [np.append(plain.points[k] @ [1, 1j], np.full(199, np.exp(1j * k))) for k in (0, 1)]
    (orbit,) = upo.refine(system, guesses, period=4)
    np.testing.assert_allclose(orbit.shift, large.turned_by(plain.points), atol=1e-9)
    assert orbit.lyapunov == pytest.approx(plain.lyapunov) and np.abs(orbit.multipliers[1:]).max() < 0.1


def test_a_forced_flow_follows_its_forcing_period():
    small = upo.builtin("duffing")
    (exact,), (f, x0) = (
        upo.refine(small, [-0.14, 0], period=1),
        large.driven(gallery.duffing, [0.1, 0.1], large.decays(DIM - 2)),
    )
    flow = upo.Flow(f, x0, params={"omega": 1.0}, forcing_period=lambda p: 2 * np.pi / p["omega"], rtol=1e-7)
    (orbit,) = upo.refine(flow, MIXED(np.append(exact.points[0], np.zeros(DIM - 2))), period=1)
    assert abs(orbit.lyapunov - exact.lyapunov) < orbit.lyapunov_error < 1e-6
    ours, theirs = (upo.follow(*pair, "omega", 1.05).orbits[-1] for pair in ((flow, orbit), (small, exact)))
    assert (ours.time, ours.lyapunov) == pytest.approx((theirs.time, theirs.lyapunov), rel=1e-5)


def test_an_invariant_is_kept_if_given_and_else_no_orbit_is_isolated():
    def field(x):
        """The last two coordinates keep their sum, which sets c. The one before them never changes."""
        own, flux = gallery.rossler(x[:3], c=x[-1] + x[-2]), x[-1] - x[-2] + x[0]
        return jnp.concatenate([own, RATES[3:] * x[3:-3] + x[0] / 20, jnp.array([0, flux, -flux])])

    guess = np.concatenate([[0, 6.09, 1.3], 0 * RATES[3:], [7, 2.8, 2.8]])
    flow = upo.Flow(field, guess, conserved=lambda x: x[-1] + x[-2], level=5.7, rtol=1e-6)
    (orbit,) = upo.refine(flow, guess, time=5.9)
    assert (orbit.time, orbit.multipliers[0]) == pytest.approx((TIME, MULTIPLIER), rel=1e-5)
    assert (orbit.points[:, -3] == 7).all() and np.abs(orbit.multipliers[1:]).max() < 0.1
    with pytest.warns(upo.UpoWarning, match="not isolated"):
        assert not upo.refine(upo.Flow(field, guess, rtol=1e-6), guess, time=5.9)


def test_a_flow_with_a_jump_is_refused():
    def relay(r):
        return jnp.array([r[1], -r[0] - 0.3 * r[1] + jnp.sign(r[1] + 0.5 * r[0]), -r[2]])

    with pytest.raises(upo.InputError, match="jumps"):
        upo.refine(upo.Flow(*large.driven(relay, [3.0, 0, 0], RATES)), MIXED(np.eye(DIM)[0] * 4), time=7)


def test_a_sweep_resumes_to_the_same_orbits(tmp_path):
    whole, rounds = upo.find_all(henon(), [2, 4, 6]), itertools.count()

    def stop(_):
        if next(rounds) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        upo.sweep(henon(), [2, 4, 6], tmp_path, None, progress=stop)
    assert len(upo.load(tmp_path)) > 0 and {report.ended for report in upo.load(tmp_path).reports} == {"unfinished"}
    later = []
    assert upo.sweep(henon(), [2, 4, 6], tmp_path, None, progress=later.append) == whole == upo.load(tmp_path)
    assert later[0].message.startswith("round 4,")
    with pytest.raises(upo.FileError, match="another function"):
        upo.sweep(upo.Map(lambda x, a: a * x, model_of(henon()).x0, params={"a": 1.4}), 2, tmp_path, None)


def test_a_time_limit_ends_a_search_and_a_guess(flow):
    start = time.monotonic()
    results = upo.find_all(flow, max_time=200, time_limit=0.5), upo.refine(flow, START, time=200, time_limit=0.01)
    assert [result.reports[0].ended for result in results] == ["time limit"] * 2 and time.monotonic() - start < 60


def test_a_gpus_teams_find_the_same_orbits_in_few_launches(monkeypatch):
    widths, launch = [], lockstep._Team._launched
    monkeypatch.setattr(devices, "platform", lambda: "gpu")
    monkeypatch.setattr(propagator, "_GPU_WIDTH", 16)
    monkeypatch.setattr(lockstep._Team, "_launched", lambda team, some: widths.append(len(some)) or launch(team, some))
    orbits = upo.find_all(henon(), [4, 6])
    assert [orbit.period for orbit in orbits] == [4, 6, 6] and max(widths) == 16 and np.mean(widths) > 3


def test_a_million_coordinates_are_taken_and_what_cannot_fit_is_refused(monkeypatch):
    lattice = upo.Map(lambda x: jnp.concatenate([gallery.henon(x[:2]), 0.1 * x[1:-1]]), np.full(10**6, 0.1))
    assert upo.trajectory(lattice, np.full(10**6, 0.1), 2).shape == (3, 10**6)
    monkeypatch.setattr(devices, "room", lambda: 1e9)
    with pytest.raises(upo.InputError, match=r"1,000,000 numbers, and needs at least 2\.0 GB; the limit is 1\.0 GB"):
        upo.find_all(lattice, 1)


def test_what_needs_dense_jacobians_is_refused_by_name(flow, orbit):
    system = pickle.loads(pickle.dumps(henon(multipliers=3)))
    (point,) = upo.refine(system, MIXED(np.append([0.88, 0.88], np.zeros(DIM - 2))), period=1)
    assert len(point.multipliers) == 3
    for call in (
        lambda: upo.jacobians(flow, orbit),
        lambda: upo.manifold(flow, orbit, "unstable", 1),
        lambda: upo.differentiable(flow, orbit),
        lambda: upo.CycleExpansion(flow, upo.Orbits([orbit])),
        lambda: upo.scan(flow, {"c": [5, 6]}, 1),
        lambda: upo.find_below(flow, 10),
        lambda: upo.prove(system, point),
        lambda: upo.stabilize(system, point.points, 1, [np.eye(DIM)], 0.1, 1),
    ):
        with pytest.raises(upo.InputError, match="needs dense Jacobians"):
            call()
    for call, words in (
        (lambda: upo.least_unstable(flow, 1, method="stabilize"), "recurrences alone"),
        (lambda: rossler(segments=4), "up to 256 coordinates"),
        (lambda: rossler(multipliers=0), "multipliers must be positive"),
        (lambda: upo.find_all(upo.Flow(lambda x: x * x, np.ones(DIM)), max_time=5), "escapes"),
        (lambda: upo.find_all(upo.Flow(lambda x: -x, np.ones(DIM)), max_time=5), "comes to rest"),
    ):
        with pytest.raises(upo.InputError, match=words):
            call()


def test_plots(flow, orbit):
    ax = upo.plot.observables(orbit, flow, lambda x: UNMIXED(x)[0], lambda x: x @ x)
    assert ax.lines[-1].get_ydata().max() == pytest.approx((orbit.points**2).sum(axis=1).max(), rel=1e-3)
    assert len(upo.plot.field(orbit, flow, of=lambda x: x.reshape(20, 15), frames=4).images) == 4
    assert len(upo.plot.field(orbit, flow, frames=3).lines) == 3
    with pytest.raises(upo.InputError, match="3 axes"):
        upo.plot.field(orbit, flow, of=lambda x: x.reshape(5, 6, 10))
