"""The batches of a round, on the hosts' board. Without the board, a host computes them all."""

import time
from collections import deque
from contextlib import suppress

from upo_jax.sweep.board import Board, Lost

# Batches stay for at least this many seconds, for hosts that lag.
_KEPT = 20.0


class Exchange:
    """What `backend.sharing` needs, below one name on a board."""

    def __init__(self, board: Board, name: str) -> None:
        self._board, self._name = board, name
        self._claimed: deque[tuple[float, str]] = deque()
        self._checkpoint = 0.0

    def claim(self, name: str) -> bool:
        with suppress(Lost):
            if not self._board.post(f"{self._name}/{name}"):
                return False
            self._claimed.append((time.monotonic(), name))
        return True

    def publish(self, name: str, data: bytes) -> None:
        with suppress(Lost):
            self._board.post(f"{self._name}/{name}/result", data)

    def fetch(self, name: str) -> bytes | None:
        with suppress(Lost):
            return self._board.read(f"{self._name}/{name}/result")
        return None

    def note_checkpoint(self) -> None:
        """Free the batches from before the last checkpoint but one. A new helper catches up through the others."""
        now = time.monotonic()
        self.forget(min(self._checkpoint, now - _KEPT))
        self._checkpoint = now

    def forget(self, before: float) -> None:
        """Remove this host's batches from before a time."""
        with suppress(Lost):
            while self._claimed and self._claimed[0][0] < before:
                self._board.remove(f"{self._name}/{self._claimed.popleft()[1]}")
