"""A large system or a delay equation at one resolution: what carries its states and their tangent vectors along."""

import functools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from upo_jax.backend import devices, lockstep
from upo_jax.backend.function import Traced
from upo_jax.backend.pointwise import each, values_of
from upo_jax.errors import InputError
from upo_jax.systems.conditions.alignment import Alignment
from upo_jax.systems.conditions.level import Level
from upo_jax.systems.conditions.quotient import Numbers as LevelNumbers
from upo_jax.systems.dynamics import refuse_timeless
from upo_jax.systems.large import history, steps
from upo_jax.systems.large.steps import Numbers, Rule
from upo_jax.systems.model import Model
from upo_jax.systems.space import Space

# Memory must hold this many states.
LEAST_STATES = 256

# In multiply-adds: what an evaluation costs however small it is, what a step adds for each coordinate, and what it
# costs to fetch an entry of a large constant matrix.
_OVERHEAD, _PER_COORDINATE, _FETCH = 5000, 10, 24
# A CPU takes at most this many states at once; a GPU about so many numbers, and at most so many states.
_CPU_WIDTH, _GPU_NUMBERS, _GPU_WIDTH = 16, 2**20, 128
# A launch takes about this many multiply-adds for each state, so that a deadline is soon met.
_LAUNCH = 2e9


class Functions(NamedTuple):
    """Those that take the vector of parameters, besides the field."""

    forcing: Traced | float = 1.0  # the period, which is the unit of a forced flow's times
    level: Level | None = None
    time: Traced | None = None  # of a map's step


def _level(level: Level, numbers: LevelNumbers, x: jax.Array) -> Any:
    return level.gradients(x, *numbers), level.excess(x, 0, numbers.params)


@functools.cache
def _reversible(rule: Rule, size: int, params: int) -> bool:
    x, t, numbers = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((size,), (), (params,)))
    try:
        with devices.own_settings():
            jax.eval_shape(functools.partial(steps.pulled, rule), Numbers(numbers), x, x, t, t)
    except Exception:
        return False
    return True


