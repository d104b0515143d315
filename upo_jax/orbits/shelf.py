"""The orbits known at one period, and the pipeline that adds to them: close, identify, rank."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from upo_jax.orbits import floquet, identity, newton
from upo_jax.orbits.batch import Batch
from upo_jax.orbits.orbit import Orbit
from upo_jax.systems import devices
from upo_jax.systems.dynamics import Dynamics

# Multipliers are computed for about this many matrix entries, or multiply-adds, at a time.
_CHUNK_ENTRIES = 2**18
_CHUNK_WORK = 1e9


@dataclass(frozen=True, eq=False)
class Shelf(Batch):
    """Distinct prime orbits of one period, by rising Lyapunov exponent."""

    loops: np.ndarray  # (n, period, dim)
    radius: np.ndarray  # (n,)
    key: np.ndarray  # (n,)
    residual: np.ndarray  # (n,)
    time: np.ndarray  # (n,)
    log_modulus: np.ndarray  # (n, multipliers)
    phase: np.ndarray  # (n, multipliers)
    hits: np.ndarray  # (n,) the number of batches of candidates that led to each
    rough: np.ndarray  # (n, period, dim): the cheap stepper's own orbit; (n, 0, dim) if that is exact

    @property
    def period(self) -> int:
        return self.loops.shape[1]

    @property
    def lyapunov(self) -> np.ndarray:
        return self.log_modulus[:, 0] / self.time

    def orbits(self) -> list[Orbit]:
        """Return the orbits as users get them."""
        multipliers = np.zeros_like(self.phase)
        with np.errstate(all="ignore"):  # part by part, so that an overflow makes no NaN
            modulus = np.exp(self.log_modulus)
            multipliers.real = np.where(self.phase.real == 0, 0, modulus * self.phase.real)
            multipliers.imag = np.where(self.phase.imag == 0, 0, modulus * self.phase.imag)
        exponents = self.log_modulus / self.time[:, None]
        rows = zip(self.loops + 0.0, self.time.tolist(), multipliers, exponents, self.residual.tolist())
        return [Orbit(points, self.period, *rest) for points, *rest in rows]


def empty(dynamics: Dynamics, period: int) -> Shelf:
    """Return a shelf with no orbits."""
    none, spectrum, loops = np.zeros(0), np.zeros((0, dynamics.rank)), np.zeros((0, period, dynamics.dim))
    rough = loops[:, :0] if dynamics.cheap is dynamics.exact else loops
    return Shelf(loops, none, none, none, none, spectrum, spectrum + 0j, none.astype(int), rough)


class Intake(NamedTuple):
    """What a batch of candidates led to."""

    shelf: Shelf
    new: np.ndarray  # the rows of `shelf` that it added
    on_continuum: int  # the number of loops that closed but were not isolated


def admit(
    dynamics: Dynamics,
    shelf: Shelf,
    guesses: np.ndarray,
    origins: np.ndarray | None = None,
    keep: int | None = None,
    patience: int = newton.PATIENCE,
) -> Intake:
    """Close guesses (n, period, dim), and shelve the new prime orbits; only the `keep` best, if given.

    `origins` names the row of the shelf that each guess was made from, or -1. A guess that falls back
    to its origin is no evidence that the search finds that orbit, and is not counted as a hit.
    """
    space = dynamics.space
    rough = newton.approach(dynamics.cheap, space, guesses, patience)
    rough = rough[identity.is_prime(space, rough.loops, rough.radius)]
    known, keys = (shelf.rough, identity.keys(space, shelf.rough)) if shelf.rough.size else (shelf.loops, shelf.key)
    met = identity.locate(space, rough.loops, rough.radius, known, shelf.radius, keys)
    rough, met = rough[met < 0], met if origins is None else met[met != origins[rough.source]]
    rough = rough[identity.distinct(space, rough.loops, rough.radius)]
    if keep is not None and len(rough) and len(rough) + len(shelf) > keep:
        rough = rough[_promising(dynamics, shelf, rough.loops, keep)]

    on_continuum, fresh = 0, shelf[:0]
    if len(rough):
        closed, on_continuum = newton.polish(dynamics.exact, space, identity.from_first_point(space, rough.loops))
        closed = closed[identity.is_prime(space, closed.loops, closed.radius) & space.contains(closed.loops)]
        closed = closed[dynamics.moving(closed.loops)]
        met_late = identity.locate(space, closed.loops, closed.radius, shelf.loops, shelf.radius, shelf.key)
        met, closed = np.concatenate([met, met_late]), closed[met_late < 0]
        closed = closed[identity.distinct(space, closed.loops, closed.radius)]
        if len(closed):
            fresh = _shelved(dynamics, closed, rough.loops[closed.source, : shelf.rough.shape[1]])

    hits = shelf.hits.copy()
    hits[met[met >= 0]] += 1
    shelf = replace(shelf, hits=hits)
    if len(fresh) == 0:
        return Intake(shelf, np.zeros(0, int), on_continuum)
    both = Shelf.joined([shelf, fresh])
    order = np.argsort(both.lyapunov, kind="stable")[:keep]
    return Intake(both[order], np.flatnonzero(order >= len(shelf)), on_continuum)


def _promising(dynamics: Dynamics, shelf: Shelf, loops: np.ndarray, keep: int) -> np.ndarray:
    """Return the loops that would rank among the best, judged before the costly exact closing."""

    def exponents(loops: np.ndarray) -> np.ndarray:
        _, times, jacobians = dynamics.cheap.linearise(loops.T)
        return floquet.eigenvalues_of_product(jacobians)[0].max(axis=1) / times.sum(axis=0)

    inside = np.flatnonzero(dynamics.space.contains(loops, slack=100 * dynamics.cheap.error))
    estimates = np.concatenate(devices.spread(exponents, _chunks(loops[inside]), on_host=True))
    # An orbit must beat a known one by more than rounding, or equal exponents would swap places forever.
    order = np.argsort(np.concatenate([shelf.lyapunov, estimates + 1e-12]), kind="stable")[:keep]
    return inside[order[order >= len(shelf)] - len(shelf)]


def _chunks(loops: np.ndarray) -> list[np.ndarray]:
    return np.array_split(loops, 1 + loops.size * loops.shape[2] // _CHUNK_ENTRIES)


def _shelved(dynamics: Dynamics, closed: newton.Polished, rough: np.ndarray) -> Shelf:
    def spectrum(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        part = closed[rows]
        jacobians = np.ascontiguousarray(part.jacobians.transpose(2, 3, 1, 0))
        return floquet.multipliers(*dynamics.tangent_maps(part.loops, part.times, jacobians))

    count, work = len(closed), closed.loops.size * dynamics.exact.cost
    tasks = max(closed.jacobians.size * dynamics.pieces / _CHUNK_ENTRIES, min(work / _CHUNK_WORK, count / 4))
    chunks = np.array_split(np.arange(count), min(count, 1 + int(tasks)))
    log_modulus, phase = map(np.concatenate, zip(*devices.spread(spectrum, chunks, on_host=True)))
    key, time = identity.keys(dynamics.space, closed.loops), closed.times.sum(axis=1)
    return Shelf(
        closed.loops, closed.radius, key, closed.residual, time, log_modulus, phase, np.ones(count, int), rough
    )
