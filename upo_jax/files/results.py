"""Saving and loading results. The suffix chooses the format; docs/files.md describes each."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from upo_jax.errors import FileError, InputError, UpoWarning
from upo_jax.files import atomic
from upo_jax.files.formats import consistency, csv_file, json_file, npz_file
from upo_jax.files.formats.contents import Contents
from upo_jax.files.reading import Unreadable, as_path, opened
from upo_jax.orbits import collection
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import Provenance, Report

# Each has write(file, contents) and read(file) -> contents, on binary files.
_FORMATS = {".npz": npz_file, ".json": json_file, ".csv": csv_file}


def write(
    path: str | os.PathLike[str], orbits: Sequence[Orbit], provenance: Provenance, reports: Sequence[Report]
) -> None:
    """Write a .npz, .json or .csv file, whole or not at all."""
    path = as_path(path)
    form, contents = _format(path, "write"), Contents.of(orbits, provenance, reports)
    if fault := consistency.fault(contents):
        raise InputError(f"Cannot save an inconsistent result: {fault}. Join results with |, which lists each once.")
    with atomic.replacing(path) as file:
        form.write(file, contents)


collection.save_with(write)


def read(path: str | os.PathLike[str]) -> tuple[Sequence[Orbit], Provenance, list[Report]]:
    """Return what `write` saved. Warn if a spreadsheet has rounded it; raise FileError if it is damaged."""
    path = as_path(path)
    with opened(path) as file:
        if not file.read(1):
            raise Unreadable("it is empty")
        file.seek(0)
        contents: Contents = _format(path, "read").read(file)
        if not contents.rounded and (fault := consistency.fault(contents)):
            raise Unreadable(f"it is inconsistent: {fault}", "Use the original file, or search again.")
    if contents.caveat:
        warnings.warn(f"In {path}, {contents.caveat}", UpoWarning, stacklevel=3)
    return contents.orbits(), contents.provenance, contents.reports


def to_json(orbits: Sequence[Orbit], provenance: Provenance, reports: Sequence[Report]) -> str:
    """Return the text of a .json file, without its last newline."""
    return json_file.text(Contents.of(orbits, provenance, reports))


def check_destination(path: str | os.PathLike[str]) -> None:
    """Raise FileError if `write` could not save to this path, so that no long search is run in vain."""
    path = as_path(path)
    atomic.check_writable(path)
    _format(path, "write")


def _format(path: Path, verb: str) -> ModuleType:
    if (form := _FORMATS.get(path.suffix.lower())) is None:
        found = f"the suffix {path.suffix!r} names no format" if path.suffix else "its name has no suffix"
        raise FileError(f"Cannot {verb} {path}: {found}. A result's name ends in .npz, .json or .csv.")
    return form
