"""One exact step of a system, with its linearisation, in pure JAX."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.systems import bases
from upo_jax.systems.conditions.group import Word
from upo_jax.systems.conditions.quotient import Conditions, log_volume_of, with_jacobian
from upo_jax.systems.stepper import Args


class Step(NamedTuple):
    """One step and its linearisation, in units of the extents. A loop's steps stack along a first axis."""

    image: Any  # (dim,)
    time: Any
    jacobian: Any  # (dim, dim)
    tangents: Any  # (pieces, dim, dim): the Jacobian's factors
    velocity: Any = None  # (pieces, dim): an autonomous flow's, where each piece ends
    log_volume: Any = None  # the log determinant, where the factors cannot resolve it
    neutral: Any = None  # (pieces, count, dim): the other directions that have no multiplier
    turn: Any = None  # (dim, dim): the Jacobian of the symmetry that follows the pieces
    phases: Any = None  # of the image before that symmetry


class Twist(NamedTuple):
    """The symmetry that carries an orbit's start to its end, and the one that carries it back."""

    forth: Word = ()
    back: Word = ()


@dataclass(frozen=True)
class Family:
    """A map's family. Kernels are compiled for each family, and take the numbers as `Args`."""

    rule: Any
    moving: tuple[int, ...]  # the entries of `args.params` that it has derivatives by
    noise: float
    twist: Twist = field(default_factory=Twist, kw_only=True)

    def period(self, args: Args, change: np.ndarray) -> tuple[float | None, float]:
        """Return a flow's horizon, and by what share of itself that changes with the parameters."""
        return None, 0.0

    def moved(self, x: jax.Array, args: Args, plane: jax.Array) -> Step:
        """Return the step with no regard to the conditions, but for their neutral directions."""
        image, time, jacobian = self.rule.timed(
            x, args, replace(self.rule, conditions=Conditions()).linearised(x, args)
        )
        time += jnp.where(time > 0, 0, np.nan)
        jacobian = jacobian * args.extent / args.extent[:, None]
        return Step(image, time, jacobian, jacobian[None], neutral=self.rule.conditions.neutral(image, args)[None])

    def step(self, x: jax.Array, args: Args, plane: jax.Array, link: jax.Array) -> Step:
        """Return the step from a point (dim,). It can be differentiated in forward mode.

        A flow's step is one segment, which ends as its `plane` from `endings_of` says. `link` says whether it is a
        loop's last, which the twist carries back to the start, and what phases that has.
        """
        conditions, group = self.rule.conditions, self.rule.conditions.group
        if not conditions:
            return self.moved(x, args, plane)._replace(neutral=None)
        x, first = with_jacobian(lambda x: conditions.started(x, args), x, args.extent)
        step = self.moved(x, args, plane)
        step = step._replace(jacobian=step.jacobian @ first, neutral=step.neutral if step.neutral.size else None)
        if group is None:
            return step

        def carried_back(x: jax.Array) -> jax.Array:
            back = group.applied(x, self.twist.back)
            return jnp.where(link[0] > 0, group.applied(back, (), group.angles_to(back, link[1:])), x)

        image, turn = with_jacobian(carried_back, step.image, args.extent)
        if step.log_volume is not None:
            before, after = (conditions.neutral(point, args) for point in (step.image, image))
            joint = log_volume_of(conditions, turn, before, after, jnp)
            step = step._replace(log_volume=step.log_volume + jnp.where(link[0] > 0, joint, 0))
        ends = {"image": self.rule.reduced(image, args), "phases": jnp.array(group.phases(step.image))}
        return step._replace(jacobian=turn @ step.jacobian, turn=turn, **ends)

    def shift(self, points: Any, steps: Step) -> Any:
        """Return a closed loop's `Orbit.shift`."""
        if not self.rule.conditions.shifts:
            return 0.0
        group = self.rule.conditions.group
        angles = group.angles_to(group.applied(points[0], self.twist.forth), steps.phases[-1])
        return group.shift_of([(angle + np.pi) % (2 * np.pi) - np.pi for angle in angles])


@jax.jit
def factors(steps: Step) -> jax.Array:
    """Return matrices (count, rank, rank) whose product has the multipliers of a loop as eigenvalues."""
    dim = steps.image.shape[-1]
    tangents = steps.tangents.reshape(-1, dim, dim)
    if steps.turn is not None:
        tangents = tangents.at[0].set(tangents[0] @ steps.turn[-1])
    # The flow carries its own direction along, so the trivial multiplier goes with that direction.
    parts = [part.reshape(len(tangents), -1, dim) for part in (steps.velocity, steps.neutral) if part is not None]
    if not parts:
        return tangents
    if len(neutral := jnp.concatenate(parts, axis=1).transpose(1, 2, 0)) >= dim:
        return jnp.ones((1, 1, 1)) + 0 * tangents[0, 0, 0]
    across = jnp.moveaxis(bases.across(neutral, jnp), -1, 0)
    return across.mT @ tangents @ jnp.roll(across, 1, axis=0)
