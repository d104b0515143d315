"""Hosts as threads of one process, and the faults of a cluster's file systems and GPUs as mocks."""

import ctypes
import errno
import os
import sys
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import upo_jax as upo
from upo_jax.backend import sharing
from upo_jax.files import atomic, passing
from upo_jax.search import waves
from upo_jax.solve import identity
from upo_jax.solve.closing import Closer
from upo_jax.sweep import gpus, hosts, locks, waiting
from upo_jax.sweep.board import Board, Lost
from upo_jax.sweep.exchange import Exchange
from upo_jax.sweep.team import Team

HENON = upo.builtin("henon")
HERE = threading.local()


class Store:
    """What the coordinator's key-value store does."""

    def __init__(self):
        self.notes, self.taken, self.lock, self.dead = {}, [], threading.Lock(), False

    def __call__(self, method, name, note=None):
        with self.lock:
            if self.dead:
                raise RuntimeError("UNAVAILABLE")
            below = [pair for pair in self.notes.items() if pair[0].startswith(f"{name}/")]
            if "dir" in method:
                return below
            if "delete" in method:
                return [self.notes.pop(path, None) for path in [name, *dict(below)]]
            if ("set" in method) == (name in self.notes):
                raise RuntimeError("ALREADY_EXISTS" if "set" in method else "NOT_FOUND")
            self.taken += [name] * ("get" in method)
            return self.notes.setdefault(name, note)


@pytest.fixture
def store():
    return Store()


@pytest.fixture
def on_hosts(store, monkeypatch):
    """Return a function that runs an action on several hosts, and returns their futures."""

    def run(size, action, patience=60):
        def one(host):
            HERE.host = host
            return action(host)

        monkeypatch.setattr(hosts, "team", lambda: Team(Board(store), "team", HERE.host, size, patience))
        with ThreadPoolExecutor(size) as pool:
            return [pool.submit(one, host) for host in range(size)]

    return run


def sweep(out, period=(6, 7), count=2, progress=False, **options):
    return upo.sweep(HENON, period, out, count, progress=progress, **options)


def stopping_at(words):
    def stop(state):
        if words in state.message:
            raise ZeroDivisionError

    return stop


@pytest.fixture(scope="module")
def expected():
    return upo.least_unstable(HENON, [6, 7], 2)


def test_three_hosts_share_one_period_and_give_one_hosts_catalogue(on_hosts, store, tmp_path, monkeypatch):
    monkeypatch.setattr(Closer, "share", 256)
    monkeypatch.setattr(waves, "_NUMBERS", 10**4)
    monkeypatch.setattr(waves, "_FEWEST", 4)
    alone, rounds = upo.find_all(HENON, 20), [[], [], []]
    assert len(alone) == 535
    monkeypatch.setattr(identity, "SHARED", 5000)  # so that identifying is shared too, as at a large period
    monkeypatch.setattr(sharing, "WORTH_SHARING", 0)
    for future in on_hosts(3, lambda host: sweep(tmp_path, 20, None, rounds[host].append)):
        assert (future.result(), future.result().reports) == (alone, alone.reports)
    assert all(rounds) and len(store.taken) > 10
    assert not [name for name in store.notes if "/batches/" in name] and not list(tmp_path.rglob("*.tmp"))


@pytest.fixture(scope="module")
def replicated():
    return upo.least_unstable(HENON, 12, 2, effort=2)


def test_hosts_search_a_periods_replicas_side_by_side(on_hosts, store, tmp_path, replicated):
    all_busy, seen = threading.Barrier(3, timeout=60), [[], [], []]

    def listener(host, state):
        if "round 1," in state.message:
            seen[host].append(state.message.partition("round")[0])
            if len(seen[host]) == 1:
                all_busy.wait()

    for future in on_hosts(3, lambda host: sweep(tmp_path, 12, 2, lambda state: listener(host, state), effort=2)):
        assert (future.result(), future.result().reports) == (replicated, replicated.reports)
    assert {own[0] for own in seen} == {"period 12: ", "period 12: replica 2, ", "period 12: replica 3, "}
    assert replicated.reports[0].replicas == 6 and sum(map(len, seen)) <= 6 + 3 * 2  # each may join in the others' last
    assert not [name for name in store.notes if "/batches/" in name]


def test_a_failed_hosts_replica_is_searched_by_another(on_hosts, tmp_path, replicated):
    failing = threading.Event()

    def listener(state):
        if "replica 2" in state.message and not failing.is_set():
            failing.set()
            raise ZeroDivisionError
        if ": round" in state.message:
            assert failing.wait(60)

    (survivor,) = (f for f in on_hosts(2, lambda _: sweep(tmp_path, 12, 2, listener, effort=2)) if not f.exception())
    assert (survivor.result(), survivor.result().reports) == (replicated, replicated.reports)


