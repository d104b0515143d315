"""A function's parameters: which it has, and which travel to the kernels as one traced vector."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems.checks import real_array


@dataclass(frozen=True)
class Parameters:
    """All of a function's parameter values, and the names of those that are traced."""

    values: dict[str, Any]
    traced: tuple[str, ...]

    def vector(self) -> np.ndarray:
        """Return the traced values, end to end."""
        return np.concatenate([np.zeros(0), *(np.ravel(self.values[name]) for name in self.traced)])

    def shapes(self) -> list[tuple[int, ...]]:
        """Return the shapes of the traced values."""
        return [np.shape(self.values[name]) for name in self.traced]

    def untraced_changes(self, values: dict[str, Any]) -> list[str]:
        """Return the names whose new values a trace with the present ones cannot take."""

        def fits(name: str, new: np.ndarray) -> bool:
            old = np.asarray(self.values[name])
            if name in self.traced:
                return old.shape == new.shape and (old.dtype == bool) == (new.dtype == bool)
            return old.dtype == new.dtype and np.array_equal(old, new)

        return [name for name, new in values.items() if name not in self.values or not fits(name, np.asarray(new))]

    def keywords(self, vector: Any) -> dict[str, Any]:
        """Return all values by name, the traced ones taken from `vector`."""
        keywords, start = dict(self.values), 0
        for name in self.traced:
            shape = np.shape(self.values[name])
            stop = start + int(np.prod(shape))
            keywords[name], start = vector[start:stop].reshape(shape), stop
        return keywords

    def plain(self) -> dict[str, Any]:
        """Return the values as JSON data."""
        return {name: np.asarray(value).tolist() for name, value in self.values.items()}


def choices(f: Callable[..., Any], leading: int, given: Any, label: str) -> Iterator[Parameters]:
    """Yield the ways to pass parameters to `f`, from the most traced to the least.

    A default that `f` uses in Python's own logic, or an integer that sets a size, cannot be traced.
    `leading` is the number of arguments before the parameters.
    """
    if not isinstance(given, Mapping | None):
        raise InputTypeError(f"params must be a dict of names and numbers, but is {given!r:.60}.")
    given = {name: _numeric(name, value) for name, value in (given or {}).items()}
    defaults = _defaults(f, leading, given, label)
    values = defaults | given
    reals = {name for name, value in values.items() if np.asarray(value).dtype.kind == "f"}
    named = {name for name, value in given.items() if not isinstance(value, bool)}
    for traced in dict.fromkeys(tuple(sorted(names)) for names in (reals | named, reals, named, reals & named)):
        yield Parameters(values, traced)


def refuse_unknown(given: Iterable[Any], names: list[str], label: str) -> None:
    """Refuse any of the given names that is no parameter."""
    for name in given:
        if not isinstance(name, str) or name not in names:
            remedy = f"Its parameters are {', '.join(names)}" if names else "It takes none"
            raise InputError(f"Unknown parameter {name!r:.60} of {label}. {remedy}.")


def _numeric(name: str, value: Any) -> Any:
    real_array(value, f"The parameter {name}")
    return np.array(value).item() if np.ndim(value) == 0 else np.array(value)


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
