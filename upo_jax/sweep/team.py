"""The hosts of one sweep, and how they agree to begin."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from upo_jax.errors import InputError, UpoError
from upo_jax.sweep.board import Board, Lost
from upo_jax.sweep.waiting import tries

Result = TypeVar("Result")

_MOST_NAMED = 8


class Team:
    """This host, number `host` of `size`. All make the same calls, and wait `patience` seconds for each other.

    The team's notes lie below its `name` on the board.
    """

    def __init__(self, board: Board, name: str, host: int, size: int, patience: float) -> None:
        self.board, self.host, self.size = board, host, size
        self.name, self._patience, self._gatherings = name, patience, itertools.count()

    def together(self, action: Callable[[], Result]) -> Result:
        """Run an action on every host. If any fails all do, and so none is left waiting."""
        try:
            result = action()
        except BaseException as error:
            note = f"Host {self.host} cannot begin: {error if isinstance(error, UpoError) else repr(error)}"
            with suppress(Lost):
                self.board.post(f"{self.name}/failed/{self.host}", note.encode(errors="replace"))
                self._leave(linger=isinstance(error, Exception))
            raise
        self.gathered("")
        return result

    def gathered(self, message: str) -> list[str]:
        """Return every host's message, in order."""
        topic = f"{self.name}/gathering/{next(self._gatherings)}"
        try:
            self.board.post(f"{topic}/{self.host}", message.encode())
            for _ in tries(self._patience):
                if len(notes := self.board.below(topic)) == self.size:
                    return [notes[str(host)].decode() for host in range(self.size)]
                if failure := self.board.below(f"{self.name}/failed"):
                    self._leave(linger=True)
                    raise InputError(failure[min(failure)].decode(errors="replace"))
        except Lost:
            raise UpoError("Host 0 ended before the sweep began. Its own log says why.") from None
        late = [str(host) for host in range(self.size) if str(host) not in notes]
        raise UpoError(
            f"Host {', '.join(late[:_MOST_NAMED])}{' and more' * (len(late) > _MOST_NAMED)} joined, but was not ready "
            f"within {self._patience:g} s. If it is only slow, raise --wait, or wait in join_hosts."
        )

    def end(self) -> None:
        """As host 0, record that the work is over, for a host that is started again."""
        with suppress(Lost):
            self.board.post(f"{self.name}/over/{self.host}")

    def is_over(self) -> bool:
        with suppress(Lost):
            return bool(self.board.below(f"{self.name}/over"))
        return False

    def _leave(self, linger: bool) -> None:
        """The board ends with host 0, which therefore stays until all have read why they stop."""
        self.board.post(f"{self.name}/left/{self.host}")
        for _ in tries(self._patience) if linger and self.host == 0 else ():
            if len(self.board.below(f"{self.name}/left")) == self.size:
                break
