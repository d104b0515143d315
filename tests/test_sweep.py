"""Sweeps in one process: resuming, extending, refusing, and reading the folder."""

import errno
import json
import math
import os
import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

import upo_jax as upo
from upo_jax.search.task import Key, Task
from upo_jax.solve import orbit_set
from upo_jax.sweep import checkpoints
from upo_jax.sweep.checkpoints import Checkpoints
from upo_jax.sweep.manifest import Manifest
from upo_jax.sweep.results import Results
from upo_jax.systems.base import model_of
from upo_jax.systems.space import Space

HENON = upo.builtin("henon")
PERIODS = [6, 8]
SAMPLES = Path(__file__).parent / "samples"


class Stopped(Exception):
    pass


def sweep(out, period=PERIODS, count=2, system=HENON, **options):
    return upo.sweep(system, period, out, count, **{"progress": False} | options)


def stopped_within(last, out, **options):
    """Run a sweep until the first round of a period's own search."""

    def stop(state):
        if state.message.startswith(f"period {last}: round"):
            raise Stopped

    with pytest.raises(Stopped):
        sweep(out, progress=stop, **options)


def snapshot(folder):
    """A lock's file shows its host's signs of life, so only its name counts."""
    paths = [folder, *folder.rglob("*")]
    return {p: p.parent.name == "locks" or (p.is_file() and p.read_bytes(), p.stat().st_mtime_ns) for p in paths}


def endings(orbits):
    return {report.period: report.ended for report in orbits.reports}


@pytest.fixture(scope="module")
def expected():
    orbits = upo.least_unstable(HENON, PERIODS, 2)
    assert len(orbits) == 4
    return orbits


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    sweep(folder := tmp_path_factory.mktemp("sweep"))
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "finished"))


def test_a_sweep_gives_what_a_search_does(finished, expected):
    rounds, before = [], snapshot(finished)
    for orbits in (upo.load(finished), sweep(finished, progress=rounds.append)):
        assert (orbits, orbits.reports, orbits.provenance) == (expected, expected.reports, expected.provenance)
    assert rounds == []
    assert snapshot(finished) == before
    assert upo.load(finished / "results" / "period-00008.npz") == expected.of_period(8)


@pytest.mark.parametrize("options", [{"count": None}, {"method": "stabilize"}])
def test_the_other_drivers_resume_too(tmp_path, options):
    stopped_within(6, tmp_path, period=6, **options)
    search = upo.least_unstable(HENON, 6, 2, **options) if "method" in options else upo.find_all(HENON, 6)
    orbits = sweep(tmp_path, 6, **options)
    assert len(orbits) == 2
    assert (orbits, orbits.reports) == (search, search.reports)


def test_a_sweep_resumes_from_the_middle_of_every_write(tmp_path, monkeypatch):
    moments, rename = [], os.replace

    def copying(source, target):
        moments.append(shutil.copytree(tmp_path / "whole", tmp_path / str(len(moments))))
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        whole = sweep(tmp_path / "whole", 2, checkpoint_every=0)
    assert len(whole) == 1 and len(moments) > 8
    for folder in moments:
        assert list(folder.rglob("*.tmp"))
        orbits = sweep(folder, 2)
        assert (orbits, orbits.reports) == (whole, whole.reports)
        assert not list(folder.rglob("*.tmp"))


def test_a_period_resumes_from_its_last_round(tmp_path, expected):
    stopped_within(8, tmp_path, checkpoint_every=1e6)
    rounds = []
    assert sweep(tmp_path, progress=rounds.append) == expected
    assert rounds[0].message.startswith("period 8: round 2,")
    assert not list(tmp_path.glob("checkpoints/period-*"))


def test_a_running_sweep_can_be_read_but_not_joined(tmp_path, expected):
    seen = []

    def look(state):
        seen.append(upo.load(tmp_path))
        if len(seen) == 1:
            before = snapshot(tmp_path)
            with pytest.raises(upo.FileError, match="in use"):
                sweep(tmp_path, period=9)
            assert snapshot(tmp_path) == before

    sweep(tmp_path, progress=look, checkpoint_every=0)
    assert len(seen[0]) == 0 and endings(seen[0]) == {6: "unfinished", 8: "unfinished"}
    assert len(seen[-2].of_period(8)) and endings(seen[-2]) == {6: "converged", 8: "unfinished"}
    assert seen[-1] == expected and seen[-1].converged


def test_the_time_limit_leaves_periods_unfinished(tmp_path):
    assert endings(sweep(tmp_path, time_limit=1e-9)) == {6: "unfinished", 8: "unfinished"}


def test_more_periods_and_a_larger_count_extend_a_folder(finished, expected):
    stopped_within(8, finished, period=[7, 8], count=4)
    partial = upo.load(finished)
    assert partial.of_period(8) == expected.of_period(8)
    assert endings(partial) == {6: "converged", 7: "converged", 8: "unfinished"}
    orbits, fresh = sweep(finished, [7, 8], 4), upo.least_unstable(HENON, [7, 8], 4)
    assert (orbits, orbits.reports) == (fresh, fresh.reports)
    assert list(upo.load(finished)) == [*expected.of_period(6), *fresh]


