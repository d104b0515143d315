"""Files of starting points for `upo refine`: a NumPy array, or a table of text."""

import io
import os
import warnings

import numpy as np

from upo_jax.backend.layout import Layout
from upo_jax.errors import FileError, UpoWarning
from upo_jax.files import guess_table
from upo_jax.files.reading import Unreadable, as_damage, as_path, opened, real_array

# Over a million points of a plane at full precision, and far more than anyone refines at once.
LARGEST_FILE = 64 * 2**20


def read_guesses(path: str | os.PathLike[str], dim: int) -> np.ndarray:
    """Return finite float64 points (n, dim), or loops (n, period, dim) from a .npy with three axes."""
    path = as_path(path)
    with opened(path) as file:
        data = file.read(LARGEST_FILE + 1)  # a pipe has no size to ask for
        if len(data) > LARGEST_FILE:
            raise Unreadable(
                f"it is larger than {LARGEST_FILE >> 20} MiB, the limit for guesses",
                "Split it, or pass an array to refine in Python.",
            )
        if data.startswith(np.lib.format.MAGIC_PREFIX) or path.suffix.lower() == ".npy":
            return _from_npy(data, dim)
        points, caveat = guess_table.read(data, dim)
    if caveat:
        warnings.warn(f"In {path}, {caveat}", UpoWarning, stacklevel=2)
    return points


def read_states(path: str | os.PathLike[str], layout: Layout) -> np.ndarray:
    """Do what `read_guesses` does, for states of any shape. A table has each state's rows in turn, as `savetxt` writes.

    A complex number is two columns. A .npy file has the states' own shape and type.
    """
    if layout.plain:
        return read_guesses(path, layout.dim)
    if as_path(path).suffix.lower() == ".npy":
        with opened(as_path(path)) as file, as_damage("it is no .npy file of numbers"):
            return np.lib.format.read_array(io.BytesIO(file.read(LARGEST_FILE)), allow_pickle=False)
    rows = read_guesses(path, layout.shape[-1] * (1 + layout.is_complex))
    if rows.size % layout.dim:
        raise FileError(
            f"Cannot read {path}: its {len(rows)} rows are no whole number of states of shape {layout.shape}."
        )
    return layout.shaped(rows.reshape(-1, layout.dim))  # type: ignore[no-any-return]


def _from_npy(data: bytes, dim: int) -> np.ndarray:
    array = real_array(data)
    shape = array.shape
    if array.ndim < 2 and (dim == 1 or array.size == dim):
        array = array.reshape(-1, dim)
    if array.ndim not in (2, 3) or array.shape[-1] != dim or array.size == 0:
        remedy = f"Save points as (n, {dim}) or whole orbits as (n, period, {dim}), with n at least 1."
        raise Unreadable(f"its array has shape {shape}, but the system has dimension {dim}", remedy)
    with np.errstate(over="ignore"):
        array = array.astype(np.float64, order="C")
    for index in np.argwhere(~np.isfinite(array))[:1].tolist():
        raise Unreadable(f"its element {index} is {array[tuple(index)]}", "Remove that guess, or correct it.")
    return array
