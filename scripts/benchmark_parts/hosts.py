"""One scan or sweep on one single-core process and on two."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import upo_jax as upo
from benchmark_parts.common import table, verdict

# The arguments of `upo`, which end on the flag of its folder, and the target.
_CASES = [
    ("scan henon --vary a=1:1.4:4096 --period 1-16 --folder", 1.7),
    ("sweep lorenz --period 20 --all --out", 1.7),
    ("sweep henon --period 38 --all --out", 1.7),
    ("sweep henon --period 36 --all --out", 1.7),
    ("sweep henon --period 30 --all --out", None),
    ("sweep henon --period 100 --count 3 --effort 4 --out", 1.7),
    ("sweep henon --period 100 --count 3 --out", None),
    ("sweep henon --period 31-42 --count 3 --out", None),
]


def free_address() -> str:
    """Return an address on this machine for a coordinator."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def _two_cores() -> list[int]:
    """Return two of the processors allowed, on different physical cores if there are such."""
    allowed = sorted(os.sched_getaffinity(0))
    lists = {cpu: Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list") for cpu in allowed}
    physical = list({path.read_text() if path.exists() else cpu: cpu for cpu, path in lists.items()}.values())
    return (physical if len(physical) >= 2 else allowed)[:2]


def _swept(arguments: str, cores: list[int], cache: str) -> tuple[float, Any]:
    """Return the wall time and the result of a command with one process on each core."""
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_COMPILATION_CACHE_DIR": cache}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "true"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "upo_jax", *arguments.split(), folder]
        joining, start = ["--coordinator", free_address(), "--hosts", "2", "--host-index"], time.perf_counter()
        processes = [
            subprocess.Popen(["taskset", "-c", str(core), *command, *flags], env=environment, stdout=subprocess.DEVNULL)
            for core, flags in zip(cores, [[*joining, "0"], [*joining, "1"]] if len(cores) > 1 else [[]])
        ]
        assert {process.wait() for process in processes} == {0}
        return time.perf_counter() - start, upo.load(folder)


def report() -> str:
    rows, cores = [], _two_cores()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for arguments, target in _CASES:
            (one, alone), (two, shared) = _swept(arguments, cores[:1], first), _swept(arguments, cores, second)
            ours, theirs = (result if isinstance(result, upo.Scan) else [result] for result in (alone, shared))
            assert all((a, a.reports) == (b, b.reports) for a, b in zip(ours, theirs, strict=True))
            ratio = verdict(one / two, target) if target else f"{one / two:.3g}x"
            command = f"`{arguments.rpartition(' ')[0]}`"
            rows.append([command, f"{sum(map(len, ours)):,}", f"{one:.1f}", f"{two:.1f}", ratio])
    method = (
        "`upo` on one single-core process and on two, from launch to exit, imports included. The kernel cache is\n"
        "empty at first. The orbits and reports of the two are equal, bit for bit. Ratios vary by a tenth\n"
        "between runs."
    )
    return table("Two hosts", method, ["Command", "Orbits", "One, s", "Two, s", "Ratio"], rows)
