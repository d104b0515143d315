"""Turn users' arguments into arrays and numbers, or say what is wrong with them."""

import math
import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, InputTypeError

# Up to the first number of coordinates a system has dense Jacobians.
DENSE_DIM, MAX_DIM = 256, 2**24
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


def _numbers(value: Any, name: str, finite: bool, kinds: str) -> np.ndarray:
    with suppress(TypeError, RecursionError):
        refuse_size(_size(value), name, "Give fewer.")
    try:
        array = np.asarray(value)
        if array.dtype.kind not in kinds:
            raise TypeError
    except (TypeError, ValueError) as error:
        wanted = "real or complex" if "c" in kinds else "real"
        raise InputTypeError(f"{name} must be an array of {wanted} numbers, but is {value!r:.60}.") from error
    if finite and not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)


def real_array(value: Any, name: str, finite: bool = True) -> np.ndarray:
    """Return a float64 copy of an array of real numbers."""
    return _numbers(value, name, finite, "fiub")


def coordinates(value: Any, name: str, layout: Layout, finite: bool = True) -> np.ndarray:
    """Return states (..., *shape) as their coordinates (..., dim). Plain vectors are left for the caller to judge."""
    array = _numbers(value, name, finite, "fiub" + "c" * layout.is_complex)
    if layout.plain:
        return array
    array = array[..., None] if layout.shape == (1,) and array.shape[-1:] != (1,) else array
    if array.shape[-len(layout.shape) :] != layout.shape:
        raise InputError(f"{name} has shape {array.shape}, but must end in the shape of a state, {layout.shape}.")
    return layout.flat(array)  # type: ignore[no-any-return]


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


def start_and_bounds(x0: Any, bounds: Any) -> tuple[np.ndarray | None, np.ndarray | None, Layout]:
    """Return x0 (dim,), bounds (dim, 2) and the layout of a state."""
    if x0 is None and bounds is None:
        raise InputError("Give x0, a point in the attractor's basin, or bounds, a (low, high) per coordinate.")
    if x0 is not None:
        x0 = np.atleast_1d(_numbers(x0, "x0", True, "fiubc"))
        if x0.size == 0:
            raise InputError(f"x0 must be one point, but has shape {x0.shape}.")
    sides = None if bounds is None else _sides(np.atleast_2d(_numbers(bounds, "bounds", True, "fiubc")), x0)
    shape = Layout.of(sides).shape if x0 is None else x0.shape
    layout = Layout(shape, any(part is not None and part.dtype == complex for part in (x0, sides)))
    whole_number(layout.dim, "The dimension", MAX_DIM)
    bounds = None if sides is None else np.ascontiguousarray(layout.flat(sides).T)
    if bounds is not None and (bounds[:, 0] >= bounds[:, 1]).any():
        parts = ", in the real and the imaginary part" * layout.is_complex
        raise InputError(f"bounds must have low < high for each coordinate{parts}, but are {shown(bounds)}.")
    return None if x0 is None else layout.flat(x0), bounds, layout


def shown(array: np.ndarray) -> str:
    """Return an array's numbers for a message; a large one's first few."""
    return str(array.tolist()) if array.size <= 2 * DENSE_DIM else f"{str(array[:3].tolist())[:-1]}, ...]"


def _sides(bounds: np.ndarray, x0: np.ndarray | None) -> np.ndarray:
    """Return (low, high), from a pair for each coordinate or from those two states. Where both fit, order decides."""
    readings = [np.moveaxis(bounds, -1, 0), bounds][:: 1 if bounds.ndim == 2 else -1]
    readings = readings[:1] if x0 is None and bounds.ndim == 2 else readings
    fitting = [sides for sides in readings if len(sides) == 2 and (x0 is None or sides.shape[1:] == x0.shape)]
    if not fitting:
        of_x0 = "" if x0 is None else f", and x0 has shape {x0.shape}"
        raise InputError(f"bounds must be one (low, high) per coordinate, but has shape {bounds.shape}{of_x0}.")
    return fitting[0] if bounds.ndim == 2 else max(fitting, key=lambda sides: (sides[0].real < sides[1].real).all())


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


def moduli(wrap: Any, layout: Layout) -> np.ndarray:
    """Return each coordinate's modulus, 0 for one that is no angle."""
    if wrap is None:
        return np.zeros(layout.dim)
    if layout.is_complex:
        raise InputError("A complex state has no angles. Leave out wrap.")
    entries = list(wrap) if np.iterable(wrap) else [wrap]
    entries = entries if layout.plain else np.array(entries, object).ravel().tolist()
    if len(entries) != (dim := layout.dim) or isinstance(wrap, Mapping):
        raise InputError(f"wrap must give a modulus or None for each of {dim} coordinates, but is {wrap!r:.60}.")
    return np.array([0.0 if m is None else positive_number(m, "Each modulus in wrap") for m in entries])
