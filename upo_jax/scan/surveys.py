"""Survey a map at many values at once, and sort those into stacks that can share their kernels' launches."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError
from upo_jax.solve import examination
from upo_jax.systems import basin, checks
from upo_jax.systems.map_model import MapModel
from upo_jax.systems.model import Model
from upo_jax.systems.stack import Stack

REFUSALS = (InputError, InputTypeError)

# Each lane copies its row of parameters, so there may be at most so many.
_MOST_PARAMETERS = 64
# The values of a stack share the largest of their units, and so may differ in their extents by at most this factor.
_ALIKE = 16.0
# The edge of a sink's basin is sought once for so many values, while their trajectories widen it by less than a factor.
_SHARING, _STRETCHED = 16, 1.25


class _Basins:
    """Does what `basin.widened` does, which takes far longer than all else in a survey."""

    def __init__(self) -> None:
        self._box, self._uses = np.full((1, 2), np.nan), _SHARING

    def __call__(self, stepper: Any, space: Any, box: np.ndarray, visited: np.ndarray) -> np.ndarray:
        hull = np.stack([visited.min(axis=0), visited.max(axis=0)], axis=1)
        both = np.where([True, False], np.fmin(self._box, hull), np.fmax(self._box, hull))
        if self._uses >= _SHARING or (np.ptp(both, axis=1) > _STRETCHED * np.ptp(self._box, axis=1)).any():
            self._box, self._uses = (both := basin.widened(stepper, space, box, visited)), 0
        self._uses += 1
        return both


def _surveyed(models: dict[int, MapModel], errors: dict[int, str]) -> Iterator[int]:
    """Survey maps that differ only in their traced parameters. Yield the rows that need no seeds of their own."""
    first, basins = next(iter(models.values())), _Basins()
    stack = Stack(first.cheap_stepper(), np.array([model.parameters.vector() for model in models.values()]))
    paths: list[Any] = [None] * len(models) if first.x0 is None else first.followed(stack.stepper, stack)
    for (row, model), followed in zip(models.items(), paths):
        devices.check_time()
        try:
            checks.refuse_offset(model.bounds)
            model.dynamics = dynamics = model.surveyed(followed, basins)
        except REFUSALS as error:
            errors[row] = str(error)
            continue
        wide = (np.ptp(dynamics.box, axis=1) > dynamics.space.extent).any()
        if dynamics.survivors is None and dynamics.longest_shown == np.inf and not (wide or model.reductions.cuts):
            yield row


def _alike(models: dict[int, Model], rows: list[int]) -> Iterator[list[int]]:
    """Yield groups of rows, in order, within each of which the extents are alike."""
    group, low, high = list[int](), np.inf, 0.0
    for row in rows:
        extent = models[row].dynamics.space.extent
        if (np.maximum(high, extent) > _ALIKE * np.minimum(low, extent)).any():
            yield group
            group, low, high = [], np.inf, 0.0
        group, low, high = [*group, row], np.minimum(low, extent), np.maximum(high, extent)
    yield group


def _stacked(models: list[Model]) -> Stack:
    """Give some models one set of units, and the route on which they share their kernels."""
    route, first = models[0].dynamics.route, models[0].dynamics
    space = replace(first.space, extent=np.max([model.dynamics.space.extent for model in models], axis=0))
    steppers = [replace(model.dynamics.exact, args=model.args(space)) for model in models]
    stack = Stack(steppers[0], np.array([stepper.args.params for stepper in steppers]))
    for row, (model, stepper) in enumerate(zip(models, steppers)):
        model.dynamics = replace(model.dynamics, space=space, cheap=stepper, exact=stepper)
        vars(model.dynamics)["route"] = stack.route(route, row)
    return stack


def stacks_of(models: dict[int, Model], errors: dict[int, str]) -> list[tuple[list[int], Stack]]:
    """Return the rows of each stack. Rows that fail are entered in `errors`, and any others are left to themselves."""
    families: dict[Hashable, dict[int, MapModel]] = defaultdict(dict)
    for row, model in models.items():
        plain = isinstance(model, MapModel) and not (model.conditions or model.given or model.traced.open_ended)
        try:
            if plain and 0 < len(model.parameters.vector()) <= _MOST_PARAMETERS:
                families[model.traced, model.geometry()[0].geometry.tobytes()][row] = model  # type: ignore[assignment]
        except REFUSALS as error:
            errors[row] = str(error)
    surveyed = devices.spread(lambda family: list(_surveyed(family, errors)), families.values(), on_host=True)
    groups = (group for rows in surveyed for group in _alike(models, rows) if len(group) > 1)
    fused = (group for group in groups if examination.applies(models[group[0]].dynamics))
    return [(group, _stacked([models[row] for row in group])) for group in fused]
