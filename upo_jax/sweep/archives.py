"""Named arrays in a .npz file, for what only a sweep reads."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from upo_jax.files import atomic
from upo_jax.files.reading import as_damage


def write(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays, whole or not at all."""
    with atomic.replacing(path) as file:
        np.savez(file, **arrays)


def unpacked(data: bytes) -> dict[str, np.ndarray]:
    """Return the arrays in a file's content. The archive's check sums find damage."""
    with as_damage("it is damaged"), np.lib.npyio.NpzFile(io.BytesIO(data), allow_pickle=False) as archive:
        return {name: np.asarray(archive[name]) for name in archive.files}