def test_hosts_that_stop_within_the_first_replica_have_stored_it(on_hosts, tmp_path):
    stop, options = stopping_at("round 2,"), {"effort": 2, "checkpoint_every": 1e6}
    assert all(future.exception() for future in on_hosts(2, lambda _: sweep(tmp_path, 12, 2, stop, **options)))
    assert len(upo.load(tmp_path)) == 2 and not upo.load(tmp_path).converged


def exchange_of(store, folder, host=0, size=2):
    return Exchange(Team(Board(store), "team", host, size, 60), "batches", folder / "batch")


def test_a_large_batch_goes_once_all_have_taken_it_and_a_checkpoint_covers_it(store, tmp_path, monkeypatch):
    owner, *helpers = (exchange_of(store, tmp_path, host, 3) for host in range(3))
    before = time.monotonic()
    for name, takers in (("all", helpers), ("some", helpers[:1])):
        assert owner.claim(name)
        owner.publish(name, [np.arange(10**5)])
        assert [helper.fetch(name)[0][-1] for helper in takers] == [10**5 - 1] * len(takers)
    owner.note_checkpoint(before)
    assert len(list(tmp_path.iterdir())) == 2
    owner.note_checkpoint(time.monotonic())
    assert [path.name for path in tmp_path.iterdir()] == ["batch-some.tmp"]
    monkeypatch.setattr(Board, "below", None)  # a long period has thousands of checkpoints, so none may ask again
    owner.note_checkpoint(time.monotonic())
    assert helpers[1].fetch("some") is not None and not [name for name in store.notes if "/all" in name]


