"""A user's function of the state and of parameters, as it was when its system was made."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxpr_as_fun

from upo_jax.backend import function
from upo_jax.backend.freezing import Frozen
from upo_jax.backend.function import Traced
from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, UpoError
from upo_jax.systems.parameters import Parameters


@dataclass(frozen=True)
class Source:
    """The Python function `call(x, t, keywords)`, from a state to a result of `shape`."""

    call: Callable[[jax.Array, jax.Array, dict[str, Any]], Any]
    label: str
    state: Layout
    shape: tuple[int, ...] | Layout

    def recorded(self, parameters: Parameters) -> Frozen:
        """Trace the function as it is now, with each traced parameter as an argument of its own."""

        def call(x: jax.Array, t: jax.Array, *values: jax.Array) -> Any:
            return self.call(x, t, parameters.filled(values))

        return function.record(call, self.label, self.state, parameters.shapes(), self.shape)

    def defined(self, choices: Iterable[Parameters]) -> "Definition":
        """Return the function with the first choice of parameters that it can be traced with."""
        for choice in choices:
            try:
                return Definition(self, choice, self.recorded(choice))
            except UpoError as error:
                failure = error
        raise failure


@dataclass(frozen=True)
class Definition:
    """A function and its parameters. Python's function is called again only if a value that is not traced changes."""

    source: Source
    parameters: Parameters
    frozen: Frozen

    def changed(self, choices: list[Parameters]) -> "Definition":
        """Return the same function with other values, given as the ways to pass them."""
        for choice in choices[0], choices[-1]:  # which differ in what they make of a named tuple
            if not (names := self.parameters.untraced_changes(choice.values)):
                return replace(self, parameters=replace(self.parameters, values=choice.values))
        self.refuse_another_function(f"to change {', '.join(names)}")
        return self.source.defined(choices)

    def traced(self, layout: Parameters, varied: tuple[str, ...] | None = None) -> Traced:
        """Return the function of `layout`'s vector, with derivatives by the parameters `varied` alone, or by all."""
        parameters, frozen = self.parameters, self.frozen
        if names := sorted({*(varied or ())} - {*parameters.traced}):
            self.refuse_another_function(f"to change {', '.join(names)}")
            parameters = replace(parameters, traced=(*parameters.traced, *names))
            frozen = self.source.recorded(parameters)

        def call(x: jax.Array, t: jax.Array, vector: jax.Array) -> Any:
            keywords = layout.keywords(vector)
            if varied is not None:
                # A zero tangent would still spread NaN from a parameter that f has no derivative by, as in (-1)**n.
                keywords = layout.keywords(lax.stop_gradient(vector)) | {name: keywords[name] for name in varied}
            values = (jnp.asarray(leaf, float) for leaf in parameters.leaves(keywords))
            return jaxpr_as_fun(frozen.jaxpr)(x, t, *values)[0]

        wiring = parameters.traced, layout.traced, layout.shapes(), varied
        return function.built(call, frozen, wiring, self.source.state.dim, len(layout.vector()))

    def refuse_another_function(self, purpose: str) -> None:
        """Refuse to trace again a function that would no longer give what it did."""
        try:
            same = self.source.recorded(self.parameters).digest == self.frozen.digest
        except UpoError:
            same = False
        if not same:
            raise InputError(
                f"{self.source.label} must be traced again {purpose}, but a global variable or an "
                "array that it uses has changed since the system was made. Restore that, or make a new system."
            )
