"""Open what a search or a sweep stored."""

import os
from typing import Any

from upo_jax.errors import FileError
from upo_jax.files import results as files
from upo_jax.files.reading import as_path
from upo_jax.orbits.collection import Orbits
from upo_jax.scan.folder import stored
from upo_jax.sweep.folder import Folder


def load(path: str | os.PathLike[str]) -> Any:
    """Return the `Orbits` or the `Scan` in a .npz, .json or .csv file, or in a folder, even while its search runs.

    Loading runs no code.
    """
    if not os.path.isdir(as_path(path)):
        return files.read_any(path)
    manifest = (folder := Folder(path)).manifest()
    return stored(folder, manifest) if manifest and manifest.scan else folder.load()


def load_orbits(path: str | os.PathLike[str]) -> Orbits:
    """Do what `load` does, but refuse a scan."""
    if not isinstance(orbits := load(path), Orbits):
        raise FileError(f"{path} holds a scan. Save one of its rows, as with upo.load(path)[0].save, and give that.")
    return orbits
