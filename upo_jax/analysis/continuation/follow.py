"""`follow`: the branch through an orbit, or the one that is born at a bifurcation."""

from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.analysis.continuation import branch, switching
from upo_jax.analysis.continuation.branch import Bifurcation, Branch
from upo_jax.analysis.continuation.family import check_names
from upo_jax.analysis.continuation.switching import Birth
from upo_jax.analysis.continuation.walk import Walk
from upo_jax.backend import devices
from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError
from upo_jax.orbits.membership import check_orbit, held, own
from upo_jax.orbits.orbit import Orbit, shaped
from upo_jax.search.settings import seconds_of
from upo_jax.systems import checks
from upo_jax.systems.base import System, along, checked, model_of, moved_to

MAX_STEPS = 1_000_000


def follow(
    system: System,
    orbit: Orbit | Bifurcation,
    parameter: str,
    stop: float,
    *,
    back: float | None = None,
    max_steps: int = 2000,
    time_limit: float | None = None,
) -> Branch:
    """Return the branch through an orbit as one parameter moves towards `stop`, with its bifurcations.

    The branch is followed round folds, and straight through branch points and period doublings.
    `ended` says whether it got to `stop`, and if not, why. A flow's points stay on its section for
    as long as the orbit crosses that as it did, and from then on move with the orbit.

    Args:
        system: The `Map` or `Flow` that the orbit belongs to. The branch starts at its parameters.
        orbit: One orbit of a result; or a period doubling or a branch point from another branch's `bifurcations`. The
            branch that is born there is then followed from its `value`, whatever the system's own.
        parameter: The name of a scalar parameter, or "level" for the value of a conserved quantity.
        stop: The value to follow the orbit to.
        back: The value at which to give up a branch that has turned back. By default it lies as far
            behind the start as `stop` lies ahead.
        max_steps: The most steps to take.
        time_limit: Seconds after which to return the branch so far. Ctrl-C does the same.

    Examples:
        >>> import upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> branch = upo.follow(logistic, upo.refine(logistic, [0.7])[0], "r", 2.5)
        >>> [(b.kind, round(b.value, 9)) for b in branch.bifurcations], branch.ended
        ([('period doubling', 3.0)], 'reached stop')
        >>> doubled = upo.follow(logistic, branch.bifurcations[0], "r", 3.5)
        >>> doubled.orbits[-1].period, round(doubled.bifurcations[0].value, 9)
        (2, 3.449489743)
    """
    check_names(checked(system), [parameter])
    origin, orbit = (orbit, orbit.orbit) if isinstance(orbit, Bifurcation) else (None, orbit)
    orbit, layout = own(system, orbit), model_of(system).layout
    if origin is not None:
        origin = replace(origin, orbit=orbit)
        switching.refuse_barren(origin, parameter)
    start, stop, back = _limits(system, parameter, origin, stop, back)
    if hasattr(model_of(system), "delays"):  # they must stay positive
        system.with_params(**{parameter: stop})
    max_steps = checks.whole_number(max_steps, "max_steps", MAX_STEPS)
    walk, before = None, None
    with devices.time_limit(seconds_of(time_limit)), devices.on_host(), np.errstate(all="ignore"):
        try:
            system = system if origin is None else moved_to(along(system, (parameter,)), parameter, start)
            if not model_of(system).matrix_free:  # else its curve checks it
                check_orbit(system := held(system, orbit)[0], orbit)
            system = held(along(system, (parameter,)), orbit)[0]
            if origin is None:
                curve, before, first = _through(system, orbit, parameter, start, stop)
            else:
                curve, before, first = switching.born(system, origin, parameter, stop, back)
            walk = Walk(curve, back / (stop - start), stop / (stop - start), [first])
            ended = walk.run(max_steps)
        except (devices.OutOfTime, KeyboardInterrupt) as cause:
            ended = branch.INTERRUPTED if isinstance(cause, KeyboardInterrupt) else branch.TIME_LIMIT
        rows, found = ([(start, shaped(orbit, layout))], ()) if walk is None else _rows_of(walk, parameter, layout)
    numbers, orbits = zip(*([] if before is None else [(start, shaped(before, layout))]), *rows)
    values = np.array(numbers)
    values[0], values[-1] = start, {branch.REACHED: stop, branch.TURNED_BACK: back}.get(ended, values[-1])
    values.flags.writeable = False
    return Branch(
        system.name, parameter, values, orbits, found, ended, tuple(m or None for m in model_of(system).modulus)
    )


def _through(system: System, orbit: Orbit, parameter: str, start: float, stop: float) -> Birth:
    # A signed unit makes the last coordinate rise towards `stop`.
    curve = switching.curve_of(system, parameter, orbit, stop - start)
    if (first := curve.first(start)) is None:
        raise InputError(
            f"The orbit cannot be followed from {parameter} = {start:g}: it is at a bifurcation, or "
            f"{system.name} has no derivative by {parameter} there. Start from a value close by."
        )
    return Birth(curve, None, first)


def _rows_of(walk: Walk, parameter: str, layout: Layout) -> tuple[list[tuple[float, Orbit]], tuple[Bifurcation, ...]]:
    """Return each node's value and orbit, and the bifurcations among them."""
    curve = walk.curve
    rows = [(curve.value(node.point), shaped(curve.orbit(node), layout)) for node in walk.nodes]
    return rows, tuple(
        Bifurcation(walk.kinds[k], *rows[k], parameter, curve.visible(node.tangent) * curve.units())
        for k, node in enumerate(walk.nodes)
        if k in walk.kinds
    )


def _limits(
    system: System, parameter: str, origin: Bifurcation | None, stop: Any, back: Any
) -> tuple[float, float, float]:
    if not isinstance(own := system.params[parameter], int | float):
        raise InputError(f"The parameter {parameter} is an array or a pytree. Make its entry a parameter by itself.")
    start, stop = (
        float(own) if origin is None else _number(origin.value, "The bifurcation's value"),
        _number(stop, "stop"),
    )
    if stop == start:
        raise InputError(f"stop is {stop:g}, the value that {parameter} already has. Give the value to go to.")
    back = 2 * start - stop if back is None else _number(back, "back")
    if (back - start) * (stop - start) > 0:
        raise InputError(f"back is {back:g}, on the same side of {parameter} = {start:g} as stop. Put it behind.")
    return start, stop, back


def _number(value: Any, name: str) -> float:
    array = checks.real_array(value, name)
    if array.ndim:
        raise InputError(f"{name} must be one number, but is {value!r:.60}.")
    return float(array)
