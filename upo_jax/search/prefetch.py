"""Search later periods, and the pilot searches of later replicas, on other threads, to keep all cores at work.

A round's result does not depend on who runs it, or when. So the threads change nothing but the time.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from upo_jax.backend import devices
from upo_jax.search.driver import Driver
from upo_jax.search.large.driver import Recurrent
from upo_jax.search.task import Key, Task

# More than this many would only wait for Python's lock.
_MOST = 3


class Prefetch(ExitStack):
    """Within its block, threads work on those of some periods that come after the one that leads.

    If `all_needed`, one runs ahead through the pilot searches, whose kernels fill the cores while short periods wait
    for Python. For the same reason the others then begin with the longest period.
    """

    def __init__(self, driver: Driver | Recurrent, periods: list[int], all_needed: bool) -> None:
        super().__init__()
        self._driver: Any = driver
        self._periods, self._all_needed = periods if isinstance(driver, Driver) else [], all_needed
        self._open = dict.fromkeys(periods)  # those that nobody has begun
        self._leading: int | None = None
        self._lock = threading.Lock()
        self._unsent = min(_MOST, devices.cores()) if self._periods and devices.cores() > 1 else 0
        self._pilots: dict[int, None] = {}  # the sets that nobody has begun

    def lead(self, period: int) -> Iterator[tuple[Key, Task]]:
        """Finish a period in the caller's thread, as `Driver.run` does. Its last task is always yielded."""
        with self._lock:
            self._leading = period
            self._open.pop(period, None)
        last = None
        for key, last in self._driver.run(period):
            yield key, last
            if self._unsent:  # the first round has made what all periods share
                first = [self._driver.pilots_of(self._periods[-1], 0)] if self._all_needed and self._open else []
                self._pilots = dict.fromkeys(first + self._driver.later_pilots(self._periods[-1]))
                for _ in range(min(self._unsent, len(self._pilots) + len(self._open))):
                    self.enter_context(devices.beside(self._work_ahead))
                self._unsent = 0
        if last is not (task := self._driver.tasks[Key(period, False)]):
            yield Key(period, False), task

    def _claimed(self, waiting: dict[int, None], last: bool = False) -> int:
        with self._lock:
            waiting.pop(first := next(reversed(waiting) if last else iter(waiting), 0), None)
            return first

    def _work_ahead(self) -> None:
        while pilots := self._claimed(self._pilots):
            for _ in self._driver.pilot(self._periods[-1], pilots):
                self._driver.check(self._periods)
        while period := self._claimed(self._open, last=self._all_needed):
            for _ in self._driver.run(period):
                self._driver.check(self._periods)
                if period == self._leading:
                    break
