"""`sweep`: a search of many periods that can be stopped at any moment, resumed, and shared between hosts."""

import hashlib
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax

from upo_jax.backend import devices
from upo_jax.errors import InputError, InputTypeError, UpoError
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import PERIOD_LIMIT, UNFINISHED, Report
from upo_jax.search import settings
from upo_jax.search.api import warned
from upo_jax.search.duration import Duration
from upo_jax.search.progress import Listener, Progress, announce
from upo_jax.search.settings import Periods
from upo_jax.sweep import hosts, log
from upo_jax.sweep.folder import Folder
from upo_jax.sweep.manifest import Manifest
from upo_jax.sweep.worker import Worker
from upo_jax.systems import checks
from upo_jax.systems.base import System, model_of, with_model

CHECKPOINT_EVERY = 5.0

# A host that has finished looks at the others' locks this often, in seconds.
_POLL = 0.1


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
    `jax.distributed.initialize`, every host makes this call, searches a share of the periods, and returns all of them.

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
            The survey of the system is always finished, since nothing can be stored without it.
        progress: By default a bar on a terminal, and plain lines on standard error elsewhere. False for
            neither, or a function that is called with a `Progress` after each round.
        checkpoint_every: The least number of seconds between checkpoints within a period; 0 for every round.

    Raises:
        FileError: The folder holds something else, is in use, or cannot be written.
        KeyboardInterrupt: On Ctrl-C, once the last round is stored. SIGTERM ends the process likewise.

    Example:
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
    return hosts.together(lambda: Sweep(system, period, out, count, *arguments)).run()


class Sweep:
    """One call of `sweep`. Making it checks the arguments and the folder, and changes nothing."""

    @devices.own_settings()
    def __init__(
        self,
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
        self._deadline = None if seconds is None else time.monotonic() + seconds
        self._interval = _interval_of(checkpoint_every)
        if not (callable(progress) or isinstance(progress, bool | None)):
            raise InputTypeError(f"progress must be True, False, None or a function, but is {progress!r:.60}.")
        if count is None and method != "auto":
            raise InputError(f"A sweep for all orbits takes no method, but got {method!r:.60}. Give a count.")
        self._progress, self._folder = progress, Folder(out)
        self._system = system = with_model(plan.system, model_of(plan.system).keeping(self._folder.section()))
        self._host, self._hosts = jax.process_index(), jax.process_count()
        with log.reporting(progress, 1, self._host, self._hosts) as listener:
            announce(system, (plan.periods or [1])[0], 1, listener)
            self._plan = replace(plan, system=system)
            self._driver = self._plan.driver()
        periods = plan.periods or self._periods_after(self._folder.results.longest_with_orbits())
        region = {
            name: a if a is None else a.tolist()
            for name, a in (("x0", model_of(system).x0), ("bounds", model_of(system).bounds))
        }
        region["wrap"] = [m or None for m in model_of(system).wrap.tolist()]
        self._manifest = Manifest(self._driver.provenance, region, periods, self._driver.wanted, plan.effort)
        self._folder.check(self._manifest, system)

    def run(self, on_agreement: Callable[[], None] = lambda: None) -> Orbits:
        """Search and return the periods. `on_agreement` is called once the hosts have nothing more to say."""
        try:
            lacking = self._agree()
            on_agreement()
            self._search(lacking)
            while self._hosts == 1 and (more := self._further()):
                self._manifest = replace(self._manifest, periods=[*self._manifest.periods, *more])
                self._folder.record(self._manifest)
                self._search(more)
        finally:
            self._folder.locks.release()
        # No collective could wait for hours, or tell a slow host from a dead one. A lock does both.
        for host in range(self._hosts) if self._hosts > 1 else ():
            while self._folder.locks.held(host):
                time.sleep(_POLL)
        return self._result()

    def _periods_after(self, seen: int) -> list[int]:
        assert isinstance(self._driver, Duration)
        return list(range(1, self._driver.last_period(seen) + 1))

    def _further(self) -> list[int]:
        """Return the periods that the orbits of a sweep by duration call for, beyond those that it began with."""
        if self._plan.periods is not None:
            return []
        return self._periods_after(self._folder.results.longest_with_orbits())[len(self._manifest.periods) :]

    @devices.own_settings()
    def _agree(self) -> list[int]:
        """Lock the folder on every host, and return the periods that are left to search."""
        manifest, folder = self._manifest, self._folder
        asked = manifest.settings(), manifest.periods, manifest.count, manifest.effort, manifest.provenance.version
        if not hosts.all_equal(hashlib.sha256(repr(asked).encode()).digest()):
            raise InputError("The hosts differ in their arguments or their version of upo-jax. Run the same on each.")
        hosts.together(lambda: folder.claim(manifest, self._system) if self._host == 0 else None)
        hosts.together(lambda: folder.enter(self._host, manifest, self._system) if self._host > 0 else None)
        return hosts.union(hosts.together(lambda: folder.results.lacking(manifest)))

    def _search(self, lacking: list[int]) -> None:
        periods = self._manifest.periods
        share = hosts.deal(lacking, self._hosts, catalogue=self._manifest.count is None)[self._host]
        seconds = None if self._deadline is None else self._deadline - time.monotonic()
        with log.reporting(self._progress, len(share), self._host, self._hosts) as listener:
            if not callable(self._progress):
                stored = f"{len(periods) - len(lacking)} of {len(periods)} periods are finished in {self._folder.path}"
                listener(Progress(min(share, default=0), 0, len(share), 0, stored))
            with suppress(devices.OutOfTime), devices.time_limit(seconds):
                Worker(self._driver, self._folder, self._interval).run(share, self._manifest, listener)

    def _result(self) -> Orbits:
        orbits = self._folder.results.asked(self._manifest)
        ended = [report for report in orbits.reports if report.ended != UNFINISHED]
        if self._deadline is None and len(ended) < len(orbits.reports):
            raise UpoError(
                f"Another host stopped early, so only {len(ended)} of {len(orbits.reports)} periods are finished in "
                f"{self._folder.path}. Run the same sweep again, on any number of hosts."
            )
        beyond = [Report(period, PERIOD_LIMIT) for period in self._further()[:1]]
        warned(Orbits(reports=ended + beyond), stacklevel=5)
        return self._plan.finished(Orbits(orbits, orbits.provenance, [*orbits.reports, *beyond]))


def _interval_of(seconds: Any) -> float:
    array = checks.real_array(seconds, "checkpoint_every")
    if array.ndim or array < 0:
        raise InputError(f"checkpoint_every must be a number of seconds, 0 or more, but is {seconds!r:.60}.")
    return float(array)
