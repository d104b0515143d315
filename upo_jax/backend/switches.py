"""Find where a function switches from one formula to another, and hold it to one.

Each operation that jumps or kinks with the state or the time is a *switch*, and what it decides is its *mode*: the
truth of a comparison, the integer that a number is rounded to. With the modes held the function is smooth, and goes on
past its switches. A switch's *margin* is positive for as long as its mode is the true one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from upo_jax.backend import devices, function, jaxprs
from upo_jax.backend.function import Traced

# Loops up to this long are written out, as the bisection of a table is. Switches in longer ones are not found.
_LONGEST_LOOP = 64
_GREATER = {"gt": 1, "ge": 1, "lt": -1, "le": -1, "lt_to": -1, "le_to": -1}
# How far above its integer a number lies in the middle of its range.
_ROUNDINGS = {"floor": 0.5, "ceil": -0.5, "round": 0.0}
# A formula with one of these may have no value past its switch.
_PARTIAL = {"sqrt", "rsqrt", "pow", "log", "log2", "log1p", "asin", "acos", "acosh", "atanh"}
# A function with a derivative rule of its own and one of these, as softplus, switches only to round well.
_OPAQUE = _PARTIAL | {"exp", "expm1", "logistic", "tanh", "erf", "erfc", "pure_callback"}


class Switches(NamedTuple):
    """A function of (x, t, params), taken apart."""

    size: int
    held: Traced  # takes the modes (size,) too
    margins: Traced  # likewise
    modes: Traced  # the true ones


class _Reader:
    """Evaluates a jaxpr with the given modes, or with the true ones, and notes those and their margins."""

    def __init__(self, given: jax.Array | None) -> None:
        self._given, self.size = given, 0
        self.modes: list[jax.Array] = []
        self.margins: list[jax.Array] = []

    def _decided(self, truth: jax.Array, margin: Callable[[jax.Array], jax.Array]) -> jax.Array:
        mode = lax.stop_gradient(truth).astype(float)
        if self._given is not None:
            mode = self._given[self.size : self.size + mode.size].reshape(mode.shape)
        self.size += mode.size
        self.modes.append(mode.ravel())
        self.margins.append(margin(mode).ravel())
        return mode

    def _positive(self, x: jax.Array, truth: jax.Array | None = None) -> jax.Array:
        return self._decided(x >= 0 if truth is None else truth, lambda mode: (2 * mode - 1) * x) > 0.5

    def _rounded(self, x: jax.Array, truth: jax.Array, middle: float) -> jax.Array:
        return self._decided(truth, lambda mode: 0.25 - (x - mode - middle) ** 2).astype(x.dtype)

    def _truncated(self, x: jax.Array) -> jax.Array:
        below = self._rounded(x, jnp.floor(x), 0.5)
        return below + (below < 0)

    def _larger(self, a: jax.Array, b: jax.Array, sign: int) -> jax.Array:
        return jnp.where(self._positive(sign * (a - b)), a, b)

    def _extreme(self, x: jax.Array, axes: Sequence[int], sign: int) -> tuple[jax.Array, jax.Array]:
        """Return the largest of sign * x along some axes, and its place. Each other entry is a switch."""
        x = jnp.moveaxis(x, axes, range(len(axes)))
        x = x.reshape(-1, *x.shape[len(axes) :])
        places = lax.broadcasted_iota(int, x.shape, 0)

        def lead(mode: jax.Array) -> jax.Array:
            return jnp.where(mode > 0.5, 1, sign * (jnp.where(mode > 0.5, x, 0).sum(axis=0) - x))

        chosen = self._decided(places == jnp.argmax(sign * x, axis=0), lead) > 0.5
        return jnp.where(chosen, x, 0).sum(axis=0), jnp.where(chosen, places, 0).sum(axis=0)

    def _sorted(self, eqn: JaxprEqn, operands: list[Any]) -> list[jax.Array]:
        axis, key = eqn.params["dimension"], operands[0]

        def arranged(x: jax.Array, order: jax.Array) -> jax.Array:
            return jnp.take_along_axis(x, order.astype(int), axis)

        def gaps(order: jax.Array) -> jax.Array:
            return jnp.diff(arranged(key, order), axis=axis, append=np.inf)

        order = self._decided(jnp.argsort(key, axis), gaps)
        return [arranged(x, order) for x in operands]

    def _placed(self, table: jax.Array, x: jax.Array, truth: jax.Array) -> jax.Array:
        """Return the places of numbers in a sorted table (n,)."""

        def inside(mode: jax.Array) -> jax.Array:
            low, high = (jnp.take(table, mode.astype(int) + side, mode="clip") for side in (-1, 0))
            between = (x - low) * (high - x) / jnp.where(high > low, high - low, 1)
            return jnp.where(mode < 0.5, high - x, jnp.where(mode > len(table) - 0.5, x - low, between))

        return self._decided(truth, inside).astype(truth.dtype)

    def _switched(self, eqn: JaxprEqn, operands: list[Any]) -> Any:
        """Return the result of an operation on real numbers that move, or None if it is smooth."""
        name, (x, *rest) = eqn.primitive.name, operands
        dtype = jaxprs.shapes(eqn.outvars)[0].dtype
        if name in _GREATER:
            return self._positive(_GREATER[name] * (x - rest[0]), jaxprs.apply(eqn, *operands)[0])
        if name in _ROUNDINGS:
            return self._rounded(x, jaxprs.apply(eqn, x)[0], _ROUNDINGS[name])
        match name:
            case "sign":
                return self._decided(jnp.sign(x), lambda mode: jnp.where(mode == 0, -(x**2), mode * x)).astype(dtype)
            case "abs":
                return jnp.where(self._positive(x), x, -x)
            case "max" | "min":
                return self._larger(x, rest[0], 1 if name == "max" else -1)
            case "clamp":
                return self._larger(self._larger(x, rest[0], 1), rest[1], -1)
            case "rem":
                return x - rest[0] * self._truncated(x / rest[0])
            case "atan2":  # jumps where y changes sign; held, it goes on round the origin
                upper, angle = self._positive(x), lax.atan2(x, rest[0])
                return angle + jnp.where((rest[0] < 0) & (upper != (angle >= 0)), jnp.where(upper, 1, -1) * math.tau, 0)
            case "convert_element_type" if jnp.issubdtype(dtype, jnp.integer):
                return self._truncated(x).astype(dtype)
            case "bitcast_convert_type" if jnp.issubdtype(dtype, jnp.integer):  # as signbit reads a number
                return jaxprs.apply(eqn, jnp.where(self._positive(x), 1, -1) * jnp.abs(x))[0]
            case "reduce_max" | "reduce_min" | "argmax" | "argmin":
                value, place = self._extreme(x, eqn.params["axes"], 1 if name.endswith("max") else -1)
                return place.astype(dtype) if name.startswith("arg") else value
        return None

    def _scanned(self, eqn: JaxprEqn, operands: list[Any], moving: list[bool]) -> list[Any]:
        constants, carried = jaxprs.scanned(eqn.params)
        state, outputs = operands[constants : constants + carried], {}
        moving = [*moving[:constants], *[True] * carried, *moving[constants + carried :]]
        for i in sorted(range(eqn.params["length"]), reverse=eqn.params["reverse"]):
            slices = [xs[i] for xs in operands[constants + carried :]]
            results = self.run(eqn.params["jaxpr"], [*operands[:constants], *state, *slices], moving)
            state, outputs[i] = results[:carried], results[carried:]
        return [*state, *map(jnp.stack, zip(*(outputs[i] for i in sorted(outputs))))]

    def _applied(self, eqn: JaxprEqn, operands: list[Any], moving: list[bool]) -> list[Any]:
        name = eqn.primitive.name
        if name == "cond":
            branches = [self.run(branch, operands[1:], moving[1:]) for branch in eqn.params["branches"]]
            return [lax.select_n(operands[0], *map(jnp.asarray, results)) for results in zip(*branches)]
        if name == "scan" and 0 < eqn.params["length"] <= _LONGEST_LOOP:
            return self._scanned(eqn, operands, moving)
        if name in jaxprs.CALLS:
            body = jaxprs.closed(eqn.params[jaxprs.CALLS[name]])
            if not (name.startswith("custom") and _OPAQUE & _names(body)):
                return self.run(body, operands, moving)
        elif operands and jnp.issubdtype(jnp.result_type(operands[0]), jnp.floating):
            operands = list(map(jnp.asarray, operands))
            if jaxprs.is_search(eqn) and operands[0].ndim == 1:
                return [self._placed(operands[0], operands[1], *jaxprs.apply(eqn, *operands))]
            if name == "sort":
                return self._sorted(eqn, operands)
            if (result := self._switched(eqn, operands)) is not None:
                return [result]
        return jaxprs.apply(eqn, *operands)

    def run(self, body: ClosedJaxpr, operands: Sequence[Any], moving: Sequence[bool]) -> list[Any]:
        """Evaluate a jaxpr, of whose operands some move with the state or the time."""

        def applied(eqn: JaxprEqn, pairs: list[tuple[Any, bool]]) -> list[tuple[Any, bool]]:
            inputs, moves = [value for value, _ in pairs], [moves for _, moves in pairs]
            results = self._applied(eqn, inputs, moves) if any(moves) else jaxprs.apply(eqn, *inputs)
            return [(result, any(moves)) for result in results]

        return [x for x, _ in jaxprs.walk(body, list(zip(operands, moving)), applied, lambda x, _: (x, False))]


def _names(body: ClosedJaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in jaxprs.equations(body.jaxpr)}


@functools.lru_cache(64)
@devices.own_settings()
def switches_of(f: Traced) -> Switches | None:
    """Return a function's switches, or None if it is smooth."""

    def read(x: jax.Array, t: jax.Array, params: jax.Array, modes: jax.Array | None = None) -> tuple[_Reader, Any]:
        reader = _Reader(modes)
        return reader, reader.run(f.jaxpr, (x, t, params), (True, True, False))[0]

    def held(*operands: jax.Array) -> jax.Array:
        value = read(*operands)[1]
        return (
            jnp.where(jnp.isnan(value), f(operands[0], operands[1], operands[2]), value)
            if _PARTIAL & _names(f.jaxpr)
            else value
        )

    def true_modes(*operands: jax.Array) -> jax.Array:
        return jnp.concatenate([np.zeros(0), *read(*operands)[0].modes])

    shapes = [atom.shape for atom in jaxprs.shapes(f.jaxpr.jaxpr.invars)]
    modes = function.derived(true_modes, "modes", [f], shapes)
    if (size := modes.jaxpr.out_avals[0].size) == 0:
        return None
    shapes.append((size,))
    margins = function.derived(lambda *given: jnp.concatenate(read(*given)[0].margins), "margins", [f], shapes)
    return Switches(size, function.derived(held, "held", [f], shapes), margins, modes)
