"""What maps and flows have in common."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from upo_jax.errors import InputTypeError
from upo_jax.systems import checks, devices, function, parameters
from upo_jax.systems.definition import Source
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Stepper

Wrap = Sequence[float | None] | float | None


class System(ABC):
    """A map or a flow. It does not change once made; `with_params` gives a changed copy."""

    _kind: str

    def __init__(
        self,
        f: Callable[..., Any],
        x0: ArrayLike | None,
        params: Mapping[str, Any] | None,
        bounds: ArrayLike | None,
        wrap: Wrap,
        name: str | None,
    ) -> None:
        if not callable(f):
            raise InputTypeError(f"f must be a function of the state, but is {f!r:.60}.")
        self._f = f
        self._name = str(name or getattr(getattr(f, "func", f), "__name__", type(f).__name__))
        self._x0, self._bounds, self._dim = checks.start_and_bounds(x0, bounds)
        self._wrap = checks.moduli(wrap, self._dim)
        timed = self._kind == "forced flow"

        def call(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return f(*((x, t) if timed else (x,)), **keywords)

        choices = self._choices(params)
        self._definition = Source(call, self._name, self._dim, (self._dim,)).defined(choices)
        self._traced = self._definition.traced(self._parameters)
        self._given = set(params or {})
        function.warn_of_single_precision(self._traced, self._parameters.vector(), self._name)

    @property
    def name(self) -> str:
        """The name that results record."""
        return self._name

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self._dim

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' values, the function's numeric defaults included."""
        return self._parameters.plain()

    def with_params(self, **params: Any) -> Self:
        """Return the same system with some parameters changed. This compiles nothing again."""
        changed = copy.copy(self)
        changed.__dict__.pop("_dynamics", None)
        changed._change({name: self._parameters.values[name] for name in self._given} | params)
        return changed

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._name}, dim={self._dim}, params={self.params})"

    @property
    def _parameters(self) -> parameters.Parameters:
        return self._definition.parameters

    @property
    def _calls_back(self) -> bool:
        return self._traced.calls_back

    def _choices(self, params: Mapping[str, Any] | None) -> list[parameters.Parameters]:
        return list(parameters.choices(self._f, 1 + (self._kind == "forced flow"), params, self._name))

    def _change(self, params: Mapping[str, Any]) -> None:
        """Give a fresh copy its parameters."""
        before = self._definition.frozen
        self._definition, self._given = self._definition.changed(self._choices(params)), set(params)
        if self._definition.frozen is not before:
            self._traced = self._definition.traced(self._parameters)

    @cached_property
    def _dynamics(self) -> Dynamics:
        with devices.on_host(), np.errstate(all="ignore"):
            return self._survey()

    @abstractmethod
    def _survey(self) -> Dynamics:
        """Follow trajectories to learn the system's scales."""

    def _cheap_stepper(self) -> Stepper:
        """Return the stepper of the stabilised iteration."""
        return self._dynamics.cheap

    def _along(self, names: tuple[str, ...]) -> Self:
        """Return this system with a geometry that stays valid as the named parameters change."""
        return self

    @property
    def _modulus(self) -> np.ndarray:
        """Each coordinate's modulus, 0 for one that is no angle. `_wrap` holds only those that were given."""
        return self._wrap

    @property
    def _angles(self) -> tuple[bool, ...]:
        return tuple(bool(m) for m in self._modulus)

    def _geometry(self, box: np.ndarray | None = None) -> tuple[Space, np.ndarray]:
        """Return the space and the box of starts: the bounds, or else `box` with whole turns for angles."""
        if self._bounds is not None:
            box = self._bounds
        else:
            turn = np.stack([np.zeros(self._dim), self._modulus], axis=1)
            box = np.where(self._modulus[:, None] > 0, turn, np.array([0.0, 1.0]) if box is None else box)
        seam = np.where(self._modulus > 0, box[:, 0], 0)
        return Space(np.ptp(box, axis=1), self._modulus, seam, self._bounds), box

    def _args(self, space: Space, timing: Any = None) -> Args:
        return Args(self._parameters.vector(), np.stack([space.extent, space.modulus, space.seam]), timing)


def checked(system: Any) -> System:
    """Return `system` if it is a Map or a Flow."""
    if not isinstance(system, System):
        raise InputTypeError(
            f"Expected a Map or a Flow, but got {system!r:.60}. Wrap a function as upo.Map(f, x0=[...])."
        )
    if system._calls_back:
        devices.refuse_single_callbacks(system.name)
    return system
