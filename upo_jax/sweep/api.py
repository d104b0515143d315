"""`sweep`: a search of many periods that can be stopped at any moment, resumed, and shared between hosts."""

import math
import os
import socket
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError, UpoError
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import UNFINISHED
from upo_jax.search import settings
from upo_jax.search.api import warned
from upo_jax.search.duration import Duration
from upo_jax.search.large.driver import Recurrent
from upo_jax.search.progress import Listener, Progress, announce, check_progress
from upo_jax.search.settings import Periods
from upo_jax.sweep import hosts, log, waiting
from upo_jax.sweep.exchange import Exchange
from upo_jax.sweep.folder import Folder
from upo_jax.sweep.manifest import Manifest, region_of
from upo_jax.sweep.meeting import agree, part
from upo_jax.sweep.rota import Rota
from upo_jax.sweep.team import Team
from upo_jax.sweep.worker import Worker
from upo_jax.systems import checks
from upo_jax.systems.base import System, model_of, with_model

CHECKPOINT_EVERY = 5.0

# The pilot searches that show how large a catalogue will be may take this many seconds before anything is stored.
_FORESIGHT = 10.0


def sweep(
    system: System,
    period: Periods | None = None,
    out: str | os.PathLike[str] | None = None,
    count: int | None = 1,
    *,
    max_time: float | None = None,
    method: str = "auto",
    effort: int = 1,
    seed: int = 0,
    dtype: Any = None,
    time_limit: float | None = None,
    progress: bool | Listener | None = None,
    checkpoint_every: float = CHECKPOINT_EVERY,
) -> Orbits:
    """Return what `least_unstable` or `find_all` would, storing the work in a folder as it goes.

    The same call resumes, wherever the last was stopped, and ends with the same orbits. More periods, a
    larger count or more effort extend the folder. `load(out)` reads it at any time. After
    `join_hosts`, every host makes this call, does a share of the work, and returns all the periods.

    Args:
        system: A `Map` or a `Flow`.
        period: A prime period or an iterable of them; for a flow, the number of returns.
        out: A new or empty folder, or one made with the same system, method, seed and dtype.
        count: How many of the least unstable orbits to find for each period, or None for all orbits.
        max_time: As for `least_unstable`.
        method: As for `least_unstable`.
        effort: As for `least_unstable`. The replicas that the folder holds count towards it.
        seed: The same seed gives the same result.
        dtype: As for `least_unstable`.
        time_limit: Seconds after which to return what was found, with the rest reported as unfinished.
            The attractor is always sampled first, since nothing can be stored without it.
        progress: By default a bar on a terminal, and plain lines on standard error elsewhere. False for
            neither, or a function that is called with a `Progress` after each round.
        checkpoint_every: The least number of seconds between checkpoints within a period; 0 for every round.

    Raises:
        FileError: The folder holds something else, is in use, or cannot be written.
        KeyboardInterrupt: On Ctrl-C, once the last round is stored. SIGTERM ends the process likewise.

    Examples:
        >>> import tempfile
        >>> import upo_jax as upo
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     orbits = upo.sweep(upo.builtin("henon"), [6, 7], folder, progress=False)
        ...     print(len(orbits), upo.load(folder) == orbits)
        2 True
    """
    if out is None:
        raise InputTypeError("Give out, the folder to store the sweep in.")
    arguments = method, seed, dtype, time_limit, progress, checkpoint_every, max_time, effort
    team = hosts.team()
    return team.together(lambda: Sweep(team, system, period, out, count, *arguments)).run()


