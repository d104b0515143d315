"""The driver of `least_unstable`: it keeps the best orbits of a period until they stop changing, in replicas."""

import copy
import functools
from collections import ChainMap
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from upo_jax.backend import sharing
from upo_jax.orbits.records import CONVERGED, WORK_LIMIT
from upo_jax.search import replicas
from upo_jax.search.driver import PILOT_SETS, Driver, ended
from upo_jax.search.request import Given, Request
from upo_jax.search.seeds import ladder
from upo_jax.search.seeds.chains import chained_segments
from upo_jax.search.seeds.descent import descents
from upo_jax.search.seeds.images import absent_images
from upo_jax.search.seeds.partners import partners
from upo_jax.search.seeds.repeats import repeats
from upo_jax.search.seeds.returns import close_returns, closest_returns
from upo_jax.search.seeds.scatter import off_attractor
from upo_jax.search.seeds.splices import splices
from upo_jax.search.seeds.swaps import swaps
from upo_jax.search.seeds.tangencies import are_too_deep, tangencies
from upo_jax.search.task import Key, Tally, Task
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.systems.base import System

METHODS = ("auto", "stabilize", "loop")

# Runners-up are kept too, since better orbits are made from them.
_RUNNERS_UP = 48
# Only C = 1 uncovers orbits strictly in order, so the ladder goes this far below the lambda needed.
_MARGIN = 4
# The costliest rung, in multiply-adds, for the ladder alone and beside the other seeding methods.
_RUNG_WORK = {"stabilize": 1e12, "auto": 2e10}
# With fewer orbits than asked for, this many rungs in a row must bring none before the ladder ends.
_BARREN_RUNGS = 8
# Once it is deep enough, it waits this many for a second hit on each orbit.
_UNCONFIRMED_RUNGS = 12
# Rounds without a change that end a search where the ladder got deep enough. Where it did not, they end
# just a replica, as tired, and grow with the period, within a range.
_QUIET_ROUNDS = 3
_PATIENCE = (5, 24)
_PATIENCE_PER_STEP = 0.16
_TIRED = "tired"
_MOST_ROUNDS = 200
# Where the ladder rests, at most this share of a period's orbits may have been met only once.
_RARE = 0.1
# From this dimension on close returns are rare, and descent leads to more orbits in the same time.
_DESCENT_DIM = 3
# A seeding method's work in a round, in multiply-adds.
_PILOT_WORK = 2e7
_ROUND_WORK = 1e8
# A pilot search tries at most this many sets of tips.
_PILOT_TIPS = 4
# It lengthens this many shorter orbits where they linger.
_REPEATS = 16
# A seeding method's candidates hold at most this many points, so that a round at period 1,000 takes as long as at 100.
_ROUND_POINTS = 200_000


