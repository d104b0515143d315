"""Run a traced function in another precision, or with sines that a CPU can vectorise."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from upo_jax.backend import jaxprs

_SINGLE = {np.dtype("float64"): np.dtype("float32"), np.dtype("complex128"): np.dtype("complex64")}

# pi in three parts, so short that their products with a number of half turns are exact.
_PI_PARTS = (3.141592651605606, 1.9841871479187034e-09, 1.1442377452219664e-17)
# Taylor's series of the sine, to the term that falls below rounding at pi / 2.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _sine(x: jax.Array, quarter_turns: int) -> jax.Array:
    """Return sin(x + quarter_turns * pi / 2). XLA would call the C library one number at a time."""
    half_turns = jnp.floor(x * (1 / math.pi) + (1 + quarter_turns) / 2)
    for part in _PI_PARTS:
        x = x - (half_turns - quarter_turns / 2) * part
    x = jnp.clip(x, -2, 2) * (1 - 2 * half_turns + 4 * jnp.floor(half_turns * 0.5))
    series: Any = _SINE[-1]
    for coefficient in _SINE[-2::-1]:
        series = series * (x * x) + coefficient
    return x * series


def evaluate(closed: ClosedJaxpr, args: Sequence[Any], single: bool, vector_sines: bool) -> list[Any]:
    """Evaluate a jaxpr, all in single precision if `single`, its float64 constants included."""

    def cast(value: Any) -> Any:
        dtype = jnp.result_type(value)
        if not single or dtype not in _SINGLE:
            return value
        return (value if isinstance(value, jax.core.Tracer) else np.asarray(value)).astype(_SINGLE[dtype])

    def inner(body: ClosedJaxpr | Jaxpr) -> Callable[..., list[Any]]:
        return lambda *operands: evaluate(jaxprs.closed(body), operands, single, vector_sines)

    def applied(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if (call := jaxprs.entered(eqn, inner)) is not None:
            results = call(*operands)
        elif name in ("sin", "cos") and vector_sines and operands[0].dtype == np.float64:
            results = [_sine(operands[0], quarter_turns=int(name == "cos"))]
        elif single:
            results = _applied_in_single(eqn, operands, inner)
        else:
            results = jaxprs.apply(eqn, *operands)
        return list(map(cast, results))

    return jaxprs.walk(closed, list(map(cast, args)), applied, lambda value, _: cast(value))


def _applied_in_single(eqn: JaxprEqn, operands: list[Any], inner: Callable[[ClosedJaxpr], Callable[..., Any]]) -> Any:
    """Evaluate an equation in single precision if it can be, and else as it stands."""
    # signbit reads the bits of a float64. A callback, or other code that is no jaxpr, has its types built in.
    if eqn.primitive.name not in ("bitcast_convert_type", "ffi_call") and not any(map(callable, eqn.params.values())):
        with suppress(TypeError, ValueError, NotImplementedError):
            params = {key: _in_single(key, value, inner) for key, value in eqn.params.items()}
            return jaxprs.apply(eqn.replace(params=params), *operands)
    return jaxprs.apply(eqn, *(jnp.asarray(x, shape.dtype) for x, shape in zip(operands, jaxprs.shapes(eqn.invars))))


def _in_single(name: str, value: Any, inner: Callable[[ClosedJaxpr], Callable[..., Any]]) -> Any:
    """Return a primitive's parameter as single precision needs it."""
    if name == "precision":  # accelerators would otherwise multiply matrices in 16 bits or so
        return jax.lax.Precision.HIGHEST, jax.lax.Precision.HIGHEST
    if isinstance(value, np.dtype):
        return _SINGLE.get(value, value)
    if isinstance(value, ClosedJaxpr):
        shapes = [jax.ShapeDtypeStruct(a.shape, _SINGLE.get(a.dtype, a.dtype)) for a in value.in_avals]
        return jax.make_jaxpr(inner(value))(*shapes)
    if isinstance(value, Jaxpr):  # the operation of a scatter or a reduction
        return _in_single(name, ClosedJaxpr(value, ()), inner).jaxpr
    if name in ("branches", "jaxprs"):  # of a cond; of a linear solve, where they are a named tuple
        bodies = [_in_single("body", body, inner) for body in value]
        return getattr(value, "_make", tuple)(bodies)
    return value


def in_single(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep an accelerator's float32 kernel free of float64, which JAX makes of Python numbers."""

    def wrapped(*operands: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*operands)
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(closed, jax.tree.leaves(operands), True, False))

    return wrapped
