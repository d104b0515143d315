"""A billiard, and a flow with impacts."""

import upo_jax as upo
from benchmark_parts.common import cold, table

_SEARCHES = {"Three disks, to 9 bounces": ("three_disk", range(1, 10)), "The walker's gaits": ("walker", 1)}


def _searched(name: str, period: range | int) -> upo.Orbits:
    return upo.find_all(upo.builtin(name), period)


def report() -> str:
    runs = {words: cold(_searched, *search, repeats=3) for words, search in _SEARCHES.items()}
    assert all(run.result.converged for run in runs.values())
    rows = [[words, len(run.result), f"{run.seconds:.1f}"] for words, run in runs.items()]
    return table(
        "Billiards and impacts", "`find_all`; the median of three runs.", ["Search", "Orbits", "Seconds"], rows
    )
