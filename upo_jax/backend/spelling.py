"""Respell the operations that XLA runs slowly on many small arrays at once: convolutions and Fourier transforms.

Under `vmap`, the convolution of two vectors that both vary becomes a grouped one, a thousand times slower than its sum.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from upo_jax.backend import function, jaxprs
from upo_jax.backend.function import Traced

# Beyond this length a transform is quicker than a product with its matrix, and a sum too long to compile.
_LONGEST = 256


def _convolution(eqn: JaxprEqn, signal: jax.Array, taps: jax.Array) -> jax.Array | None:
    """Return the convolution of two vectors as a sum of shifted copies."""
    options = eqn.params
    strides = *options["window_strides"], *options["lhs_dilation"], *options["rhs_dilation"]
    along = [x.shape[spec[-1]] for x, spec in zip((signal, taps), options["dimension_numbers"])]
    if strides != (1, 1, 1) or along != [signal.size, taps.size] or taps.size > _LONGEST:
        return None
    ((before, after),) = options["padding"]
    padded, taps = lax.pad(signal.ravel(), signal.dtype.type(0), [(before, after, 0)]), taps.ravel()
    terms = [taps[k] * padded[k : k + len(padded) - len(taps) + 1] for k in range(len(taps))]
    return functools.reduce(jnp.add, terms).reshape(jaxprs.shapes(eqn.outvars)[0].shape)


def _transform(eqn: JaxprEqn, x: jax.Array) -> jax.Array | None:
    """Return a transform along one axis as products with real matrices."""
    (length, *others), kind = eqn.params["fft_lengths"], eqn.params["fft_type"].name.lower()
    if others or length > _LONGEST:
        return None
    parts = [(1, x.real), (1j, x.imag)] if jnp.iscomplexobj(x) else [(1, x)]
    transform = functools.partial(getattr(np.fft, kind), n=length)
    matrices = [(transform(unit * np.eye(x.shape[-1])), part) for unit, part in parts]

    def product(take: Any) -> jax.Array:
        terms = (jnp.matmul(part, take(matrix).astype(part.dtype), precision="highest") for matrix, part in matrices)
        return functools.reduce(jnp.add, terms)

    return product(np.real) if kind == "irfft" else lax.complex(product(np.real), product(np.imag))


_RESPELT: dict[str, Any] = {"conv_general_dilated": _convolution, "fft": _transform}


def _has_any(body: ClosedJaxpr) -> bool:
    return any(eqn.primitive.name in _RESPELT for eqn in jaxprs.equations(body.jaxpr))


def _evaluated(body: ClosedJaxpr, operands: Sequence[Any]) -> list[Any]:
    jaxpr = body.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*body.consts, *operands]))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, list(map(read, eqn.invars))
        if name in jaxprs.CALLS and not name.startswith("custom"):
            results = _evaluated(jaxprs.closed(eqn.params[jaxprs.CALLS[name]]), inputs)
        elif name in _RESPELT and (result := _RESPELT[name](eqn, *map(jnp.asarray, inputs))) is not None:
            results = [result]
        else:
            results = jaxprs.apply(eqn, *inputs)
        values.update(zip(eqn.outvars, results))
    return list(map(read, jaxpr.outvars))


@functools.lru_cache(64)
def plain(f: Traced) -> Traced:
    """Return the same function, to rounding, in sums and matrix products."""
    if not _has_any(f.jaxpr):
        return f
    shapes = [atom.shape for atom in jaxprs.shapes(f.jaxpr.jaxpr.invars)]
    return function.derived(lambda *operands: _evaluated(f.jaxpr, operands)[0], "plain", [f], shapes)
