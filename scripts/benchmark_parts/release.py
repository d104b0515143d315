"""Catalogues beside the same calls in version 0.1, which is taken from the repository's history."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmark_parts.common import in_c, table, verdict

COMMIT = "4db5541"
ROOT = Path(__file__).resolve().parents[2]
_PROGRAM = """
import time, upo_jax as upo
start = time.perf_counter()
orbits = upo.{call}
assert orbits.converged
print(len(orbits), time.perf_counter() - start)
"""
# Each system's periods, and the target.
_CASES = [
    ("henon", 2, 28, 4),
    ("ikeda", 2, 20, 2),
    ("lozi", 2, 26, 2),
    ("henon", 20, 20, None),
]


class Run(NamedTuple):
    orbits: int
    seconds: float


def run(folder: str | Path, call: str) -> Run:
    """Time a search in a new process, with the package that a folder holds."""
    command = [sys.executable, "-c", _PROGRAM.format(call=call)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    orbits, seconds = subprocess.check_output(command, cwd=folder, env=environment, text=True).split()
    return Run(int(orbits), float(seconds))


@contextmanager
def checkout() -> Iterator[str]:
    """Yield a folder that holds version 0.1."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", COMMIT, "upo_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def report() -> str:
    calls = [f"find_all(upo.builtin({name!r}), range({first}, {last + 1}))" for name, first, last, _ in _CASES]
    with checkout() as folder:
        runs = [(run(ROOT, call), run(folder, call)) for call in calls]
    rows = []
    for (name, first, last, target), (ours, theirs) in zip(_CASES, runs):
        ratio, periods = theirs.seconds / ours.seconds, f"{first} to {last}" if first < last else last
        times = f"{ours.orbits:,} in {ours.seconds:.1f} s", f"{theirs.orbits:,} in {theirs.seconds:.1f} s"
        rows.append([f"{name} {periods}", *times, verdict(ratio, target) if target else f"{ratio:.2g}x"])
    c, henon = in_c("henon_exhaustive.c", [], ["1.4", "0.3", "3", "28"]), runs[0][0]
    assert sum(int(line.split()[1]) for line in c.result.splitlines()) + 1 == henon.orbits  # it begins at period 3
    method = (
        f"`find_all` with default settings, here and at commit {COMMIT}. `henon_exhaustive.c` serves Henon alone.\n"
        f"It lists the same orbits to period 28 in {c.seconds:.1f} s on one core, "
        f"**{henon.seconds / c.seconds:.2g} times as fast** as upo-jax on all."
    )
    return table("Catalogues", method, ["System and periods", "Orbits", "Version 0.1", "Ratio"], rows)
