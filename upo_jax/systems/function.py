"""A user's function, traced once and frozen, with errors that say how to mend it."""

import hashlib
import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from upo_jax.errors import InputError, InputTypeError, UpoError, UpoWarning
from upo_jax.systems import rewrite

# StableHLO operations that XLA can compile into one native loop nest on a CPU.
_NATIVE = frozenset(
    "abs add and atan2 broadcast_in_dim cbrt ceil clamp compare concatenate constant convert cosine divide "  # noqa: SIM905
    "dot_general exponential exponential_minus_one floor iota log log_plus_one logistic maximum minimum "
    "multiply negate not or pad power reduce remainder reshape return reverse round_nearest_afz "
    "round_nearest_even rsqrt select sign sine slice sqrt subtract tan tanh transpose xor".split()
)
# Rough costs of one element of a primitive, in multiply-adds; any other costs 1.
_COSTS = {
    **dict.fromkeys(["slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack"], 0),
    **dict.fromkeys(["convert_element_type", "transpose", "split", "rev", "iota"], 0),
    **dict.fromkeys(["div", "sqrt", "rsqrt"], 10),
    **dict.fromkeys(["sin", "cos", "exp", "tanh", "logistic"], 40),
    **dict.fromkeys(["log", "log1p", "expm1", "pow", "tan", "atan", "atan2", "rem", "erf", "cbrt"], 150),
    **dict.fromkeys(["asin", "acos", "sinh", "cosh", "fft"], 150),
    **dict.fromkeys(["gather", "scatter", "scatter-add", "conv_general_dilated"], 10),
}


@dataclass(frozen=True)
class Traced:
    """A function of (x, t, parameter vector), equal to any other that computes the same thing.

    Kernels are cached by it. So two systems that differ in parameters alone share their kernels, and
    a function whose global variables changed never meets a stale one.
    """

    digest: str
    jaxpr: ClosedJaxpr = field(compare=False, repr=False)
    cost: float = field(compare=False)  # of one evaluation, in multiply-adds
    native: bool = field(compare=False)
    reversible: bool = field(compare=False)  # whether it has reverse-mode derivatives

    def __call__(self, x: jax.Array, t: Any, params: Any, vector_sines: bool = False) -> jax.Array:
        args, single = (x, jnp.asarray(t, x.dtype), params), x.dtype == jnp.float32
        if single or vector_sines:
            return jnp.asarray(rewrite.evaluate(self.jaxpr, args, single, vector_sines)[0])
        return jnp.asarray(jaxpr_as_fun(self.jaxpr)(*args)[0])


def trace(call: Callable[..., Any], label: str, dim: int, size: int, shape: tuple[int, ...]) -> Traced:
    """Trace `call(x, t, params)`, for x of shape (dim,) and `size` parameters, to a result of `shape`."""

    def checked(x: jax.Array, t: jax.Array, params: jax.Array) -> jax.Array:
        result = call(x, t, params)
        if result is None:
            raise InputTypeError(f"{label} returned None. End it with `return jnp.array([...])`.")
        result = jnp.asarray(result)
        if result.shape != shape and not result.size == math.prod(shape) == 1:
            raise InputError(
                f"{label} must return shape {shape} for a state of shape ({dim},), but returned shape "
                f"{result.shape}. Return {'one number for each coordinate' if shape else 'a single number'}."
            )
        if jnp.iscomplexobj(result):
            raise InputTypeError(f"{label} returned complex numbers. Use two real coordinates for each.")
        return result.reshape(shape).astype(jnp.float64)

    inputs = [jax.ShapeDtypeStruct(s, jnp.float64) for s in ((dim,), (), (size,))]
    try:
        with _checking_indices():
            traced = jax.jit(checked, keep_unused=True).trace(*inputs)
    except UpoError:
        raise
    except Exception as error:
        raise _explained(error, label, dim) from error
    # Only the lowered text holds every constant to the last bit.
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    native = set(re.findall(r"stablehlo\.(\w+)", text)) <= _NATIVE
    jaxpr = traced.jaxpr
    if shape:
        _refuse_no_jacobian(jaxpr, inputs, label)
    return Traced(
        hashlib.sha256(text.encode()).hexdigest(),
        jaxpr,
        max(_cost(jaxpr.jaxpr), 1),
        native,
        "stablehlo.while" not in text,
    )


