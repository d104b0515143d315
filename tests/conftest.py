"""Every test runs on two simulated devices, and keeps its compiled kernels out of the user's cache."""

import os
import tempfile

# Workers that already fill the cores get one each: XLA's and BLAS's threads would only spin against each other.
if hasattr(os, "sched_setaffinity") and "PYTEST_XDIST_WORKER" in os.environ:
    _cores = sorted(os.sched_getaffinity(0))
    if int(os.environ["PYTEST_XDIST_WORKER_COUNT"]) >= len(_cores):
        os.sched_setaffinity(0, {_cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(_cores)]})

import jax

jax.config.update("jax_num_cpu_devices", 2)
_cache = tempfile.TemporaryDirectory(prefix="upo-test-cache-")
os.environ["XDG_CACHE_HOME"] = _cache.name
os.environ["MPLBACKEND"] = "Agg"

# These files take the longest. Begun first, they leave the workers to finish together.
_LONG = [
    "flows",
    "least_unstable",
    "stiff_flows",
    "sweep_processes",
    "expansion",
    "differentiable",
    "find_all",
    "sweep",
]


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _LONG)


def pytest_unconfigure():
    _cache.cleanup()
