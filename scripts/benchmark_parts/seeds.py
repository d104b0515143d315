"""How often seeds agree on the best orbit of a long period."""

import json
import os
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmark_parts.common import ROOT, table

_SEEDS = range(3)
_LIMIT = 60
_CASES = [
    ("ikeda", {}, 40),
    ("ikeda", {}, 60),
    ("henon", {"a": 1.0, "b": 0.54}, 60),
    ("henon", {"a": 1.7, "b": 0.1}, 60),
    ("lorenz", {}, 30),
]
_PROGRAM = """
import json, sys, time, upo_jax as upo
name, params, period, seed, seconds = json.loads(sys.argv[1])
start = time.perf_counter()
orbits = upo.least_unstable(upo.builtin(name, **params), period, seed=seed, time_limit=seconds)
best = min((float(orbit.lyapunov) for orbit in orbits), default=float("inf"))
print(json.dumps([best, time.perf_counter() - start, orbits.converged]))
"""
_SAME = 1e-6


def _run(core: int, *arguments: object) -> tuple[float, float, bool]:
    command = ["taskset", "-c", str(core), sys.executable, "-W", "ignore", "-c", _PROGRAM, json.dumps(arguments)]
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    return tuple(json.loads(subprocess.check_output(command, cwd=ROOT, env=environment)))


def _summary(exponents: list[float]) -> str:
    return f"{min(exponents):.6f}, {sum(e <= min(exponents) + _SAME for e in exponents)} of {len(exponents)}"


def report() -> str:
    cores: queue.Queue[int] = queue.Queue()
    for core in os.sched_getaffinity(0):
        cores.put(core)

    def search(case: tuple[object, ...], seed: int) -> tuple[float, float, bool]:
        core = cores.get()
        try:
            return _run(core, *case, seed, _LIMIT)
        finally:
            cores.put(core)

    with ThreadPoolExecutor(cores.qsize()) as pool:
        futures = [[pool.submit(search, case, seed) for seed in _SEEDS] for case in _CASES]
    rows = []
    for (name, params, period), runs in zip(_CASES, futures):
        exponents, seconds, converged = map(list, zip(*(run.result() for run in runs)))
        system = ", ".join([name, *(f"{key} = {value}" for key, value in params.items())])
        rows.append([system, period, f"{sum(seconds) / len(seconds):.0f}", _summary(exponents), sum(converged)])
    method = (
        f"`least_unstable` on one core, with {len(_SEEDS)} seeds and a limit of {_LIMIT} s: the lowest exponent, and "
        "how many seeds found it."
    )
    return table("Agreement of seeds", method, ["System", "Period", "Seconds", "Exponent", "Converged"], rows)
