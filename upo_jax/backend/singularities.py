"""What a function is in many digits where Arb has no finite value.

Arb's NaN only means "unknown". It becomes JAX's NaN or infinity where JAX has one too. Elsewhere nothing can be said.
"""

import numpy as np
from flint import acb, arb
from jax.extend.core import JaxprEqn

from upo_jax.backend import jaxprs
from upo_jax.backend.digit_rules import each, widened

# These are finite if their operands are.
TOTAL = frozenset({"add", "add_any", "sub", "mul", "neg", "square", "reduce_sum", "dot_general", "abs", "max", "min"})
# These decide as JAX does, given a NaN.
_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge", "is_finite"})


class Unknown(Exception):
    """A value is finite in float64, but has no digit in Arb."""


def finite(array: np.ndarray) -> bool:
    """Return whether all of an array's Arb numbers are finite."""
    return array.dtype != object or all(x.is_finite() for x in array.flat)


def _rounded(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    return each(complex if dtype.kind == "c" else float)(array).astype(dtype) if array.dtype == object else array


def _unsigned(x: arb | acb) -> bool:
    return bool(x.is_finite() and x.contains(0) and not x.is_exact())


def resolved(eqn: JaxprEqn, operands: list[np.ndarray], results: list[np.ndarray]) -> list[np.ndarray]:
    """Return the results of an equation, some of whose numbers are not finite, or raise Unknown."""
    floats = [_rounded(x, aval.dtype) for x, aval in zip(operands, jaxprs.avals(eqn.invars))]
    decides = eqn.primitive.name == "sort" or any(result.dtype != object for result in results)
    if decides and eqn.primitive.name not in _COMPARISONS and any(np.isnan(x).any() for x in floats):
        raise Unknown
    found = []
    for result, own in zip(results, map(np.asarray, jaxprs.apply(eqn, *floats))):
        if result.dtype == object:
            singular = ~np.isfinite(own)
            alike = [
                np.broadcast_to(x, own.shape) for x in operands if x.dtype == object and x.shape in ((), own.shape)
            ]
            result = np.where(singular, widened(own), result)
            if not finite(result[~singular]) or any(_unsigned(x) for array in alike for x in array[singular]):
                raise Unknown
        found.append(result)
    return found
