"""The batches of a round, on the hosts' board. Without the board, a host computes them all.

The board copies a note half a dozen times, so a large batch is left in the sweep's folder, and its note only says so.
"""

import io
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from upo_jax.backend.sharing import Arrays
from upo_jax.sweep.board import Lost
from upo_jax.sweep.team import Team

# A batch that some host has not taken stays for at least this many seconds, as that host may lag.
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
    """What `backend.sharing` needs, below one name among a team's notes. The names of its files begin with a `stem`."""

    def __init__(self, team: Team, name: str, stem: Path) -> None:
        self._team, self._board, self._name, self._stem = team, team.board, f"{team.name}/{name}", stem
        self.workers, self.leading = 1, True
        self._claimed: dict[str, float] = {}  # and when
        self._in_files: set[str] = set()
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
                self._claimed[name] = time.monotonic()
        return True

    def publish(self, name: str, arrays: Arrays) -> None:
        with suppress(Lost, OSError):  # the others then compute it too
            if sum(np.asarray(array).nbytes for array in arrays) > _LARGE:
                with open(self._path(name), "wb") as file:
                    _write(file, arrays)
                self._in_files.add(name)
                self._board.post(f"{self._name}/{name}/result", _IN_FILE)
            else:
                _write(note := io.BytesIO(), arrays)
                self._board.post(f"{self._name}/{name}/result", note.getvalue())

    def fetch(self, name: str) -> Arrays | None:
        with suppress(Lost, OSError, ValueError, EOFError):
            if (note := self._board.read(f"{self._name}/{name}/result")) != _IN_FILE:
                return None if note is None else _read(io.BytesIO(note))
            with open(self._path(name), "rb") as file:
                arrays = _read(file)
            self._board.post(f"{self._name}/{name}/taken/{self._team.host}")
            return arrays
        return None

    def free(self, since: float) -> None:
        for name, claimed in self._claimed.copy().items():
            if claimed >= since and self._all_have_taken(name):
                self._remove(name)

    def note_checkpoint(self, begun: float) -> None:
        """Free the batches that a checkpoint has outdated. A new helper catches up through the others."""
        stale, self._checkpoint = min(self._checkpoint, time.monotonic() - _KEPT), begun
        for name, claimed in self._claimed.copy().items():
            if claimed < stale or (claimed < begun and self._all_have_taken(name)):
                self._remove(name)

    def clear(self) -> None:
        """Remove all that this host has claimed."""
        for name in [*self._claimed, *self.reserved]:
            self._remove(name)
        self.reserved.clear()

    def _all_have_taken(self, name: str) -> bool:
        """The board is asked once for each file. Hosts that search other replicas or periods will never take it."""
        if name in self._in_files:
            self._in_files.discard(name)
            with suppress(Lost):
                return len(self._board.below(f"{self._name}/{name}/taken")) >= self._team.size - 1
        return False

    def _remove(self, name: str) -> None:
        self._claimed.pop(name, None)
        self._in_files.discard(name)
        with suppress(Lost):
            self._board.remove(f"{self._name}/{name}")
        with suppress(OSError):
            self._path(name).unlink()