class Ranking(Driver):
    """Finds the `count` least unstable orbits of a period."""

    wanted: int

    def __init__(self, system: System, method: str, seed: int, dtype: str, count: int, effort: int = 1) -> None:
        super().__init__(system, method, seed, dtype)
        self.wanted, self._method, self.effort = count, method, effort

    def uses_pilots(self) -> bool:
        return self._method == "auto"

    def needs_plain_pilots(self, period: int) -> bool:
        """Nearly every splice of so many tangencies would need many digits, at seconds for each."""
        return are_too_deep(self.sample, period)

    def later_pilots(self, period: int) -> list[int]:
        """An orbit beside a tangency has half the usual exponent. If the ladder cannot reach that, replicas follow."""
        needed = ladder.rung_for(period * self.sample.stretching / 2 + np.log(_MARGIN))
        if self.effort == 1 and needed <= ladder.deepest(self.sample, period, _RUNG_WORK["auto"]):
            return []
        return [self.pilots_of(period, k) for k in range(1, min(replicas.FEWEST * self.effort, PILOT_SETS))]

    def has_ended(self, key: Key) -> bool:
        """A search that was stored at a lower effort goes on."""
        if not super().has_ended(key):
            return False
        return self.tasks[key].tally.replicas <= 1 or replicas.verdict(self.tasks[key], self.effort) is not None

    def next_replica(self, goal: Key) -> Iterator[tuple[Key, Task]]:
        """If this replica is another host's, search later ones meanwhile. With none left, join in its rounds."""
        held, name = self.tasks.get(goal), functools.partial(_name, goal.period)
        number, pool = (0, None) if held is None else (held.replica, held.pool)
        if not (number or self.later_pilots(goal.period)):
            yield from super().next_replica(goal)
            return
        # Later replicas have no checkpoints. So the host that stores the period turns to them only between two others.
        stays = sharing.leads() and (sharing.reserve(name(number)) or pool is None or pool is not held)
        for later in () if stays else range(number + 1, replicas.needed(pool, self.effort)):
            if sharing.delivered(name(number)) is None and sharing.reserve(name(later)):
                yield from self._ahead(goal, later)
        rounds = super().next_replica(goal)
        while (arrays := sharing.delivered(name(number))) is None:
            if (step := next(rounds, None)) is None:
                return
            yield step
        self.tasks[goal] = task = self._pooled(pool, Task.from_arrays(arrays))
        yield goal, task

    def _ahead(self, goal: Key, replica: int) -> Iterator[tuple[Key, Task]]:
        """Search a replica before its turn. That changes no task, and only delivers its orbits."""
        driver, none = copy.copy(self), orbit_sets.empty(self.dynamics, goal.period)
        driver.tasks = ChainMap({goal: Task(none, Tally(replicas=replica))}, self.tasks)
        yield from (step for step in Driver.next_replica(driver, goal) if not step[1].tally.replicas)

    def next_round(self, key: Key, task: Task, request: Request) -> Task:
        if key.pilot:
            return self._pilot_round(key, task, request)
        task, outcome = self._replica_round(key, task, request)
        if outcome is None:
            return task
        if self._method == "auto":
            task = self.with_images(task, request)
        replica = ended(task, outcome)
        sharing.deliver(_name(key.period, task.replica), replica.to_arrays())
        return self._pooled(task.past, replica)

    def _pooled(self, pool: Task | None, replica: Task) -> Task:
        """Add a replica that has ended to those before it, and judge them."""
        outcome, task = replica.tally.ended, Task(replica.orbit_set, replace(replica.tally, ended=None), past=pool)
        task = replicas.pooled(self.sample.space, task, self.wanted, finished=True)
        if outcome != _TIRED and task.tally.replicas == self.effort == 1:
            return ended(task, outcome)
        return ended(task, replicas.verdict(task, self.effort))

    def _replica_round(self, key: Key, task: Task, request: Request) -> tuple[Task, str | None]:
        """Run a round. Return the task, and how its replica has ended if it has."""
        period, keep = key.period, self.wanted + max(self.wanted // 2, _RUNNERS_UP)
        if self._method == "loop":
            size = max(self.affordable(period, _PILOT_WORK, 32, 1024), 2 * self.wanted)
            task = self.advanced(key, task, request, descents(request, size), keep=keep)
            return task, _TIRED if _tired(task) else None
        rung = self._next_rung(task)
        if self._method == "stabilize":
            task = self.advanced(key, task, request, [], rung, keep)
            return task, self._ladder_verdict(task)
        budget = self.sample.budget
        rung = None if budget.ladder_rests and self._deep_enough(task) else rung
        most = min(512 if rung is not None else max(_ROUND_POINTS // period, 32), budget.most_candidates)
        size = max(self.affordable(period, _ROUND_WORK, 32, most), 2 * self.wanted)
        # Known orbits soon give all they can. From then on only new trajectories bring a better one.
        known = size if rung is not None or task.tally.quiet_rounds < _QUIET_ROUNDS - 1 else size // 4
        orders = [*tangencies(request, size // 4), *closest_returns(request, size // 2)]
        orders += [(splices, known), *off_attractor(request, known // 8), *chained_segments(request, known // 4)]
        if self.sample.dynamics.dim >= _DESCENT_DIM and budget.descends:
            orders += descents(request, known // 4)
        task = self.advanced(key, task, request, [*orders, (swaps, known // 2), (partners, known // 4)], rung, keep)
        aided = self._deep_enough(task) or (budget.ladder_rests and _saturated(task, keep))
        if aided and self._confirmed(task) and task.tally.quiet_rounds >= max(_QUIET_ROUNDS, task.tally.rounds / 3):
            return task, CONVERGED
        return task, _TIRED if _tired(task) else None

    def _pilot_round(self, key: Key, task: Task, request: Request) -> Task:
        size = self.affordable(key.period, _PILOT_WORK, 32, min(1024, 16 * key.period))
        if task.tally.rounds == 0:
            orders = tangencies(request, size // 4, _PILOT_TIPS) if key.pilot <= PILOT_SETS else []
            orders += [*close_returns(request, size // 2), (splices, size), *off_attractor(request, size // 8)]
            return self.advanced(key, task, request, [*orders, (repeats, _REPEATS)], keep=_RUNNERS_UP)
        if task.tally.rounds == 1:
            task = self.advanced(key, task, request, [(swaps, size // 2), (partners, size // 4)], keep=_RUNNERS_UP)
            return task if self.symmetries else ended(task, CONVERGED)
        # The best long orbit may be a shorter one spliced to its own image.
        if len(images := absent_images(self.sample.dynamics, self.symmetries, [task.orbit_set], key.period)):
            task = self.advanced(key, task, request, [(Given(images), len(images))], keep=_RUNNERS_UP)
        return ended(task, CONVERGED)

    def _needed_rung(self, task: Task) -> int | None:
        """Return the rung that is well past the last wanted orbit's, or None if too few are known."""
        if len(task.orbit_set) < self.wanted:
            return None
        log_modulus = task.orbit_set.log_modulus[: self.wanted, 0].max()
        if self.provenance.timed:  # an orbit that lasts longer may stretch more, and yet rank before them
            log_modulus = max(log_modulus, task.orbit_set.lyapunov[self.wanted - 1] * task.orbit_set.time.max())
        return ladder.rung_for(float(log_modulus) + np.log(_MARGIN))

    def _next_rung(self, task: Task) -> int | None:
        deepest = ladder.deepest(self.sample, task.orbit_set.period, _RUNG_WORK[self._method])
        needed, climbed = self._needed_rung(task), len(task.tally.rungs)
        if self._method == "stabilize":
            return max(0, min(climbed, deepest, deepest if needed is None else max(needed, _QUIET_ROUNDS)))
        if needed is None:
            return min(2 * climbed, deepest, _BARREN_RUNGS) if deepest >= 0 else None
        # The pilot searches have shown how deep to go, so the upper rungs can be skipped.
        above = max(0, self.sample.budget.rungs_above - climbed)
        return max(0, needed - above) if needed <= deepest else None

    def _deep_enough(self, task: Task) -> bool:
        """Whether the ladder has passed the rung that the wanted orbits need; any rung, if too few are known."""
        lowest = min((step for step, *_ in task.tally.rungs), default=np.inf)
        return lowest <= ladder.step_of(self._needed_rung(task) or 0)

    def _confirmed(self, task: Task) -> bool:
        """Whether more than one round has led to each of the wanted orbits."""
        return not (task.orbit_set.hits[: self.wanted] == 1).any()

    def _ladder_verdict(self, task: Task) -> str | None:
        tally = task.tally
        if len(task.orbit_set) < self.wanted:
            # Where nearly all lanes escape, the ladder cannot tell whether there are orbits.
            sure, spent = tally.candidates >= tally.rounds, tally.quiet_rounds >= _BARREN_RUNGS
            sure = sure and spent
        elif self._deep_enough(task):
            sure, spent = tally.quiet_rounds >= _QUIET_ROUNDS, tally.quiet_rounds >= _UNCONFIRMED_RUNGS
        else:
            sure, spent = False, (self._next_rung(task) or 0) < len(tally.rungs)
        if sure and self._confirmed(task):
            return CONVERGED
        return WORK_LIMIT if spent or tally.rounds >= _MOST_ROUNDS else None


def _name(period: int, replica: int) -> str:
    return f"period-{period}-replica-{replica}"


def _saturated(task: Task, keep: int) -> bool:
    """Whether all the orbits that were met are held, and nearly all were met again, as in a whole catalogue."""
    return 0 < len(task.orbit_set) < keep and (task.orbit_set.hits == 1).mean() <= _RARE


def _tired(task: Task) -> bool:
    """Without the ladder's order to go by, only a long time with no change ends a replica."""
    patience = max(np.clip(task.orbit_set.period * _PATIENCE_PER_STEP, *_PATIENCE), task.tally.rounds / 2)
    return task.tally.quiet_rounds >= patience or task.tally.rounds >= _MOST_ROUNDS
