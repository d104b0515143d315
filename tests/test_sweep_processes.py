"""Sweeps as real processes: killed, signalled, and joined through jax.distributed on 127.0.0.1."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest

import upo_jax as upo

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

PERIODS = [6, 7, 8, 9]
# Only a hang takes this many seconds.
PATIENCE = 300

# The sweep waits in the middle of writing the file named by STALL, so that a test meets it there.
SYSTEM = """
import os, pathlib, signal, time
import jax.numpy as jnp
import upo_jax as upo

signal.signal(signal.SIGINT, signal.default_int_handler)  # a test run in the background inherits SIG_IGN
rename = os.replace

def stalling(source, target):
    if pathlib.Path(target).name == os.environ.get("STALL"):
        pathlib.Path("stalled-" + os.environ.pop("STALL")).touch()
        while not os.path.exists("go"):
            time.sleep(0.02)
    rename(source, target)

os.replace = stalling
jnp.zeros(1)  # starts a backend, as a user's file may
system = upo.builtin("henon")
"""

FROM_PYTHON = """
import sys, jax, upo_jax as upo
address, host = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(address, 2, host, coordinator_bind_address=address, cluster_detection_method="deactivate")
upo.sweep(upo.builtin("henon"), [6, 7, 8, 9], "out", 2).save(f"host{host}.npz")
"""


@pytest.fixture(scope="module")
def expected():
    orbits = upo.least_unstable(upo.builtin("henon"), PERIODS, 2)
    assert len(orbits) == 8
    return orbits


@pytest.fixture
def python(tmp_path):
    """Start Python in the test's folder; whatever is still running at the end is killed."""
    (tmp_path / "system.py").write_text(SYSTEM)
    started = []

    def start(*arguments, stall=""):
        environment = os.environ | {"STALL": stall, "JAX_PLATFORMS": "cpu"}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def start(python):
    def sweep(*flags, stall="", system="system.py:system"):
        arguments = f"-m upo_jax sweep {system} --period 6-9 --count 2 --out out --checkpoint-every 0"
        return python(*arguments.split(), *flags, stall=stall)

    return sweep


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def two_hosts():
    address = free_address()
    return [["--coordinator", address, "--hosts", "2", "--host-index", str(host)] for host in range(2)]


def await_stall(process, folder, name):
    deadline = time.monotonic() + PATIENCE
    while not (folder / f"stalled-{name}").exists():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def outcome(process):
    out, err = process.communicate(timeout=PATIENCE)
    assert "Traceback" not in err, err
    return process.returncode, out, err


def resumed(folder, progress=False):
    return upo.sweep(upo.builtin("henon"), PERIODS, folder / "out", 2, progress=progress)


def assert_same(orbits, expected):
    assert (orbits, orbits.reports) == (expected, expected.reports)


def test_a_killed_sweep_resumes_on_two_hosts(start, tmp_path, expected):
    process = start(stall=(name := "period-00007-best-2.npz"))
    await_stall(process, tmp_path, name)
    with pytest.raises(upo.FileError, match="in use"):
        resumed(tmp_path)
    assert upo.load(tmp_path / "out").of_period(6) == expected.of_period(6)
    process.kill()
    process.wait()
    assert list(tmp_path.rglob("*.tmp"))

    first, second = map(outcome, [start(*flags) for flags in two_hosts()])
    assert (first[:2], second[:2]) == ((0, f"{expected}\n"), (0, ""))
    assert "period 9: round" in first[2] and "period 9: round" not in second[2]
    assert "period 8: round" in second[2] and "period 8: round" not in first[2]
    assert_same(upo.load(tmp_path / "out"), expected)
    assert not list(tmp_path.rglob("*.tmp"))


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGINT, 130)])
def test_a_signal_stores_the_last_round(start, tmp_path, expected, number, status):
    process = start(stall=(name := "period-00006-best-2.npz"))
    await_stall(process, tmp_path, name)
    process.send_signal(number)
    assert outcome(process)[:2] == (status, "")
    rounds = []
    assert_same(resumed(tmp_path, rounds.append), expected)
    assert rounds[0].message.startswith("period 6: round 2,")


def test_one_of_two_hosts_is_killed_and_one_resumes(start, tmp_path, expected):
    names = ["period-00006.npz", "period-00007.npz"]
    coordinator, survivor = (start(*flags, stall=name) for flags, name in zip(two_hosts(), names))
    for process, name in zip([coordinator, survivor], names):
        await_stall(process, tmp_path, name)
    coordinator.kill()
    coordinator.wait()
    with pytest.raises(upo.FileError, match="in use"):
        resumed(tmp_path)

    (tmp_path / "go").touch()
    status, out, err = outcome(survivor)
    assert (status, out) == (1, "")
    assert "only 2 of 4 periods are finished" in err
    assert_same(resumed(tmp_path), expected)


def test_if_one_host_refuses_both_do(start, tmp_path):
    first, second = two_hosts()
    for status, out, err in map(outcome, [start(*first), start(*second, system="absent.py:system")]):
        assert (status, out) == (1, "")
        assert "no file absent.py" in err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_from_python_every_host_returns_every_period(python, tmp_path, expected):
    upo.sweep(upo.builtin("henon"), PERIODS[:3], tmp_path / "out", 2, progress=False)  # so host 1 only waits
    address = free_address()
    for host, process in enumerate([python("-c", FROM_PYTHON, address, str(host)) for host in range(2)]):
        assert outcome(process)[:2] == (0, "")
        assert_same(upo.load(tmp_path / f"host{host}.npz"), expected)
