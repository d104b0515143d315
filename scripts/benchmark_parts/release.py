"""Searches beside the same calls in an earlier release, which is taken from the repository's history."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmark_parts.common import cold, in_c, table, verdict
from benchmark_parts.searches import count_all

COMMIT = "4db5541"  # version 0.1
UNFUSED = "f130bae"  # the last release whose kernels were XLA's
ROOT = Path(__file__).resolve().parents[2]
_PROGRAM = """
import time, jax.numpy as jnp, upo_jax as upo
start = time.perf_counter()
orbits = upo.{call}
assert orbits.converged or not {converging}
print(len(orbits), time.perf_counter() - start)
"""
# Each search, and its target.
_CASES = {
    "Henon 2 to 28": ('find_all(upo.builtin("henon"), range(2, 29))', 4),
    "The best of Henon 60": ('least_unstable(upo.builtin("henon"), 60)', 4),
    "Henon 20": ('find_all(upo.builtin("henon"), 20)', 3),
    "Holmes's cubic map, 2 to 15": (
        "find_all(upo.Map(lambda r: jnp.array([r[1], 2.77 * r[1] - 0.2 * r[0] - r[1]**3]), [0.1] * 2), range(2, 16))",
        3,
    ),
    "Logistic 2 to 18": ('find_all(upo.builtin("logistic"), range(2, 19))', 3),
    "Baier-Klein in three dimensions, 2 to 20": (
        "find_all(upo.Map(lambda r: jnp.array([1.76 - r[1] ** 2 - 0.1 * r[2], r[0], r[1]]), [0.1] * 3), range(2, 21))",
        3,
    ),
    "Lozi 2 to 26": ('find_all(upo.builtin("lozi"), range(2, 27))', 3),
    "Ikeda 2 to 20": ('find_all(upo.builtin("ikeda"), range(2, 21))', 2),
}
_PAIRS = 3
_LARGE, _LARGE_COUNT = 36, 516_064


class Run(NamedTuple):
    orbits: int
    seconds: float


def run(folder: str | Path, call: str, converging: bool = True) -> Run:
    """Time a search in a new process, with the package that a folder holds."""
    command = [sys.executable, "-W", "ignore", "-c", _PROGRAM.format(call=call, converging=converging)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    orbits, seconds = subprocess.check_output(command, cwd=folder, env=environment, text=True).split()
    return Run(int(orbits), float(seconds))


@contextmanager
def checkout(commit: str = COMMIT) -> Iterator[str]:
    """Yield a folder that holds a release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "upo_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def compared(folder: str, call: str, target: float, count: int = _PAIRS) -> list[str]:
    """Run a search here and in a release's folder in turn. Return the cells of the pair with the median ratio."""
    pairs = [(run(ROOT, call), run(folder, call)) for _ in range(count)]
    ours, theirs = sorted(pairs, key=lambda pair: pair[1].seconds / pair[0].seconds)[count // 2]
    times = (f"{each.orbits:,} in {each.seconds:.1f} s" for each in (ours, theirs))
    return [*times, verdict(theirs.seconds / ours.seconds, target)]


def report() -> str:
    with checkout(UNFUSED) as folder:
        rows = [[name, *compared(folder, *case)] for name, case in _CASES.items()]
    method = (
        f"Default settings, on the fused route and on XLA's kernels, as commit {UNFUSED} has them. They run in turn,\n"
        f"{_PAIRS} times, and the pair with the median ratio is shown."
    )
    return table("Catalogues", method, ["Search", "Orbits", "On XLA", "Ratio"], rows)


def large() -> str:
    ours = cold(count_all, "henon", _LARGE, _LARGE)
    c = in_c("henon_exhaustive.c", [], ["1.4", "0.3", str(_LARGE), str(_LARGE)])
    assert ours.result == int(c.result.split()[1]) == _LARGE_COUNT
    memory = f"{ours.megabytes:,.0f} (target 4,000: {'met' if ours.megabytes < 4000 else 'missed'})"
    row = [
        f"{ours.result:,}",
        f"{ours.seconds:.0f}",
        memory,
        f"{c.seconds:.0f}",
        verdict(c.seconds / ours.seconds, 0.7),
    ]
    method = (
        f"`find_all` of Henon's period {_LARGE} on all cores. `henon_exhaustive.c` serves Henon alone, on one core."
    )
    return table("A large catalogue", method, ["Orbits", "Seconds", "Peak MB", "C, seconds", "Ratio"], [row])