def test_a_waves_batches_go_as_soon_as_all_have_taken_them(store, tmp_path):
    owner, helper = (exchange_of(store, tmp_path, host) for host in range(2))

    def publish(name, taken):
        assert owner.claim(name)
        owner.publish(name, [np.arange(10**5)])
        assert not taken or helper.fetch(name) is not None

    publish("earlier", True)
    with sharing.through(owner), sharing.briefly():
        publish("taken", True)
        publish("awaited", False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["batch-awaited.tmp", "batch-earlier.tmp"]


def test_no_host_claims_all_of_some_neighbouring_batches_at_once(store, tmp_path):
    """The first tenth of a flow's batches take half of a round's time."""
    exchange, runs = exchange_of(store, tmp_path), []
    exchange.workers, exchange.publish = 2, lambda _, arrays: runs.append(np.array(arrays))
    with sharing.through(exchange):
        assert np.ravel(sharing.spread(lambda x: [np.array(x)], range(200), lambda x: (x,))).tolist() == [*range(200)]
    assert 4 <= max((run < 20).sum() for run in runs) <= 7


def test_a_batch_is_computed_once_and_known_by_its_inputs(store, tmp_path):
    def squares(items):
        def square(x):
            computed.append(x)
            return [np.full(2, x * x), np.arange(x)]

        computed = []
        exchange = exchange_of(store, tmp_path)
        exchange.workers = 2
        with sharing.through(exchange):
            results = sharing.spread(square, items, lambda x: (np.array(x),))
        assert [(a.tolist(), len(b)) for a, b in results] == [([x * x] * 2, x) for x in items]
        return sorted(computed)

    assert (squares([0, 2, 3]), squares([3, 4, 0])) == ([0, 2, 3], [4])
    assert squares([3]) == [3]  # a single batch is not shared
    assert (squares([3, 10**5]), squares([3, 10**5]), len(list(tmp_path.iterdir()))) == ([10**5], [], 1)
    next(tmp_path.iterdir()).write_bytes(b"\x93NUM")
    assert squares([3, 10**5]) == [10**5]
    assert (squares(range(10, 50)), squares(range(10, 50))) == (list(range(10, 50)), []) and len(store.notes) < 40
    store.notes = {name: note for name, note in store.notes.items() if not name.endswith("result")}  # hosts that died
    assert squares([2, 3]) == [2, 3]
    store.dead = True
    assert squares([2, 5]) == [2, 5]
    with pytest.raises(Lost):
        Board(store).read("any")


@pytest.mark.parametrize(("worth", "shared"), [(0, True), (1e6, False)])
def test_batches_that_proved_quick_are_not_shared(store, tmp_path, monkeypatch, worth, shared):
    monkeypatch.setattr(sharing, "WORTH_SHARING", worth)
    notes = []
    with sharing.through(exchange_of(store, tmp_path)):
        for items in ([1, 2], [3, 4]):
            assert [a.item() for (a,) in sharing.spread(lambda x: [np.array(x)], items, lambda x: (x,))] == items
            notes.append(len(store.notes))
    assert notes[0] > 0 and (notes[1] > notes[0]) == shared


def test_a_failed_hosts_period_is_taken_over(on_hosts, tmp_path, expected):
    failing = threading.Event()

    def listener(host, state):
        if host == 0:
            assert failing.wait(60)
        elif "round" in state.message:
            failing.set()
            raise ZeroDivisionError

    first, second = on_hosts(2, lambda host: sweep(tmp_path, progress=lambda state: listener(host, state)))
    assert isinstance(second.exception(), ZeroDivisionError)
    assert (first.result(), first.result().reports) == (expected, expected.reports)


def test_a_host_that_comes_back_too_late_reads_the_result(on_hosts, tmp_path, expected):
    assert all(future.result() == expected for future in on_hosts(2, lambda host: sweep(tmp_path)))
    assert on_hosts(2, lambda host: host and sweep(tmp_path))[1].result() == expected


def test_hosts_share_a_scans_blocks_and_take_over_from_one_that_fails(on_hosts, tmp_path, monkeypatch):
    monkeypatch.setattr(sys.modules["upo_jax.scan.api"], "_MAP_ROWS", 3)
    arguments, seen = (HENON, {"a": np.linspace(1.3, 1.4, 12)}, 7), [set(), set(), set()]
    all_busy = threading.Barrier(3, timeout=60)

    def listener(host, state):
        if not seen[host]:
            all_busy.wait()
        seen[host].add(state.message)
        if host == 2 and "period 3" in state.message:
            raise ZeroDivisionError

    *others, failed = on_hosts(3, lambda k: upo.scan(*arguments, out=tmp_path, progress=lambda s: listener(k, s)))
    assert isinstance(failed.exception(), ZeroDivisionError) and not seen[0] & seen[1]
    assert others[0].result() == others[1].result() == upo.scan(*arguments) and others[0].result().converged


def test_if_one_host_refuses_all_do(on_hosts, tmp_path):
    futures = on_hosts(3, lambda host: sweep(tmp_path / "out", count=0 if host == 1 else 2))
    assert all("count" in str(future.exception()) for future in futures) and not (tmp_path / "out").exists()


def test_a_host_that_joins_and_is_never_ready_is_named(on_hosts, tmp_path):
    first, _ = on_hosts(2, lambda host: host or sweep(tmp_path / "out"), patience=0.2)
    with pytest.raises(upo.UpoError, match=r"Host 1 joined, but was not ready within 0\.2 s"):
        first.result()
    assert not (tmp_path / "out").exists()


def test_hosts_with_other_arguments_refuse(on_hosts, tmp_path):
    for future in on_hosts(2, lambda host: sweep(tmp_path, seed=host)):
        with pytest.raises(upo.InputError, match="differ"):
            future.result()


def test_hosts_in_different_folders_refuse(on_hosts, tmp_path, monkeypatch):
    monkeypatch.setattr(waiting, "FOLDER_LAG", 0.2)
    for future in on_hosts(2, lambda host: sweep(tmp_path / str(host))):
        with pytest.raises(upo.InputError, match="shared file system"):
            future.result()


def test_a_host_waits_for_files_that_nfs_still_hides(on_hosts, tmp_path, monkeypatch, expected):
    listdir, hidden = os.listdir, {"out": 6, "results": 6}

    def lagging(path):
        if getattr(HERE, "host", 0) == 1 and hidden.get(name := Path(path).name):
            hidden[name] -= 1
            raise FileNotFoundError(errno.ENOENT, "No such file or directory")
        return listdir(path)

    monkeypatch.setattr(os, "listdir", lagging)
    assert [future.result() for future in on_hosts(2, lambda _: sweep(tmp_path / "out"))] == [expected] * 2
    assert not any(hidden.values())


@pytest.mark.parametrize("sign", [b"\n", b""])
def test_a_lock_that_outlived_its_machine_has_a_way_out(tmp_path, monkeypatch, expected, sign):
    monkeypatch.setattr(locks, "_BEAT", 1e6)
    (gone := locks.Locks(tmp_path / "locks")).acquire(3)
    with pytest.raises(upo.FileError, match=r"in use.*5 minutes, or delete"):
        sweep(tmp_path)
    (path := tmp_path / "locks" / "host-3").write_bytes(sign)
    os.utime(path, (time.time() - locks.LEASE - 1,) * 2)
    if not sign:  # version 0.1 gave no signs of life, so only the user can tell
        with pytest.raises(upo.FileError, match="in use"):
            sweep(tmp_path)
        path.unlink()
    assert sweep(tmp_path) == expected
    with pytest.raises(upo.FileError, match=r"lock.*was removed"):
        gone.check()
    gone.release()


def test_a_living_host_keeps_its_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_BEAT", 0.01)
    (living := locks.Locks(tmp_path)).acquire(0)
    os.utime(tmp_path / "host-0", (0, 0))
    assert any((tmp_path / "host-0").stat().st_mtime for _ in waiting.tries(60)) and locks.Locks(tmp_path).held(0)
    living.release()


def test_a_sweep_that_lost_its_lock_stores_nothing_more(tmp_path):
    def remove(state):
        if state.message.startswith("period 6: round 1"):
            (tmp_path / "locks" / "host-0").unlink()

    with pytest.raises(upo.FileError, match="was removed"):
        sweep(tmp_path, progress=remove)
    assert not any(report.converged for report in upo.load(tmp_path).reports)


@pytest.mark.parametrize("failures", [2, 1000])
def test_a_read_error_sets_no_checkpoint_aside(tmp_path, monkeypatch, expected, failures):
    with pytest.raises(ZeroDivisionError):
        sweep(tmp_path, progress=stopping_at("period 7: round 1"))
    read, left = Path.read_bytes, iter(range(failures))

    def stale(path):
        if path.parent.name == "checkpoints" and path.exists() and next(left, None) is not None:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return read(path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_bytes", stale)
        patch.setattr(passing, "_PAUSES", (0, 0, 0))
        if failures > 3:
            with pytest.raises(upo.FileError, match="Nothing is lost"):
                sweep(tmp_path)
        else:
            assert sweep(tmp_path) == expected
    assert not list(tmp_path.rglob("*.set-aside")) and sweep(tmp_path) == expected


def written(path):
    with atomic.replacing(path) as file:
        file.write(b"new")
    return path.read_bytes() == b"new"


def test_a_file_that_another_host_removes_meanwhile_is_written(tmp_path, monkeypatch):
    (path := tmp_path / "draft").touch()
    stat = Path.stat

    def then_removed(self, **options):
        status = stat(self, **options)
        if self == path:
            self.unlink()
        return status

    monkeypatch.setattr(Path, "stat", then_removed)
    assert written(path)


def test_windows_waits_for_a_reader_and_macos_flushes_the_disk(tmp_path, monkeypatch):
    replace, denials, calls = os.replace, iter(range(2)), []

    def denied(*paths):
        if next(denials, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", denied)
    monkeypatch.setattr(passing, "sys", types.SimpleNamespace(platform="win32"))
    monkeypatch.setattr(atomic, "sys", types.SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", types.SimpleNamespace(F_FULLFSYNC=51, fcntl=lambda _, n: calls.append(n)))
    assert written(tmp_path / "result") and calls == [51, 51]


@pytest.mark.parametrize(
    ("sights", "shares"),
    [
        (["abcd", "efgh"], [[0, 1, 2, 3]] * 2),  # a process for each machine
        (["abcd"] * 4, [[0], [1], [2], [3]]),  # --gpus-per-node
        (["a", "b", "c"], [[0]] * 3),  # --gpus-per-task
        (["abc", "", "abc"], [[0, 2], [], [1]]),
        (["ab"] * 3, [[0], [1], [0]]),
    ],
)
def test_hosts_that_see_the_same_gpus_split_them(sights, shares):
    assert [gpus.share(list(map(list, sights)), host)[0] for host in range(len(sights))] == shares


def test_gpus_are_known_by_the_drivers_names(monkeypatch):
    def setting(value):
        def call(target, *given):
            getattr(target, "_obj", target).value = value(*given)
            return 0

        return call

    driver = types.SimpleNamespace(cuInit=lambda _: 0, cuDeviceGetCount=setting(lambda: 2), cuDeviceGet=setting(int))
    driver.cuDeviceGetUuid_v2 = setting(lambda device: bytes([device.value + 1] * 16))
    monkeypatch.setattr(ctypes, "CDLL", lambda _: driver)
    assert gpus.seen() == ["01" * 16, "02" * 16]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"coordinator": "127.0.0.1"}, "HOST:PORT"),
        ({"coordinator": "127.0.0.1:7777", "hosts": 2}, "index"),
        ({"coordinator": "127.0.0.1:7777", "hosts": 2, "index": 2}, "from 0"),
        ({"gpus": "0"}, "gpus"),
        ({"wait": -1}, "wait"),
        ({}, "Open MPI 5"),
    ],
)
def test_bad_ways_to_join_are_refused_at_once(monkeypatch, options, words):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    monkeypatch.setattr(hosts, "Link", None)
    with pytest.raises(upo.UpoError, match=words):
        upo.join_hosts(**options)
