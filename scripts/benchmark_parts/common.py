"""How a measurement is taken, and how it is written."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parents[2]


class Measured(NamedTuple):
    """What a piece of work returned, and what it took."""

    result: Any
    seconds: float
    megabytes: float  # the peak of its process


def timed(work: Callable[..., Any], *arguments: Any) -> Measured:
    """Run `work` here."""
    start = time.perf_counter()
    result = work(*arguments)
    seconds = time.perf_counter() - start
    # getrusage would count the peak of the parent too.
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return Measured(result, seconds, int(peak) / 1e3)


def cold(work: Callable[..., Any], *arguments: Any, repeats: int = 1) -> Measured:
    """Run `work` in new processes that have done their imports and compiled nothing. Return the median run."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    runs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs.append(pool.submit(timed, work, *arguments).result())
    return sorted(runs, key=lambda run: run.seconds)[repeats // 2]


def in_c(name: str, flags: Sequence[str], arguments: Sequence[str] = ()) -> Measured:
    """Build a C program of this folder, and time one run of it. The result is its output."""
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name(name), f"{folder}/program"
        subprocess.run(["gcc", "-O3", "-march=native", *flags, source, "-lm", "-o", program], check=True)
        return timed(lambda: subprocess.run([program, *arguments], check=True, capture_output=True, text=True).stdout)


def aim(met: bool, target: str) -> None:
    """Tell whoever runs the benchmark of a missed target. The report holds measurements alone."""
    if not met:
        print(f"Missed: {target}", file=sys.stderr)


def verdict(ratio: float, target: float) -> str:
    """Return a ratio for a table, and check it against its target."""
    aim(ratio >= target, f"{ratio:.3g}x should be {target:g}x")
    return f"**{ratio:.3g}x**"


def table(title: str, method: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return a section of the report, in Markdown."""
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"## {title}", "", method, "", *lines, ""])
