"""Saving and loading results. The suffix chooses the format; docs/files.md describes each."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from upo_jax.errors import FileError, InputError, UpoWarning
from upo_jax.files import atomic
from upo_jax.files.formats import consistency, csv_file, json_file, npz_file, scans
from upo_jax.files.formats.contents import Contents
from upo_jax.files.reading import Unreadable, as_path, opened
from upo_jax.orbits import collection
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.records import Provenance, Report
from upo_jax.orbits.scan import Scan, save_with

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


def write_scan(path: str | os.PathLike[str], scan: Scan) -> None:
    """Do what `write` does, for a scan."""
    form, contents = _format(as_path(path), "write"), scans.packed(scan)
    with atomic.replacing(as_path(path)) as file:
        form.write(file, contents)


collection.save_with(write)
save_with(write_scan)


def _read(path: Path) -> tuple[Contents, Scan | None]:
    with opened(path) as file:
        if not file.read(1):
            raise Unreadable("it is empty")
        file.seek(0)
        contents: Contents = _format(path, "read").read(file)
        scan = None if contents.scan is None else scans.unpacked(contents)
        if scan is None and not contents.rounded and (fault := consistency.fault(contents)):
            raise Unreadable(f"it is inconsistent: {fault}", "Use the original file, or search again.")
    if contents.caveat:
        warnings.warn(f"In {path}, {contents.caveat}", UpoWarning, stacklevel=4)
    return contents, scan


def read(path: str | os.PathLike[str]) -> tuple[Sequence[Orbit], Provenance, list[Report]]:
    """Return what `write` saved. Warn if a spreadsheet has rounded it; raise FileError if it is damaged."""
    contents, scan = _read(as_path(path))
    if scan is not None:
        raise FileError(f"Cannot read {path}: it holds a scan, and not the result of one search.")
    return contents.orbits(), contents.provenance, contents.reports


def read_any(path: str | os.PathLike[str]) -> Orbits | Scan:
    """Do what `read` does, for a result or for a scan."""
    contents, scan = _read(as_path(path))
    return Orbits(contents.orbits(), contents.provenance, contents.reports) if scan is None else scan


def scan_to_json(scan: Scan) -> str:
    """Return the text of a scan's .json file, without its last newline."""
    return json_file.text(scans.packed(scan))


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
