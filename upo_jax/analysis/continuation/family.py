"""A system as a function of some of its parameters: its exact step, in pure JAX.

The units, the section and the integrator stay those of the system as it was given. A new survey at each
value would cost time and move the section, and x0 may not even stay bounded there.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from upo_jax.backend.function import Traced
from upo_jax.errors import InputError
from upo_jax.systems.base import System, along, model_of
from upo_jax.systems.flows.model import FlowModel
from upo_jax.systems.parameters import Parameters
from upo_jax.systems.stepper import Args

# Returns may grow this much longer than the survey allowed for, as they do towards a homoclinic orbit.
_LONGER_RETURNS = 8
# A relative change of the parameters that shows whether a forcing period depends on them.
_NUDGE = 1e-3


class Step(NamedTuple):
    """One step and its linearisation, in units of the extents. A loop's steps stack along a first axis."""

    image: Any  # (dim,)
    time: Any
    jacobian: Any  # (dim, dim)
    tangents: Any  # (pieces, dim, dim): the Jacobian's factors
    velocity: Any = None  # (pieces, dim): an autonomous flow's, where each piece begins
    log_volume: Any = None  # the log determinant, where the factors cannot resolve it


@dataclass(frozen=True)
class Family:
    """A map's family. Kernels are compiled for each family, and take the numbers as `Args`."""

    rule: Any
    moving: tuple[int, ...]  # the entries of `args.params` that it has derivatives by
    noise: float

    def step(self, x: jax.Array, args: Args) -> Step:
        """Return the step from a point (dim,). It can be differentiated in forward mode."""
        image, time, jacobian = self.rule.linearised(x, args)
        jacobian = jacobian * args.extent / args.extent[:, None]
        return Step(image, time, jacobian, jacobian[None])


@dataclass(frozen=True)
class FlowFamily(Family):
    """A flow's return map at tight tolerance, in the pieces that its multipliers need."""

    integrator: Any
    pieces: int
    resolved: bool
    forcing_period: Traced | None  # None if the flow has none, or a fixed one

    def step(self, x: jax.Array, args: Args) -> Step:
        if self.rule.section is None:
            period = args.timing.horizon if self.forcing_period is None else self.forcing_period(x, 0, args.params)
            step = self._carried(x, period, args)
            step = step._replace(image=self.rule.reduced(step.image, args), velocity=None)
        else:
            # Landing corrects the cheap guess at the return time, and so supplies that time's derivatives.
            step = self._landed(self._carried(x, self.rule.step(*lax.stop_gradient((x, args)))[1], args), args)
        return step._replace(log_volume=None) if self.resolved else step

    def _carried(self, x: jax.Array, time: jax.Array, args: Args) -> Step:
        from upo_jax.systems.flows.integrate import propagate  # diffrax takes a second to import; maps skip that

        def piece(carried: Any, start: jax.Array) -> Any:
            x, jacobian = carried
            end, tangents, log_volume = propagate(self.rule, self.integrator, args, x, start, time / self.pieces)
            return (end, tangents @ jacobian), (tangents, self.rule.velocity(x, start, args) / args.extent, log_volume)

        starts = time * np.arange(self.pieces) / self.pieces
        (end, jacobian), (tangents, velocity, log_volume) = lax.scan(piece, (x, jnp.eye(len(x))), starts)
        return Step(end, time, jacobian, tangents, velocity, log_volume.sum())

    def _landed(self, near: Step, args: Args) -> Step:
        def landed(x: jax.Array) -> Any:
            image, time = self.rule.landed(x, near.time, args)
            return image, (image, time)

        landing, (image, time) = jax.jacfwd(landed, has_aux=True)(near.image)
        landing = landing * args.extent / args.extent[:, None]
        divergence = sum(jnp.trace(jax.jacfwd(self.rule.velocity)(x, 0, args)) for x in (near.image, image)) / 2
        tangents = near.tangents.at[-1].set(landing @ near.tangents[-1])
        log_volume = near.log_volume + divergence * (time - near.time)
        return Step(image, time, landing @ near.jacobian, tangents, near.velocity, log_volume)


@jax.jit
def factors(steps: Step) -> jax.Array:
    """Return matrices (count, rank, rank) whose product has the multipliers of a loop as eigenvalues."""
    dim = steps.image.shape[-1]
    tangents = steps.tangents.reshape(-1, dim, dim)
    if steps.velocity is None:
        return tangents
    # The flow carries its own direction along, so the trivial multiplier goes with that direction.
    v = steps.velocity.reshape(-1, dim)
    v = v / jnp.linalg.norm(v, axis=1, keepdims=True)
    v = v.at[:, 0].add(jnp.where(v[:, 0] < 0, -1, 1))
    across = (jnp.eye(dim) - v[:, :, None] * v[:, None] / jnp.abs(v[:, :1, None]))[:, :, 1:]
    return jnp.roll(across, -1, axis=0).mT @ tangents @ across


def check_names(system: System, names: Any) -> None:
    """Refuse any name that is no parameter of the system."""
    for name in names:
        if not isinstance(name, str) or name not in system.params:
            remedy = f"Its parameters are {', '.join(system.params)}" if system.params else "It takes none"
            raise InputError(f"Unknown parameter {name!r:.60} of {system.name}. {remedy}.")


def family_of(system: Any, varied: tuple[str, ...]) -> tuple[Family, Args, Parameters]:
    """Return the family along some parameters, its numbers, and the layout of `args.params`."""
    check_names(system, varied)
    system = along(system, varied)
    given = model_of(system).parameters
    dynamics: Any = model_of(system).dynamics  # a flow's has more fields
    values = given.values | {name: np.asarray(given.values[name], float) for name in varied}
    layout = Parameters(values, tuple(sorted({*given.traced, *varied})))
    timed, size = model_of(system).kind == "forced flow", len(layout.vector())
    exact = dynamics.exact
    moving = tuple(int(k) for entries in _some(layout, np.arange(size), varied).values() for k in entries.flat)
    rule = replace(exact.rule, f=model_of(system).definition.traced(layout, varied))
    args = exact.args._replace(params=layout.vector())
    if model_of(system).kind == "map":
        return Family(rule, moving, exact.noise), args, layout
    forcing = cast(FlowModel, model_of(system)).forcing
    forcing_period = None if forcing is None else forcing.traced(layout, varied)
    if timed:
        _refuse_fixed_forcing(system, {name: values[name] for name in varied})
    else:
        args = args._replace(timing=args.timing._replace(horizon=_LONGER_RETURNS * args.timing.horizon))
    family = FlowFamily(rule, moving, exact.noise, exact.integrator, dynamics.pieces, dynamics.resolved, forcing_period)
    return family, args, layout


def _some(layout: Parameters, vector: Any, names: tuple[str, ...]) -> dict[str, Any]:
    keywords = layout.keywords(vector)
    return {name: keywords[name] for name in names}


def _refuse_fixed_forcing(system: System, values: dict[str, Any]) -> None:
    """A flow checks its forcing period whenever it is made, so make one close by."""
    with jax.core.eval_context():
        system.with_params(**{name: value + _NUDGE * np.where(value == 0, 1, value) for name, value in values.items()})
