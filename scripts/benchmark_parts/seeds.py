"""How often seeds agree on the best orbit of a long period, beside version 0.1 in the same time."""

import json
import os
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmark_parts.common import table
from benchmark_parts.release import COMMIT, ROOT, checkout

_SEEDS = range(3)
_LIMIT = 60
_CASES = [
    ("ikeda", {}, 40),
    ("ikeda", {}, 60),
    ("henon", {"a": 1.0, "b": 0.54}, 60),
    ("henon", {"a": 1.7, "b": 0.1}, 60),
    ("lorenz", {}, 30),
]
# With `again`, a search that ends early starts over with other seeds, until the time is up.
_PROGRAM = """
import json, sys, time, upo_jax as upo
name, params, period, seed, seconds, again = json.loads(sys.argv[1])
system, start, found = upo.builtin(name).with_params(**params), time.perf_counter(), []
while (left := start + seconds - time.perf_counter()) > 0 and (again or not found):
    found.append(upo.least_unstable(system, period, seed=seed + 100 * len(found), time_limit=left))
best = min((float(orbit.lyapunov) for orbits in found for orbit in orbits), default=float("inf"))
print(json.dumps([best, time.perf_counter() - start, found[0].converged]))
"""
_SAME = 1e-6


def _run(folder: str | Path, core: int, *arguments: object) -> tuple[float, float, bool]:
    command = ["taskset", "-c", str(core), sys.executable, "-W", "ignore", "-c", _PROGRAM, json.dumps(arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return tuple(json.loads(subprocess.check_output(command, cwd=folder, env=environment)))


def _summary(exponents: list[float]) -> str:
    return f"{min(exponents):.6f}, {sum(e <= min(exponents) + _SAME for e in exponents)} of {len(exponents)}"


def report() -> str:
    cores: queue.Queue[int] = queue.Queue()
    for core in os.sched_getaffinity(0):
        cores.put(core)

    def pair(case: tuple[object, ...], seed: int) -> tuple[float, float, bool, float]:
        core = cores.get()
        try:
            ours = _run(ROOT, core, *case, seed, _LIMIT, False)
            return *ours, _run(folder, core, *case, seed, ours[1], True)[0]
        finally:
            cores.put(core)

    with checkout() as folder, ThreadPoolExecutor(cores.qsize()) as pool:
        futures = [[pool.submit(pair, case, seed) for seed in _SEEDS] for case in _CASES]
    rows = []
    for (name, params, period), runs in zip(_CASES, futures):
        ours, seconds, converged, theirs = map(list, zip(*(run.result() for run in runs)))
        worse = sum(a > b + _SAME for a, b in zip(ours, theirs))
        system = ", ".join([name, *(f"{key} = {value}" for key, value in params.items())])
        mean = f"{sum(seconds) / len(seconds):.0f}"
        rows.append([system, period, mean, _summary(ours), sum(converged), _summary(theirs), worse or "never"])
    method = (
        f"`least_unstable` on one core, with {len(_SEEDS)} seeds and a limit of {_LIMIT} s: the lowest exponent, and "
        f"how many seeds found it.\nCommit {COMMIT} gets the same time for each, and starts over with other seeds "
        "if it ends early."
    )
    header = ["System", "Period", "Seconds", "upo-jax", "Converged", "Version 0.1", "Worse than 0.1"]
    return table("Agreement of seeds", method, header, rows)
