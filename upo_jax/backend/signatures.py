"""All that the rules in many digits, and those of proofs, handle: each primitive's parameters and its types.

A rule that overlooked one would compute another function in silence, so anything that is not listed is refused by name.
"""

from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from upo_jax.backend import jaxprs

_SCATTER = "update_jaxpr update_consts dimension_numbers indices_are_sorted unique_indices mode"

# Primitives that round nothing: they move numbers about, or call others. Each group is followed by its parameters.
_EXACT = {
    "copy copy_p stop_gradient stage optimization_barrier select_n dynamic_update_slice": "",
    "device_put": "devices srcs copy_semantics",
    "broadcast_in_dim": "shape broadcast_dimensions",
    "concatenate": "dimension",
    "stack unstack": "axis",
    "split": "sizes axis",
    "squeeze rev": "dimensions",
    "reshape": "new_sizes dimensions",
    "transpose": "permutation",
    "tile": "reps",
    "slice": "start_indices limit_indices strides",
    "dynamic_slice": "slice_sizes",
    "pad": "padding_config",
    "gather": "dimension_numbers slice_sizes unique_indices indices_are_sorted mode fill_value",
    "scatter": _SCATTER,
    "empty": "shape dtype",
    "convert_element_type": "new_dtype weak_type",
    "jit": "jaxpr name in_shardings out_shardings in_layouts out_layouts donated_invars ctx_mesh keep_unused inline "
    "compiler_options_kvs",
    "remat2": "jaxpr prevent_cse differentiated policy",
    "closed_call eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    "custom_linear_solve": "const_lengths jaxprs",
    "call_hi_primitive": "_prim",
    "cond": "branches branches_platforms",
    "while": "cond_nconsts cond_jaxpr body_nconsts body_jaxpr",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
}
# These take double precision alone.
_ROUNDED = {
    "add add_any sub mul div rem neg abs sign square one_minus_square fma pow atan2 floor ceil is_finite": "",
    "eq ne lt le gt ge eq_to lt_to le_to max min clamp and or not complex real imag lu": "",
    "exp exp2 expm1 log log2 log1p logistic sqrt rsqrt cbrt sin cos tan sinpi cospi tanpi asin acos atan": "accuracy",
    "sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma": "accuracy",
    "polynomial": "unroll",
    "integer_pow": "y",
    "round": "rounding_method",
    "conj": "input_dtype",
    "iota": "dtype shape dimension",
    "bitcast_convert_type": "new_dtype",
    "reduce_sum reduce_prod reduce_max reduce_min reduce_or reduce_and": "axes",
    "argmax argmin": "axes index_dtype",
    "cumsum cumprod cummax cummin": "axis reverse",
    "sort": "dimension is_stable num_keys",
    "dot_general": "dimension_numbers precision preferred_element_type",
    "triangular_solve": "left_side lower transpose_a conjugate_a unit_diagonal",
    "scatter-add scatter-sub scatter-mul scatter-min scatter-max": _SCATTER,
}
# Where the result is kept, which changes no number.
_PLACEMENT = ("sharding", "out_sharding")

_MODES = lax.GatherScatterMode
# The parameters of which only some values are handled.
_LIMITS: dict[str, Callable[[Any, JaxprEqn], bool]] = {
    "accuracy": lambda value, _: isinstance(value, lax.AccuracyMode),
    "precision": lambda value, _: isinstance(value, tuple) and all(isinstance(p, lax.Precision) for p in value),
    "mode": lambda value, _: value in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS),
    "broadcast_dimensions": lambda value, _: list(value) == sorted(value),
    "rounding_method": lambda value, _: value in (0, 1),
    "num_keys": lambda value, _: value == 1,
    "is_stable": lambda value, eqn: value or len(eqn.invars) == 1,
    "new_dtype": lambda value, eqn: (
        value.kind in "biu" or value in (np.float64, np.complex128, jaxprs.avals(eqn.invars)[0].dtype)
    ),
}


def _by_name(groups: dict[str, str]) -> dict[str, set[str]]:
    return {name: {*parameters.split(), *_PLACEMENT} for names, parameters in groups.items() for name in names.split()}


PARAMETERS, _EXACT_NAMES = _by_name(_EXACT | _ROUNDED), set(_by_name(_EXACT))
_HELD = tuple(map(np.dtype, (np.float16, np.float32, np.float64, np.complex64, np.complex128)))


def unhandled(eqn: JaxprEqn, complex_rules: Collection[str]) -> str:
    """Return what no rule handles of an equation, if anything. A parameter that is None has not been given."""
    if (name := eqn.primitive.name) not in PARAMETERS:
        return f"the operation {name}"
    for key, value in eqn.params.items():
        if value is not None and not (key in PARAMETERS[name] and _LIMITS.get(key, lambda *_: True)(value, eqn)):
            return f"the operation {name} with {key}={value!s:.40}"
    handled = _HELD if name in _EXACT_NAMES else (np.float64, np.complex128)[: 1 + (name in complex_rules)]
    for aval in jaxprs.avals([*eqn.invars, *eqn.outvars]):
        if jnp.issubdtype(aval.dtype, np.inexact) and aval.dtype not in handled:
            return f"the operation {name} on {aval.dtype}"
    return ""
