"""The .npz format: the flat arrays, and the header as JSON text. The quickest and smallest."""

import json
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from upo_jax.files.formats import header
from upo_jax.files.formats.contents import ARRAYS, Contents, Twists
from upo_jax.files.formats.entries import completed, entries_of
from upo_jax.files.reading import Unreadable, as_damage

_TWISTS = {"symmetry": (np.int64, 1), "shift": (np.float64, 1)}


def write(file: BinaryIO, contents: Contents) -> None:
    text = json.dumps(entries_of(contents))
    twists = {} if contents.twists is None else {name: getattr(contents.twists, name) for name in _TWISTS}
    np.savez(file, header=np.array(text), **{name: getattr(contents, name) for name in ARRAYS}, **twists)


def read(file: BinaryIO) -> Contents:
    with as_damage("it is cut short, or no .npz archive"):
        archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
    with archive:
        text = str(_member(archive, "header")) if "header" in archive else ""
        entries: Any = header.parse(text) if text.startswith("{") else None
        (provenance, reports), words = header.decode(entries), header.words_of(entries)
        twists = Twists(words, *(_array(archive, name) for name in _TWISTS)) if words else None
        arrays: dict[str, Any] = {name: _array(archive, name) for name in ARRAYS}
        return completed(
            Contents(provenance, reports, **arrays, caveat=None, twists=twists, proofs=(), rounded=False, scan=None),
            entries,
        )


def _array(archive: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    if name == "lyapunov_error" and name not in archive:
        return np.full(_array(archive, "period").shape, np.nan)
    if name not in archive:
        raise Unreadable(f"its array '{name}' is missing")
    array, dtype = _member(archive, name), np.dtype((ARRAYS | _TWISTS)[name][0])
    if not np.can_cast(array.dtype, dtype, "equiv"):  # either byte order will do
        raise Unreadable(f"its array '{name}' holds {array.dtype}, not {dtype}")
    return array.astype(dtype, copy=False)


def _member(archive: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    with as_damage(f"its array '{name}' is damaged"):
        return np.asarray(archive[name])
