"""One host's part of a sweep: search its periods, and store the rounds as they come."""

import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from upo_jax.backend import sharing
from upo_jax.errors import FileError
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import UNFINISHED
from upo_jax.search.driver import Driver
from upo_jax.search.large.driver import Recurrent
from upo_jax.search.progress import Listener
from upo_jax.search.task import Key, Task
from upo_jax.sweep import signals
from upo_jax.sweep.checkpoints import Checkpoints
from upo_jax.sweep.exchange import Exchange
from upo_jax.sweep.folder import Folder
from upo_jax.sweep.manifest import Manifest
from upo_jax.sweep.rota import Rota, Turn

# Checkpoints within a period take at most this share of the time, however large they are or slow the disk.
_STORING_SHARE = 0.05


class Worker:
    """Runs a driver on a folder that this host has locked. A thread writes the files, while the search goes on."""

    def __init__(self, driver: Driver | Recurrent, folder: Folder, interval: float, exchange: Exchange | None) -> None:
        self._driver, self._folder, self._interval, self._exchange = driver, folder, interval, exchange
        self._tasks = Checkpoints(folder.checkpoints, driver.wanted, driver.dynamics)
        if not isinstance(driver.tasks, Checkpoints):  # the pilot searches that showed the size
            self._tasks.update({key: task for key, task in driver.tasks.items() if key not in self._tasks})
        driver.tasks = self._tasks
        self._due, self._owned = 0.0, False
        self._writer = ThreadPoolExecutor(1, "upo-writer")
        self._writing: Future[None] | None = None

    def run(self, rota: Rota, manifest: Manifest, listener: Listener) -> None:
        """Take turns until no period is left. Whatever stops it, every whole round of its own period is stored."""
        with self._writer, signals.on_leaving(self._store) as check_signals, sharing.through(self._exchange):
            for turn in rota:
                self._owned = turn.owned
                if self._exchange is not None:
                    self._exchange.leading = turn.owned
                for key, task in self._rounds(turn, manifest):
                    listener(self._driver.describe(turn.period, len(rota.done), len(rota.periods), key, task))
                    check_signals()
                    if rota.calls_away(turn):
                        break
                else:
                    rota.finish(turn)
                self._end_storing()
                del self._tasks[Key(turn.period, False)]

    def _rounds(self, turn: Turn, manifest: Manifest) -> Iterator[tuple[Key, Task]]:
        driver, results = self._driver, self._folder.results
        if turn.owned and results.verify(turn.period, manifest, driver.dynamics):
            return
        if turn.owned and driver.has_ended(Key(turn.period, False)):  # its result was lost, or is of less effort
            results.store(driver.result([turn.period], UNFINISHED))
        for key, task in driver.run(turn.period):
            if not self._interval or (task.tally.ended and not key.pilot):
                self._store()
            elif (self._writing is None or self._writing.done()) and (
                task.tally.ended or time.monotonic() >= self._due
            ):
                self._writing = self._writer.submit(self._write, *self._changes())
            driver.check(manifest.periods)
            yield key, task

    def _store(self) -> None:
        """Write in this thread, where a signal is felt."""
        self._write(*self._changes())

    def _changes(self) -> tuple[list[Orbits], list[tuple[Key, Task]]]:
        """A helper stores nothing: its period's owner makes the same pilot searches."""
        self._end_storing()
        tasks = self._tasks.changed() if self._owned else []
        return [self._driver.result([key.period], UNFINISHED) for key, _ in tasks if not key.pilot], tasks

    def _end_storing(self) -> None:
        if self._writing is not None:
            failure, self._writing = self._writing.exception(), None
            if failure is not None:
                raise failure

    def _write(self, results: list[Orbits], tasks: list[tuple[Key, Task]]) -> None:
        start = time.monotonic()
        try:
            self._folder.locks.check()
            for orbits in results:  # first, since storing an ended task removes its checkpoint
                self._folder.results.store(orbits)
            for key, task in tasks:
                self._tasks.store(key, task)
        except FileError as error:
            raise FileError(f"{error} What was stored is intact, and the same sweep resumes from it.") from error
        if self._exchange is not None:
            self._exchange.note_checkpoint(start)
        self._due = next_due(start, self._interval)


def next_due(start: float, interval: float) -> float:
    """Return when the next checkpoint is due, as one that was begun at some time ends."""
    end = time.monotonic()
    return end + (max(interval, (end - start) / _STORING_SHARE) if interval else 0)
