"""Evaluate a traced function in many digits, with Arb. Its constants mean the float64 numbers that they are."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np
from flint import ctx
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from upo_jax.backend import jaxprs, labels, moves, signatures, singularities
from upo_jax.backend.digit_rules import COMPLEX_RULES, RULES, SHARED_RULES, Rule, widened
from upo_jax.backend.expansions import expansion

# One evaluation computes at most this many numbers, which takes a few seconds.
MOST_WORK = 5_000_000

# What NumPy spends on a call, in numbers computed.
_OVERHEAD = 10

_UNCHANGED = {*moves.RULES, *labels.MOVES, "select_n", "scatter", "empty"}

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
    complex_rules: frozenset[str]  # those that take complex numbers too


_MANY_DIGITS = Arithmetic(widened, RULES, COMPLEX_RULES)


def evaluate(closed: ClosedJaxpr, arguments: Sequence[Any], arithmetic: Arithmetic = _MANY_DIGITS) -> list[np.ndarray]:
    """Return a jaxpr's results, by default with Arb numbers for floats, or raise Unavailable."""
    interpreter = _ManyDigits(arithmetic) if arithmetic is _MANY_DIGITS else _Interpreter(arithmetic)
    return interpreter.run(closed, list(map(interpreter.widened, arguments)))


@functools.cache
def _is_inexact(dtype: Any) -> bool:
    return jax.numpy.issubdtype(dtype, np.inexact)


def _is_whole(eqn: JaxprEqn) -> bool:
    """Whether an equation has integers and truth values alone, and no code of its own. Then JAX's answer is exact."""
    if eqn.effects or "callback" in eqn.primitive.name or eqn.primitive.name == "ffi_call":
        return False
    inner = (inner for body in jaxprs.bodies(eqn) for inner in body.eqns)
    return not any(jaxprs.inexact([*eqn.invars, *eqn.outvars])) and all(map(_is_whole, inner))


def _reads_sign(eqn: JaxprEqn, jaxpr: Jaxpr) -> bool:
    """Whether all but the sign is shifted out of a bitcast's result, as in `signbit`."""
    (bits,) = eqn.outvars
    uses = [use for use in jaxpr.eqns if any(atom is bits for atom in use.invars)]
    shifts = [use.invars[1] for use in uses if use.primitive.name == "shift_right_arithmetic"]
    only_shifted = len(shifts) == len(uses) and not any(atom is bits for atom in jaxpr.outvars)
    all_out = all(isinstance(places, Literal) and places.val == 63 for places in shifts)
    return only_shifted and all_out and eqn.params["new_dtype"] == np.int64


@functools.lru_cache(512)
def _surveyed(jaxpr: Jaxpr, complex_rules: frozenset[str]) -> dict[int, tuple[bool, str]]:
    """Return, by the id of each equation, whether it is whole, and what of it has no rule."""
    return {
        id(eqn): (
            _is_whole(eqn),
            "the operation bitcast_convert_type"
            if eqn.primitive.name == "bitcast_convert_type" and not _reads_sign(eqn, jaxpr)
            else signatures.unhandled(eqn, complex_rules),
        )
        for eqn in jaxpr.eqns
    }


