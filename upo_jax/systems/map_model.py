"""A map's rule, its angles and its survey."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices
from upo_jax.systems import angles, attached, basin, jumps
from upo_jax.systems.angles import Reductions
from upo_jax.systems.dynamics import Dynamics, drifting, escape_error, range_of, refuse_drift, size_of
from upo_jax.systems.map_dynamics import MapDynamics
from upo_jax.systems.model import Model
from upo_jax.systems.parameters import NUDGE
from upo_jax.systems.space import Space
from upo_jax.systems.stack import Stack
from upo_jax.systems.stepper import Args, Rule, Stepper
from upo_jax.systems.survivors import survivors

_SURVEY_LANES = 64
_SURVEY_STEPS = 400
_DRIFT_STEPS = 6000
# All lanes but x0's own are shaken, by far less than any feature of an attractor. Otherwise a map
# with a slope of exactly 2 would shift every digit out and stop at zero.
_FIRST_SHAKE = 1e-7
_SHAKE = 1e-13
# A trajectory that ends this many times larger than it was in its first half is escaping.
_RUNAWAY = 1e6
# The number of points at which a supposed angle is put to the test.
_SAMPLES = 128
# Bounds this many times as wide as the orbits' range give way to it as the unit.
_TOO_WIDE = 30


class Trajectories(NamedTuple):
    """Those from x0 and beside it."""

    points: np.ndarray  # (steps, lanes, dim)
    exponents: np.ndarray  # (lanes,): their late Lyapunov exponents


@dataclass(frozen=True)
class MapRule(Rule):
    """One application of the user's function."""

    @cached_property
    def width(self) -> int:
        return 2 ** int(np.clip(np.log2(2**20 / (self.dim * (self.f.cost + self.dim))), 4, 10))

    def moved(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        return self.f(x, 0, args.params), jnp.ones((), x.dtype)


class MapModel(Model):
    """A map, with the angles that it shows and the survey of its trajectories."""

    kind = "map"

    def __init__(self, common: tuple[Any, ...], time: Any = None) -> None:
        self.given = attached.of_time(time)
        super().__init__(*common)

    def arguments(self) -> tuple[Any, ...]:
        return super().arguments(), *(one.f for one in self.given)

    @cached_property
    def reductions(self) -> Reductions:
        """The angles that were given, and those that the function shows. x0 may even escape."""
        given = self.given_angles()
        if self.wrap.all() or self.matrix_free or not jumps.may_jump(self.traced.jaxpr.jaxpr):
            return given
        space, box = self.geometry(None, given)
        with jax.core.eval_context(), devices.on_host(), np.errstate(all="ignore"):
            if self.x0 is None or self.bounds is not None:
                points = np.random.default_rng(0).uniform(box[:, 0], box[:, 1], (_SAMPLES, self.dim))
            else:
                own = self.followed(self._stepper(space))[0].points[:, 0]
                points = np.resize(self.x0 if _escapes(own) else own[-_SAMPLES:], (_SAMPLES, self.dim))
            return angles.find(self._stepper(space), space, points, self.name)

    def along(self, names: tuple[str, ...]) -> Self:
        """A parameter may move a found modulus or seam, or unmake the angle. Then f is taken as it is written."""
        here = self.reductions
        if (here.modulus == self.wrap).all():
            return self
        with jax.core.eval_context():
            there = self.with_params(**self.parameters.nudged(names)).reductions
            if np.allclose([there.modulus, there.seam], [here.modulus, here.seam], rtol=NUDGE**3, atol=0):
                return self
            literal = self.with_params()
        literal.reductions = self.given_angles()
        return literal

    def _stepper(self, space: Space) -> Stepper:
        rule = MapRule(
            self.traced, tuple(bool(m) for m in space.modulus), conditions=self.conditions, attached=self.attached
        )
        group = self.conditions.group
        return Stepper(rule, self.args(space), self.traced.cost + (0 if group is None else group.cost))

    def cheap_stepper(self) -> Stepper:
        self.refuse_matrix_free()
        return self._stepper(self.geometry()[0])  # needs no survey, so x0 may even escape

    def survey(self) -> Dynamics:
        return self.surveyed(None if self.x0 is None else self.followed(self.cheap_stepper())[0])

    def surveyed(self, followed: Trajectories | None, widened: Callable[..., np.ndarray] = basin.widened) -> Dynamics:
        """Return what the trajectories from x0 show, if there is one."""
        attractor, box = np.empty((0, self.dim)), None
        if self.x0 is not None and followed is not None:
            trajectories, exponents = followed
            if _escapes(trajectories[:, 0]):
                raise escape_error(self.x0, self.name)
            if self.bounds is None and drifting(np.array_split(trajectories[1:, 0], 4)).any():
                self._refuse_drift(self.x0)
            size = np.abs(trajectories).max(axis=0).max(axis=1)
            bounded = size <= 10 * np.median(size[np.isfinite(size)])
            trajectories, chaotic = trajectories[:, bounded], bool(np.mean(exponents[bounded] > 0) > 0.9)
            attractor = trajectories[_SURVEY_STEPS // 2 :].reshape(-1, self.dim)
            box = range_of(trajectories, chaotic)
            if not chaotic and self.bounds is None:
                space, box = self.geometry(range_of(trajectories[:, :1], chaotic))
                box = widened(self._stepper(space), space, box, trajectories[:, 0])
            box = box if chaotic or self.bounds is None else None
        dynamics = self._within(box, attractor)
        return dynamics if self.bounds is None else self._narrowed(dynamics, box)

    def _narrowed(self, dynamics: Dynamics, chaos: np.ndarray | None) -> Dynamics:
        """Return dynamics within bounds with what survives there, and in its units, or those of a chaotic attractor."""
        with np.errstate(all="ignore"):
            found = survivors(dynamics.exact, dynamics.box)
        space, boxes = dynamics.space, [found.box]
        # A chaotic layer that is thin in only some coordinates says nothing of the orbits round it.
        boxes += [chaos] if chaos is not None and (_TOO_WIDE * np.ptp(chaos, axis=1) < space.extent).all() else []
        ranges = np.fmax.reduce(boxes)[:, 1] - np.fmin.reduce(boxes)[:, 0]
        narrow = (ranges > 0) & (_TOO_WIDE * ranges < space.extent) & (space.modulus == 0)
        space = replace(space, extent=np.where(narrow, ranges, space.extent))
        stepper = replace(dynamics.exact, args=self.args(space)) if narrow.any() else dynamics.exact
        return replace(
            dynamics,
            space=space,
            cheap=stepper,
            exact=stepper,
            survivors=found.pairs,
            longest_shown=found.longest_shown,
        )

    def survey_round(self, points: np.ndarray, time: float | None) -> Dynamics:
        size = np.maximum(size_of(np.median(np.abs(points), axis=0)), 1e-3 * np.median(np.abs(points).max(axis=1)))
        return self._within(np.median(points, axis=0)[:, None] + size[:, None] * [-1, 1], points[:0])

    def _within(self, box: np.ndarray | None, attractor: np.ndarray) -> Dynamics:
        space, box = self.geometry(box)
        stepper, rng = self._stepper(space), np.random.default_rng(0)
        usual = (
            rng.choice(attractor, _SAMPLES)
            if len(attractor)
            else rng.uniform(box[:, 0], box[:, 1], (_SAMPLES, self.dim))
        )
        stepper = replace(stepper, rule=replace(stepper.rule, f=self.traced.budgeted_at(usual, stepper.args.params)))
        return MapDynamics(space, stepper, stepper, attractor, box, cuts=self.reductions.cuts)

    def _refuse_drift(self, x0: np.ndarray) -> None:
        """Only a longer trajectory tells a drift from a slow approach."""
        path = self._stepper(self.geometry()[0]).follow(x0[None], _DRIFT_STEPS)[0]
        refuse_drift(x0, self.name, np.array_split(path[1:], 4), self.modulus)

    def followed(self, stepper: Stepper, stack: Stack | None = None) -> list[Trajectories]:
        """Return the trajectories from x0 and beside it; with a stack, those of each of its rows."""
        x0, rng, shaken = cast(np.ndarray, self.x0), np.random.default_rng(0), np.arange(_SURVEY_LANES) > 0
        x = stepper.space.reduced(x0)[:, None, None] + np.zeros(_SURVEY_LANES)
        x += _FIRST_SHAKE * np.where(x == 0, np.abs(x0).max() or 1, x) * shaken * rng.normal(size=x.shape)
        tangent, shakes = rng.normal(size=x.shape), 1 + _SHAKE * shaken * rng.normal(size=(_SURVEY_STEPS, *x.shape))
        rows = np.arange(1 if stack is None else len(stack.table))[:, None]
        path, growth = [x := np.repeat(x, len(rows), axis=1)], []
        for shake in shakes:
            x, _, jacobian = stepper.linearise(x) if stack is None else stack.linearise(x, rows)
            x *= shake
            tangent = (jacobian * tangent).sum(axis=1)
            growth.append(np.sqrt((tangent * tangent).sum(axis=0)))
            tangent /= growth[-1]
            path.append(x)
        exponents = np.log(growth[_SURVEY_STEPS // 2 :]).mean(axis=0)
        return list(map(Trajectories, np.transpose(path, (2, 0, 3, 1)), exponents))


def _escapes(trajectory: np.ndarray) -> bool:
    size = np.abs(trajectory).max(axis=1)
    return bool(not np.isfinite(size).all() or size[-1] > _RUNAWAY * size[: _SURVEY_STEPS // 2].max())
