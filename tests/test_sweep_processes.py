"""Sweeps as real processes: killed, signalled, and joined through jax.distributed on 127.0.0.1."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest

import upo_jax as upo
from upo_jax.sweep.waiting import tries

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

PERIODS = [6, 7, 8, 9]
# Only a hang takes this many seconds.
PATIENCE = 300

# The sweep waits in the middle of writing the first file that matches STALL, so that a test meets it there.
SYSTEM = """
import os, pathlib, signal, time
import jax.numpy as jnp
import upo_jax as upo

signal.signal(signal.SIGINT, signal.default_int_handler)  # a test run in the background inherits SIG_IGN
rename = os.replace

def stalling(source, target):
    if pathlib.Path(target).match(os.environ.get("STALL") or "-"):
        pathlib.Path("stalled-" + os.environ.pop("STALL")).touch()
        while not os.path.exists("go"):
            time.sleep(0.02)
    rename(source, target)

os.replace = stalling
jnp.zeros(1)  # starts a backend, as a user's file may
system = upo.builtin("henon")
"""

FROM_PYTHON = """
import os, sys, time, jax, upo_jax as upo
address, host, how = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_num_cpu_devices", 1 + host)
if how == "jax":
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, host, **options)
else:
    os.environ |= {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": str(host)}  # as Open MPI 5 sets them
    assert upo.join_hosts(address) == host
time.sleep(host * float(sys.argv[4]))
for periods in [6, 7], [6, 7, 8, 9]:
    upo.sweep(upo.builtin("henon"), periods, "out", 2).save(f"host{host}.npz")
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

    def start(*arguments, stall="", **more):
        environment = os.environ | {"STALL": stall, "JAX_PLATFORMS": "cpu"} | more
        environment["JAX_COMPILATION_CACHE_DIR"] = os.path.join(os.environ["XDG_CACHE_HOME"], "upo-jax")
        environment["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen([sys.executable, *arguments], cwd=tmp_path, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


@pytest.fixture
def start(python):
    def sweep(*flags, stall="", system="system.py:system", **environment):
        arguments = f"-m upo_jax sweep {system} --period 6-9 --count 2 --out out --checkpoint-every 0"
        return python(*arguments.split(), *flags, stall=stall, **environment)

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


@pytest.mark.long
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
    assert "host 0: " in first[2] and "host 1: " in second[2] and "CPU core" in second[2]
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


def stalled_pair(start, folder, *more):
    """Return two hosts that are each about to store the first result of a period of their own."""
    names = ["period-*.npz", "period-0*.npz"]  # each marks its stall by its own pattern
    pair = [start(*flags, *more, stall=name) for flags, name in zip(two_hosts(), names)]
    for process, name in zip(pair, names):
        await_stall(process, folder, name)
    return pair


@pytest.mark.long
def test_without_host_0_the_other_ends_its_period_and_says_so(start, tmp_path, expected):
    coordinator, survivor = stalled_pair(start, tmp_path, "--time-limit", "3600")
    coordinator.kill()
    coordinator.wait()
    with pytest.raises(upo.FileError, match="in use"):
        resumed(tmp_path)

    (tmp_path / "go").touch()
    status, out, err = outcome(survivor)
    assert (status, out) == (1, "")
    assert "only 1 of 4 periods are finished" in err
    assert_same(resumed(tmp_path), expected)


@pytest.mark.long
def test_a_dead_hosts_period_is_taken_over(start, tmp_path, expected):
    survivor, other = stalled_pair(start, tmp_path, "--time-limit", "3600")
    other.kill()
    (tmp_path / "go").touch()
    assert outcome(survivor)[:2] == (0, f"{expected}\n")


def test_a_killed_host_comes_back_and_helps_whatever_proxy_is_set(start, tmp_path, expected):
    with socket.create_server(("127.0.0.1", 0)) as proxy:  # which answers nobody
        names, (first, second) = ("http_proxy", "https_proxy", "grpc_proxy"), two_hosts()
        settings = dict.fromkeys(names, f"http://127.0.0.1:{proxy.getsockname()[1]}") | {"no_proxy": ""}
        coordinator, other = (
            start(*first, stall="period-*.npz", **settings),
            start(*second, stall="period-0*.npz", **settings),
        )
        await_stall(coordinator, tmp_path, "period-*.npz")
        await_stall(other, tmp_path, "period-0*.npz")
        other.kill()
        other.wait()
        other = start(*second, stall="period-00009.npz", **settings)
        await_stall(other, tmp_path, "period-00009.npz")  # it has got there while host 0 stood still
    (tmp_path / "go").touch()
    assert [outcome(process)[:2] for process in (coordinator, other)] == [(0, f"{expected}\n"), (0, "")]


@pytest.mark.long
def test_if_one_host_refuses_both_do(start, tmp_path):
    first, second = two_hosts()
    for status, out, err in map(outcome, [start(*first), start(*second, system="absent.py:system")]):
        assert (status, out) == (1, "")
        assert "no file absent.py" in err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(upo.InputError, match=f"cannot listen on port {port}.*another port"):
            upo.join_hosts(f"127.0.0.1:{port}", 2, 0)


def test_a_host_that_never_comes_ends_the_wait():
    with pytest.raises(upo.InputError, match=r"not all of them came to 127\.0\.0\.1:\d+ within 2 s"):
        upo.join_hosts(free_address(), 2, 0, wait=2)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), pytest.param(signal.SIGTERM, -signal.SIGTERM, marks=pytest.mark.long)]
)
def test_a_signal_ends_the_wait_for_hosts(python, number, status):
    flags = two_hosts()[0]
    program = "import signal, upo_jax.cli; signal.signal(2, signal.default_int_handler); upo_jax.cli.main()"
    process = python("-c", program, "sweep", "henon", "--period", "6", "--out", "out", *flags)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(flags[1].split(":")[1]))) == 0

    assert any(listening() for _ in tries(PATIENCE))
    process.send_signal(number)
    assert outcome(process)[0] == status
    assert any(not listening() for _ in tries(PATIENCE))


@pytest.mark.long
def test_slurm_is_recognised(start, expected):
    address = free_address()
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
    job |= {"JAX_COORDINATOR_PORT": address.split(":")[1], "JAX_COORDINATOR_BIND_ADDRESS": address}
    tasks = [start("--distributed", **job, SLURM_PROCID=task, SLURM_LOCALID=task) for task in "01"]
    assert [outcome(task)[:2] for task in tasks] == [(0, f"{expected}\n"), (0, "")]


@pytest.mark.parametrize(("how", "late"), [("upo", 0), ("upo", 36), ("jax", 36)])
@pytest.mark.long
def test_from_python_unequal_hosts_each_return_every_period(python, tmp_path, expected, how, late):
    address = free_address()
    for host, process in enumerate([python("-c", FROM_PYTHON, address, str(k), how, str(late)) for k in range(2)]):
        assert outcome(process)[:2] == (0, "")
        assert_same(upo.load(tmp_path / f"host{host}.npz"), expected)
