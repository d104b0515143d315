"""The stepping interface: all that the searches know of a map or a flow."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices
from upo_jax.backend.executor import Route
from upo_jax.backend.function import Traced
from upo_jax.backend.pointwise import each
from upo_jax.systems.attached import Attached
from upo_jax.systems.conditions.quotient import Conditions, Quotient, composed
from upo_jax.systems.space import Space

# Up to this dimension a lane keeps a state and its Jacobian in registers.
SMALL_DIM = 6

# Where a Jacobian costs more multiply-adds than this, steps without one get a kernel of their own.
_WORTH_A_KERNEL = 1e5
# So do as many as would take this many calls.
_WIDER = 16

Angles = tuple[bool, ...]  # which coordinates are angles


class Args(NamedTuple):
    """The traced numbers of a system. Changing them compiles nothing."""

    params: Any  # (size,)
    geometry: Any  # (3, dim): extent, modulus, seam
    timing: Any = None  # a flow's step, horizon and section

    @property
    def extent(self) -> Any:
        return self.geometry[0]


class Functions(NamedTuple):
    """Those of a rule that take the vector of parameters."""

    f: Traced
    conditions: Conditions
    attached: Attached


def _less_turns(angles: Angles, x: jax.Array, low: jax.Array, modulus: jax.Array) -> jax.Array:
    if len(angles) > SMALL_DIM:
        return x - modulus * jnp.floor((x - low) / jnp.where(modulus > 0, modulus, 1))
    return jnp.stack(
        [
            x[k] - modulus[k] * jnp.floor((x[k] - low[k]) / modulus[k]) if angle else x[k]
            for k, angle in enumerate(angles)
        ]
    )


def reduced(angles: Angles, geometry: jax.Array, x: jax.Array) -> jax.Array:
    """Return a point with each angle in [seam, seam + modulus)."""
    return _less_turns(angles, x, geometry[2], geometry[1]) if any(angles) else x


def _shortest(angles: Angles, geometry: jax.Array, difference: jax.Array) -> jax.Array:
    return _less_turns(angles, difference, -geometry[1] / 2, geometry[1]) if any(angles) else difference


@functools.partial(jax.jit, static_argnums=0)
def gap(angles: Angles, geometry: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """Return (a - b) / extent for two points, the short way round each angle."""
    return _shortest(angles, geometry, a - b) * (1 / geometry[0])


@functools.partial(jax.jit, static_argnums=0)
def rough_square(angles: Angles, geometry: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """Return the squared distance of two points that are given in extents and in float32, as is enough for seeds."""
    way = _shortest(angles, (geometry / geometry[0]).astype(a.dtype), a - b)
    return jnp.sum(way * way)


@dataclass(frozen=True)
class Rule(ABC):
    """The static half of a stepper: a step as a JAX function. Kernels are compiled for each rule."""

    f: Traced
    angles: Angles
    conditions: Conditions = field(default_factory=Conditions, kw_only=True)
    attached: Attached = field(default_factory=Attached, kw_only=True)

    integrates: ClassVar[bool] = False  # whether a step is itself a loop, as a flow's is

    @property
    def needs_float64(self) -> bool:
        return False

    @property
    def dim(self) -> int:
        return len(self.angles)

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of points in one call of the Jacobian kernel."""

    @abstractmethod
    def moved(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        """Return where the system takes a point (dim,), and the time taken; NaN if nowhere."""

    def step(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        """Return `moved` under the conditions, with angles reduced."""
        image, time = self.moved(self.conditions.started(x, args), args)
        return self.reduced(self.conditions.ended(image, args), args), time

    def linearised(self, x: jax.Array, args: Args) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return `step` and its Jacobian (dim, dim)."""

        def along(direction: Any) -> tuple[Any, jax.Array]:
            result, tangents = jax.jvp(lambda x: self.step(x, args), (x,), (direction,))
            return result, tangents[0]

        (image, time), jacobian = jax.vmap(along, out_axes=(None, 1))(np.eye(self.dim, dtype=x.dtype))
        return image, time, jacobian

    def timed(self, x: jax.Array, args: Args, step: Any) -> Any:
        """Return the results of a step from a point with a map's own time. A search's kernels only count steps."""
        if self.attached.time is None:
            return step
        return step[0], self.attached.time(self.reduced(x, args), 0, args.params), *step[2:]

    def link(self, x: jax.Array, following: jax.Array, args: Args) -> tuple[jax.Array, jax.Array]:
        """Return a step's Jacobian beside its defect from the following point, (dim, dim + 1) in extents; its time."""
        image, time, jacobian = self.linearised(x, args)
        defect = gap(self.angles, args.geometry, image, following)
        return jnp.concatenate([jacobian * (args.extent / args.extent[:, None]), defect[:, None]], axis=1), time

    def reduced(self, x: jax.Array, args: Args) -> jax.Array:
        """Return a point with each angle in [seam, seam + modulus)."""
        return reduced(self.angles, args.geometry, x)

    def shortest(self, difference: jax.Array, args: Args) -> jax.Array:
        """Return a difference of two points, taken the short way round each angle."""
        return _shortest(self.angles, args.geometry, difference)


def _linearise(rule: Rule, args: Args, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    image, time, jacobian = jax.vmap(lambda x: rule.timed(x, args, rule.linearised(x, args)), -1, -1)(x)
    return image, time, jacobian * (args.extent / args.extent[:, None])[..., None]


def _varied(rule: Rule, numbers: tuple[Args, jax.Array], x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    args, change = numbers
    image, time, jacobian = rule.timed(x, args, rule.linearised(x, args))
    drift = jax.jvp(lambda params: rule.step(x, args._replace(params=params))[0], (args.params,), (change,))[1]
    return image, time, jnp.column_stack([jacobian * args.extent, drift]) / args.extent[:, None]


def _advance(rule: Rule, args: Args, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda x: rule.timed(x, args, rule.step(x, args)), -1, -1)(x)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Stepper:
    """A rule with its numbers, and how far it can be trusted. Errors are relative to the extents."""

    rule: Rule
    args: Args
    cost: float  # of one step, in multiply-adds
    noise: float = float(np.finfo(float).eps)  # how much rounding or adaptive steps shake an image
    error: float = 0.0  # how far an image may lie from the true one

    def linearise(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the images (dim, ...), times (...) and Jacobians (dim, dim, ...) of points (dim, ...).

        The Jacobians are in units of the extents. One kernel serves every period and batch size.
        """
        dim = len(x)
        image, time, jacobian = self.call(_linearise, self.rule, self.rule.width, x.reshape(dim, -1))
        return image.reshape(x.shape), time.reshape(x.shape[1:]), jacobian.reshape(dim, *x.shape)

    def varied(self, x: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        """Linearise a map at points (dim, n), with one more column: the derivative by a change of the parameters."""
        return each(_varied, self.rule, (self.args, change), x, most=8)

    def linked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Linearise candidates (dim, period, ...). Each step ends on the symmetric image nearest to the next point.

        So no candidate is lost for lying at the edge of the representatives' domain.
        """
        image, time, jacobian = self.linearise(x)
        if self.rule.conditions.group is None:
            return image, time, jacobian
        image, turn = self.quotient.ended(image, np.roll(x, -1, axis=1))
        return image, time, composed(turn, jacobian)

    @functools.cached_property
    def quotient(self) -> Quotient:
        return Quotient(self.rule.conditions, self.args.params, self.space)

    def whole(self) -> Self:
        """Return this stepper with no symmetries."""
        return replace(self, rule=replace(self.rule, conditions=replace(self.rule.conditions, group=None)))

    def changed(self, functions: Functions, params: np.ndarray, horizon: float | None) -> Self:
        """Return this stepper for a function with other parameters. A flow also gets another `horizon`."""
        return replace(self, rule=replace(self.rule, **functions._asdict()), args=self.args._replace(params=params))

    def routed(self, route: Route) -> Self:
        """Return this stepper with any stages of its own on a route."""
        return self

    def call(self, kernel: Callable[..., Any], static: Any, width: int, *arrays: np.ndarray) -> list[np.ndarray]:
        compiled = devices.compiled(kernel)
        with devices.on_host():
            return devices.in_chunks(lambda *chunks: compiled(static, self.args, *chunks), width, *arrays)

    @property
    def width(self) -> int:
        """The fewest points worth linearising at once."""
        return self.rule.width

    @functools.cached_property
    def space(self) -> Space:
        return Space(*self.args.geometry.astype(float))

    def advance(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the rule's images and times for points (dim, n)."""
        if x.shape[1] > _WIDER * self.rule.width:
            return self.call(_advance, self.rule, _WIDER * self.rule.width, x)
        kernel = _advance if self.cost * len(x) > _WORTH_A_KERNEL else _linearise
        return self.call(kernel, self.rule, self.rule.width, x)[:2]

    def follow(self, starts: np.ndarray, steps: int) -> np.ndarray:
        """Return the trajectories (n, steps + 1, dim) of starts (n, dim)."""
        path = [starts.T]
        for _ in range(steps):
            path.append(self.advance(path[-1])[0])
        return np.ascontiguousarray(np.transpose(path, (2, 0, 1)))

    @property
    def dtype(self) -> np.dtype:
        return self.args.geometry.dtype
