"""The driver of `find_below`: every orbit whose multiplier is under a cutoff, period after period."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from upo_jax.search.census import Census
from upo_jax.search.seeds import ladder
from upo_jax.search.task import Key, Task
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.systems.base import System

# Orbits above the cutoff are kept too, since those below it are made from them.
_RUNNERS_UP = 64
# Periods go on this far past the last that had an orbit: by a share of it, and by a number.
_FURTHER_SHARE = 0.25
_FURTHER_PERIODS = 6
_RUNG_WORK = 1e10


class Cutoff(Census):
    """Finds every orbit whose largest multiplier is at most `max_multiplier` in modulus."""

    def __init__(self, system: System, seed: int, dtype: str, max_multiplier: float) -> None:
        super().__init__(system, "find_below", seed, dtype)
        self.provenance = replace(self.provenance, max_multiplier=max_multiplier)
        self._ceiling = float(np.log(max_multiplier))

    def periods(self) -> Iterator[int]:
        """Yield 1, 2, ... for as long as the periods before, once searched, suggest that there is more."""
        period = last = 0
        while period < (1 + _FURTHER_SHARE) * last + _FURTHER_PERIODS:
            yield (period := period + 1)
            if self.chosen(self.tasks[Key(period, False)].orbit_set).any():
                last = period

    def check(self, periods: list[int]) -> None:
        orbit_sets = [task.orbit_set for key, task in self.tasks.items() if key.pilot and len(task.orbit_set)]
        if orbit_sets:  # to the period at which a typical orbit reaches the cutoff, nearly all are wanted
            growth = np.median(orbit_sets[-1].log_modulus[:, 0]) / orbit_sets[-1].period
            if growth > 0 and self.chosen(orbit_sets[-1]).all():
                super().check([int(np.clip(self._ceiling / growth, 1, max(periods)))])

    def chosen(self, orbit_set: OrbitSet) -> np.ndarray:
        return orbit_set.log_modulus[:, 0] <= self._ceiling

    def would_list(self, chosen: OrbitSet, lyapunov: float, time: float) -> bool:
        return lyapunov * time <= self._ceiling

    def keep(self, task: Task, size: int) -> int | None:
        # Room to grow while all that is held is wanted; else the wanted and as many again.
        chosen = self.chosen(task.orbit_set)
        return 2 * int(chosen.sum()) + _RUNNERS_UP + (size if chosen.all() else 0)

    def rung(self, task: Task) -> int:
        """The cutoff itself says which lambda stabilises all the wanted orbits."""
        deepest = ladder.deepest(self.sample, task.orbit_set.period, _RUNG_WORK)
        return min(ladder.rung_for(self._ceiling) + task.tally.rounds % 2, deepest, self.cheap_rung(task) + 6)

    def is_greedy(self, task: Task) -> bool:
        return task.tally.rounds % 2 == 0
