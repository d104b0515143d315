"""Open what a search or a sweep stored."""

import os

from upo_jax.orbits import files
from upo_jax.orbits.collection import Orbits


def load(path: str | os.PathLike[str]) -> Orbits:
    """Return the orbits in a .npz, .json or .csv file, or in a sweep's folder. Loading runs no code."""
    return Orbits(*files.read(path))
