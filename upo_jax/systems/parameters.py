"""A function's parameters: which it has, and which travel to the kernels as one traced vector."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems import values as trees

# A relative change of the parameters that shows what depends on them.
NUDGE = 1e-3


@dataclass(frozen=True)
class Parameters:
    """All of a function's parameter values, and the names of those that are traced."""

    values: dict[str, Any]
    traced: tuple[str, ...]

    def leaves(self, values: Mapping[str, Any] | None = None) -> list[Any]:
        """Return the traced arrays in order: its own, or those of values like its own."""
        given = self.values if values is None else values
        return [leaf for name in self.traced for leaf in trees.traced_leaves(self.values[name], given[name])]

    def vector(self) -> np.ndarray:
        """Return the traced values, end to end."""
        return np.concatenate([np.zeros(0), *map(np.ravel, self.leaves())])

    def shapes(self) -> list[tuple[int, ...]]:
        """Return the shapes of the traced arrays."""
        return list(map(np.shape, self.leaves()))

    def untraced_changes(self, values: dict[str, Any]) -> list[str]:
        """Return the names whose new values a trace with the present ones cannot take."""
        return [
            name
            for name, new in values.items()
            if name not in self.values or not trees.fits(self.values[name], new, name in self.traced)
        ]

    def filled(self, leaves: Iterable[Any]) -> dict[str, Any]:
        """Return all values by name, with other traced arrays."""
        leaves = iter(leaves)
        return self.values | {name: trees.filled(self.values[name], leaves) for name in self.traced}

    def keywords(self, vector: Any) -> dict[str, Any]:
        """Return all values by name, the traced ones taken from `vector`."""
        ends = itertools.accumulate(map(math.prod, shapes := self.shapes()))
        return self.filled(vector[end - math.prod(shape) : end].reshape(shape) for end, shape in zip(ends, shapes))

    def nudged(self, names: Iterable[str]) -> dict[str, Any]:
        """Return values close by for some parameters, which show what depends on them."""
        return {name: trees.mapped(lambda x: x + NUDGE * np.where(x == 0, 1, x), self.values[name]) for name in names}

    def plain(self) -> dict[str, Any]:
        """Return the values as JSON data."""
        return {name: trees.plain(value) for name, value in self.values.items()}


def choices(f: Callable[..., Any], leading: int, given: Any, label: str) -> Iterator[Parameters]:
    """Yield the ways to pass parameters to `f`, from the most traced to the least.

    A default that `f` uses in Python's own logic, or an integer that sets a size, cannot be traced.
    `leading` is the number of arguments before the parameters.
    """
    if not isinstance(given, Mapping | None):
        raise InputTypeError(f"params must be a dict of names and numbers, but is {given!r:.60}.")
    for named_tuples in range(1 + any(hasattr(value, "_fields") for value in (given or {}).values())):
        own = {name: trees.checked(name, value, bool(named_tuples)) for name, value in (given or {}).items()}
        values = _defaults(f, leading, own, label) | own
        reals = {name for name, value in values.items() if trees.holds_floats(value)}
        named = {name for name, value in own.items() if not isinstance(value, bool)}
        for traced in dict.fromkeys(tuple(sorted(names)) for names in (reals | named, reals, named, reals & named)):
            yield Parameters(values, traced)


def refuse_unknown(given: Iterable[Any], names: list[str], label: str) -> None:
    """Refuse any of the given names that is no parameter."""
    for name in given:
        if not isinstance(name, str) or name not in names:
            remedy = f"Its parameters are {', '.join(names)}" if names else "It takes none"
            raise InputError(f"Unknown parameter {name!r:.60} of {label}. {remedy}.")


def _defaults(f: Callable[..., Any], leading: int, given: dict[str, Any], label: str) -> dict[str, Any]:
    try:
        arguments = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return {}
    named = [a for a in arguments[leading:] if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    names = [a.name for a in named]
    if not any(a.kind == a.VAR_KEYWORD for a in arguments):
        refuse_unknown(given, names, label)
    for a in named:
        if a.default is a.empty and a.name not in given:
            hint = _hint(arguments[0].name, a.name)
            raise InputError(f"{label} needs a value for {a.name!r}. Give params={{{a.name!r}: ...}}{hint}.")
    return {a.name: a.default for a in named if isinstance(a.default, int | float) and np.isfinite(a.default)}


def _hint(first: str, missing: str) -> str:
    """Return what else an argument with no value may mean."""
    if missing == "t":
        return "; a flow f(x, t) needs forcing_period"
    if first == "t":
        return "; the state comes first, as in f(x), and not as in SciPy's f(t, x)"
    return "; if it is a coordinate, take the state as one array, as in `def f(r): x, y = r`"
