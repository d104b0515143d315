"""The `upo` command: results on standard output, all else on standard error, and a mistake on one line."""

import contextlib
import io
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import click
import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from reference import HENON_BEST

import upo_jax as upo
from upo_jax import cli
from upo_jax.cli import check
from upo_jax.search import api

FILES = {
    "mine.py": """
import jax.numpy as jnp
import upo_jax as upo
from my_constants import A

def henon(r, a=A, b=0.3):
    x, y = r
    return jnp.array([a - x**2 + b * y, x])

system = upo.Map(henon, x0=[0.1, 0.1])
print("chatter")
if __name__ == "__main__":
    raise SystemExit("This runs only as a script.")
""",
    "my_constants.py": "A = 1.4\n",
    "bare.py": "def f(x):\n    return x\n",
    "typo.py": "def f(x)\n",
    "raises.py": "import math\n\nmath.sqrt(-1)\n",
    "quits.py": "import sys\n\nsys.exit()\n",
    "with_numpy.py": "import numpy as np, upo_jax as upo\nsystem = upo.Map(lambda x: np.sin(x), [0.1])\n",
    "points.csv": "x;y\n0,9;0,9\n-1,6;-1,6\n",
    "loop.txt": "# the two-cycle\n1.4 -0.7\n-7.0D-1 1.4\n",
    "bad.txt": "0.9 0.9\n0.5 oops\n",
    "far.txt": "1e200 1e200\n",
    "cut.json": '{"format": "upo-jax orb',
}


class Run(NamedTuple):
    status: int
    out: str
    err: str

    def rows(self):
        """Return (period, rank, exponent) for each orbit in the table."""
        cells = [line.split() for line in self.out.splitlines() if "stable " in line and line.split()[0].isdigit()]
        return [(int(row[0]), int(row[1]), float(row[2])) for row in cells]


def best(period, count=None):
    return [(period, k + 1, pytest.approx(h, abs=1e-8)) for k, h in enumerate(HENON_BEST[period][:count])]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def run(folder, upo_command):
    return lambda line: Run(*upo_command(*line.split()))


def test_search_prints_a_table_and_nothing_else(run):
    result = run("search henon --period 7,2-4 --count 2")
    assert (result.status, result.err) == (0, "")
    assert result.rows() == best(2) + best(4) + best(7, 2)
    assert "henon(a=1.4, b=0.3)" in result.out and "Period 3: no orbit found" in result.out


def test_all_prints_every_orbit_and_the_evidence(run):
    result = run("search henon --period 8 --all")
    assert result.rows() == best(8) and "est. missing" in result.out


def test_options_reach_the_search_and_json_is_the_saved_file(run):
    result = run("search Henon --period 2 --param a=1.3 --param b=.25 --seed 4 --method stabilize --json --out o.json")
    assert (result.status, result.err) == (0, "")
    assert json.loads(result.out) == json.loads(Path("o.json").read_text())
    [orbit] = orbits = upo.load("o.json")
    assert (orbits.provenance.seed, orbits.provenance.method) == (4, "stabilize")
    assert orbits.provenance.params == {"a": 1.3, "b": 0.25}
    assert np.prod(orbit.points[0]) == pytest.approx(0.75**2 - 1.3)


@pytest.mark.parametrize("name", ["o.npz", "o.json", "o.CSV"])
def test_show_prints_what_search_did(run, name):
    searched = run(f"search henon --period 1,6 --count 2 --out {name}")
    assert searched.rows() == best(1) + best(6) and run(f"show {name}") == searched


def test_show_selects_and_converts(run):
    run("search henon --period 1,2 --count 2 --out o.npz")
    assert run("show o.npz --period 2 --out two.csv").rows() == best(2)
    assert upo.load("two.csv") == upo.load("o.npz").of_period(2)
    assert [orbit["period"] for orbit in json.loads(run("show o.npz --json").out)["orbits"]] == [1, 1, 2]


@pytest.mark.filterwarnings("default::upo_jax.UpoWarning")
def test_show_tells_a_period_that_was_not_searched_from_an_empty_one(run):
    run("search henon --period 2,3 --out o.npz")
    result = run("show o.npz --period 2-4")
    assert (result.status, result.rows()) == (0, best(2)) and "Period 3: no orbit found" in result.out
    assert result.err == "upo: warning: Period 4: not in o.npz, which has periods 2-3.\n"


def test_a_long_table_is_abridged_only_if_it_was_saved(run):
    saved = run("search henon --period 15 --all --out o.npz")
    assert len(saved.rows()) < len(run("show o.npz").rows()) == 72 and "72 orbits" in saved.out


