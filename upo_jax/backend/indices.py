"""Refuse a fixed index that is out of range. JAX would read r[2] of a pair as r[1], and drop a write to it."""

import dis
import functools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from upo_jax.backend import jaxprs

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# The functions by which JAX is entered for `r[i]`, and for the kinds of indexing that may be given a mode.
_BRACKETS = {"op", "__getitem__", "_getitem"}
_AT = {"get", "set", "add", "subtract", "multiply", "divide", "power", "min", "max", "apply", "take", "take_along_axis"}
_NOT_STEPS = ("PRECALL", "EXTENDED_ARG")
# A stray read is followed through these, in case a mask discards it.
_ELEMENTWISE = {"add", "sub", "mul", "div", "neg", "abs", "max", "min", "pow", "integer_pow", "square", "sqrt"}
_ELEMENTWISE |= {"sin", "cos", "exp", "log", "log2", "tanh", "convert_element_type", "select_n"}
# What indices are mostly made with. JAX would compile each of these operations by itself.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "ne": np.not_equal,
    "eq": np.equal,
    "and": np.bitwise_and,
    "rem": np.fmod,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": np.asarray,
}


class _Value(NamedTuple):
    fixed: Callable[[], Any] | None = None  # computes it, if neither state nor parameters enter
    stray: Any = False  # which of its entries come from a read out of range
    fault: str = ""


@contextmanager
def checking_integers() -> Iterator[None]:
    """Have JAX itself check the plain integers that are read by, while a function is traced."""
    before = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        yield
    finally:
        jax.config.update("jax_check_static_indices", before)


def check(closed: ClosedJaxpr) -> None:
    """Raise IndexError for a write out of range, or for such a read whose value is used."""
    with jax.core.eval_context(), np.errstate(all="ignore"):
        _refuse(_walk(closed, [_Value()] * len(closed.in_avals)))


def _refuse(values: list[_Value]) -> None:
    for value in values:
        if np.any(value.stray):
            raise IndexError(value.fault)


def _fixed(value: Any, aval: Any) -> _Value:
    if isinstance(value, jax.core.Tracer):
        return _Value()
    return _Value(lambda: np.asarray(value, aval.dtype) if np.isscalar(value) else value)


def _walk(closed: ClosedJaxpr, operands: list[_Value]) -> list[_Value]:
    return jaxprs.walk(closed, operands, _results, _fixed)


def _results(eqn: JaxprEqn, operands: list[_Value]) -> list[_Value]:
    name = eqn.primitive.name
    if name in jaxprs.CALLS:
        return _walk(jaxprs.closed(eqn.params[jaxprs.CALLS[name]]), operands)
    if name in _ELEMENTWISE:
        stray, fault = _passed_on(name, operands)
    else:
        _refuse(operands)
        for body, given in _entered(eqn, operands):
            _refuse(_walk(body, given + [_Value()] * (len(body.in_avals) - len(given))))
        stray, fault = _strays(eqn, operands)
    getters = [operand.fixed for operand in operands if operand.fixed]
    if len(getters) < len(operands) or eqn.effects:
        return [_Value(None, stray, fault)] * len(eqn.outvars)
    results = functools.cache(lambda: _computed(eqn, [getter() for getter in getters]))
    return [_Value(functools.partial(lambda k: results()[k], k), stray, fault) for k in range(len(eqn.outvars))]