@contextmanager
def _checking_indices() -> Iterator[None]:
    """JAX would otherwise read x[2] of a pair as x[1], and the orbits would be another system's."""
    before = jax.config.values["jax_check_static_indices"]
    jax.config.update("jax_check_static_indices", True)
    try:
        yield
    finally:
        jax.config.update("jax_check_static_indices", before)


def _refuse_no_jacobian(jaxpr: ClosedJaxpr, inputs: list[jax.ShapeDtypeStruct], label: str) -> None:
    try:
        jax.eval_shape(jax.jacfwd(jaxpr_as_fun(jaxpr)), *inputs)
    except Exception as error:
        raise InputTypeError(
            f"JAX cannot take the Jacobian of {label}: {_first_line(error)}. Write it with jax.numpy, or give the "
            "part that has no forward derivative a jax.custom_jvp."
        ) from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


def _explained(error: Exception, label: str, dim: int) -> UpoError:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return InputTypeError(
            f"{label} uses a Python `if`, `while`, `min` or `max` on the state or a parameter, which JAX "
            "cannot trace. Use jnp.where(condition, a, b), jnp.minimum or jnp.maximum."
        )
    cause = error.__cause__ or error
    if isinstance(cause, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError):
        return InputTypeError(
            f"{label} passes the state or a parameter to NumPy, `math` or `float`, which JAX cannot trace. "
            "Use jax.numpy instead: jnp.sin for np.sin, jnp.array for np.array."
        )
    kind = InputTypeError if isinstance(error, TypeError) else InputError
    return kind(
        f"{label} failed on a state of shape ({dim},): {type(error).__name__}: {_first_line(error)}. Check that "
        "it is written with jax.numpy, and that x0 or bounds has one entry for each coordinate."
    )


def _bodies(params: dict[str, Any]) -> Iterator[ClosedJaxpr]:
    for value in params.values():
        for body in value if isinstance(value, tuple) else (value,):
            if isinstance(body, Jaxpr | ClosedJaxpr):
                yield body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def _cost(jaxpr: Jaxpr) -> float:
    total = 0.0
    for eqn in jaxpr.eqns:
        size = sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        if bodies := list(_bodies(eqn.params)):
            total += eqn.params.get("length", 1) * sum(_cost(body.jaxpr) for body in bodies)
        elif eqn.primitive.name == "dot_general":
            shape = getattr(eqn.invars[0].aval, "shape", ())
            total += size * math.prod(shape[axis] for axis in eqn.params["dimension_numbers"][0][0])
        else:
            total += size * _COSTS.get(eqn.primitive.name, 1)
    return total


def _values(closed: ClosedJaxpr) -> Iterator[np.ndarray]:
    """Yield every constant of a jaxpr and those nested in it, and an empty array for each result's type."""
    yield from (np.asarray(const) for const in closed.consts if jnp.issubdtype(jnp.result_type(const), jnp.floating))
    for eqn in closed.jaxpr.eqns:
        yield from (np.asarray(atom.val) for atom in eqn.invars if isinstance(atom, Literal))
        yield from (np.empty(0, v.aval.dtype) for v in eqn.outvars if getattr(v.aval, "dtype", 0) == "float32")
        for body in _bodies(eqn.params):
            yield from _values(body)


def _was_single(values: np.ndarray) -> np.ndarray:
    """Return the values that fill a float32's digits and no more: JAX widens some as it traces."""
    if values.dtype.kind != "f":
        return np.empty(0)
    values = values[np.isfinite(values) & (values != np.round(values))].astype(np.float64)
    mantissa = np.frexp(values)[0]
    values = values[(mantissa * 2**24 % 1 == 0) & (mantissa * 2**16 % 1 != 0)]
    # A number as short as 1000000.5 was typed so, where a rounded one has a long tail of digits.
    return values[np.char.mod("%.10g", values).astype(np.float64) != values]


def warn_of_single_precision(traced: Traced, params: np.ndarray, label: str) -> None:
    """Warn if a function or its parameters hold a float32, which has lost half of its digits."""
    values = [params, *_values(traced.jaxpr)]
    rounded = np.concatenate([_was_single(value) for value in values])
    if len(rounded) or any(value.dtype in (np.float32, np.float16) for value in values):
        what = f"the float32 constant {float(rounded[0])!r}" if len(rounded) else "a float32 value"
        warnings.warn(
            f"{label} uses {what}, so its orbits are right to about 7 digits only. Use Python floats, "
            "or make jax.numpy constants after importing upo_jax.",
            UpoWarning,
            stacklevel=4,
        )