def test_a_users_file(run, folder):
    result = run("search mine.py:system --period 7")
    assert (result.status, result.rows(), result.err) == (0, best(7, 1), "chatter\n")
    changed = json.loads(run(f"search {folder}/mine.py:system --period 2 --param a=1.3 --json").out)
    assert np.prod(changed["orbits"][0]["points"][0]) == pytest.approx(0.49 - 1.3)


def test_systems_lists_what_builtin_makes(run):
    result = run("systems")
    names = [line for line in result.out.splitlines() if not line.startswith(" ")]
    assert (result.status, result.err) == (0, "") and "dimension 2; a=1.4 b=0.3" in result.out
    assert {"henon", "ikeda", "lozi", "logistic", "standard", "coupled_henon", "lorenz"} <= set(names)


def test_refine_takes_points_a_loop_or_an_array(run):
    assert run("refine henon points.csv --period 1").rows() == best(1)
    assert run("refine mine.py:system loop.txt --out o.npz").rows() == best(2) and len(upo.load("o.npz")) == 1
    np.save("loops.npy", [[[1.4, -0.7], [-0.7, 1.4]]] * 3)
    assert run("refine henon loops.npy").rows() == best(2)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("serch henon", "No such command 'serch'"),
        ("search henon", "--period"),
        ("search henon --period 2 --cuont 2", "--count"),
        ("search hennon --period 2", "no built-in system 'hennon'"),
        ("search henon --period 0", "period must be positive"),
        ("search henon --period -3", "period must be positive"),
        ("search henon --period 9-3", "Write 20, 16-23"),
        ("search henon --period 2.5", "Write 20, 16-23"),
        ("search henon --period 1-999999999999", "past the limit"),
        ("search henon --period 2 --count 0", "count must be positive"),
        ("search henon --period 2 --count two", "--count"),
        ("search henon --period 2 --count 2 --all", "Leave one out"),
        ("search henon --period 2 --method newton", "stabilize"),
        ("search henon --period 2 --seed -1", "seed must be at least 0"),
        ("search henon --period 2 --time-limit 0", "must be a positive number"),
        ("search henon --period 2 --param a", "NAME=NUMBER"),
        ("search henon --period 2 --param a=1,39", "NAME=NUMBER"),
        ("search henon --period 2 --param a=nan", "parameter a holds NaN"),
        ("search henon --period 2 --param c=1", "Its parameters are a, b"),
        ("search henon --period 2 --param a=3", "escapes"),
        ("search henon --period 2 --out o.txt", ".npz, .json or .csv"),
        ("search henon --period 2 --out nowhere/o.npz", "nowhere"),
        ("search absent.py:system --period 2", "no file absent.py"),
        ("search mine.py --period 2", "as in mine.py:system"),
        ("search bare.py:f --period 2", "system = upo.Map(f, x0="),
        ("search typo.py:f --period 2", "SyntaxError"),
        ("search raises.py:f --period 2", "raises.py, line 3: ValueError"),
        ("search quits.py:f --period 2", "quits.py"),
        ("search with_numpy.py:system --period 2", "Use jax.numpy"),
        ("show absent.npz", "no such file"),
        ("show cut.json", "Cannot read cut.json"),
        ("show points.csv", "Cannot read points.csv"),
        ("show .", "sweep"),
        ("refine henon absent.txt", "no such file"),
        ("refine henon bad.txt --period 1", "line 2 has 'oops'"),
        ("refine coupled_henon loop.txt", "2 values"),
        ("refine henon far.txt --period 2", "No guess in far.txt led to an orbit of prime period 2"),
    ],
)
def test_a_mistake_is_one_line(run, line, words):
    status, out, err = run(line)
    assert status in (1, 2) and out == ""
    assert err.startswith("upo: error: ") and err.count("\n") == 1 and words in err


def test_help_and_version(run):
    assert run("--version") == (0, f"upo-jax, version {upo.__version__}\n", "")
    assert {"search", "show", "systems", "refine"} <= set(cli.upo.commands)
    for name in cli.upo.commands:
        assert name in run("--help").out and run(f"{name} -h").out.startswith(f"Usage: upo {name}")
    assert "Usage: upo" in run("").err


def test_a_time_limit_is_no_error(run):
    result = run("search henon --period 40 --time-limit 1e-9")
    assert (result.status, result.err) == (0, "") and "time limit" in result.out


@pytest.mark.filterwarnings("default::upo_jax.UpoWarning")
def test_ctrl_c_prints_and_saves_what_was_found(run, monkeypatch):
    def interrupt(progress):
        if progress.done == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(api, "listening", lambda *_: contextlib.nullcontext(interrupt))
    result = run("search henon --period 4,30 --out o.npz")
    assert (result.status, result.rows(), len(upo.load("o.npz"))) == (130, best(4), 1)
    assert result.err.startswith("upo: warning: Period 30") and result.err.count("\n") == 1