def test_fewer_periods_and_a_smaller_count_lose_nothing(finished, expected):
    orbits = sweep(finished, 8, 1)
    assert orbits == expected.of_period(8)[:1]
    assert [(r.period, r.wanted, r.found, r.converged) for r in orbits.reports] == [(8, 1, 1, True)]
    assert upo.load(finished) == expected and upo.load(finished).converged


def henon_like(change, x0=(0.1, 0.1), **options):
    def henon(r, a=1.4, b=0.3):
        x, y = r
        return jnp.array([b * y - (x * x - a) + change(x), x])

    return upo.Map(henon, x0, **options)


@pytest.mark.parametrize(
    ("word", "system", "options"),
    [
        ("another function", lambda: henon_like(lambda x: 1e-10 * x), {}),
        ("another function", lambda: henon_like(lambda x: jnp.where(x > 1.75, -1e-4, 0)), {}),
        ("parameters", lambda: HENON.with_params(a=1.39), {}),
        ("x0", lambda: upo.Map(model_of(HENON).f, [0.1, 0.2]), {}),
        ("bounds", lambda: upo.Map(model_of(HENON).f, [0.1, 0.1], bounds=[(-2, 2)] * 2), {}),
        ("wrap", lambda: upo.Map(model_of(HENON).f, [0.1, 0.1], wrap=[None, 1e-3]), {}),
        ("dimension", lambda: upo.builtin("logistic"), {}),
        ("seed", lambda: HENON, {"seed": 1}),
        ("method", lambda: HENON, {"method": "stabilize"}),
        ("dtype", lambda: HENON, {"dtype": "float32"}),
        ("--all", lambda: HENON, {"count": None}),
    ],
)
def test_a_folder_of_other_settings_is_refused_untouched(finished, word, system, options):
    (finished / "results" / ".upo-0123.tmp").touch()
    before = snapshot(finished)
    with pytest.raises(upo.FileError, match=word):
        sweep(finished, 9, system=system(), **options)
    assert snapshot(finished) == before


def test_the_same_function_written_otherwise_is_accepted(finished, expected):
    assert sweep(finished, system=henon_like(lambda x: 0, name="renamed")) == expected


def test_rounds_stored_on_another_processor_add_no_orbit_twice(tmp_path):
    stopped_within(6, tmp_path, period=6, count=5)
    (tmp_path / "results" / "period-00006.npz").unlink()
    elsewhere = upo.builtin("henon")
    space = model_of(elsewhere).dynamics.space
    model_of(elsewhere).dynamics = replace(
        model_of(elsewhere).dynamics, space=replace(space, extent=1.01 * space.extent)
    )
    assert len(sweep(tmp_path, 6, 5, system=elsewhere)) == 2


def test_a_forced_flow_is_swept_and_known_by_its_forcing_period(tmp_path):
    def forced(turns):
        return upo.Flow(lambda x, t: jnp.cos(t) - x / 4, [0.5], forcing_period=2 * math.pi * turns)

    (orbit,) = sweep(tmp_path, 1, 1, forced(1))
    assert orbit.lyapunov == pytest.approx(-0.25)
    assert list(sweep(tmp_path, 1, 1, forced(1))) == [orbit]
    with pytest.raises(upo.FileError, match="another forcing period"):
        sweep(tmp_path, 1, 1, forced(2))


def test_a_flow_is_known_by_its_section(tmp_path):
    def cycle(level):
        def field(r):
            return jnp.array([-r[1], r[0]]) + r * (1 - r @ r) / 4

        return upo.Flow(field, [1.0, 0.1], section=lambda r: r[0] - level)

    for system in [cycle(0.0)] * 2:
        sweep(tmp_path, 1, 1, system, time_limit=1e-9)
    with pytest.raises(upo.FileError, match="another section"):
        sweep(tmp_path, 1, 1, cycle(1e-4))


