"""Search later periods on other threads, so that the host's work on one period overlaps the devices' on another.

A round's result does not depend on who runs it, or when. So the scouts change nothing but the time.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack

from upo_jax.backend import devices
from upo_jax.search.driver import Driver
from upo_jax.search.task import Key, Task

# More than this many would only wait for Python's lock.
_MOST = 3


class Scouts(ExitStack):
    """Within its block, threads work on those of some periods that come after the one that leads."""

    def __init__(self, driver: Driver, periods: list[int]) -> None:
        super().__init__()
        self._driver, self._periods = driver, periods
        self._open = dict.fromkeys(periods)  # those that nobody has begun
        self._leading: int | None = None
        self._lock = threading.Lock()
        self._unsent = min(_MOST, devices.cores() - 1, len(periods) - 1)

    def lead(self, period: int) -> Iterator[tuple[Key, Task]]:
        """Finish a period in the caller's thread, as `Driver.run` does. Its last task is always yielded."""
        with self._lock:
            self._leading = period
            self._open.pop(period, None)
        last = None
        for key, last in self._driver.run(period):
            yield key, last
            while self._unsent > 0:  # the first round has made what all periods share
                self._unsent -= 1
                self.enter_context(devices.beside(self._scout))
        if last is not (task := self._driver.tasks[Key(period, False)]):
            yield Key(period, False), task

    def _claimed(self) -> int | None:
        with self._lock:
            period = next(iter(self._open), None)
            self._open.pop(period or 0, None)
            return period

    def _scout(self) -> None:
        while (period := self._claimed()) is not None:
            for _ in self._driver.run(period):
                self._driver.check(self._periods)
                if period == self._leading:
                    break
