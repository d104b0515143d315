"""XLA's experimental options, which speed up the vmap route on a CPU.

On a release of JAX that they were not tested on, they are tried first, and kept if they give NumPy's answer. The trial
has a process of its own, since XLA aborts on what it does not like.
"""

import functools
import os
import subprocess
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import lanes

_TESTED = jax.__version_info__ < (0, 13)

_OPTIONS: dict[str, Any] = {
    # XLA's library of fusions is slower than its own loops on arrays as small as a batch's.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Each core already has a batch of its own.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jax.__version_info__ < (0, 11):  # the older emitters, while there are any, compile in half the time
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
_TRIAL = "from upo_jax.backend import tuning; tuning.trial()"
_TRIAL_SECONDS = 120


def options() -> dict[str, Any]:
    """Return the compiler's options on a CPU."""
    return {name: value for name, value in _OPTIONS.items() if _TESTED or name in _passed()}


@functools.cache
def _passed() -> frozenset[str]:
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        command = [sys.executable, "-c", _TRIAL]
        names = subprocess.run(command, env=environment, capture_output=True, timeout=_TRIAL_SECONDS).stdout.split()
    except (OSError, subprocess.TimeoutExpired):
        names = []
    return frozenset(name.decode(errors="replace") for name in names)


def trial() -> None:
    """Print the name of each option that works."""
    for name, value in _OPTIONS.items():
        if _is_right({name: value}):
            print(name, flush=True)


def _step(z: Any, xp: Any) -> Any:
    return xp.where(z.real > 0.1, 0.5 * z * z, z - 0.3j) + xp.exp(-z.imag * z.imag) / 4


def _specimen(counts: jax.Array, x: jax.Array) -> jax.Array:
    """Nested loops of traced lengths, over rows of complex numbers."""

    def row(i: Any, x: jax.Array) -> jax.Array:
        z = lanes.repeated(counts[1], lambda _, z: _step(z, jnp), jax.lax.complex(lanes.at(x, i), lanes.at(x, i)))
        return lanes.put(x, i, z.real - z.imag)

    return lanes.repeated(counts[0], row, x)


def _is_right(options: dict[str, Any]) -> bool:
    x = np.linspace(-1, 1, 4 * 32).reshape(4, 32)
    z = functools.reduce(lambda z, _: _step(z, np), range(5), x * (1 + 1j))
    try:
        answer = jax.jit(_specimen, compiler_options=options)(np.array([3, 5], np.int32), x)
        return bool(np.allclose(answer, [*(z.real - z.imag)[:3], x[3]], rtol=0, atol=1e-12))
    except Exception:
        return False
