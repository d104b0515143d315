"""The batches of a round, on the hosts' board. Without the board, a host computes them all.

The board copies a note half a dozen times, so a large batch is left in the sweep's folder, and its note only says so.
"""

import io
import math
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from upo_jax.backend.sharing import Arrays
from upo_jax.sweep.board import Board, Lost

# Batches stay for at least this many seconds, for hosts that lag.
_KEPT = 20.0
# A batch of more bytes than this goes through a file.
_LARGE = 2**17
_IN_FILE = b"file"


def _write(file: BinaryIO, arrays: Arrays) -> None:
    for array in (len(arrays), *arrays):
        np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)


def _read(file: BinaryIO) -> Arrays:
    return [np.lib.format.read_array(file) for _ in range(int(np.lib.format.read_array(file)))]


class Exchange:
    """What `backend.sharing` needs, below one name on a board. The names of its files begin with a `stem`."""

    def __init__(self, board: Board, name: str, stem: Path) -> None:
        self._board, self._name, self._stem = board, name, stem
        self.workers, self.leading = 1, True
        self._claimed: deque[tuple[float, str]] = deque()
        self.reserved: set[str] = set()
        self.pace: dict[str, float] = {}
        self._checkpoint = 0.0

    def _path(self, name: str) -> Path:
        return self._stem.with_name(f"{self._stem.name}-{name}.tmp")

    def claim(self, name: str, lasting: bool = False) -> bool:
        with suppress(Lost):
            if not self._board.post(f"{self._name}/{name}"):
                return False
            if lasting:
                self.reserved.add(name)
            else:
                self._claimed.append((time.monotonic(), name))
        return True

    def publish(self, name: str, arrays: Arrays) -> None:
        with suppress(Lost, OSError):  # the others then compute it too
            if sum(np.asarray(array).nbytes for array in arrays) > _LARGE:
                with open(self._path(name), "wb") as file:
                    _write(file, arrays)
                self._board.post(f"{self._name}/{name}/result", _IN_FILE)
            else:
                _write(note := io.BytesIO(), arrays)
                self._board.post(f"{self._name}/{name}/result", note.getvalue())

    def fetch(self, name: str) -> Arrays | None:
        with suppress(Lost, OSError, ValueError, EOFError):
            if (note := self._board.read(f"{self._name}/{name}/result")) is not None:
                with open(self._path(name), "rb") if note == _IN_FILE else io.BytesIO(note) as file:
                    return _read(file)
        return None

    def note_checkpoint(self) -> None:
        """Free the batches from before the last checkpoint but one. A new helper catches up through the others."""
        now = time.monotonic()
        self._forget(min(self._checkpoint, now - _KEPT))
        self._checkpoint = now

    def clear(self) -> None:
        """Remove all that this host has claimed."""
        self._forget(math.inf)
        while self.reserved:
            self._remove(self.reserved.pop())

    def _forget(self, before: float) -> None:
        while self._claimed and self._claimed[0][0] < before:
            self._remove(self._claimed.popleft()[1])

    def _remove(self, name: str) -> None:
        with suppress(Lost):
            self._board.remove(f"{self._name}/{name}")
        with suppress(OSError):
            self._path(name).unlink()
