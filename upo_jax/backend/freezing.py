"""A jaxpr that nothing can change afterwards, and what tells it from every other.

JAX keeps views of the NumPy arrays that a function captured, and traces a `custom_jvp` rule only when it is first
needed. Neither its printed nor its lowered text holds all of a function's constants, rules and callbacks.
"""

import functools
import hashlib
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from upo_jax.backend import jaxprs

# The highest derivative that is ever taken: of a section, for the slope of a multiplier by a parameter.
_ORDER = 3


@dataclass(frozen=True)
class Frozen:
    """A jaxpr with its own copy of every constant. Two compute the same, derivatives too, if digest and code agree."""

    jaxpr: ClosedJaxpr
    digest: str  # of all that is data: the operations, their wiring and every constant's bits, in the rules too
    code: tuple[Hashable, ...]  # the objects that no digest can stand for: primitives, rules, callbacks
    calls_back: bool


def freeze(closed: ClosedJaxpr) -> Frozen:
    """Copy a jaxpr's constants and trace its derivative rules, now."""
    return _frozen(closed, _ORDER, {})


def _frozen(closed: ClosedJaxpr, order: int, seen: dict[Any, Frozen]) -> Frozen:
    # A body that is called in many places stays one, so that JAX transforms and compiles it once.
    if (closed, order) not in seen:
        freezer = _Freezer(seen)
        consts = [freezer.constant(const) for const in closed.consts]
        jaxpr = ClosedJaxpr(freezer.open(closed.jaxpr, order), consts)
        seen[closed, order] = Frozen(jaxpr, freezer.hash.hexdigest(), tuple(freezer.code), freezer.calls_back)
    return seen[closed, order]


class _Freezer:
    """Each method returns a frozen copy, and notes what it saw. `order` counts the derivatives still to trace."""

    def __init__(self, seen: dict[Any, Frozen]) -> None:
        self.seen, self.hash, self.calls_back = seen, hashlib.sha256(), False
        self.code: list[Hashable] = []

    def note(self, *facts: Any) -> None:
        self.hash.update(repr(facts).encode())

    def closed(self, closed: ClosedJaxpr, order: int) -> ClosedJaxpr:
        body = _frozen(closed, order, self.seen)
        self.note(body.digest)
        self.code.append(body.code)
        self.calls_back |= body.calls_back
        return body.jaxpr

    def open(self, jaxpr: Jaxpr, order: int) -> Jaxpr:
        numbers: dict[Any, int] = {}

        def atoms(some: Any) -> list[Any]:
            self.note([(str(a.aval), isinstance(a, Literal) or numbers.setdefault(a, len(numbers))) for a in some])
            return [Literal(self.constant(a.val), a.aval) if isinstance(a, Literal) else a for a in some]

        atoms([*jaxpr.constvars, *jaxpr.invars])
        eqns = [
            eqn.replace(invars=atoms(eqn.invars), outvars=atoms(eqn.outvars), params=self.params(eqn, order))
            for eqn in jaxpr.eqns
        ]
        return jaxpr.replace(eqns=eqns, outvars=atoms(jaxpr.outvars))

    def params(self, eqn: JaxprEqn, order: int) -> dict[str, Any]:
        self.note(eqn.primitive.name, list(eqn.params))
        self.code.append(eqn.primitive)
        self.calls_back |= eqn.primitive.name.endswith("_callback")
        params = {name: self.parameter(value, order) for name, value in eqn.params.items()}
        if eqn.primitive.name != "custom_jvp_call" or order == 0:
            return params

        @functools.cache
        def rules(moving: jaxprs.Moving) -> tuple[ClosedJaxpr, jaxprs.Moving]:
            rule, live = jaxprs.rule_of(eqn, moving)
            return self.closed(rule, order - 1), live

        with suppress(Exception):  # a rule that fails will say so if it is ever needed
            rules(jaxprs.inexact(eqn.invars))
        function = jaxprs.with_rule(eqn, jaxpr_as_fun(params["call_jaxpr"]), rules, jaxpr_as_fun)
        remade = jax.make_jaxpr(function)(*jaxprs.shapes(eqn.invars)).eqns[-1]
        # The body stays, since tracing it again would turn its constants into operands.
        return remade.params | {"call_jaxpr": params["call_jaxpr"], "num_consts": 0}

    def parameter(self, value: Any, order: int) -> Any:
        if isinstance(value, ClosedJaxpr):
            return self.closed(value, order)
        if isinstance(value, Jaxpr):
            return self.open(value, order)
        if isinstance(value, tuple):
            self.note(type(value).__name__, len(value))
            items = [self.parameter(item, order) for item in value]
            return value if all(a is b for a, b in zip(items, value)) else getattr(value, "_make", tuple)(items)
        if isinstance(value, int | float | complex | str | Enum | np.dtype | np.generic | None):
            self.note(value)
        else:
            self.opaque(value)
        return value

    def constant(self, value: Any) -> Any:
        if isinstance(value, int | float | complex):
            self.note(value)
        elif isinstance(value, jax.core.Tracer):
            raise TypeError("it captures a traced value; pass that as an argument, to a custom_jvp function too")
        elif not isinstance(value, np.ndarray | np.generic | jax.Array):
            self.opaque(object())
        elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            self.constant(jax.random.key_data(value))
        else:
            value = np.array(value)
            self.note(value.dtype, value.shape, hashlib.sha256(value.tobytes()).digest())
        return value

    def opaque(self, value: Any) -> None:
        self.note(type(value).__name__)
        try:
            hash(value)
        except TypeError:  # then its equality cannot be trusted either
            value = object()
        self.code.append(value)
