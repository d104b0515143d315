"""A user's function, traced once and frozen, with errors that say how to mend it."""

import inspect
import math
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from upo_jax.backend import devices, guards, indices, jaxprs, rewrite
from upo_jax.backend.freezing import Frozen, freeze
from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, InputTypeError, UpoError, UpoWarning

# Rough costs of one element of a primitive, in multiply-adds; any other costs 1.
_COSTS = {
    **dict.fromkeys(["slice", "squeeze", "reshape", "broadcast_in_dim", "concatenate", "stack", "unstack"], 0),
    **dict.fromkeys(["convert_element_type", "transpose", "split", "rev", "iota"], 0),
    **dict.fromkeys(["div", "sqrt", "rsqrt"], 10),
    **dict.fromkeys(["sin", "cos", "sinpi", "cospi", "exp", "exp2", "tanh", "logistic"], 40),
    **dict.fromkeys(["log", "log1p", "expm1", "pow", "tan", "atan", "atan2", "rem", "erf", "cbrt"], 150),
    **dict.fromkeys(["asin", "acos", "sinh", "cosh", "log2", "tanpi"], 150),
    **dict.fromkeys(["gather", "scatter", "scatter-add", "conv_general_dilated", "fft"], 10),
    "pure_callback": 100_000,  # a call into Python, shared among the lanes of a small tile
}


@dataclass(frozen=True)
class Traced:
    """A function of (x, t, parameter vector), equal to another only if their values and derivatives must agree.

    Kernels are cached by it. So two systems that differ in parameters alone share their kernels, and
    a function whose global variables changed never meets a stale one.
    """

    digest: str
    code: tuple[Hashable, ...] = field(hash=False, repr=False)
    jaxpr: ClosedJaxpr = field(compare=False, repr=False)
    cost: float = field(compare=False)  # of one evaluation, in multiply-adds
    calls_back: bool = field(compare=False)
    turns: int = guards.MOST_TURNS  # of its loops, after which it gives NaN

    def __call__(self, x: jax.Array, t: Any, params: Any, *more: Any) -> jax.Array:
        args = x, jnp.asarray(t, x.dtype), params, *more
        if x.dtype == jnp.float32:
            return jnp.asarray(rewrite.evaluate(self._budgeted, args)[0])
        return jnp.asarray(jaxpr_as_fun(self._budgeted)(*args)[0])

    @cached_property
    def _budgeted(self) -> ClosedJaxpr:
        with devices.own_settings():
            return guards.with_budget(self.jaxpr, self.turns) if self.open_ended else self.jaxpr

    def budgeted_at(self, points: np.ndarray, params: np.ndarray) -> "Traced":
        """Return it with no more turns of its loops than are ample at some points (n, dim)."""
        if not self.open_ended:
            return self
        with devices.on_host():
            return replace(self, turns=guards.budget_for(self.jaxpr, points, np.float64(0), params))

    @cached_property
    def constants(self) -> int:
        """How many numbers its constants hold."""
        return sum(value.size for value in _values(self.jaxpr))

    @cached_property
    def open_ended(self) -> bool:
        """Whether it has a loop of no fixed length, which may take any time far from where it is meant for."""
        return any(map(jaxprs.has_while, self.jaxpr.eqns))

    @cached_property
    @devices.own_settings()
    def reversible(self) -> bool:
        """Whether it has reverse-mode derivatives, without a loop whose every turn they would store."""

        def pull(x: jax.Array, t: jax.Array, params: jax.Array) -> Any:
            result, transposed = jax.vjp(lambda x: self(x, t, params), x)
            return transposed(result)

        if any(eqn.primitive.name in ("while", "scan") for eqn in jaxprs.equations(self.jaxpr.jaxpr)):
            return False
        try:
            jax.eval_shape(pull, *jaxprs.shapes(self.jaxpr.jaxpr.invars))
        except Exception:
            return False
        return True


def trace(
    call: Callable[..., Any],
    label: str,
    state: Layout,
    size: int,
    shape: tuple[int, ...] | Layout,
    derivable: bool = True,
) -> Traced:
    """Trace `call(x, t, params)`, for a state x and `size` parameters, to a result of `shape`."""
    frozen = record(call, label, state, [(size,)], shape, derivable)
    return built(lambda *args: jaxpr_as_fun(frozen.jaxpr)(*args)[0], frozen, (), state.dim, size)


@devices.own_settings()
def record(
    call: Callable[..., Any],
    label: str,
    state: Layout,
    shapes: list[tuple[int, ...]],
    shape: tuple[int, ...] | Layout,
    derivable: bool = True,
) -> Frozen:
    """Trace, check and freeze `call(x, t, *arrays)`, for a state x and arrays of `shapes`.

    What is frozen takes the state's coordinates. So it returns them, if `shape` is a layout.
    """
    wanted = shape if isinstance(shape, Layout) else Layout(shape)

    def checked(x: jax.Array, *args: jax.Array) -> jax.Array:
        result = call(state.shaped(x), *args)
        if result is None:
            raise InputTypeError(f"{label} returned None. End it with `return jnp.array([...])`.")
        result = jnp.asarray(result)
        if result.shape != wanted.shape and not result.size == math.prod(wanted.shape) == 1:
            raise InputError(
                f"{label} must return shape {wanted.shape} for a state of shape {state.shape}, but returned shape "
                f"{result.shape}. Return {'one number for each coordinate' if wanted.shape else 'a single number'}."
            )
        if jnp.iscomplexobj(result) and not wanted.is_complex:
            remedy = "Give a complex x0, or return" if wanted is shape else "Return"
            raise InputTypeError(f"{label} returned complex numbers. {remedy} real ones.")
        result = result.reshape(wanted.shape)
        return (wanted.flat(result) if wanted is shape else result).astype(jnp.float64)  # type: ignore[no-any-return]

    try:
        with indices.checking_integers():
            jaxpr = jax.make_jaxpr(checked)(*_inputs(state.dim, *shapes))
        indices.check(jaxpr := guards.without_checks(jaxpr))
        frozen = freeze(jaxpr)
    except UpoError:
        raise
    except Exception as error:
        raise _explained(error, label, state.shape) from error
    _refuse_no_transformation(frozen.jaxpr, label, derivable)
    if frozen.calls_back:
        devices.refuse_single_callbacks(label)
    return frozen


