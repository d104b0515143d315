"""Who searches which period. A host takes the shortest that is free; if none is, it helps with another's rounds."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from upo_jax.backend import devices
from upo_jax.sweep.board import Lost
from upo_jax.sweep.locks import Locks
from upo_jax.sweep.team import Team
from upo_jax.sweep.waiting import tries

_DONE = "done"
# A helper looks for other work this often, in seconds.
_INTERVAL = 1.0


class Turn(NamedTuple):
    """A host's next piece of work."""

    period: int
    owned: bool  # only the owner stores the period


class _Claim(NamedTuple):
    number: int  # of the claims before it, whose hosts have died
    host: int
    kind: str


class Rota:
    """The periods that a team has left. Only hosts of one `kind`, which round alike, can help each other.

    A scan's hosts have no kind, and its blocks stand in for the periods.
    """

    def __init__(self, team: Team, locks: Locks, kind: str | None) -> None:
        self._team, self._locks, self._kind = team, locks, kind
        self.periods: list[int] = []  # more may be added between two runs through the turns
        self._topic, self._due = f"{team.name}/periods", 0.0
        self._helped: set[int] = set()  # to their ends, which their owners have yet to store
        self.done: set[int] = set()

    def __iter__(self) -> Iterator[Turn]:
        """Yield turns until all periods are done, or the coordinator is lost."""
        with suppress(Lost):
            while turn := self._next():
                yield turn

    def finish(self, turn: Turn) -> None:
        """Record that a turn's period has ended."""
        (self.done if turn.owned else self._helped).add(turn.period)
        if turn.owned:
            with suppress(Lost):
                self._team.board.post(f"{self._topic}/{turn.period}/{_DONE}")

    def calls_away(self, turn: Turn) -> bool:
        """Return whether a helper should leave its period, as that is done or another is free."""
        if turn.owned or time.monotonic() < self._due:
            return False
        self._due = time.monotonic() + _INTERVAL
        try:
            claims = self._claims()
        except Lost:
            return True
        return turn.period not in claims or any(map(self._is_free, claims.values()))

    def _next(self) -> Turn | None:
        team = self._team
        for _ in tries():
            if not (claims := self._claims()):
                break
            devices.check_time()
            for period, claim in claims.items():
                name = f"{self._topic}/{period}/{0 if claim is None else claim.number + 1}"
                if self._is_free(claim) and team.board.post(name, f"{team.host} {self._kind}".encode()):
                    return Turn(period, True)
            kindred = [p for p, claim in claims.items() if claim and claim.kind == self._kind and p not in self._helped]
            if kindred:
                return Turn(kindred[-1 - team.host % len(kindred)], False)
        return None

    def _is_free(self, claim: _Claim | None) -> bool:
        """A claim of this host's own is from before it was killed, since it only asks while it owns none."""
        return claim is None or claim.host == self._team.host or not self._locks.held(claim.host)

    def _claims(self) -> dict[int, _Claim | None]:
        """Return the latest claim on each period that is not done."""
        claims: dict[int, list[_Claim]] = {period: [] for period in self.periods}
        for name, note in self._team.board.below(self._topic).items():
            period, number = name.split("/")
            if number == _DONE:
                self.done.add(int(period))
            elif int(period) in claims:
                host, kind = note.decode().split()
                claims[int(period)].append(_Claim(int(number), int(host), kind))
        return {period: max(made, default=None) for period, made in claims.items() if period not in self.done}
