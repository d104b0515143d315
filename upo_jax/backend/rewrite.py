"""Run a traced function in single precision."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from upo_jax.backend import jaxprs

_SINGLE = {np.dtype("float64"): np.dtype("float32"), np.dtype("complex128"): np.dtype("complex64")}


def evaluate(closed: ClosedJaxpr, args: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr, all in single precision, its float64 constants included."""

    def cast(value: Any) -> Any:
        dtype = jnp.result_type(value)
        if dtype not in _SINGLE:
            return value
        return (value if isinstance(value, jax.core.Tracer) else np.asarray(value)).astype(_SINGLE[dtype])

    def inner(body: ClosedJaxpr | Jaxpr) -> Callable[..., list[Any]]:
        return lambda *operands: evaluate(jaxprs.closed(body), operands)

    def applied(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if (call := jaxprs.entered(eqn, inner)) is not None:
            results = call(*operands)
        else:
            results = _applied_in_single(eqn, operands, inner)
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
        return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(closed, jax.tree.leaves(operands)))

    return wrapped
