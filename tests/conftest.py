"""Every test runs on two simulated devices, and keeps its compiled kernels out of the user's cache."""

import os
import tempfile

import jax

jax.config.update("jax_num_cpu_devices", 2)
_cache = tempfile.TemporaryDirectory(prefix="upo-test-cache-")
os.environ["XDG_CACHE_HOME"] = _cache.name
os.environ["MPLBACKEND"] = "Agg"


def pytest_unconfigure():
    _cache.cleanup()
