"""`upo check`: known answers and speed, on each kind of device."""

import math
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import click
import jax
import numpy as np

from upo_jax.backend import devices, executor
from upo_jax.errors import UpoError
from upo_jax.search.api import find_all, least_unstable, stabilize
from upo_jax.systems.base import model_of
from upo_jax.systems.gallery import builtin


class _Trial(NamedTuple):
    name: str
    expected: float
    tolerance: float
    run: Callable[[], float]


def _fixed_point() -> float:
    starts = np.random.default_rng(0).uniform(0.5, 1, (2**17, 2))
    return float(stabilize(builtin("henon"), starts, 1, [np.eye(2)], 0.02, 10_000).max())


_TRIALS = (
    _Trial("Henon's fixed point, by the iteration", (math.sqrt(0.7**2 + 4 * 1.4) - 0.7) / 2, 1e-4, _fixed_point),
    _Trial("Henon orbits of period 20", 535, 0, lambda: len(find_all(builtin("henon"), 20, progress=False))),
    _Trial(
        "Their lowest exponent",  # Table 1 of the paper
        0.278732,
        1e-6,
        lambda: least_unstable(builtin("henon"), 20, progress=False)[0].lyapunov,
    ),
)


def _tried(trial: _Trial) -> tuple[bool, str, float]:
    """Return whether the answer is right, the answer, and the seconds of a second run, which compiles nothing.

    The first run is wholly on the device, and the second leaves to the CPU what is too small to gain.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            with executor.all_accelerated():
                first = trial.run()
            start, second = time.perf_counter(), trial.run()
    except (jax.errors.JaxRuntimeError, NotImplementedError, IndexError) as error:
        return False, str(error).strip().partition("\n")[0], math.nan
    answer = first if not abs(first - trial.expected) <= trial.tolerance else second
    return abs(answer - trial.expected) <= trial.tolerance, f"{answer:.6g}", time.perf_counter() - start


def _route() -> str:
    target = executor.accelerator()
    with warnings.catch_warnings(action="ignore"):
        obstacle = model_of(builtin("henon")).dynamics.route.obstacle(target)
    return executor.described(target, obstacle)


@click.command()
def check() -> None:
    """Name the devices and their routes, run known answers on them, and print their speed beside the CPU's."""
    kinds = Counter(f"{device.platform} ({device.device_kind})" for device in devices.local_devices())
    click.echo(
        f"JAX {jax.__version__}; {devices.cores()} cores; " + ", ".join(f"{n} x {kind}" for kind, n in kinds.items())
    )
    places: dict[str, Any] = {devices.platform(): nullcontext}
    if "cpu" in places:
        click.echo("JAX sees no GPU or TPU. If there is one, install the package's extra cuda, cuda13 or tpu.")
    else:
        places = {"cpu": lambda: jax.default_device(devices.host())} | places
    for platform, place in places.items():
        with place():
            click.echo(f"The route on the {platform}: {_route()}")
    wrong = 0
    for trial in _TRIALS:
        click.echo(f"\n{trial.name}: {trial.expected:.6g}")
        times = []
        for platform, place in places.items():
            with place():
                right, answer, seconds = _tried(trial)
            times.append(seconds)
            speed = "" if platform == "cpu" else f", {times[0] / seconds:.3g} times the CPU's speed"
            click.echo(f"    {platform}: {answer}, " + (f"right, in {seconds:.2f} s{speed}" if right else "WRONG"))
            wrong += not right
    if wrong:
        raise UpoError("Some known answers came out wrong. Do not search on that device; set JAX_PLATFORMS=cpu.")