class Sweep:
    """One call of `sweep`. Making it checks the arguments and the folder, and changes nothing."""

    @devices.own_settings()
    def __init__(
        self,
        team: Team,
        system: System,
        period: Periods | None,
        out: str | os.PathLike[str],
        count: int | None,
        method: str,
        seed: int,
        dtype: Any,
        time_limit: float | None,
        progress: bool | Listener | None,
        checkpoint_every: float,
        max_time: float | None = None,
        effort: int = 1,
    ) -> None:
        plan = settings.plan_of(system, period, count, method, seed, dtype, max_time, effort)
        seconds = settings.seconds_of(time_limit)
        self._deadline = time.monotonic() + (seconds or math.inf)
        self._interval = interval_of(checkpoint_every)
        check_progress(progress)
        if count is None and method != "auto":
            raise InputError(f"A sweep for all orbits takes no method, but got {method!r:.60}. Give a count.")
        self._progress, self._folder = progress, Folder(out)
        self._system = system = with_model(plan.system, model_of(plan.system).keeping(self._folder.section()))
        self._team = team
        with log.reporting(progress, 1, team.host, team.size) as listener:
            announce(system, (plan.periods or [1])[0], 1, listener)
            self._plan = replace(plan, system=system)
            self._driver = self._plan.searcher()
        periods = plan.periods or self._periods_after(self._folder.results.longest_with_orbits())
        self._manifest = Manifest(self._driver.provenance, region_of(system), periods, self._driver.wanted, plan.effort)
        stored = self._folder.check(self._manifest, system)
        if plan.periods and (stored is None or max(stored.periods, default=0) < plan.periods[-1]):
            self._refuse_excess(plan.periods)
        kind = self._driver.kind
        self._rota = Rota(team, self._folder.locks, kind)
        stem = self._folder.checkpoints / f".upo-{kind}"  # which the next sweep clears away if this one is killed
        self._exchange = Exchange(team, f"batches/{kind}", stem) if team.size > 1 else None

    def _refuse_excess(self, periods: list[int]) -> None:
        """Refuse a catalogue that is too large while the folder is still as it was."""
        with suppress(devices.OutOfTime), devices.time_limit(min(_FORESIGHT, self._deadline - time.monotonic())):
            if growth := self._driver.foreseen(periods):
                growth.refuse_excess(self._system.dim)

    def run(self) -> Orbits:
        """Search and return the periods."""
        try:
            folder, periods = self._folder, self._plan.periods
            self._manifest, lacking = agree(
                self._team, folder, self._manifest, self._system, periods, folder.results.lacking
            )
            if self._exchange is not None and lacking is not None:
                self._exchange.workers = sum(map(int, self._team.gathered(str(devices.workers()))))
            ended = lacking is not None and self._search(lacking)
            while ended and (more := self._further()):
                self._manifest = replace(self._manifest, periods=[*self._manifest.periods, *more])
                if self._team.host == 0:
                    self._folder.record(self._manifest)
                ended = self._search(more)
        finally:
            self._folder.locks.release()
        part(self._team, self._folder)
        return self._result()

    def _periods_after(self, seen: int) -> list[int]:
        assert isinstance(self._driver, Duration | Recurrent)
        return list(range(1, self._driver.last_period(seen) + 1))

    def _further(self) -> list[int]:
        """Return the periods that the orbits of a sweep by duration call for, beyond those that it began with."""
        if self._plan.periods is not None:
            return []
        self._stored()
        return self._periods_after(self._folder.results.longest_with_orbits())[len(self._manifest.periods) :]

    def _search(self, lacking: list[int]) -> bool:
        """Do this host's part of some periods, and return whether they have all ended."""
        periods, team, rota = self._manifest.periods, self._team, self._rota
        rota.periods += lacking
        with log.reporting(self._progress, len(rota.periods), team.host, team.size) as listener:
            if not callable(self._progress):
                stored = f"{len(periods) - len(lacking)} of {len(periods)} periods are finished in {self._folder.path}"
                using = f"using {devices.described()} of {socket.gethostname()}"
                listener(Progress(min(lacking, default=0), len(rota.done), len(rota.periods), 0, f"{stored}; {using}"))
            with suppress(devices.OutOfTime), devices.time_limit(self._deadline - time.monotonic()):
                Worker(self._driver, self._folder, self._interval, self._exchange).run(rota, self._manifest, listener)
        if self._exchange is not None:
            self._exchange.clear()
        return rota.done.issuperset(lacking)

    def _stored(self) -> Orbits:
        """Return the folder's results, once this host sees all those that the others have ended."""
        for _ in waiting.tries(waiting.FOLDER_LAG if self._team.size > 1 else 0):
            orbits = self._folder.results.asked(self._manifest)
            if not any(report.ended == UNFINISHED and report.period in self._rota.done for report in orbits.reports):
                break
        return orbits

    def _result(self) -> Orbits:
        orbits = self._stored()
        reports = [*orbits.reports, *map(self._manifest.unbegun, self._further())]
        ended = [report for report in reports if report.ended != UNFINISHED]
        if len(ended) < len(reports) and time.monotonic() < self._deadline:
            raise UpoError(
                f"Another host stopped early, so only {len(ended)} of {len(reports)} periods are finished in "
                f"{self._folder.path}. Run the same sweep again, on any number of hosts."
            )
        warned(Orbits(reports=ended), stacklevel=5)
        return self._plan.finished(Orbits(orbits, orbits.provenance, reports))


def interval_of(seconds: Any) -> float:
    """Return the least time between checkpoints."""
    array = checks.real_array(seconds, "checkpoint_every")
    if array.ndim or array < 0:
        raise InputError(f"checkpoint_every must be a number of seconds, 0 or more, but is {seconds!r:.60}.")
    return float(array)
