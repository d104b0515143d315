"""Turn users' arguments into arrays and numbers, or say what is wrong with them."""

import math
import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from upo_jax.errors import InputError, InputTypeError

MAX_DIM = 256
MOST_NUMBERS = 2**28
# Bounds may lie this many times their width from zero. Further out, orbits cannot be told from their neighbours.
_FARTHEST = 1e11


def refuse_size(numbers: int, what: str, remedy: str = "Split the call.") -> None:
    """Refuse an array of too many numbers, before it is made."""
    if numbers > MOST_NUMBERS:
        raise InputError(f"{what} would hold {numbers:,} numbers, past the limit of {MOST_NUMBERS:,}. {remedy}")


def _size(value: Any) -> int:
    """Return about how many numbers an array or a nest of sequences holds, without copying them."""
    if hasattr(value, "shape"):
        return math.prod(value.shape)
    return len(value) * _size(value[0]) if isinstance(value, list | tuple | range) and len(value) else 1


def real_array(value: Any, name: str, finite: bool = True) -> np.ndarray:
    """Return a float64 copy of an array of real numbers."""
    with suppress(TypeError, RecursionError):
        refuse_size(_size(value), name, "Give fewer.")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError) as error:
        raise InputTypeError(f"{name} must be an array of real numbers, but is {value!r:.60}.") from error
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array.astype(np.float64)


def positive_number(value: Any, name: str) -> float:
    """Return a finite number above zero."""
    try:
        array = real_array(value, name)
    except InputTypeError:
        raise InputTypeError(f"{name} must be a positive number, but is {value!r:.60}.") from None
    if array.ndim or array <= 0 or np.asarray(value).dtype == bool:
        raise InputError(f"{name} must be a positive number, but is {value!r:.60}.")
    return float(array)


def whole_number(value: Any, name: str, most: int, least: int = 1) -> int:
    """Return an integer within the stated limits."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Integral) or _is_integer_array(value)):
        raise InputTypeError(f"{name} must be an integer, but is {value!r:.60}.")
    if value < least:
        bound = "positive" if least == 1 else f"at least {least}"
        raise InputError(f"{name} must be {bound}, but is {value}. Give {least} to {most:,}.")
    if value > most:
        raise InputError(f"{name} is {value:,}, past the limit of {most:,}. Ask for less.")
    return int(value)


def _is_integer_array(value: Any) -> bool:
    return getattr(value, "shape", None) == () and getattr(value.dtype, "kind", None) in ("i", "u")


def start_and_bounds(x0: Any, bounds: Any) -> tuple[np.ndarray | None, np.ndarray | None, int]:
    """Return x0 (dim,), bounds (dim, 2) and dim."""
    if x0 is None and bounds is None:
        raise InputError("Give x0, a point in the attractor's basin, or bounds, a (low, high) per coordinate.")
    if x0 is not None:
        x0 = np.atleast_1d(real_array(x0, "x0"))
        if x0.ndim != 1 or x0.size == 0:
            raise InputError(f"x0 must be one point of shape (dim,), but has shape {x0.shape}.")
    if bounds is not None:
        bounds = np.atleast_2d(real_array(bounds, "bounds"))
        if bounds.shape[1:] != (2,) or (x0 is not None and len(bounds) != len(x0)):
            of_x0 = "" if x0 is None else f", and x0 has shape {x0.shape}"
            raise InputError(f"bounds must be one (low, high) per coordinate, but has shape {bounds.shape}{of_x0}.")
        if (bounds[:, 0] >= bounds[:, 1]).any():
            raise InputError(f"bounds must have low < high for each coordinate, but are {bounds.tolist()}.")
    return x0, bounds, whole_number(len(bounds if x0 is None else x0), "The dimension", MAX_DIM)


def refuse_offset(bounds: np.ndarray | None) -> None:
    """Refuse bounds within which float64 has too few numbers for a search, or overflows."""
    for k, (low, high) in enumerate([] if bounds is None else bounds.tolist()):
        if not 4 * (high - low) < np.inf:
            raise InputError(f"The bounds of coordinate {k} are so wide that float64 overflows. Give narrower ones.")
        if abs(offset := min(low, high, key=abs)) > _FARTHEST * (high - low):
            raise InputError(
                f"The bounds of coordinate {k} are {high - low:g} wide at an offset of {offset:.17g}, past the limit "
                f"of {_FARTHEST:g} widths: float64 has too few digits there. Subtract the offset from that coordinate."
            )


def moduli(wrap: Any, dim: int) -> np.ndarray:
    """Return each coordinate's modulus, 0 for one that is no angle."""
    if wrap is None:
        return np.zeros(dim)
    entries = list(wrap) if np.iterable(wrap) else [wrap]
    if len(entries) != dim or isinstance(wrap, Mapping):
        raise InputError(f"wrap must give a modulus or None for each of {dim} coordinates, but is {wrap!r:.60}.")
    return np.array([0.0 if m is None else positive_number(m, "Each modulus in wrap") for m in entries])
