"""Time one sweep on one single-core process and on two, start-up and compilation included.

    python scripts/benchmark_hosts.py [arguments of `upo sweep`, without --out]

It needs Linux and two idle cores. The exit status is 1 if the two sweeps find different orbits.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import upo_jax as upo

TARGET = 1.7
# Long enough that start-up, which two processes cannot share, is a small part.
WORKLOAD = ["henon", "--period", "31-46", "--count", "3"]


def two_cores() -> list[int]:
    """Return two of the processors allowed, on different physical cores if there are such."""
    allowed = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    if len(allowed) < 2:
        sys.exit("This benchmark needs Linux and two cores.")
    lists = {cpu: Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list") for cpu in allowed}
    physical = list({path.read_text() if path.exists() else cpu: cpu for cpu, path in lists.items()}.values())
    if len(physical) < 2:
        print("The two processors are threads of one core, so expect a low ratio.", file=sys.stderr)
    return (physical if len(physical) >= 2 else allowed)[:2]


def host_flags(count: int) -> list[list[str]]:
    """Return the flags that join `count` processes on this machine."""
    if count == 1:
        return [[]]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [["--coordinator", address, "--hosts", str(count), "--host-index", str(host)] for host in range(count)]


def pinned(command: list[str], core: int, environment: dict[str, str]) -> subprocess.Popen[bytes]:
    """Start a process on one core. It inherits this thread's affinity, and so never sees another."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        return subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL)
    finally:
        os.sched_setaffinity(0, allowed)


def timed(workload: list[str], cores: list[int]) -> tuple[float, upo.Orbits]:
    """Return the wall time and the result of a sweep with one process on each core."""
    with tempfile.TemporaryDirectory() as scratch:
        # An empty cache for each sweep, so that the second gains nothing from the first.
        environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_COMPILATION_CACHE_DIR": f"{scratch}/cache"}
        command = [sys.executable, "-m", "upo_jax", "sweep", *workload, "--out", f"{scratch}/sweep"]
        start = time.perf_counter()
        processes = [pinned(command + flags, core, environment) for core, flags in zip(cores, host_flags(len(cores)))]
        statuses = [process.wait() for process in processes]
        seconds = time.perf_counter() - start
        if any(statuses):
            sys.exit("The sweep failed.")
        return seconds, upo.load(f"{scratch}/sweep")


def main() -> int:
    if {"-h", "--help"} & set(sys.argv):
        print(__doc__)
        return 0
    workload, cores = sys.argv[1:] or WORKLOAD, two_cores()
    (one, alone), (two, shared) = timed(workload, cores[:1]), timed(workload, cores)
    print(f"upo sweep {' '.join(workload)}")
    print(f"one process    {one:7.1f} s")
    print(f"two processes  {two:7.1f} s")
    print(f"ratio          {one / two:7.2f}   (target {TARGET}: {'met' if one / two >= TARGET else 'missed'})")
    print(f"orbits         {len(alone):7d}   ({'identical' if alone == shared else 'DIFFERENT'})")
    return int(alone != shared)


if __name__ == "__main__":
    sys.exit(main())