@dataclass(frozen=True, eq=False)
class Propagator:
    """States are flat, in the user's units; a delay equation's are whole histories. Vectors are in `space.extent`.

    In those units the Euclidean length of a usual difference of two states is about one. Times count a map's steps, or
    a forced flow's periods.
    """

    model: Model
    rule: Rule
    numbers: Numbers
    functions: Functions
    scale: np.ndarray  # (1,) or (dim,): how far a coordinate usually lies from its mean
    step: float = 1.0  # the longest that is accurate and stable
    elements: int = 0  # of a history
    frozen: np.ndarray | None = None  # which coordinates never change

    @property
    def autonomous(self) -> bool:
        return self.model.kind == "flow"

    @property
    def rows(self) -> int:
        return 1 + self.elements * history.DEGREE

    @property
    def size(self) -> int:
        """The length of a state."""
        return self.rows * self.model.dim

    @cached_property
    def space(self) -> Space:
        model, angles = self.model, self.model.given_angles()
        extent = np.resize(self.scale, self.size) * np.sqrt(self.size)
        if self.elements:
            return Space(extent, *np.zeros((2, self.size)))
        return Space(extent, angles.modulus, angles.seam, model.bounds)

    @cached_property
    def alignment(self) -> Alignment:
        group = self.model.conditions.group
        return Alignment(history.lifted(group, self.rows) if group and self.elements else group, self.space)

    @cached_property
    def tick(self) -> float:
        """The unit of its times."""
        forcing = self.functions.forcing
        return forcing if isinstance(forcing, float) else self._of_parameters(forcing).item()

    def duration(self, points: np.ndarray, time: float) -> float:
        """Return how long an orbit lasts, given its points (period, size) and its time in the propagator's unit."""
        if self.functions.time is None:
            return time * self.tick
        times = values_of(self.functions.time, self.space.reduced(points), 0, self.numbers.params)
        refuse_timeless(points[None], times[None])
        return float(times.sum())

    @cached_property
    def delays(self) -> np.ndarray:
        return np.zeros(0) if self.rule.history is None else self._of_parameters(self.rule.history.delays)

    @property
    def delay(self) -> float:
        """The longest."""
        return float(self.delays.max())

    def _of_parameters(self, f: Traced) -> np.ndarray:
        return values_of(f, np.zeros((1, self.model.dim)), 0, self.numbers.params)[0]

    @property
    def longest(self) -> float:
        """The longest step that it may take."""
        return min(self.step, history.COURANT * self.delay / self.elements) if self.elements else self.step

    def steps_for(self, times: Any) -> Any:
        """Return how many steps each of some durations takes."""
        return np.maximum(np.ceil(np.asarray(times) / self.longest - 1e-9), 1).astype(int)

    @property
    def cost(self) -> float:
        """About the multiply-adds of one step."""
        evaluation = self.rule.f.cost + _PER_COORDINATE * self.size + _OVERHEAD
        return evaluation * (1 if self.rule.is_map else steps.ORDER)

    @cached_property
    def width(self) -> int:
        """How many states cost little more at once than one does."""
        if devices.platform() == "gpu":
            most = np.clip(_GPU_NUMBERS / self.size, 1, _GPU_WIDTH)
        else:
            shared = _FETCH * max(self.rule.f.constants - _PER_COORDINATE * self.size, 0) + _OVERHEAD
            most = np.clip(1 + shared / (self.rule.f.cost + _PER_COORDINATE * self.size), 1, _CPU_WIDTH)
        return 2 ** int(np.log2(most))

    @property
    def band(self) -> int:
        """How many tangent vectors this task should push at once."""
        return 2 ** int(np.log2(max(self.width // lockstep.team_size(), 1)))

    @property
    def capacity(self) -> int:
        """How many states fit in memory."""
        return int(devices.room() / (8 * self.size))

    def refuse_excess(self) -> None:
        """Refuse states that are too large for this machine."""
        if self.capacity < LEAST_STATES:
            raise InputError(
                f"{self.model.name} has states of {self.size:,} numbers, and needs at least "
                f"{LEAST_STATES * 8 * self.size / 1e9:.1f} GB; the limit is {devices.room() / 1e9:.1f} GB, half of the "
                "memory. Use a coarser grid, or a larger machine."
            )

    @property
    def reversible(self) -> bool:
        """Whether it can carry gradients back."""
        return _reversible(self.rule, self.size, len(self.numbers.params))

    def at(self, params: np.ndarray) -> Self:
        """Return it at another vector of parameters."""
        return replace(self, numbers=self.numbers._replace(params=params))

    def finer(self) -> Self:
        """Return it with half the step, and twice the elements."""
        return self if self.rule.is_map else replace(self, step=self.longest / 2, elements=2 * self.elements)

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """Return states (..., size) at this resolution, from those at another. The present alone is a constant past."""
        if x.shape[-1] == self.size:
            return x
        rows = x.reshape(*x.shape[:-1], -1, self.model.dim)
        if rows.shape[-2] == 1:
            return np.tile(x, self.rows)
        return history.values_at(rows, history.shares_of(self.elements)).reshape(*x.shape[:-1], -1)  # type: ignore[no-any-return]

    def free(self, vectors: np.ndarray) -> np.ndarray:
        """Return vectors (..., size or more) with no part along the coordinates that never change."""
        if self.frozen is not None:
            vectors = vectors.copy()
            vectors[..., : self.size][..., np.resize(self.frozen, self.size)] = 0
        return vectors

    def _launches(self, start: float, duration: float, count: int) -> list[tuple[np.generic, ...]]:
        h, most = np.float64(self.tick * duration / count), math.ceil(_LAUNCH / self.cost)
        return [(self.tick * start + k * h, h, np.int32(min(most, count - k))) for k in range(0, count, most)]

    def advanced(self, x: np.ndarray, start: float, duration: float, count: int | None = None) -> np.ndarray:
        """Return a state after some time, in so many steps."""
        for clock in self._launches(start, duration, int(count or self.steps_for(duration))) if duration else ():
            devices.check_time()
            (x,) = lockstep.launched(steps.flown, self.rule, self.numbers, x, *clock)
        return x

    def pushed(self, x: np.ndarray, vectors: np.ndarray, start: float, duration: float, count: int) -> np.ndarray:
        """Return the images of tangent vectors (n, size) at a state."""
        vectors = vectors * self.space.extent
        for clock in self._launches(start, duration, int(count)):
            devices.check_time()
            x, vectors = lockstep.launched(steps.pushed, self.rule, self.numbers, x, vectors, *clock)
        return vectors / self.space.extent  # type: ignore[no-any-return]

    def pulled(self, x: np.ndarray, w: np.ndarray, start: float, duration: float, count: int) -> np.ndarray:
        """Apply the transpose of `pushed` to one vector, as nearly as a few more steps allow."""
        parts = -(-int(count) // (stored := self.rule.stored))
        times, states, w = start + duration * np.arange(parts) / parts, [x], w / self.space.extent
        for t in times[:-1]:
            states.append(self.advanced(states[-1], t, duration / parts, stored))
        h = np.float64(self.tick * duration / parts / stored)
        for t, state in zip(times[::-1], states[::-1]):
            (w,) = lockstep.launched(steps.pulled, self.rule, self.numbers, state, w, self.tick * t, h)
        return w * self.space.extent  # type: ignore[no-any-return]

    def velocity(self, x: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return a flow's, at a state."""
        (rate,) = lockstep.launched(steps.rate, self.rule, self.numbers, x, np.float64(self.tick * t))
        return self.tick * rate / self.space.extent  # type: ignore[no-any-return]

    def slope(self, x: np.ndarray, v: np.ndarray, t: float = 0.0) -> np.ndarray:
        """Return the derivative of `velocity` along a vector."""
        arguments = x, (v * self.space.extent)[None], np.float64(self.tick * t)
        return (
            self.tick * lockstep.launched(steps.slopes, self.rule, self.numbers, *arguments)[1][0] / self.space.extent
        )  # type: ignore[no-any-return]

    def level(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradients (count, size) of the conserved quantities, and their excess over the level."""
        if (level := self.functions.level) is None:
            return np.zeros((0, self.size)), np.zeros(0)
        gradients, excess = each(_level, level, LevelNumbers(self.numbers.params, self.space.extent), x[:, None])
        return self.free(gradients[..., 0]), excess[:, 0]
