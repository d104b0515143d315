"""The functions that share f's parameters: a map's time, and a flow's guards and resets."""

import functools
import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from upo_jax.backend import function, jaxprs, spelling
from upo_jax.backend.function import Traced
from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, InputTypeError
from upo_jax.systems.definition import Definition, Source
from upo_jax.systems.parameters import Parameters

MAX_IMPACTS = 256


class Attached(NamedTuple):
    """Those functions, of (x, t, parameter vector)."""

    time: Traced | None = None
    guards: Traced | None = None  # (impacts,)
    resets: Traced | None = None  # (impacts, dim)

    @property
    def impacts(self) -> int:
        return 0 if self.guards is None else self.guards.jaxpr.out_avals[0].size


def _arguments(f: Callable[..., Any]) -> list[inspect.Parameter]:
    with suppress(TypeError, ValueError):
        return list(inspect.signature(f).parameters.values())
    return []


class Given(NamedTuple):
    """One of them, as the user wrote it."""

    label: str
    f: Callable[..., Any]
    forced: bool = False

    @property
    def leading(self) -> int:
        """The number of its arguments before the parameters. A forced flow's may leave out the time."""
        second = _arguments(self.f)[1:2]
        return 1 + (
            self.forced and any(a.name == "t" or (a.default is a.empty and a.kind < a.KEYWORD_ONLY) for a in second)
        )

    def named(self) -> list[inspect.Parameter]:
        return [a for a in _arguments(self.f)[self.leading :] if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]

    def source(self, layout: Layout, values: Mapping[str, Any]) -> Source:
        """Return how it is called, with those of the parameters that it names."""
        for a in self.named():
            if a.default is a.empty and a.name not in values:
                raise InputError(f"{self.label} needs a value for {a.name!r}. Give params={{{a.name!r}: ...}}.")
        every, leading = any(a.kind == a.VAR_KEYWORD for a in _arguments(self.f)), self.leading
        names = {a.name for a in self.named()}

        def call(x: jax.Array, t: jax.Array, keywords: dict[str, Any]) -> Any:
            return self.f(*(x, t)[:leading], **{name: v for name, v in keywords.items() if every or name in names})

        return Source(call, self.label, layout, layout if self.label.startswith("reset") else ())


def of_time(time: Any) -> list[Given]:
    """Return a map's `time`, if it has one."""
    if not (time is None or callable(time)):
        raise InputTypeError(f"time must be a function of the state, such as lambda x: 0.5, but is {time!r:.60}.")
    return [] if time is None else [Given("time", time)]


def of_impacts(impacts: Any, forced: bool) -> list[Given]:
    """Return a flow's guards and resets, in turn."""
    pairs: Any = [] if impacts is None else impacts if isinstance(impacts, list | tuple) else [None]
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 and all(map(callable, pair)) for pair in pairs):
        raise InputTypeError(f"impacts must be a list of pairs of functions, [(guard, reset)], but is {impacts!r:.60}.")
    if len(pairs) > MAX_IMPACTS:
        raise InputError(f"impacts has {len(pairs):,} pairs, past the limit of {MAX_IMPACTS}. Merge some guards.")
    return [
        Given(f"{role} {k}", f, forced) for k, pair in enumerate(pairs) for role, f in zip(("guard", "reset"), pair)
    ]


def own_parameters(f: Any, leading: int, given: list[Given], params: Mapping[str, Any]) -> tuple[frozenset[str], Any]:
    """Return the parameters that f does not take, and `params` with their defaults.

    A default is a parameter if it is one float wherever it stands. Others, as in `lambda x, k=k`, stay as they are.
    """
    taken, defaults = _arguments(f)[leading:], defaultdict[str, list[Any]](list)
    for a in (a for one in given for a in one.named() if a.name not in [b.name for b in taken]):
        defaults[a.name] += [a.default] * (a.default is not a.empty)
    floats = {name: set(all_) for name, all_ in defaults.items() if all(isinstance(one, float) for one in all_)}
    params = {name: values.pop() for name, values in floats.items() if len(values) == 1} | dict(params)
    return frozenset(() if any(a.kind == a.VAR_KEYWORD for a in taken) else defaults.keys() & params), params


@functools.lru_cache(64)
def _stacked(parts: tuple[Traced, ...]) -> Traced:
    plain = list(map(spelling.plain, parts))
    shapes = [atom.shape for atom in jaxprs.shapes(parts[0].jaxpr.jaxpr.invars)]
    return function.derived(lambda *given: jnp.stack([f(*given) for f in plain]), "stacked", plain, shapes)


@functools.lru_cache(64)
def blended(f: Traced, attached: Attached) -> Traced:
    """Return a function like f that changes with any of them, for telling whether two evaluations agree."""
    if not (parts := [part for part in attached if part is not None]):
        return f

    def total(*given: jax.Array) -> jax.Array:
        rows = [part(*given).reshape(attached.impacts or 1, -1) for part in parts]
        return f(*given) + sum(row / (k + 2) ** 0.5 for k, row in enumerate(row for part in rows for row in part))  # type: ignore[no-any-return]

    return function.derived(total, "blended", [f, *parts], [a.shape for a in jaxprs.shapes(f.jaxpr.jaxpr.invars)])


@dataclass(frozen=True)
class Definitions:
    """Those functions as they were when their system was made."""

    parts: tuple[Definition, ...] = ()

    @staticmethod
    def _choices(parameters: Parameters) -> list[Parameters]:
        """One may hand the parameters to `math`, and then none is traced."""
        return [parameters, Parameters(parameters.values, ())]

    @classmethod
    def of(cls, given: list[Given], layout: Layout, parameters: Parameters) -> "Definitions":
        return cls(tuple(one.source(layout, parameters.values).defined(cls._choices(parameters)) for one in given))

    def changed(self, parameters: Parameters) -> "Definitions":
        return replace(self, parts=tuple(part.changed(self._choices(parameters)) for part in self.parts))

    def traced(self, layout: Parameters, varied: tuple[str, ...] | None = None) -> Attached:
        """Return them as functions of `layout`'s vector."""
        parts = tuple(part.traced(layout, varied) for part in self.parts)
        return Attached(*parts) if len(parts) < 2 else Attached(None, _stacked(parts[::2]), _stacked(parts[1::2]))
