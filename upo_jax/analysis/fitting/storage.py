"""All that a fit consists of, and its file."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from upo_jax.analysis.fitting.network import Network, powers
from upo_jax.errors import FileError
from upo_jax.files import atomic, text_table
from upo_jax.files.formats import header
from upo_jax.files.reading import Unreadable, as_path, opened

VERSION = 1
_SCALARS = {"reach": float, "error": float, "linear_error": float, "samples": int, "delay": int, "peaks": bool}
_LATER: dict[str, Any] = {"tolerance": float, "poor": bool, "remarks": tuple[str, ...]}
_ARRAYS = {"middle": 1, "size": 1, "passages": 2}
_REMEDY = "Use an intact copy, or fit the series again."


@dataclass(frozen=True, eq=False)
class Fit:
    """Networks, and what the data showed. All but `middle` and `size` are in standard deviations, from the mean."""

    networks: list[Network]  # the map's, and then the refits'
    middle: np.ndarray  # (dim,)
    size: np.ndarray  # (dim,)
    passages: np.ndarray  # (n, channels + dim): steps of the data, each a new sample and then the state before it
    reach: float  # a step this near to one of those was made by the data
    error: float
    linear_error: float
    samples: int
    delay: int
    peaks: bool
    tolerance: float  # the data follow an orbit if they keep this near, as their noise allows
    poor: bool = False  # whether the map's orbits need the data to follow them
    remarks: tuple[str, ...] = ()  # on what was left out of the series

    @property
    def channels(self) -> int:
        return self.passages.shape[1] - len(self.middle)


def check_destination(path: str | os.PathLike[str]) -> None:
    """Raise FileError if `write` could not save there."""
    if as_path(path).suffix.lower() != ".json":
        raise FileError(f"Cannot write {path}: a fitted map's name ends in .json.")
    atomic.check_writable(as_path(path))


def write(path: str | os.PathLike[str], fit: Fit) -> None:
    check_destination(path)
    entries = vars(fit) | {"networks": [network._asdict() for network in fit.networks]}
    with atomic.replacing(as_path(path)) as file:
        file.write(
            json.dumps(header.plain({"format": header.FIT_FORMAT, "format_version": VERSION} | entries)).encode()
        )


def _array(data: Any, name: str, ndim: int) -> np.ndarray:
    try:
        array = np.array(data[name], float)
    except (KeyError, TypeError, ValueError, OverflowError):
        array = np.zeros(0)
    if array.ndim != ndim or not array.size or not np.isfinite(array).all():
        raise Unreadable(f"its entry '{name}' is missing, or no array of finite numbers with {ndim} axes")
    return array


def _decoded(document: dict[str, Any]) -> Fit:
    entries: dict[str, Any] = {name: header.entry(document, name, kind) for name, kind in _SCALARS.items()}
    entries |= {name: _array(document, name, ndim) for name, ndim in _ARRAYS.items()}
    networks = [
        Network(*(_array(data, n, 2) for n in Network._fields)) for data in header.entry(document, "networks", list)
    ]
    later = {"tolerance": entries["reach"], "poor": False, "remarks": []} | document  # a file need not have these
    entries |= {name: header.entry(later, name, kind) for name, kind in _LATER.items()}
    fit = Fit(networks, **entries)
    dim, positive = len(fit.middle), np.append(fit.size, [fit.reach, fit.tolerance])
    shaped = all(len(a) == dim + 1 and b.shape == (len(powers(dim)) + a.shape[1], fit.channels) for a, b in networks)
    if not (
        shaped
        and len(networks) > 1
        and len(fit.size) == dim >= fit.channels
        and (positive > 0).all()
        and fit.reach < np.inf
    ):
        raise Unreadable("its arrays do not fit each other")
    return fit


def read(path: str | os.PathLike[str]) -> Fit:
    with opened(as_path(path)) as file:
        try:
            document = header.parse(text_table.decode(file.read()))
            ours = isinstance(document, dict) and document.get("format") == header.FIT_FORMAT
            if ours and 1 <= (version := header.entry(document, "format_version", int)) <= VERSION:
                return _decoded(document)
        except Unreadable as fault:
            raise Unreadable(fault.cause, _REMEDY) from None
        if not ours:
            raise Unreadable("it is not a fitted map", "Give a file written by FittedMap.save, or by upo fit --out.")
        raise Unreadable(
            f"it has format version {version}, and this upo-jax reads 1 to {VERSION}", "Please upgrade upo-jax."
        )
