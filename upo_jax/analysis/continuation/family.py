"""A system as a function of some of its parameters: its exact step, in pure JAX.

The units, the section and the integrator stay those of the system as it was given. A new survey at each
value would cost time and move the section, and x0 may not even stay bounded there.
"""

from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np

from upo_jax.analysis.continuation.flow_family import FlowFamily
from upo_jax.analysis.continuation.start import Start
from upo_jax.analysis.continuation.step import Family, Twist
from upo_jax.orbits.membership import successors
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems import values as trees
from upo_jax.systems.base import System, along, model_of
from upo_jax.systems.flows.dynamics import FlowDynamics
from upo_jax.systems.flows.model import FlowModel
from upo_jax.systems.flows.sections import Either, Section
from upo_jax.systems.parameters import Parameters, refuse_unknown
from upo_jax.systems.stepper import Args

# Returns may grow this much longer than the survey allowed for, as they do towards a homoclinic orbit.
_LONGER_RETURNS = 8


def check_names(system: System, names: Any) -> None:
    """Refuse any name that is no parameter of the system."""
    refuse_unknown(names, list(model_of(system).parameters.values), system.name)


def family_of(system: Any, varied: tuple[str, ...], twist: Twist, parts: int = 1) -> tuple[Family, Args, Parameters]:
    """Return the family along some parameters, its numbers, and the layout of `args.params`.

    A flow's steps are each so many `parts` of a return.
    """
    check_names(system, varied)
    system = along(system, varied)
    given = model_of(system).parameters
    dynamics: Any = model_of(system).dynamics  # a flow's has more fields
    values = given.values | {name: trees.mapped(np.asarray, given.values[name]) for name in varied}
    layout = Parameters(values, tuple(sorted({*given.traced, *varied})))
    timed, size = model_of(system).kind == "forced flow", len(layout.vector())
    exact = dynamics.exact
    entries = Parameters(values, varied).leaves(layout.keywords(np.arange(size)))
    moving = tuple(int(k) for leaf in entries for k in leaf.flat)
    conditions = replace(exact.rule.conditions, level=model_of(system).level_along(layout, varied))
    rule = replace(exact.rule, f=model_of(system).definition.traced(layout, varied), conditions=conditions)
    rule = replace(rule, attached=model_of(system).attached_along(layout, varied))
    if timed or conditions:
        with jax.core.eval_context():  # a system checks its forcing period and its conditions whenever it is made
            system.with_params(**given.nudged(varied))
    args = exact.args._replace(params=layout.vector())
    if model_of(system).kind == "map":
        return Family(rule, moving, exact.noise, twist=twist), args, layout
    forcing = cast(FlowModel, model_of(system)).forcing
    forcing_period = None if forcing is None else forcing.traced(layout, varied)
    if not timed:
        args = args._replace(timing=args.timing._replace(horizon=_LONGER_RETURNS * args.timing.horizon))
    rule = rule if timed else replace(rule, section=Either(cast(Section, rule.section)))
    family = FlowFamily(
        rule, moving, exact.noise, -(-dynamics.pieces // parts), dynamics.resolved, forcing_period, twist=twist
    )
    return family, args, layout


def endings_of(system: System, start: Start, period: int) -> np.ndarray:
    """Return (segments, ...) the numbers that say where each segment ends, as `FlowFamily.moved` reads them."""
    dynamics, count = model_of(system).dynamics, start.segments.times.size
    if not isinstance(dynamics, FlowDynamics):
        return np.zeros((count, 0))
    places = np.arange(count) % (parts := count // period)
    if dynamics.section is None:
        return np.column_stack([places, places + 1]) / parts
    crossing = (places == parts - 1) & (not start.free)
    planes = dynamics.planes_of(start.segments.legs(dynamics.exact))
    planes[crossing, 0] = np.finfo(float).tiny * (parts > 1)
    return np.column_stack([planes, crossing])


def twist_of(system: System, orbit: Orbit, count: int) -> tuple[Twist, np.ndarray]:
    """Return what closes an orbit, and the `link` (count, 1 + shifts) of each of its segments."""
    dynamics, start = model_of(system).dynamics, np.asarray(orbit.points[:1]).T
    links = np.zeros((count, 1 + model_of(system).conditions.shifts))
    if (group := dynamics.group) is None:
        return Twist(), links
    (element,) = dynamics.quotient.matched(successors(dynamics, [orbit])[-1:].T, start)[1]
    links[-1] = 1, *dynamics.quotient.phases(start)[:, 0]
    return Twist(tuple(orbit.symmetry), group.words[element]), links
