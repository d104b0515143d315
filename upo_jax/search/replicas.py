"""Independent searches of one period, pooled in turn. Beyond the ladder's reach, their agreement is the evidence."""

from dataclasses import replace

import numpy as np

from upo_jax.orbits.records import CONVERGED, EFFORT_LIMIT
from upo_jax.search.task import Task
from upo_jax.solve import intake
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.verify import ACCURACY
from upo_jax.systems.space import Space

# So many replicas must each have found the best orbits.
_AGREEING = 3
# Replicas that all miss a rare orbit agree too. But such a search also finds some runners-up just once, so this many
# of the next exponents must each have been met by two. Exponents this near count as one, and this many are remembered.
_SECONDED = 3
_SAME_LEVEL = 1e-6
_LEVELS = 16
# The fewest replicas and the most, for each unit of effort.
FEWEST, _MOST = 3, 7


def _as_good(orbit_set: OrbitSet, best: OrbitSet) -> bool:
    """Orbits of equal exponent, such as symmetric partners, are equally good answers."""
    orbit_set = orbit_set[: len(best)]
    return len(orbit_set) == len(best) and bool(
        (orbit_set.lyapunov <= best.lyapunov + orbit_set.error + best.error + ACCURACY).all()
    )


def _voted(levels: tuple[tuple[float, int], ...], exponents: np.ndarray, last: float) -> tuple[tuple[float, int], ...]:
    """Return the levels from the `last` wanted exponent on, with the votes of a replica that met `exponents`."""
    voted = [(level, votes + bool((np.abs(exponents - level) <= _SAME_LEVEL).any())) for level, votes in levels]
    for exponent in exponents[exponents >= last - _SAME_LEVEL][:_LEVELS].tolist():
        if all(abs(exponent - level) > _SAME_LEVEL for level, _ in voted):
            voted.append((exponent, 1))
    return tuple(sorted(row for row in voted if row[0] >= last - _SAME_LEVEL)[:_LEVELS])


def pooled(space: Space, task: Task, wanted: int, finished: bool) -> Task:
    """Return the best orbits of all replicas so far. The last has a vote only if it has `finished`."""
    past, own = task.past or Task(task.orbit_set[:0]), task.tally
    best, before = intake.merged(space, past.orbit_set, task.orbit_set[:wanted])[:wanted], past.tally
    last = float(best.lyapunov.max(initial=-np.inf))
    tally = replace(
        own.noting_all(before, space),
        rounds=before.rounds + own.rounds,
        candidates=before.candidates + own.candidates,
        quiet=before.quiet + own.candidates if _as_good(past.orbit_set, best) else own.quiet,
        levels=_voted(before.levels, task.orbit_set.lyapunov, last) if finished else before.levels,
        replicas=before.replicas + finished,
        agreed=before.agreed * _as_good(past.orbit_set, best) + (finished and _as_good(task.orbit_set, best)),
    )
    return Task(best, tally)


def needed(pool: Task | None, effort: int) -> int:
    """Return how many replicas a search that goes on is sure to take in all, if it takes more than one."""
    ended, agreed = (0, 0) if pool is None else (pool.tally.replicas, pool.tally.agreed)
    return max(effort * FEWEST, ended + max(_AGREEING - agreed, 1))


def verdict(task: Task, effort: int) -> str | None:
    """Return how a search ends after its replicas so far, or None if it takes another."""
    fewest, most = effort * FEWEST, effort * _MOST
    tally, seconded = task.tally, all(votes > 1 for _, votes in task.tally.levels[: 1 + _SECONDED])
    if tally.replicas >= fewest and tally.agreed >= _AGREEING and seconded:
        return CONVERGED
    return EFFORT_LIMIT if needed(task, effort) > most else None
