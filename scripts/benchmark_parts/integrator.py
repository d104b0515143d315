"""Lorenz returns with their tangents, beside heyoka's Taylor integrator, on one core and at equal accuracy."""

import os
import time
from dataclasses import replace
from typing import Any

import numpy as np

import upo_jax as upo
from benchmark_parts.common import cold, table
from upo_jax.systems.base import model_of
from upo_jax.systems.flows.methods import Taylor

_RETURNS = 4096
_TOLERANCES = 10.0 ** -np.arange(3, 17)


def _starts() -> np.ndarray:
    return np.resize(model_of(upo.builtin("lorenz")).dynamics.attractor, (_RETURNS, 3)).T


def _least(work: Any) -> tuple[Any, float]:
    """Return a result, and the least of several times in microseconds for each return."""
    times = []
    for _ in range(5):
        start, result = time.perf_counter(), work()
        times.append(time.perf_counter() - start)
    return result, 1e6 * min(times) / _RETURNS


def _ours(x: np.ndarray) -> tuple[float, dict[str, tuple[np.ndarray, float]]]:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    start = time.perf_counter()
    dynamics: Any = model_of(upo.builtin("lorenz")).dynamics
    dynamics.exact.linearise(x[:, :1])
    first, steppers = time.perf_counter() - start, {"Search": dynamics.cheap, "Record": dynamics.exact}
    for name, stepper in list(steppers.items()):
        scheme = stepper.args.timing.scheme
        scheme = Taylor().scheme(scheme.tolerance, name == "Record", scheme.decay)
        series = replace(stepper, rule=replace(stepper.rule, method=Taylor())).retimed(scheme=scheme)
        steppers[f"{name}, by our Taylor series"] = series
    return first, {name: _least(lambda one=one: one.linearise(x)[0]) for name, one in steppers.items()}


def _theirs(starts: np.ndarray, tolerance: float) -> tuple[np.ndarray, float, float]:
    """Return heyoka's images, its microseconds for each, and its seconds to the first. It runs a vector of returns."""
    import heyoka as hy

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    hy.llvm_state.set_diskcache_enabled(False)
    start, (x, y, z), width = time.perf_counter(), hy.make_vars("x", "y", "z"), hy.recommended_simd_size()
    system = hy.var_ode_sys([(x, 10 * (y - x)), (y, x * (28 - z) - y), (z, x * y - 8 / 3 * z)], hy.var_args.vars)
    integrator = hy.taylor_adaptive_batch(system, starts[:3, :width].copy(), tol=tolerance)
    first, unit = time.perf_counter() - start, np.eye(3).reshape(9, 1)
    # An event would end the whole vector, so it is told each return's time and spared the search for it.
    times = starts[3]

    def returns() -> np.ndarray:
        images = np.empty((3, _RETURNS))
        for k in range(0, _RETURNS, width):
            integrator.state[:3], integrator.state[3:] = starts[:3, k : k + width], unit
            integrator.set_time(0.0)
            integrator.propagate_until(times[k : k + width])
            images[:, k : k + width] = integrator.state[:3]
        return images

    return *_least(returns), first


def report() -> str:
    exact: Any = model_of(upo.builtin("lorenz")).dynamics.exact
    x = _starts()
    timed = np.vstack([x, exact.advance(x)[1]])
    (first, ours), theirs = cold(_ours, x).result, [cold(_theirs, timed, each).result for each in _TOLERANCES]

    def error(images: np.ndarray) -> float:
        """The usual distance from the curve, since an error in time moves no return."""
        gap, velocity = images - theirs[-1][0], exact.carried(theirs[-1][0], 0, 0).control.velocity
        return float(np.median(np.abs(gap - velocity * gap[2] / velocity[2]).max(axis=0)) / exact.args.extent.max())

    rows = []
    for name, (images, micro) in ours.items():
        peer = next(run for run in theirs if error(run[0]) <= error(images))
        rows.append([name, f"{error(images):.0e}", f"{micro:.1f}", f"{peer[1]:.1f}", f"{peer[1] / micro:.2f}x"])
    method = (
        f"{_RETURNS:,} Lorenz returns with their tangents, on one core. heyoka runs a vector at a time at the\n"
        "loosest tolerance that is as accurate. It is told each return's time, which ours must find. The first exact\n"
        f"return takes {first:.1f} s here, with the set-up, and heyoka compiles for {theirs[-4][2]:.1f} s."
    )
    return table("The integrator", method, ["Tolerance of the", "Error", "Microseconds", "heyoka", "Ratio"], rows)
