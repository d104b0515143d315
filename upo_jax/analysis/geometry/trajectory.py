"""The iterates of a map, or of a flow's return map."""

from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike

from upo_jax.analysis.geometry import large
from upo_jax.backend import devices, lanes
from upo_jax.backend.lanes import Axis, Each, Length
from upo_jax.errors import InputError
from upo_jax.systems import checks
from upo_jax.systems.base import System, checked, model_of, near
from upo_jax.systems.conditions.quotient import Conditions
from upo_jax.systems.routes import route_of
from upo_jax.systems.stepper import Args, Rule, Stepper

# A launch takes about this many multiply-adds for each start, so that Ctrl-C is soon met.
_LANE_WORK = 2e6


def _iterates(rule: Rule, _: jax.Array, x: jax.Array, steps: Axis, args: Args) -> jax.Array:
    def taken(i: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        image = rule.step(state[0], args)[0]
        return image, lanes.put(state[1], i, image)

    return lanes.repeated(steps.count, taken, (x, lanes.empty((steps.size, rule.dim), x.dtype)))[1]  # type: ignore[no-any-return]


def _followed(stepper: Stepper, starts: np.ndarray, steps: int) -> np.ndarray:
    stepper = replace(stepper, rule=replace(stepper.rule, conditions=Conditions()))
    if stepper.rule.integrates or (route := route_of(stepper, starts)).obstacle():
        return stepper.follow(starts, steps)
    parts, stride = [starts[:, None]], max(1, int(_LANE_WORK / stepper.cost))
    for left in range(steps, 0, -stride):
        given = Each(parts[-1][:, -1]), Length("steps", count := min(left, stride)), stepper.args
        parts.append(route.mapped(_iterates, stepper.rule, len(starts), *given, work=count * stepper.cost))
    return np.concatenate(parts, axis=1)


def trajectory(system: System, x0: ArrayLike, steps: int) -> np.ndarray:
    """Return (steps + 1, dim): a point and its iterates, under the map or the return map.

    Starts (n, dim) give (n, steps + 1, dim). A flow's start may lie off its Poincare section, and a forced flow's is at
    the time 0. No symmetry is applied. A trajectory that escapes, or makes no return, goes on as infinity or NaN.

    Examples:
        >>> import upo_jax as upo
        >>> upo.trajectory(upo.builtin("logistic"), 0.25, 2)
        array([[0.25],
               [0.75],
               [0.75]])
    """
    dim, starts = checked(system).dim, np.atleast_1d(checks.coordinates(x0, "x0", model_of(system).layout))
    if starts.ndim > 2 or starts.shape[-1] != dim or starts.size == 0:
        raise InputError(f"x0 must have shape ({dim},) or (n, {dim}), but has shape {starts.shape}.")
    steps = checks.whole_number(steps, "steps", checks.MOST_NUMBERS, least=0)
    checks.refuse_size((steps + 1) * starts.size, "The trajectory")
    with devices.on_host(), np.errstate(all="ignore"):
        model, rows = model_of(system), starts.reshape(-1, dim)
        if model.matrix_free:
            paths = np.array([large.iterates(system, x, steps) for x in rows])
        else:
            stepper = model.cheap_stepper() if model.kind == "map" else model_of(near(system, rows)).dynamics.exact
            paths = _followed(stepper, rows, steps)
    return model.layout.shaped(paths.reshape(*starts.shape[:-1], steps + 1, dim))  # type: ignore[no-any-return]
