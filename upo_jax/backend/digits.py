"""Evaluate a traced function in many digits, with Arb. Its constants mean the float64 numbers that they are."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from flint import ctx
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from upo_jax.backend import jaxprs
from upo_jax.backend.digit_rules import RULES, SHARED_RULES, Rule, widened

# One evaluation computes at most this many numbers, which takes a few seconds.
MOST_WORK = 5_000_000

# Primitives that only move numbers about. JAX is given labels in their place, and says where each goes.
_MOVES = frozenset({"gather", "scatter", "dynamic_slice", "dynamic_update_slice", "pad", "tile"})
_SCATTERS = {"scatter-add": np.add, "scatter-sub": np.subtract, "scatter-mul": np.multiply}
# What NumPy spends on a call, in numbers computed.
_OVERHEAD = 10

_lock = threading.RLock()


class Unavailable(Exception):
    """The function cannot be evaluated in many digits; the message says what stands in the way."""


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Work with this many bits. Arb has one precision for all threads, so they take turns."""
    with _lock:
        before, ctx.prec = ctx.prec, bits
        try:
            yield
        finally:
            ctx.prec = before


class Arithmetic(NamedTuple):
    """What stands in for floats: a function that makes such objects of an array's, and the primitives' rules."""

    widened: Callable[[Any], np.ndarray]
    rules: Mapping[str, Rule]


_MANY_DIGITS = Arithmetic(widened, RULES)


def evaluate(closed: ClosedJaxpr, arguments: Sequence[Any], arithmetic: Arithmetic = _MANY_DIGITS) -> list[np.ndarray]:
    """Return a jaxpr's results, by default with Arb numbers for floats, or raise Unavailable."""
    return _Interpreter(arithmetic).run(closed, [arithmetic.widened(argument) for argument in arguments])


@functools.cache
def _is_inexact(dtype: Any) -> bool:
    return jax.numpy.issubdtype(dtype, np.inexact)


class _Interpreter:
    def __init__(self, arithmetic: Arithmetic) -> None:
        (self._widened, self._rules), self._work = arithmetic, 0

    def run(self, body: ClosedJaxpr | Jaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        return jaxprs.walk(body, arguments, self._counted, lambda x, aval: self._widened(np.asarray(x, aval.dtype)))

    def _counted(self, eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        try:
            found = self._apply(eqn, operands)
        except (NotImplementedError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
            raise Unavailable(f"the operation {eqn.primitive.name}") from error
        results = [
            np.asarray(result, object if _is_inexact(aval.dtype) else aval.dtype)
            for aval, result in zip(jaxprs.avals(eqn.outvars), found if eqn.primitive.multiple_results else [found])
        ]
        self._work += sum(result.size + _OVERHEAD for result in results)
        if self._work > MOST_WORK:
            raise Unavailable("the size of the function")
        return results

    def _apply(self, eqn: JaxprEqn, operands: list[np.ndarray]) -> Any:
        name, params = eqn.primitive.name, eqn.params
        if self._rules is RULES:  # two functions that read a float64's bits are known by name, which is no proof
            if name == "jit" and params["name"] == "signbit":
                return RULES["signbit"](*operands)
            if name == "custom_jvp_call" and "exp_neg_sq" in params["call_jaxpr"].jaxpr.debug_info.func_name:
                return [RULES["exp"](-(operands[0] ** 2))]
        if (call := jaxprs.called(eqn, operands)) is not None:
            return self.run(*call)
        if jaxprs.is_search(eqn) and operands[0].ndim == 1:
            return [np.searchsorted(operands[0], operands[1], params["_prim"].side)]
        if name == "cond":
            return self.run(params["branches"][int(operands[0])], operands[1:])
        if name in ("while", "scan"):
            return getattr(self, f"_{name}")(eqn, operands)
        inexact = any(_is_inexact(aval.dtype) for aval in jaxprs.avals([*eqn.invars, *eqn.outvars]))
        if name in (rules := self._rules if inexact else SHARED_RULES):
            return rules[name](*operands, **params)
        if not inexact and "callback" not in name:
            return eqn.primitive.bind(*operands, **params)
        if name in _MOVES:
            return _moved(eqn, operands, self._widened)
        if name in _SCATTERS:
            return _scattered(eqn, *operands)
        raise NotImplementedError

    def _while(self, eqn: JaxprEqn, operands: list[np.ndarray]) -> Any:
        tested, constants, carry = jaxprs.of_while(eqn, operands)
        while (going := self.run(eqn.params["cond_jaxpr"], tested + carry)[0]).any():
            moved = self.run(eqn.params["body_jaxpr"], constants + carry)
            # Under vmap, each lane has its own condition.
            carry = [np.where(going.T, new.T, old.T).T for new, old in zip(moved, carry)]
        return carry

    def _scan(self, eqn: JaxprEqn, operands: list[np.ndarray]) -> Any:
        (constants, carry, inputs), way, rows = jaxprs.of_scan(eqn, operands), -1 if eqn.params["reverse"] else 1, []
        for i in range(eqn.params["length"])[::way]:
            results = self.run(eqn.params["jaxpr"], constants + carry + [x[i, ...] for x in inputs])
            carry = results[: len(carry)]
            rows.append(results[len(carry) :])
        return carry + [np.stack(column[::way]) for column in zip(*rows)]


def _moved(eqn: JaxprEqn, operands: list[np.ndarray], widened: Callable[[Any], np.ndarray]) -> np.ndarray:
    pool: list[Any] = []
    labels = []
    for atom, operand in zip(eqn.invars, operands):
        if operand.dtype == object:
            dtype = getattr(atom.aval, "dtype", None)
            labels.append((len(pool) + np.arange(operand.size)).reshape(operand.shape).astype(dtype))
            pool += operand.ravel().tolist()
        else:
            labels.append(operand)
    params = dict(eqn.params)
    if "fill_value" in params:
        pool.append(widened(np.asarray(np.nan if params["fill_value"] is None else params["fill_value"], float)).item())
        params["fill_value"] = len(pool) - 1
    return np.array(pool, object)[np.real(eqn.primitive.bind(*labels, **params)).astype(int)]


def _scattered(eqn: JaxprEqn, operand: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
    def added(updates: jax.Array) -> jax.Array:
        numbers, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
        return jax.lax.scatter_add(np.zeros(operand.shape), indices, updates, numbers, mode=mode)

    # The transpose fetches, for each update, the label of the place that it goes to; 0 if it is dropped.
    labels = 1.0 + np.arange(operand.size).reshape(operand.shape)
    places = np.asarray(jax.linear_transpose(added, np.zeros(updates.shape))(labels)[0]).astype(int) - 1
    result = operand.flatten()
    _SCATTERS[eqn.primitive.name].at(result, places[places >= 0], updates[places >= 0])
    return result.reshape(operand.shape)
