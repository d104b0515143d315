"""How much of a search is spent outside compiled kernels, and how much in verifying."""

import os
import time
from collections.abc import Callable
from typing import Any

import upo_jax as upo
from benchmark_parts.common import aim, cold, table
from upo_jax.backend.fused import cpu
from upo_jax.solve import intake

_SEARCHES: dict[str, Callable[[Any, int], Any]] = {
    "`find_all`, Henon 2 to 24": lambda system, seed: upo.find_all(system, range(2, 25), seed=seed),
    "`least_unstable`, Henon 50": lambda system, seed: upo.least_unstable(system, 50, seed=seed),
}


def _timing(function: Callable[..., Any], clock: Callable[[], float], spent: list[float]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        start, result = clock(), function(*arguments)
        spent.append(clock() - start)
        return result

    return call


def outside_kernels(name: str) -> tuple[float, float]:
    """Return the CPU seconds of a second search on one core, and how many of them were outside the kernels."""
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    spent: list[float] = []
    system = upo.builtin("henon")
    cpu.Kernel.run = _timing(cpu.Kernel.run, time.thread_time, spent)  # type: ignore[method-assign]
    _SEARCHES[name](system, 0)
    spent.clear()
    start = time.process_time()
    _SEARCHES[name](system, 1)
    seconds = time.process_time() - start
    return seconds, seconds - sum(spent)


def verifying() -> float:
    """Return the seconds that the catalogue spends in verifying."""
    spent: list[float] = []
    intake.verify = _timing(intake.verify, time.perf_counter, spent)
    upo.find_all(upo.builtin("henon"), range(2, 29))
    return sum(spent)


def _share(share: float, target: float) -> str:
    aim(share <= target, f"a share of {share:.0%} should be {target:.0%}")
    return f"{share:.0%}"


def report() -> str:
    rows = []
    for name in _SEARCHES:
        seconds, outside = cold(outside_kernels, name).result
        rows.append([f"Outside kernels: {name}", f"{outside:.2f} of {seconds:.2f}", _share(outside / seconds, 0.25)])
    run = cold(verifying)
    added = _share(run.result / (run.seconds - run.result), 0.1)
    rows.append(["Added by verifying: Henon 2 to 28", f"{run.result:.2f} of {run.seconds:.2f}", added])
    method = (
        "The first rows are CPU time in a second search on one core. Kernels are the fused ones.\n"
        "The last row is a first search on all cores, by the clock."
    )
    return table("The host's share", method, ["Part", "Seconds", "Share"], rows)