def test_a_place_that_holds_something_else_is_refused_untouched(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    before = snapshot(tmp_path)
    for out, words in [
        (tmp_path, "not empty"),
        (tmp_path / "notes.txt", "a file"),
        (tmp_path / "notes.txt/a", "a file"),
    ]:
        with pytest.raises(upo.FileError, match=words):
            sweep(out)
    with pytest.raises(upo.FileError, match="no sweep"):
        upo.load(tmp_path)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(
    "options",
    [
        {"period": 0},
        {"count": 0},
        {"checkpoint_every": -1},
        {"progress": "yes"},
        {"count": None, "method": "stabilize"},
    ],
)
def test_a_bad_argument_makes_no_folder(tmp_path, options):
    with pytest.raises(upo.UpoError, match=next(reversed(options))):
        sweep(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_full_disk_loses_nothing_stored(finished, expected, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(upo.FileError, match=r"Free some space.*resumes"):
        sweep(finished, count=3, progress=lambda state: patch.setattr(os, "fsync", full))
    assert upo.load(finished) == expected
    assert not list(finished.rglob("*.tmp"))
    assert sweep(finished, count=3) == upo.least_unstable(HENON, PERIODS, 3)


@pytest.mark.parametrize("cause", ["version", "damaged"])
def test_unusable_checkpoints_are_set_aside_and_redone(tmp_path, expected, monkeypatch, cause):
    stopped_within(8, tmp_path)
    stored = list(tmp_path.glob("checkpoints/*"))
    if cause == "version":
        monkeypatch.setattr(checkpoints, "VERSION", checkpoints.VERSION - 1)
    else:
        for path in stored:
            path.write_bytes(path.read_bytes()[:500])
    before = snapshot(tmp_path / "results")[tmp_path / "results" / "period-00006.npz"]
    with pytest.warns(upo.UpoWarning, match=cause) as caught:
        assert sweep(tmp_path) == expected
    assert len(caught) == 1
    assert len(list(tmp_path.glob("checkpoints/*.set-aside"))) == len(stored)
    assert snapshot(tmp_path / "results")[tmp_path / "results" / "period-00006.npz"] == before


@pytest.mark.parametrize("name", ["sweep.json", "probes.npz", "results/period-00008.npz"])
def test_a_damaged_file_is_named(finished, expected, name):
    path = finished / name
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(upo.FileError, match=rf"{path.name}.*(Restore it|delete that file)"):
        sweep(finished)
    if name.startswith("results"):
        path.unlink()
        assert sweep(finished) == expected


def test_a_newer_folder_asks_for_an_upgrade(finished):
    path = finished / "sweep.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    with pytest.raises(upo.FileError, match="upgrade"):
        upo.load(finished)


@pytest.mark.filterwarnings("ignore:.*set aside:upo_jax.UpoWarning")
@pytest.mark.parametrize("sample", ["sweep1", "sweep2"])
def test_the_frozen_samples_open_and_resume(tmp_path, sample):
    stored = upo.load(SAMPLES / sample)
    assert endings(stored) == {1: "converged", 2: "unfinished", 4: "unfinished"}
    assert [orbit.lyapunov for orbit in stored] == pytest.approx([0.654271, 0.550987], abs=1e-6)
    orbits = sweep(shutil.copytree(SAMPLES / sample, tmp_path / "copy"), [1, 2, 4], 1)
    assert orbits.converged and orbits[0] == stored[0]
    assert [orbit.period for orbit in orbits] == [1, 2, 4]
    assert all(orbit.lyapunov_error < 1e-9 for orbit in orbits)


def test_a_stored_loop_that_is_no_orbit_sends_its_period_back(tmp_path):
    unverified, results = upo.load(SAMPLES / "unverified1.npz"), Results(tmp_path)
    for period in (54, 82):
        report = upo.Report(period, "converged", wanted=1, found=1)
        results.store(upo.Orbits(unverified.of_period(period), unverified.provenance, [report]))
    assert [
        results.verify(period, Manifest(upo.Provenance(), {}, [period], 1), model_of(HENON).dynamics)
        for period in (54, 82)
    ] == [True, False]
    assert upo.load(tmp_path / "period-00054.npz")[0].lyapunov == pytest.approx(0.1842249703, abs=1e-10)
    assert len(upo.load(tmp_path / "period-00082.npz")) == 0


def test_the_command_logs_plain_lines_and_prints_the_result(tmp_path, upo_command, expected):
    status, out, err = upo_command("sweep", "henon", "--period", "6,8", "--count", 2, "--out", tmp_path / "a" / "b")
    assert (status, out) == (0, f"{expected}\n")
    assert "[1/2] period 6" in err and "[2/2] period 8" in err and "\r" not in err
    assert upo_command("show", tmp_path / "a" / "b") == (0, out, "")


@pytest.mark.parametrize(
    "flags",
    [
        "--hosts 2",
        "--distributed --hosts 2",
        "--coordinator 127.0.0.1 --hosts 2 --host-index 0",
        "--coordinator 127.0.0.1:7777 --hosts 2 --host-index 2",
        "--coordinator 127.0.0.1:7777 --hosts 2 --host-index 0 --wait 0",
        "--distributed --gpus first",
        "--gpus 0",
        "--all --count 2",
        "--param a=1.39",
    ],
)
def test_a_mistake_is_one_line(finished, upo_command, flags):
    status, out, err = upo_command("sweep", "henon", "--period", 6, "--out", finished, *flags.split())
    assert status != 0 and out == ""
    assert err.startswith("upo: error:") and err.count("\n") == 1


def test_a_period_begun_on_a_slightly_other_section_is_begun_again(tmp_path):
    """A section at a flow's peaks depends on the survey, and its orbits on another would be listed twice."""
    space = Space(np.ones(2), np.zeros(2), np.zeros(2))
    task, key = Task(orbit_set.empty(SimpleNamespace(space=space, dim=2, rank=1, cheap=0, exact=1), 1)), Key(1, False)

    def checkpoints(section):
        return Checkpoints(tmp_path, None, SimpleNamespace(space=space, surveyed_section=np.array(section)))

    checkpoints([1, 0.01]).store(key, task)
    assert key in checkpoints([1, 0.01]) and key not in checkpoints([1, 0.0101])
