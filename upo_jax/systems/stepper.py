"""The stepping interface: all that the searches know of a map or a flow."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from upo_jax.backend import devices, tuning
from upo_jax.backend.function import Traced
from upo_jax.errors import InputError
from upo_jax.systems.conditions.quotient import Conditions, Quotient, composed
from upo_jax.systems.space import Space

# Up to this dimension each coordinate is an array of its own, which XLA keeps in vector registers.
SMALL_DIM = 6

# Where a Jacobian costs more multiply-adds than this, steps without one get a kernel of their own.
_WORTH_A_KERNEL = 1e5

Parts = tuple[jax.Array, ...]


class Args(NamedTuple):
    """The traced numbers of a system. Changing them compiles nothing."""

    params: Any  # (size,)
    geometry: Any  # (3, dim): extent, modulus, seam
    timing: Any = None  # a flow's step, horizon and section

    @property
    def extent(self) -> Any:
        return self.geometry[0]


def split(x: jax.Array) -> Parts:
    """Return a state (dim, ...) as the parts that a loop should carry."""
    return tuple(x) if len(x) <= SMALL_DIM else (x,)


def join(parts: Parts, dim: int) -> jax.Array:
    """Undo `split`."""
    return jnp.stack(parts) if dim <= SMALL_DIM else parts[0]


@dataclass(frozen=True)
class Rule(ABC):
    """The static half of a stepper: a step as a JAX function. Kernels are compiled for each rule."""

    f: Traced
    angles: tuple[bool, ...]
    for_cpu: bool  # whether a search kernel may use the CPU's tricks
    in_strides: bool = field(default=False, kw_only=True)  # whether it runs on an accelerator, which tests seldom
    conditions: Conditions = field(default_factory=Conditions, kw_only=True)

    loops: ClassVar[bool] = False  # whether a step is itself a loop, as a flow's is

    @property
    def needs_float64(self) -> bool:
        return False

    @property
    def hosted(self) -> bool:
        """Whether a search calls the stepper from the host, where it would else compile the step into its kernels."""
        return False

    @property
    def dim(self) -> int:
        return len(self.angles)

    @property
    def native(self) -> bool:
        """Whether a loop over this rule can be compiled to one native function."""
        plain = self.for_cpu and self.f.native and not self.conditions
        return plain and self.dim <= SMALL_DIM and tuning.has_native_loops()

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

        def along(direction: jax.Array) -> tuple[Any, jax.Array]:
            result, tangents = jax.jvp(lambda x: self.step(x, args), (x,), (direction,))
            return result, tangents[0]

        (image, time), jacobian = jax.vmap(along, out_axes=(None, 1))(jnp.eye(self.dim, dtype=x.dtype))
        return image, time, jacobian

    def lanes(self, args: Args) -> Callable[[Parts], Parts]:
        """Return the step of many points at once, split into parts with the lanes last."""
        return jax.vmap(lambda x: split(self.step(join(x, self.dim), args)[0]), in_axes=-1, out_axes=-1)

    def reduced(self, x: jax.Array, args: Args) -> jax.Array:
        """Return a point with each angle in [seam, seam + modulus)."""
        return self._less_turns(x, args.geometry[2], args.geometry[1])

    def shortest(self, gap: jax.Array, args: Args) -> jax.Array:
        """Return a difference of two points, taken the short way round each angle."""
        return self._less_turns(gap, -args.geometry[1] / 2, args.geometry[1])

    def _less_turns(self, x: jax.Array, low: jax.Array, modulus: jax.Array) -> jax.Array:
        if not any(self.angles):
            return x
        if self.dim > SMALL_DIM:
            return x - modulus * jnp.floor((x - low) / jnp.where(modulus > 0, modulus, 1))
        return jnp.stack(
            [
                x[k] - modulus[k] * jnp.floor((x[k] - low[k]) / modulus[k]) if angle else x[k]
                for k, angle in enumerate(self.angles)
            ]
        )


def _linearise(rule: Rule, args: Args, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    image, time, jacobian = jax.vmap(lambda x: rule.linearised(x, args), in_axes=-1, out_axes=-1)(x)
    return image, time, jacobian * (args.extent / args.extent[:, None])[..., None]


def _advance(rule: Rule, args: Args, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(lambda x: rule.step(x, args), in_axes=-1, out_axes=-1)(x)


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

    def linked(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Linearise loops (dim, period, ...). Each step ends on the symmetric image that is nearest to the next point.

        So no loop is lost for lying at the edge of the representatives' domain.
        """
        image, time, jacobian = self.linearise(x)
        if self.rule.conditions.group is None:
            return image, time, jacobian
        image, turn = self.quotient.ended(image, np.roll(x, -1, axis=1))
        return image, time, composed(turn, jacobian)

    @property
    def quotient(self) -> Quotient:
        return Quotient(self.rule.conditions, self.args.params, self.space)

    def whole(self) -> Self:
        """Return this stepper with no symmetries."""
        return replace(self, rule=replace(self.rule, conditions=replace(self.rule.conditions, group=None)))

    def call(self, kernel: Callable[..., Any], static: Any, width: int, *arrays: np.ndarray) -> list[np.ndarray]:
        compiled = devices.compiled(kernel, False)
        with devices.on_host():
            return devices.in_chunks(lambda *chunks: compiled(static, self.args, *chunks), width, *arrays)

    @property
    def width(self) -> int:
        """The fewest points worth linearising at once."""
        return self.rule.width

    @property
    def space(self) -> Space:
        return Space(*self.args.geometry.astype(float))

    def advance(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the rule's images and times for points (dim, n)."""
        kernel = _advance if self.cost * len(x) > _WORTH_A_KERNEL else _linearise
        return self.call(kernel, self.rule, self.rule.width, x)[:2]

    def follow(self, starts: np.ndarray, steps: int) -> np.ndarray:
        """Return the trajectories (n, steps + 1, dim) of starts (n, dim)."""
        path = [starts.T]
        for _ in range(steps):
            path.append(self.advance(path[-1])[0])
        return np.ascontiguousarray(np.transpose(path, (2, 0, 1)))

    def on(self, platform: str, dtype: str) -> Self:
        """Return this stepper as the search kernels take it on a platform and in a precision."""
        if self.rule.needs_float64 and dtype != "float64":
            raise InputError('So stiff a flow cannot be searched in single precision. Pass dtype="float64".')
        args = jax.tree.map(lambda array: np.asarray(array, dtype), self.args)
        return replace(
            self, rule=replace(self.rule, for_cpu=platform == "cpu", in_strides=platform != "cpu"), args=args
        )

    @property
    def dtype(self) -> np.dtype:
        return self.args.geometry.dtype
