"""Open what a search or a sweep stored."""

import os

from upo_jax.files import results as files
from upo_jax.files.reading import as_path
from upo_jax.orbits.collection import Orbits
from upo_jax.sweep.folder import Folder


def load(path: str | os.PathLike[str]) -> Orbits:
    """Return the orbits in a .npz, .json or .csv file, or in a sweep's folder, even while it runs.

    Loading runs no code.
    """
    if os.path.isdir(as_path(path)):
        return Folder(path).load()
    return Orbits(*files.read(path))
