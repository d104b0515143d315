"""Every test runs on two simulated devices, and keeps its compiled kernels out of the user's cache."""

import os
import sys
import tempfile

# Workers that already fill the cores get one each: XLA's and BLAS's threads would only spin against each other.
if hasattr(os, "sched_setaffinity") and "PYTEST_XDIST_WORKER" in os.environ:
    _cores = sorted(os.sched_getaffinity(0))
    if int(os.environ["PYTEST_XDIST_WORKER_COUNT"]) >= len(_cores):
        os.sched_setaffinity(0, {_cores[int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw")) % len(_cores)]})

# Most of the suite's time is compilation. scripts/recheck.py runs with full optimisation.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=1"

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

jax.config.update("jax_num_cpu_devices", 2)
_cache = tempfile.TemporaryDirectory(prefix="upo-test-cache-")
os.environ["XDG_CACHE_HOME"] = _cache.name
# The workers of one run share what they compile.
_shared = os.environ.setdefault("UPO_TEST_KERNELS", os.path.join(_cache.name, "shared"))
jax.config.update("jax_compilation_cache_dir", _shared)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
os.environ["MPLBACKEND"] = "Agg"

# These files take the longest. Begun first, they leave the workers to finish together.
_LONG = [
    "flows",
    "durations",
    "devices",
    "switches",
    "function_given",
    "least_unstable",
    "stiff_flows",
    "sweep_processes",
    "expansion",
    "differentiable",
    "find_all",
    "sweep",
]


@pytest.fixture
def upo_command(tmp_path, monkeypatch, capsys):
    """Run `upo` in this process and a new folder, and undo what it changes. It returns status, output and errors."""
    from upo_jax import cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    names = ["jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"]
    before = {name: jax.config.values[name] for name in names}

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            cli.main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    yield run
    for name, value in before.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@pytest.fixture
def card(monkeypatch):
    """A simulated GPU, which takes every launch."""
    import simulated_gpu

    return simulated_gpu.installed(monkeypatch)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _LONG)


def pytest_unconfigure():
    _cache.cleanup()
