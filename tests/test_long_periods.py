"""Beyond the ladder's reach: aiming at tangencies, and replicas as the evidence."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from reference import HENON_BEST, HENON_LOWEST, HENON_RECORDS

import upo_jax as upo
from upo_jax.backend import devices
from upo_jax.search import ranking
from upo_jax.search.census import Census
from upo_jax.search.driver import ended
from upo_jax.search.seeds.images import absent_images
from upo_jax.search.seeds.returns import close_returns
from upo_jax.search.seeds.tangencies import tangencies
from upo_jax.search.seeds.trajectories import trajectories

HENON = upo.builtin("henon")


# About one round in five meets a record, and rounding decides which.
ROUNDS = 32


class TipsAlone(ranking.Ranking):
    def uses_pilots(self):
        return False

    def next_round(self, key, task, request):
        task = self.advanced(key, task, request, self.orders(request, 512), keep=16)
        return ended(task, "converged" if task.tally.rounds == self.rounds else None)


def best_by(orders, system, period, rounds=8, count=1, seed=0):
    driver = TipsAlone(system, "auto", seed, "float64", count)
    driver.orders, driver.rounds = orders, rounds
    list(driver.run(period))
    return driver.result([period], "")


def by_tips(system, period, rounds):
    return best_by(tangencies, system, period, rounds)[0]


@pytest.mark.parametrize("period", [56, 95])
@pytest.mark.long
def test_tips_alone_meet_records_that_graze_a_tangency(period):
    orbit = by_tips(HENON, period, rounds=ROUNDS)
    assert orbit.lyapunov < HENON_RECORDS[period] + 1e-6
    assert orbit.exponents.sum() == pytest.approx(math.log(0.3), abs=1e-9)


@pytest.mark.long
def test_tips_are_found_in_any_coordinates():
    def turned(r):
        x, y = (r[0] + r[1]) / 1000, (r[0] - 2 * r[1]) / 1000
        x, y = 1.4 - x * x + 0.3 * y, x
        return 1000 / 3 * jnp.array([2 * x + y, x - y])

    assert by_tips(upo.Map(turned, [100.0, 0.0]), 56, rounds=ROUNDS).lyapunov == pytest.approx(
        HENON_RECORDS[56], abs=1e-6
    )


@pytest.mark.long
def test_tips_serve_a_flows_return_map():
    """Each half of the forcing period is one step of the Henon map, on one coordinate."""

    def field(r, t):
        slopes = math.log(0.3) * (r - (1.4 - r[::-1] ** 2) / 0.7)
        return slopes * jnp.where(t % 2 < 1, jnp.array([0, 1]), jnp.array([1, 0]))

    def stretches(request):
        return trajectories(request, request.sample.starts(request.rng, request.size, scattered=0))

    flow = upo.Flow(field, [0.1, 0.1], forcing_period=2)
    # A plain stretch may meet the best orbit by luck, so the 16 best are compared, over several seeds.
    tips, control = (
        [orbit for period in (20, 21) for seed in range(3) for orbit in best_by(orders, flow, period, 8, 16, seed)]
        for orders in (tangencies, lambda _, size: [(stretches, size)])
    )
    assert np.mean([orbit.lyapunov for orbit in tips]) < np.mean([orbit.lyapunov for orbit in control]) - 0.01
    for orbit in tips[::16]:
        (twin,) = upo.refine(HENON, orbit.points[0], 2 * orbit.period)
        assert twin.lyapunov == pytest.approx(orbit.lyapunov, abs=1e-7)


@pytest.mark.long
def test_replicas_agree_on_a_record():
    orbits = upo.least_unstable(HENON, 44)
    [orbit], [report] = orbits, orbits.reports
    assert orbit.lyapunov < HENON_RECORDS[44] + 1e-6
    assert orbit.exponents.sum() == pytest.approx(math.log(0.3), abs=1e-9)
    assert report.converged and report.replicas >= report.agreed >= 3 and "agreed" in repr(orbits)


@pytest.fixture
def feeble(monkeypatch):
    """Give each replica no ladder and one round of close returns, so that its best is a matter of luck."""

    def one_round(self, key, task, request):
        return self.advanced(key, task, request, close_returns(request, 48, 200), keep=8), ranking._TIRED

    monkeypatch.setattr(ranking.Ranking, "_replica_round", one_round)
    monkeypatch.setattr(ranking.Ranking, "uses_pilots", lambda _: False)


@pytest.mark.filterwarnings("ignore::upo_jax.UpoWarning")
@pytest.mark.long
def test_converged_is_calibrated_against_the_exhaustive_answers(feeble):
    lowest = {period: HENON_BEST[period][0] for period in range(17, 29)} | {p: HENON_LOWEST[p] for p in range(29, 33)}
    right = {True: [], False: []}
    for seed in range(4):
        orbits = upo.least_unstable(HENON, list(lowest), seed=seed)
        for orbit, report in zip(orbits, orbits.reports, strict=True):
            right[report.converged].append(orbit.lyapunov < lowest[orbit.period] + 1e-6)
    assert len(right[True]) >= 10 and sum(right[True]) >= 0.9 * len(right[True])
    assert sum(right[False]) < 0.9 * len(right[False])  # so these searches can fail, and then say so


def test_replicas_that_disagree_end_on_a_limit_and_say_how_many_agreed(feeble):
    with pytest.warns(upo.UpoWarning) as caught:
        orbits = upo.least_unstable(HENON, 31, count=4)
    [report] = orbits.reports
    assert report.ended == "effort limit" and report.agreed < 3 <= report.replicas
    said = " ".join(str(warning.message) for warning in caught)
    assert "raise effort" in said and f"{report.agreed} of {report.replicas} at period 31" in said


def test_a_sweep_spends_more_effort_from_where_it_was(feeble, tmp_path):
    def swept(effort, stop=math.inf):
        def count(progress):
            rounds.extend([progress] * ("round" in progress.message))
            if len(rounds) >= stop:
                raise KeyboardInterrupt

        rounds = []
        return upo.sweep(HENON, 31, tmp_path, 4, effort=effort, progress=count), len(rounds)

    with warnings.catch_warnings(action="ignore", category=upo.UpoWarning):
        first, spent = swept(1)
        with pytest.raises(KeyboardInterrupt):
            swept(2, stop=2)
        assert upo.load(tmp_path) == first and upo.load(tmp_path).reports[0].ended == "unfinished"
        (second, more), fresh = swept(2), upo.least_unstable(HENON, 31, 4, effort=2)
        assert second == fresh and second.reports == fresh.reports
        assert second.reports[0].replicas == spent + 2 + more > spent + 2
        assert swept(1) == (second, 0)
        (tmp_path / "results" / "period-00031.npz").unlink()
        assert swept(2) == (second, 0)


def test_a_sweep_resumes_within_a_replica(tmp_path):
    def interrupt(progress):
        if "replica 2, round 2" in progress.message:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        upo.sweep(HENON, 13, tmp_path, 2, effort=2, progress=interrupt)
    [report] = upo.load(tmp_path).reports
    assert (report.ended, report.found, report.replicas) == ("unfinished", 2, 1)
    resumed, fresh = (
        upo.sweep(HENON, 13, tmp_path, 2, effort=2, progress=False),
        upo.least_unstable(HENON, 13, 2, effort=2),
    )
    assert resumed == fresh and resumed.reports == fresh.reports and fresh.reports[0].agreed == 6


def test_a_better_orbit_from_elsewhere_voids_a_claim():
    best, second = orbits = upo.least_unstable(HENON, 13, 2)
    claimed = upo.Orbits([second], orbits.provenance, [upo.Report(13, "converged", 1, 1)])
    lucky = upo.Orbits([best], orbits.provenance, [upo.Report(13, "effort limit", 1, 1)])
    assert not (claimed | lucky).converged and not (lucky | claimed).converged and (orbits | lucky).converged


@pytest.mark.parametrize("effort", [0, 1.5, "2", 10**6])
def test_bad_effort_is_refused(effort):
    with pytest.raises(upo.UpoError, match="effort"):
        upo.least_unstable(HENON, 7, effort=effort)


def test_a_catalogue_takes_no_effort(tmp_path):
    with pytest.raises(upo.InputError, match="takes none"):
        upo.sweep(HENON, 7, tmp_path, None, effort=2)


@pytest.mark.parametrize("seed", [1, 4])
def test_the_best_lorenz_orbit_of_thirty_returns_lingers_by_both_equilibria(seed):
    """Long stays on one lobe expand least, and two of fifteen turns beat any two unequal ones. No splice gives it."""
    (orbit,) = orbits = upo.least_unstable(upo.builtin("lorenz"), 30, seed=seed)
    assert orbits.converged
    word = "".join("LR"[int(x > 0)] for x in orbit.points[:, 0])
    assert "L" * 15 + "R" * 15 in 2 * word and orbit.lyapunov == pytest.approx(0.7556901, abs=1e-7)


def test_a_short_orbit_that_lacks_its_mirror_image_gives_no_candidate_of_a_long_period():
    driver = Census(upo.builtin("lorenz"), "find_all", 0, "float64")
    *_, (_, task) = driver.run(3)
    given = driver.dynamics, driver.symmetries, [task.orbit_set[:1]]
    with devices.own_settings():
        assert [absent_images(*given, period).shape for period in (3, 50)] == [(1, 3, 3), (0, 50, 3)]
