"""Opening a user's file, so that every failure is a FileError that names it."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from upo_jax.errors import FileError, InputTypeError
from upo_jax.files.passing import is_passing


class Unreadable(Exception):
    """A fault in a file's content: its cause and a remedy. `opened` adds the file's name."""

    def __init__(self, cause: str, remedy: str = "Use an intact copy, or save the result again.") -> None:
        super().__init__(f"{cause}. {remedy}")
        self.cause = cause


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return a user's path, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"A file's name must be a str or a Path, but got {type(path).__name__}.")
    name = os.fsdecode(path)
    if not name or "\0" in name:
        raise FileError(f"{name!r} is no file name. Give a name such as 'orbits.npz'.")
    return Path(os.path.expanduser(name))


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Yield the file, open for reading bytes."""
    try:
        with open(path, "rb") as file:
            yield file
    except Unreadable as fault:
        raise FileError(f"Cannot read {path}: {fault}") from None
    except FileNotFoundError:
        raise FileError(f"Cannot read {path}: there is no such file. Check the name and folder.") from None
    except IsADirectoryError:
        raise FileError(f"Cannot read {path}: it is a folder. Give the name of a file.") from None
    except OSError as error:
        cause = error.strerror or error
        raise FileError(f"Cannot read {path}: {cause}. Check the name and the permissions.") from error
    except MemoryError:
        raise FileError(f"Cannot read {path}: it does not fit in memory. Check that it is intact.") from None


@contextmanager
def as_damage(cause: str) -> Iterator[None]:
    """Take whatever goes wrong in unpacking an archive for a fault of its content."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen kinds between them
        if is_passing(error):
            raise
        raise Unreadable(f"{cause} ({shown(str(error))})") from None


def real_array(data: bytes) -> np.ndarray:
    """Return the array of real numbers in a .npy file."""
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header raises whatever NumPy's parser meets
        raise Unreadable(
            f"it is cut short, or no .npy array of numbers ({shown(str(error))})",
            "Save an array of floats with numpy.save.",
        ) from None
    if array.dtype.kind not in "fiu":
        raise Unreadable(f"it holds {shown(str(array.dtype))}, not real numbers", "Save an array of floats.")
    return array


def shown(value: object) -> str:
    """Quote a value from a file for a message: short, and with no control characters."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
