"""One host's part of a sweep: search its periods, and store the rounds as they come."""

import time

from upo_jax.errors import FileError
from upo_jax.orbits.records import UNFINISHED
from upo_jax.search.driver import Driver
from upo_jax.search.progress import Listener, describe
from upo_jax.search.task import Key
from upo_jax.sweep import signals
from upo_jax.sweep.checkpoints import Checkpoints
from upo_jax.sweep.folder import Folder
from upo_jax.sweep.manifest import Manifest

# Checkpoints within a period take at most this share of the time, however large they are or slow the disk.
_STORING_SHARE = 0.05


class Worker:
    """Runs a driver on a folder that this host has locked."""

    def __init__(self, driver: Driver, folder: Folder, interval: float) -> None:
        self._driver, self._results, self._interval = driver, folder.results, interval
        self._tasks = driver.tasks = Checkpoints(folder.checkpoints, driver.wanted, driver.terrain.space)
        self._due = 0.0

    def run(self, share: list[int], manifest: Manifest, listener: Listener) -> None:
        """Search this host's share of the sweep's periods. Whatever stops it, every whole round is stored."""
        with signals.on_leaving(self._store) as check_signals:
            for done, period in enumerate(share):
                if self._results.verify(period, manifest, self._driver.terrain.dynamics):
                    continue
                if self._driver.has_ended(Key(period, False)):  # its result was lost, or is of less effort
                    self._results.store(self._driver.result([period], UNFINISHED))
                for key, task in self._driver.run(period):
                    if task.tally.ended or time.monotonic() >= self._due:
                        self._store()
                    self._driver.check(manifest.periods)
                    listener(describe(period, done, len(share), key, task))
                    check_signals()
                del self._tasks[Key(period, False)]

    def _store(self) -> None:
        start = time.monotonic()
        try:
            for key, task in self._tasks.changed():
                if not key.draft:  # first, since storing an ended task removes its checkpoint
                    self._results.store(self._driver.result([key.period], UNFINISHED))
                self._tasks.store(key, task)
        except FileError as error:
            raise FileError(f"{error} What was stored is intact, and the same sweep resumes from it.") from error
        end = time.monotonic()
        self._due = end + (max(self._interval, (end - start) / _STORING_SHARE) if self._interval else 0)
