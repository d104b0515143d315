"""Respell the convolution of two vectors, which `vmap` would make a grouped one, a thousand times slower."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from upo_jax.backend import function, jaxprs
from upo_jax.backend.function import Traced

_CONVOLUTION = "conv_general_dilated"
# Beyond this many taps, Fourier transforms are quicker than a sum of shifted copies.
_FEW = 8


def _convolution(eqn: JaxprEqn, signal: jax.Array, taps: jax.Array) -> jax.Array:
    options = eqn.params
    strides = *options["window_strides"], *options["lhs_dilation"], *options["rhs_dilation"]
    along = [x.shape[spec[-1]] for x, spec in zip((signal, taps), options["dimension_numbers"])]
    if strides != (1, 1, 1) or along != [signal.size, taps.size] or min(options["padding"][0]) < 0:
        return jaxprs.apply(eqn, signal, taps)[0]
    (before, after), signal, taps = options["padding"][0], signal.ravel(), taps.ravel()
    (result,) = jaxprs.shapes(eqn.outvars)
    if len(taps) <= _FEW or max(before, after) >= len(taps) or not jnp.issubdtype(result.dtype, jnp.inexact):
        padded = jnp.pad(signal, (before, after))
        return functools.reduce(jnp.add, (taps[k] * padded[k : k + result.size] for k in range(len(taps)))).reshape(
            result.shape
        )
    there, back = (jnp.fft.fft, jnp.fft.ifft) if jnp.iscomplexobj(signal) else (jnp.fft.rfft, jnp.fft.irfft)
    length = -(-(len(signal) + len(taps) - 1) // 8) * 8
    whole = back(there(signal, length) * there(taps[::-1], length), length)
    return whole[len(taps) - 1 - before :][: result.size].reshape(result.shape)


def _applied(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = eqn.primitive.name
    if not name.startswith("custom") and (call := jaxprs.called(eqn, operands)) is not None:
        return jaxprs.walk(*call, _applied)
    return [_convolution(eqn, *map(jnp.asarray, operands))] if name == _CONVOLUTION else jaxprs.apply(eqn, *operands)


@functools.lru_cache(64)
def plain(f: Traced) -> Traced:
    """Return the same function, to rounding, with no such convolution."""
    if not any(eqn.primitive.name == _CONVOLUTION for eqn in jaxprs.equations(f.jaxpr.jaxpr)):
        return f
    shapes = [atom.shape for atom in jaxprs.shapes(f.jaxpr.jaxpr.invars)]
    return function.derived(lambda *operands: jaxprs.walk(f.jaxpr, operands, _applied)[0], "plain", [f], shapes)
