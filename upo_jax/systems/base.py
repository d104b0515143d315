"""What `Map` and `Flow` have in common for users."""

import copy
from typing import Any, Self, TypeVar

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputTypeError
from upo_jax.systems import values
from upo_jax.systems.model import Model

_SHOWN = 1000  # characters of the parameters

Kind = TypeVar("Kind", bound="System")


class System:
    """A map or a flow. It does not change once made; `with_params` gives a changed copy."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def name(self) -> str:
        """The name that results record."""
        return self._model.name

    @property
    def dim(self) -> int:
        """The number of real coordinates."""
        return self._model.dim

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' values, the function's numeric defaults included. An array is given as lists."""
        return {name: values.shown(value) for name, value in self._model.parameters.values.items()}

    def with_params(self, **params: Any) -> Self:
        """Return the same system with some parameters changed. This compiles nothing again."""
        return with_model(self, self._model.with_params(**params))

    def __repr__(self) -> str:
        params = str(self._model.parameters.plain())
        more = "..." * (len(params) > _SHOWN)
        return f"{type(self).__name__}({self.name}, dim={self.dim}, params={params[:_SHOWN]}{more})"


def model_of(system: System) -> Model:
    """Return what the package knows of a system."""
    return system._model


def with_model(system: Kind, model: Model) -> Kind:
    """Return a system of the same class with another model."""
    changed = copy.copy(system)
    changed._model = model
    return changed


def along(system: System, names: tuple[str, ...]) -> System:
    """Return a system with a geometry that stays valid as the named parameters change."""
    return System(system._model.along(names))


def moved_to(system: System, parameter: str, value: float) -> System:
    """Return a system at another value of a parameter, with the units and the section that it has."""
    return with_model(system, system._model.moved_to(**{parameter: value}))


def near(system: System, points: Any, time: float | None = None) -> System:
    """Return a system as it is; or if it has no attractor, one that is surveyed round points (n, dim) of an orbit."""
    return with_model(system, system._model.near(np.asarray(points), time))


def checked(system: Any) -> System:
    """Return `system` if it is a Map or a Flow."""
    if not isinstance(system, System):
        raise InputTypeError(
            f"Expected a Map or a Flow, but got {system!r:.60}. Wrap a function as upo.Map(f, x0=[...])."
        )
    if system._model.calls_back:
        devices.refuse_single_callbacks(system.name)
    return system