def _computed(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, params, result = eqn.primitive.name, eqn.params, jaxprs.shapes(eqn.outvars)[0]
    whole = result.dtype in (np.bool_, np.int32, np.int64)
    if name == "iota":
        return [np.indices(result.shape, result.dtype)[params["dimension"]]]
    if name == "broadcast_in_dim" and whole:
        new = [axis for axis in range(result.ndim) if axis not in params["broadcast_dimensions"]]
        return [np.broadcast_to(np.expand_dims(np.asarray(operands[0]), new), result.shape)]
    if name in _IN_NUMPY and whole:
        return [np.asarray(_IN_NUMPY[name](*map(np.asarray, operands))).astype(result.dtype)]
    return jaxprs.apply(eqn, *operands)


def _entered(eqn: JaxprEqn, operands: list[_Value]) -> list[tuple[ClosedJaxpr, list[_Value]]]:
    """Return the bodies that may run, each with those of its first operands that no loop changes."""
    params = eqn.params
    if eqn.primitive.name == "cond":
        index, branches = operands[0].fixed, params["branches"]
        return [(body, operands[1:]) for body in ([branches[int(index())]] if index else branches)]
    if eqn.primitive.name == "while":
        first, second = params["cond_nconsts"], params["body_nconsts"]
        return [(params["cond_jaxpr"], operands[:first]), (params["body_jaxpr"], operands[first : first + second])]
    constants = jaxprs.scanned(params)[0] if eqn.primitive.name == "scan" else 0
    return [(body, operands[:constants]) for body in jaxprs.bodies(eqn)]


def _passed_on(name: str, operands: list[_Value]) -> tuple[Any, str]:
    fault = next((operand.fault for operand in operands if np.any(operand.stray)), "")
    if not fault:
        return False, ""
    strays = [operand.stray for operand in operands]
    if name == "select_n" and operands[0].fixed:
        return np.choose(np.asarray(operands[0].fixed(), int), strays[1:]) | strays[0], fault
    if name == "mul":
        strays = [
            s & (np.asarray(other.fixed()) != 0) if other.fixed else s for s, other in zip(strays, operands[::-1])
        ]
    return functools.reduce(np.logical_or, strays), fault


def _strays(eqn: JaxprEqn, operands: list[_Value]) -> tuple[Any, str]:
    """Return which entries an indexing equation reads out of range, and what to say of them."""
    name, params = eqn.primitive.name, eqn.params
    if name == "dynamic_slice":
        given, axes = operands[1:], range(len(operands) - 1)
    elif name == "gather":
        given, axes = operands[1:2], params["dimension_numbers"].start_index_map
    elif name.startswith("scatter"):
        given, axes = operands[1:2], params["dimension_numbers"].scatter_dims_to_operand_dims
    else:
        return False, ""
    if not any(operand.fixed for operand in given):
        return False, ""
    starts = [np.asarray(operand.fixed() if operand.fixed else 0) for operand in given]
    index, shape = np.stack(starts) if name == "dynamic_slice" else starts[0], jaxprs.shapes(eqn.invars)[0].shape
    sizes = np.broadcast_to(np.array([shape[axis] for axis in axes], int), index.shape)
    outside = (index < 0) | (index >= sizes)
    gives_nan = name == "gather" and params["fill_value"] is not None and np.isnan(params["fill_value"])
    if not outside.any() or not (gives_nan or _names_no_mode(eqn)):
        return False, ""
    first, size = index[outside][0], sizes[outside][0]  # JAX has added the size to a negative index
    fault = f"index {first - size * (first < 0)} is out of bounds for an axis of size {size}"
    if name.startswith("scatter"):
        raise IndexError(fault)
    if name == "dynamic_slice":
        return True, fault
    filling = params | {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": True}
    return np.asarray(eqn.primitive.bind(np.zeros(shape, bool), index, **filling)), fault


def _names_no_mode(eqn: JaxprEqn) -> bool:
    """Return whether an equation is the user's own indexing, by code that asks for no `mode`.

    The jaxpr is the same for `.at[i].set(x)` as with mode="drop", which jnp.bincount relies on. Only the call differs.
    """
    entry, traceback = "", eqn.source_info.traceback
    frames: Any = traceback.raw_frames() if traceback else ()
    for code, offset in zip(*frames):
        if not code.co_filename.startswith(_JAX_FOLDER):
            return entry in _BRACKETS or (entry in _AT and "mode" not in _keywords(code, offset))
        entry = code.co_name
    return False


def _keywords(code: CodeType, offset: int) -> tuple[Any, ...]:
    """Return the names of the keyword arguments of the call at an offset. Python loads them just before it."""
    steps = [s for s in dis.get_instructions(code) if s.offset <= offset and s.opname not in _NOT_STEPS]
    names = code.co_consts[steps[-2].arg or 0] if steps[-2].opcode in dis.hasconst else ()
    return names if isinstance(names, tuple) else ()