class _Interpreter:
    def __init__(self, arithmetic: Arithmetic) -> None:
        self._arithmetic, self._work = arithmetic, 0

    def widened(self, array: Any) -> np.ndarray:
        return self._arithmetic.widened(array)

    def run(self, body: ClosedJaxpr | Jaxpr, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        survey = _surveyed(jaxprs.closed(body).jaxpr, self._arithmetic.complex_rules)

        def counted(eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
            try:
                results = self._applied(eqn, operands, *survey[id(eqn)])
            except (NotImplementedError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
                detail = f" {error}" if type(error) is NotImplementedError and error.args else ""
                raise Unavailable(f"the operation {eqn.primitive.name}{detail}") from error
            self._work += sum(result.size + _OVERHEAD for result in results)
            if self._work > MOST_WORK:
                raise Unavailable("the size of the function")
            return results

        return jaxprs.walk(body, arguments, counted, lambda x, aval: self.widened(np.asarray(x, aval.dtype)))

    def _applied(self, eqn: JaxprEqn, operands: list[np.ndarray], whole: bool, unhandled: str) -> list[np.ndarray]:
        name = eqn.primitive.name
        if whole and (unhandled or name not in (*SHARED_RULES, "while", "scan", *jaxprs.CALLS)):
            return _typed(eqn, eqn.primitive.bind(*operands, **eqn.params))
        if unhandled:
            raise Unavailable(unhandled)
        if (call := jaxprs.called(eqn, operands)) is not None:
            return self.run(*call)
        if name == "cond":
            return self.run(eqn.params["branches"][int(operands[0])], operands[1:])
        if name in ("while", "scan"):
            return getattr(self, f"_{name}")(eqn, operands)
        if name not in self._arithmetic.rules and (body := expansion(eqn)) is not None:
            return self.run(body, operands)
        return self._computed(eqn, operands, whole)

    def _computed(self, eqn: JaxprEqn, operands: list[np.ndarray], whole: bool) -> list[np.ndarray]:
        name, rules, result = eqn.primitive.name, self._arithmetic.rules, jaxprs.avals(eqn.outvars)[0]
        if name in labels.MOVES:
            return _typed(eqn, labels.moved(eqn, operands, self.widened))
        if name.startswith("scatter"):
            return [labels.scattered(eqn, operands, functools.partial(self._combined, eqn))]
        if name == "empty":
            return [self.widened(np.full(result.shape, np.nan, result.dtype))]
        if name in ("dot_general", "reduce_sum", "reduce_prod") and not all(x.size for x in operands):
            return [self.widened(np.full(result.shape, name == "reduce_prod", result.dtype))]
        if name == "dot_general":  # which multiplies and sums in the type of its result
            operands = [
                x if aval.dtype == result.dtype else rules["convert_element_type"](x, new_dtype=result.dtype)
                for x, aval in zip(operands, jaxprs.avals(eqn.invars))
            ]
        if name not in (rules := SHARED_RULES if whole else rules):
            raise NotImplementedError
        given = {key: value for key, value in eqn.params.items() if key in signatures.PARAMETERS[name]}
        return _typed(eqn, rules[name](*operands, **given))

    def _combined(self, eqn: JaxprEqn, *pair: Any) -> Any:
        body = eqn.params["update_jaxpr"]
        closed = body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, eqn.params["update_consts"])
        return self.run(closed, [np.array(x, object) for x in pair])[0].item()

    def _while(self, eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        tested, constants, carry = jaxprs.of_while(eqn, operands)
        while (going := self.run(eqn.params["cond_jaxpr"], tested + carry)[0]).any():
            moved = self.run(eqn.params["body_jaxpr"], constants + carry)
            # Under vmap, each lane has its own condition.
            carry = [np.where(going.T, new.T, old.T).T for new, old in zip(moved, carry)]
            self._work += _OVERHEAD
        return carry

    def _scan(self, eqn: JaxprEqn, operands: list[np.ndarray]) -> list[np.ndarray]:
        (constants, carry, inputs), way = jaxprs.of_scan(eqn, operands), -1 if eqn.params["reverse"] else 1
        outputs = [np.empty(a.shape, _held_as(a.dtype)) for a in jaxprs.avals(eqn.outvars)[len(carry) :]]
        for i in range(eqn.params["length"])[::way]:
            results = self.run(eqn.params["jaxpr"], constants + carry + [x[i, ...] for x in inputs])
            carry = results[: len(carry)]
            for output, row in zip(outputs, results[len(carry) :]):
                output[i, ...] = row
        return carry + outputs


def _held_as(dtype: Any) -> Any:
    return object if _is_inexact(dtype) else dtype


def _typed(eqn: JaxprEqn, found: Any) -> list[np.ndarray]:
    results = found if eqn.primitive.multiple_results else [found]
    return [np.asarray(result, _held_as(aval.dtype)) for aval, result in zip(jaxprs.avals(eqn.outvars), results)]


class _ManyDigits(_Interpreter):
    """A number that is not finite is so in JAX too."""

    _singular = False  # whether there has been one

    def widened(self, array: Any) -> np.ndarray:
        self._singular |= not singularities.finite(wide := widened(array))
        return wide

    def _applied(self, eqn: JaxprEqn, operands: list[np.ndarray], whole: bool, unhandled: str) -> list[np.ndarray]:
        if eqn.primitive.name == "custom_jvp_call":  # JAX computes this one from the halves of a float64's bits
            source = eqn.params["call_jaxpr"].jaxpr.debug_info
            if "exp_neg_sq" in source.func_name and jax.__path__[0] in source.func_src_info:
                return [RULES["exp"](-operands[0] * operands[0])]
        return super()._applied(eqn, operands, whole, unhandled)

    def _computed(self, eqn: JaxprEqn, operands: list[np.ndarray], whole: bool) -> list[np.ndarray]:
        results, name = super()._computed(eqn, operands, whole), eqn.primitive.name
        if name in _UNCHANGED or (name in singularities.TOTAL and not self._singular):
            return results
        if all(map(singularities.finite, [*results, *operands * self._singular])):
            return results
        self._singular = True
        try:
            return singularities.resolved(eqn, operands, results)
        except singularities.Unknown:
            raise Unavailable(f"the digits that the operation {name} loses") from None
