"""All that the package knows of a system. Users hold a `System`, which shows only a little of it."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from upo_jax.backend import devices, function
from upo_jax.errors import InputTypeError
from upo_jax.systems import checks
from upo_jax.systems.definition import Source
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.parameters import Parameters, choices
from upo_jax.systems.space import Space
from upo_jax.systems.stepper import Args, Stepper

Wrap = Sequence[float | None] | float | None


class Model(ABC):
    """A map or a flow. It does not change once made; `with_params` gives a changed copy."""

    kind: str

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
        self.f = f
        self.name = str(name or getattr(getattr(f, "func", f), "__name__", type(f).__name__))
        self.x0, self.bounds, self.dim = checks.start_and_bounds(x0, bounds)
        self.wrap = checks.moduli(wrap, self.dim)
        timed = self.kind == "forced flow"

        def call(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return f(*((x, t) if timed else (x,)), **keywords)

        self.definition = Source(call, self.name, self.dim, (self.dim,)).defined(self._choices(params))
        self.traced = self.definition.traced(self.parameters)
        self._named = set(params or {})
        function.warn_of_single_precision(self.traced, self.parameters.vector(), self.name)

    def with_params(self, **params: Any) -> Self:
        """Return the same system with some parameters changed. This compiles nothing again."""
        changed = copy.copy(self)
        changed.__dict__.pop("dynamics", None)
        changed.change({name: self.parameters.values[name] for name in self._named} | params)
        return changed

    @property
    def parameters(self) -> Parameters:
        return self.definition.parameters

    @property
    def calls_back(self) -> bool:
        return self.traced.calls_back

    def _choices(self, params: Mapping[str, Any] | None) -> list[Parameters]:
        return list(choices(self.f, 1 + (self.kind == "forced flow"), params, self.name))

    def change(self, params: Mapping[str, Any]) -> None:
        """Give a fresh copy its parameters."""
        before = self.definition.frozen
        self.definition, self._named = self.definition.changed(self._choices(params)), set(params)
        if self.definition.frozen is not before:
            self.traced = self.definition.traced(self.parameters)

    @cached_property
    def dynamics(self) -> Dynamics:
        """What a survey shows. It is a task of its own, so that a deadline or Ctrl-C ends it."""
        return devices.spread(lambda _: self.survey(), [None], on_host=True)[0]

    @abstractmethod
    def survey(self) -> Dynamics:
        """Follow trajectories to learn the system's scales."""

    def cheap_stepper(self) -> Stepper:
        """Return the stepper of the stabilised iteration."""
        return self.dynamics.cheap

    def along(self, names: tuple[str, ...]) -> Self:
        """Return this system with a geometry that stays valid as the named parameters change."""
        return self

    def keeping(self, section: str | None) -> Self:
        """Return this system with the section that a survey once chose, since another may choose another."""
        return self

    @property
    def modulus(self) -> np.ndarray:
        """Each coordinate's modulus, 0 for one that is no angle. `wrap` holds only those that were given."""
        return self.wrap

    @property
    def angles(self) -> tuple[bool, ...]:
        return tuple(bool(m) for m in self.modulus)

    def geometry(self, box: np.ndarray | None = None) -> tuple[Space, np.ndarray]:
        """Return the space and the box of starts: the bounds, or else `box` with whole turns for angles."""
        if self.bounds is not None:
            box = self.bounds
        else:
            turn = np.stack([np.zeros(self.dim), self.modulus], axis=1)
            box = np.where(self.modulus[:, None] > 0, turn, np.array([0.0, 1.0]) if box is None else box)
        seam = np.where(self.modulus > 0, box[:, 0], 0)
        return Space(np.ptp(box, axis=1), self.modulus, seam, self.bounds), box

    def args(self, space: Space, timing: Any = None) -> Args:
        return Args(self.parameters.vector(), np.stack([space.extent, space.modulus, space.seam]), timing)