def test_a_result_that_cannot_be_saved_is_still_printed(run, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    result = run("search henon --period 4 --out o.npz")
    assert (result.status, result.rows()) == (1, best(4)) and "No space left" in result.err


def run_on_a_terminal(arguments, environment):
    """Run the command in a new process, with standard error on a pseudo-terminal."""
    termios = pytest.importorskip("termios")
    screen, terminal = os.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    command = [sys.executable, "-m", "upo_jax", *arguments]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, text=True, env=environment) as process:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        out = process.communicate()[0]
    return Run(process.returncode, out, shown.decode())


@pytest.fixture(scope="module")
def two_runs(tmp_path_factory):
    """Return two runs of one search from an empty cache, and the cache's files after each."""
    cache = tmp_path_factory.mktemp("cache")
    environment = os.environ | {"XDG_CACHE_HOME": str(cache), "JAX_COMPILATION_CACHE_DIR": ""}
    runs, kernels = [], []
    for _ in range(2):
        runs.append(run_on_a_terminal(["search", "henon", "--period", "2,4", "--method", "stabilize"], environment))
        kernels.append(
            {
                path.name: path.stat().st_mtime_ns
                for path in cache.glob("upo-jax/*")
                if "atime" not in path.name and "lock" not in path.name
            }
        )
        environment["JAX_LOG_COMPILES"] = "1"
    return runs, kernels


def test_a_terminal_gets_a_bar_that_is_gone_at_the_end(two_runs):
    (first, _), _ = two_runs
    assert (first.status, first.rows()) == (0, best(2) + best(4)) and "\r" not in first.out
    assert "0/2 periods" in first.err and "period 2: " in first.err
    assert "\n" not in first.err and first.err.split("\r")[-2].isspace()


def test_a_second_run_finds_its_kernels_in_the_cache(two_runs):
    (first, second), (stored, afterwards) = two_runs
    assert sum("upo-" in name for name in stored) >= 8 and afterwards == stored
    assert "cache hit for 'jit__linearise'" in second.err and second.out == first.out


def test_a_kernel_that_was_cut_short_is_replaced(run, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    compilation_cache.reset_cache()

    def compiling(*_, **__):
        def cube(x):
            return x**3

        click.echo(jax.jit(cube)(2.0))

    monkeypatch.setattr(cli.upo, "main", compiling)
    assert run("").out == "8.0\n"
    (path,) = tmp_path.glob("upo-jax/jit_cube-*-cache")
    path.write_bytes(path.read_bytes()[:40])
    result = run("")
    assert (result.out, result.err) == ("8.0\n", "") and path.stat().st_size > 40


def test_a_name_that_the_output_cannot_encode_is_escaped(run, tmp_path, monkeypatch):
    name = "\N{GREEK SMALL LETTER ALPHA}"
    upo.Orbits(provenance=upo.Provenance("greek", "map", {name: 1.4})).save(tmp_path / "greek.npz")
    monkeypatch.setattr(sys, "stdout", narrow := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert run("show greek.npz").status == 0 and rb"\u03b1" in narrow.buffer.getvalue()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is full")
def test_a_full_output_is_one_line():
    with open("/dev/full", "w") as full:
        ended = subprocess.run([sys.executable, "-m", "upo_jax", "--version"], stdout=full, stderr=subprocess.PIPE)
    assert ended.returncode == 1 and ended.stderr.count(b"\n") == 1 and b"Cannot write the output" in ended.stderr


def test_check_names_the_devices_and_gets_the_known_answers(run):
    result = run("check")
    assert result.status == 0 and "2 x cpu" in result.out and "no GPU or TPU" in result.out
    assert result.out.count("right, in") == 3 and "cpu: 535, right" in result.out
    assert "The route on the cpu: fused CPU" in result.out


def test_check_compares_an_accelerator_and_fails_on_its_wrong_answer(run, monkeypatch):
    def answer():
        return 1 if jax.default_device.value is not None else 2

    monkeypatch.setattr(check.devices, "platform", lambda: "gpu")
    monkeypatch.setattr(check, "_TRIALS", [check._Trial("One", 1, 0, answer), check._Trial("Sure", 3, 0, lambda: 3)])
    result = run("check")
    assert result.status == 1 and "JAX_PLATFORMS=cpu" in result.err
    assert "cpu: 1, right" in result.out and "gpu: 2, WRONG" in result.out and "times the CPU's speed" in result.out