@devices.own_settings()
def built(call: Callable[..., Any], frozen: Frozen, wiring: Any, dim: int, size: int) -> Traced:
    """Return `call(x, t, params)`, which only hands its arguments to `frozen`, in a way that `wiring` spells out."""
    jaxpr = jax.make_jaxpr(call)(*_inputs(dim, (size,)))
    return Traced(f"{frozen.digest} {wiring}", frozen.code, jaxpr, max(_cost(jaxpr.jaxpr), 1), frozen.calls_back)


@devices.own_settings()
def derived(call: Callable[..., Any], name: str, sources: list[Traced], shapes: list[tuple[int, ...]]) -> Traced:
    """Return a function of arrays of some shapes, which `name` and its sources determine."""
    jaxpr = jax.make_jaxpr(call)(*(jax.ShapeDtypeStruct(shape, jnp.float64) for shape in shapes))
    digest, code = f"{name}({', '.join(f.digest for f in sources)})", tuple(c for f in sources for c in f.code)
    return Traced(digest, code, jaxpr, max(_cost(jaxpr.jaxpr), 1), any(f.calls_back for f in sources))


def _inputs(dim: int, *shapes: tuple[int, ...]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, jnp.float64) for shape in ((dim,), (), *shapes)]


def _refuse_no_transformation(jaxpr: ClosedJaxpr, label: str, derivable: bool) -> None:
    """Kernels take a function at many points at once, and most take its Jacobian."""
    call, (x, *rest) = jaxpr_as_fun(jaxpr), jaxprs.shapes(jaxpr.jaxpr.invars)
    many = jax.vmap(jax.jacfwd(call) if derivable else call, (0, *(None for _ in rest)))
    try:
        jax.eval_shape(many, jax.ShapeDtypeStruct((2, *x.shape), x.dtype), *rest)
    except Exception as error:
        if "vmap_method" in str(error):
            raise InputTypeError(
                f'{label} has a callback that JAX cannot apply to many points. Pass vmap_method="sequential" to '
                'jax.pure_callback, or the faster "broadcast_all" if the callback takes leading batch axes.'
            ) from error
        remedy = "Write it with jax.numpy, or give the part that has no forward derivative a jax.custom_jvp."
        if "custom_vjp" in str(error):
            remedy += " If it calls diffrax.diffeqsolve, pass that adjoint=diffrax.ForwardMode() and throw=False."
        task = f"take the Jacobian of {label}" if derivable else f"vectorise {label}"
        raise InputTypeError(f"JAX cannot {task}: {_first_line(error)}. {remedy}") from error


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


def _explained(error: Exception, label: str, shape: tuple[int, ...]) -> UpoError:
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
    if isinstance(error, IndexError) and "out of bounds" in str(error):
        return InputError(
            f"{label} failed on a state of shape {shape}: {_first_line(error)}. Count from 0, and give x0 or bounds "
            'one entry for each coordinate. If it is meant, say what should happen, as in r.at[i].get(mode="clip").'
        )
    kind = InputTypeError if isinstance(error, TypeError) else InputError
    return kind(
        f"{label} failed on a state of shape {shape}: {type(error).__name__}: {_first_line(error)}. Check that "
        "it is written with jax.numpy, and that x0 or bounds has one entry for each coordinate."
    )


def _cost(jaxpr: Jaxpr) -> float:
    total = 0.0
    for eqn in jaxpr.eqns:
        size = sum(math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
        if bodies := list(jaxprs.bodies(eqn)):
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
        for body in jaxprs.bodies(eqn):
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


def _level_of_user() -> int:
    """Return the `stacklevel` at which a caller's warning names the first line outside the package."""
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return sum(1 for _ in takewhile(lambda name: name.startswith("upo_jax."), modules))


def warn_of_single_precision(traced: Traced, params: np.ndarray, label: str) -> None:
    """Warn if a function or its parameters hold a float32, which has lost half of its digits."""
    with devices.own_settings():
        values = [params, *_values(traced.jaxpr)]
    rounded = np.concatenate([_was_single(value) for value in values])
    if len(rounded) or any(value.dtype in (np.float32, np.float16) for value in values):
        what = f"the float32 constant {float(rounded[0])!r}" if len(rounded) else "a float32 value"
        warnings.warn(
            f"{label} uses {what}, so its orbits are right to about 7 digits only. Use Python floats, "
            "or make jax.numpy constants after importing upo_jax.",
            UpoWarning,
            stacklevel=_level_of_user(),
        )
