"""The Taylor series of the solution of x' = f(x, t), one order after another, from the operations that f is made of.

The k-th coefficient of each result is linear in the k-th coefficients of its operands, but for one sum over products of
lower ones. So each order takes one loop for all those sums, and then one pass through the operations.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from upo_jax.backend import jaxprs, lanes
from upo_jax.backend.expansions import expansion

MOST_ORDERS = 32

_LINEAR = """add add_any sub neg concatenate stack unstack split pad tile slice squeeze reshape broadcast_in_dim rev
transpose reduce_sum cumsum convert_element_type copy copy_p stop_gradient select_n gather dynamic_slice
dynamic_update_slice scatter scatter-add fft complex real imag conj""".split()  # noqa: SIM905
_BILINEAR = ("mul", "dot_general")
# Their derivatives, and those of what these are made of, lead back to them.
_SMOOTH = """exp exp2 expm1 log log1p sin cos tan sinh cosh tanh logistic sqrt rsqrt cbrt asin acos atan asinh acosh
atanh erf erfc log2 sinpi cospi tanpi""".split()  # noqa: SIM905
# JAX guards its own derivatives of these against rounding or overflow, with operations that have no series.
_SLOPES: dict[str, Callable[[jax.Array], jax.Array]] = {
    "asinh": lambda x: lax.rsqrt(1 + x * x),
    "erf": lambda x: 2 / np.sqrt(np.pi) * lax.exp(-x * x),
    "erfc": lambda x: -2 / np.sqrt(np.pi) * lax.exp(-x * x),
}


class NoSeries(Exception):
    """A function has an operation with no rule."""


@dataclass(eq=False)
class _Series:
    """An array that changes with time. `rule(sum, *coefficients)` gives a coefficient from those of the `operands`."""

    value: jax.Array
    operands: "Sequence[_Series]" = ()
    rule: Callable[..., jax.Array] | None = None  # None for the state and the time, and for what has no series
    factors: "Sequence[_Series]" = ()  # the two whose lower coefficients the sum is over
    term: Callable[..., jax.Array] = lambda share, a, b: a * b  # of that sum; `share` is the first one's order over k


class _Reader:
    """Evaluates a jaxpr on series and constants, and notes the series in the order that they are made."""

    def __init__(self) -> None:
        self.made: list[_Series] = []
        self._known: dict[tuple[str, _Series], _Series] = {}

    def _new(self, *fields: Any) -> _Series:
        self.made.append(_Series(*fields))
        return self.made[-1]

    def run(self, function: Callable[..., Any], *operands: Any) -> Any:
        shapes = (x.value if isinstance(x, _Series) else x for x in operands)
        return jaxprs.walk(jax.make_jaxpr(function)(*shapes), operands, self._applied)[0]

    def _applied(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name, moving = eqn.primitive.name, [isinstance(x, _Series) for x in operands]
        if not any(moving):
            return jaxprs.apply(eqn, *operands)
        if (call := jaxprs.called(eqn, operands)) is not None:
            return jaxprs.walk(*call, self._applied)
        if name not in _SMOOTH and (body := expansion(eqn)) is not None:
            return jaxprs.walk(body, operands, self._applied)
        if name == "integer_pow" and eqn.params["y"] == 0:
            return [jnp.ones_like(operands[0].value)]
        if name in ("integer_pow", "square"):
            return [self._power(operands[0], eqn.params.get("y", 2))]
        if (name, operands[0] if moving[0] else None) in self._known:
            return [self._known[name, operands[0]]]
        values = [x.value if isinstance(x, _Series) else x for x in operands]
        results, series = jaxprs.apply(eqn, *values), list(itertools.compress(operands, moving))
        real = [inexact for inexact, moves in zip(jaxprs.inexact(eqn.invars), moving) if moves]
        if all(real) and all(jaxprs.inexact(eqn.outvars)):
            if name in _LINEAR or (name in _BILINEAR and not all(moving)):
                return [self._new(y, series, _linear(eqn, values, moving, k)) for k, y in enumerate(results)]
            if name in _BILINEAR:
                return [self._product(operands[0], operands[1], lambda a, b: jaxprs.apply(eqn, a, b)[0])]
            if name == "div":
                return [self._quotient(*operands)]
            if name in _SMOOTH or (name == "pow" and not all(moving)):
                return [self._chained(eqn, operands, series[0], results[0])]
        return [self._new(y) for y in results]

    def _product(self, a: _Series, b: _Series, times: Callable[..., jax.Array] = lax.mul) -> _Series:
        def rule(total: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
            return total + times(a.value, y) + times(x, b.value)

        return self._new(times(a.value, b.value), (a, b), rule, (a, b), lambda _, x, y: times(x, y))

    def _power(self, x: _Series, n: int) -> _Series:
        if n < 0:
            return self._quotient(1, self._power(x, -n))
        if n > 1 and (key := (str(n), x)) not in self._known:
            self._known[key] = self._product(self._power(x, n // 2), self._power(x, n - n // 2))
        return x if n == 1 else self._known[str(n), x]

    def _quotient(self, a: Any, b: Any) -> _Series:
        if not isinstance(b, _Series):
            inverse = 1 / jnp.asarray(b)
            return self._new(a.value / b, (a,), lambda _, x: x * inverse)
        inverse, above = 1 / b.value, [a] * isinstance(a, _Series)
        y = self._new((a.value if above else a) / b.value, (b, *above))
        y.rule, y.factors = lambda total, below, above=0: (above - y.value * below - total) * inverse, (b, y)
        return y

    def _chained(self, eqn: JaxprEqn, operands: list[Any], x: _Series, value: jax.Array) -> _Series:
        """With y = g(x), y' = g'(x) x'. Of the slope g'(x), only lower coefficients are needed."""
        y = self._new(value, (x,))
        if eqn.primitive.name != "pow":
            self._known[eqn.primitive.name, x] = y
            slope = self.run(_SLOPES.get(eqn.primitive.name) or functools.partial(_slope, eqn), x)
        elif operands[0] is x:
            slope = self.run(lambda x, y, power: power * y / x, x, y, operands[1])
        else:
            slope = self.run(lambda y, base: y * jnp.log(base), y, operands[0])
        y.rule, y.factors = lambda total, change: total + slope.value * change, (x, slope)
        y.term = lambda share, a, b: share * a * b
        return y


def _slope(eqn: JaxprEqn, x: jax.Array) -> Any:
    return jax.jvp(lambda x: jaxprs.apply(eqn, x)[0], (x,), (jnp.ones_like(x),))[1]


def _linear(eqn: JaxprEqn, values: list[Any], moving: list[bool], result: int) -> Callable[..., jax.Array]:
    def rule(_: None, *coefficients: jax.Array) -> Any:
        given, added = iter(coefficients), eqn.primitive.name not in _BILINEAR
        # Adding minus zero changes nothing, and so costs nothing.
        constants = (
            np.full(a.shape, -0.0, a.dtype) if added and real else x
            for x, a, real in zip(values, jaxprs.avals(eqn.invars), jaxprs.inexact(eqn.invars))
        )
        return jaxprs.apply(eqn, *(next(given) if moves else x for x, moves in zip(constants, moving)))[result]

    return rule


def _needed(result: _Series, made: list[_Series]) -> list[_Series]:
    reached, pending = {result}, [result]
    while pending:
        new = {*pending[-1].operands, *pending.pop().factors} - reached
        reached, pending = reached | new, pending + list(new)
    needed = [series for series in made if series in reached]
    if any(series.rule is None or any(jnp.iscomplexobj(x.value) for x in series.factors) for series in needed):
        raise NoSeries
    return needed


def expanded(
    field: Callable[[jax.Array, jax.Array], jax.Array], start: jax.Array, h: jax.Array, order: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """Return the function from k to the k-th term of the solution after a time h, for k from 1 to the `order`."""
    reader, x, t = _Reader(), _Series(start), _Series(0 * h)
    if not isinstance(velocity := reader.run(field, x, t), _Series):
        raise NoSeries
    needed = _needed(velocity, reader.made)
    summed = [series for series in needed if series.factors]
    stored = list(dict.fromkeys([x, *(factor for series in summed for factor in series.factors)]))
    ends = np.cumsum([series.value.size for series in stored]).tolist()

    def read(history: jax.Array, k: jax.Array, series: Sequence[_Series]) -> list[jax.Array]:
        row, spans = lanes.at(history, k), ((ends[stored.index(one)], one.value) for one in series)
        return [lax.slice_in_dim(row, end - like.size, end).reshape(like.shape) for end, like in spans]

    def raised(k: jax.Array, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        history, inverse = state[0], 1 / k.astype(h.dtype)

        def added(j: jax.Array, sums: list[jax.Array]) -> list[jax.Array]:
            lower, upper = (read(history, i, [y.factors[side] for y in summed]) for side, i in enumerate((j, k - j)))
            share = j.astype(h.dtype) * inverse
            return [total + y.term(share, a, b) for y, total, a, b in zip(summed, sums, lower, upper)]

        sums = dict(zip(summed, lax.fori_loop(np.int32(1), k, added, [jnp.zeros_like(y.value) for y in summed])))
        terms = {x: state[1] * (h * inverse), t: lax.select(k == 1, h, 0 * h)}
        for series in needed:
            assert series.rule is not None
            terms[series] = series.rule(sums.get(series), *(terms[operand] for operand in series.operands))
        return lanes.put(history, k, jnp.concatenate([terms[one].ravel() for one in stored])), terms[velocity]

    first = lanes.empty((MOST_ORDERS + 1, ends[-1]), h.dtype), velocity.value
    history, last = lax.fori_loop(np.int32(1), order, raised, first)
    history = lanes.put(history, order, (last * (h / order.astype(h.dtype))).reshape(1, -1))
    return lambda k: read(history, k, [x])[0]
