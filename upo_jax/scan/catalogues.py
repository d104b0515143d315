"""The catalogues of a small map at many values of its parameters, searched side by side in the lanes.

Each value has its own candidates and keeps to the stopping rule of `find_all`. A new orbit is also tried at the values
next to it. Whatever is not plain is left to that value's own search.
"""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from upo_jax.backend import devices, executor
from upo_jax.orbits.records import CONVERGED
from upo_jax.scan.seeds import Orders, Sample
from upo_jax.search import census
from upo_jax.search.library import Library
from upo_jax.search.request import Request, Seeds, joined
from upo_jax.search.task import Tally, Task
from upo_jax.solve import examination, identity, kinks, newton, probe, verify
from upo_jax.solve import orbit_set as orbit_sets
from upo_jax.solve.closing import NEAR_ENOUGH, Closer, lost_beside_orbits
from upo_jax.solve.orbit_set import OrbitSet
from upo_jax.solve.shooting import Problem
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.stack import Stack

# A period with more orbits than this fills the lanes by itself, and one that needs more rounds needs other methods.
_MOST_ORBITS, _MOST_ROUNDS = 2048, 30
# Where this share of its neighbours' orbits has closed at a value, their candidates serve it too. Its smallest round is
# then so many times smaller, until it has had so many. From then on it grows by a factor.
_SERVED, _SMALLER, _EARLY, _RISE = 0.5, 6, 5, 1.5
# A round has this many candidates for each unit of its size. It comes in a few batches, none much smaller than this.
_PER_SIZE, _BATCHES, _SMALLEST_BATCH = 4.5, 2, 4096
# Keys lie between -1 and 1, so those of two values never meet if they are moved this far apart.
_APART = 4.0


@dataclass(frozen=True, eq=False)
class Period:
    """The orbits of one period at all values, by value, and how each value's search has gone."""

    orbit_set: OrbitSet
    owners: np.ndarray
    tallies: list[Tally | None]  # None where it was not begun
    offers: np.ndarray  # (2, values): how many neighbours' orbits were tried up to this period, and how many closed

    def counts(self) -> np.ndarray:
        return np.bincount(self.owners, minlength=len(self.tallies))

    def task(self, row: int) -> Task | None:
        """Return one value's share."""
        rows, tally = slice(*np.searchsorted(self.owners, [row, row + 1])), self.tallies[row]
        return None if tally is None else Task(self.orbit_set[rows], tally)

    def to_arrays(self) -> dict[str, Any]:
        tallies = json.dumps([tally and asdict(tally) for tally in self.tallies])
        return self.orbit_set.arrays() | {"owners": self.owners, "tallies": tallies, "offers": self.offers}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Period":
        owners, offers, tallies = arrays.pop("owners"), arrays.pop("offers"), json.loads(str(arrays.pop("tallies")))
        return cls(OrbitSet(**arrays), owners, [tally and Tally.from_data(tally) for tally in tallies], offers)


class _Outcome(NamedTuple):
    """What a batch led to. The counts are for each value."""

    met: np.ndarray  # the rows of the known orbits that were reached from elsewhere
    rough: tuple[np.ndarray, ...]  # the owners, points, radii and keys of the candidates that may be new
    tried: np.ndarray
    closed: np.ndarray
    singular: np.ndarray  # all but closed, where the function has no value


class Catalogues:
    """Searches the periods from 1 on. `periods` holds those that have ended."""

    def __init__(self, stack: Stack, members: list[Dynamics], neighbours: np.ndarray, seed: int) -> None:
        self.stack, self.periods = stack, list[Period]()
        self.sample, self._dynamics = Sample(stack, members, seed), members[0]
        self._neighbours, self._seed, self._space = neighbours, seed, members[0].space

    def tasks(self, row: int) -> dict[int, Task]:
        """Return what is known at one value, by period."""
        return {q: task for q, period in enumerate(self.periods, 1) if (task := period.task(row))}

    def going(self) -> np.ndarray:
        """Return the values at which the next period is to be searched."""
        if not self.periods:
            return np.ones(len(self.stack.table), bool)
        last = self.periods[-1]
        return np.array([bool(tally and tally.ended) for tally in last.tallies]) & (2 * last.counts() <= _MOST_ORBITS)

    def next_period(self) -> Iterator[int]:
        """Search one more period, and yield its number of orbits after each round."""
        period, going, count = len(self.periods) + 1, self.going(), len(self.stack.table)
        offers = self.periods[-1].offers.copy() if self.periods else np.zeros((2, count), int)
        state = Period(orbit_sets.empty(self._dynamics, period), np.zeros(0, int), [None] * count, offers)
        state.tallies[:] = [Tally() if begun else None for begun in going]
        shorter = dict(enumerate(self.periods, 1))
        owns, sets = {q: p.owners for q, p in shorter.items()}, {q: p.orbit_set for q, p in shorter.items()}
        library, unusual = Library(period, sets, np.dtype(float), count, owns), np.zeros(count, bool)
        request = self._request(state, library, 0)
        pools, offered = self.sample.pools(request), (np.zeros(0, int), Seeds(state.orbit_set.points))
        for turn in range(1, _MOST_ROUNDS + 1):
            rows = np.flatnonzero([tally is not None and not tally.ended for tally in state.tallies] & going)
            if not len(rows) and not len(offered[0]):
                break
            orders = Orders(
                self.sample, self._request(state, library, turn), state.owners, pools, *self._sizes(state, rows)
            )
            state, new, fresh = self._round(state, orders, offered, unusual, turn)
            going &= state.counts() <= _MOST_ORBITS
            targets, copies = self._neighbours[new].ravel(), np.repeat(fresh, self._neighbours.shape[1], axis=0)
            offered = targets[going[targets]], Seeds(copies[going[targets]])
            yield len(state.owners)
        for row in np.flatnonzero(unusual):  # it ends, but has had no quiet round that would count
            state.tallies[row] = replace(state.tallies[row] or Tally(), quiet_rounds=0, quiet=0)
        self.periods.append(replace(state, orbit_set=self._verified(state)))

    def _request(self, state: Period, library: Library, turn: int) -> Request:
        orbit_set, rng = state.orbit_set, np.random.default_rng([self._seed, library.period, turn])
        known = identity.Index(self._space, orbit_set.points, orbit_set.radius, orbit_set.key + _APART * state.owners)
        return Request(self.sample.whole, rng, orbit_set, known, library, False, np.cumsum(1 / orbit_set.hits))

    def _sizes(self, state: Period, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rounds = np.array([(state.tallies[row] or Tally()).rounds for row in rows], int)
        served = state.offers[1, rows] > _SERVED * state.offers[0, rows]
        share = np.where(served, np.minimum(1, _RISE ** np.maximum(0, rounds - _EARLY) / _SMALLER), 1)
        least = np.ceil(share * census.least_size(self._dynamics, state.orbit_set.period)).astype(int)
        before = np.max([0 * rows, *(period.counts()[rows] for period in self.periods[-2:])], axis=0)
        return rows, census.round_size(least, state.counts()[rows], before, rounds == 0), least

    def _batches(self, orders: Orders) -> list[Orders]:
        """They never depend on the number of devices."""
        ends = _PER_SIZE * np.cumsum(orders.sizes)
        share = Closer(self.stack.stepper, self._dynamics.route, self._space, orders.request.period).share
        total = ends.max(initial=0)
        most = min(max(total / _BATCHES, _SMALLEST_BATCH), share * executor.breadth(total / _SMALLEST_BATCH))
        parts = np.split(np.arange(len(ends)), np.flatnonzero(np.diff(np.ceil(ends / most))) + 1)
        return [
            replace(
                orders,
                request=replace(orders.request, rng=rng),
                rows=orders.rows[k],
                sizes=orders.sizes[k],
                least=orders.least[k],
            )
            for k, rng in zip(parts, orders.request.rng.spawn(len(parts)))
            if len(k)
        ]

    def _images(self, candidates: np.ndarray, owners: np.ndarray) -> np.ndarray:
        return self.stack.linearise(candidates.T, owners[None])[0].T

    def _closed(self, known: identity.Index, parts: list[tuple[np.ndarray, Seeds]]) -> _Outcome:
        """Close the candidates of some owners."""
        stepper, space, owners = self.stack.stepper, self._space, np.concatenate([owners for owners, _ in parts])
        x, origins, kicks = joined([seeds._replace(points=np.asarray(seeds.points)) for _, seeds in parts])
        limits = newton.roughly(stepper, NEAR_ENOUGH * (not kinks.may_kink(stepper)))
        x, marks, *_ = Problem(stepper, self.sample.at(owners).route).solved(x, limits, kicks=kicks)
        closed = marks.status == newton.CLOSED
        lost, y = lost_beside_orbits(space, x, marks, NEAR_ENOUGH, lambda y, rows: self._images(y, owners[rows]))
        beside = np.full(len(y), identity.LARGEST_RADIUS), identity.keys(space, y) + _APART * owners[lost]
        kinds = np.isfinite(marks.best), closed, np.delete(lost, known.matches(y, *beside)[0])
        counts = np.array([np.bincount(owners[kind], minlength=len(self.stack.table)) for kind in kinds])
        x, owners, origins = executor.rows(x, rows := np.flatnonzero(closed)), owners[rows], origins[rows]
        radius, key = np.minimum(marks.radius[rows], NEAR_ENOUGH), identity.keys(space, x) + _APART * owners
        ours, theirs = known.matches(x, radius, key)
        x, owners, radius, key = (np.delete(part, ours, axis=0) for part in (x, owners, radius, key))
        slack = np.where(space.modulus > 0, np.inf, 10 * identity.LARGEST_RADIUS)
        new = identity.is_prime(space, x, radius) & space.contains(x, slack)
        return _Outcome(theirs[theirs != origins[ours]], (owners[new], x[new], radius[new], key[new]), *counts)

    def _admitted(
        self, known: identity.Index, rough: list[np.ndarray], unusual: np.ndarray
    ) -> tuple[OrbitSet, np.ndarray]:
        """Return the new orbits that rough candidates lead to, and their owners."""
        (owners, x, radius, key), space = rough, self._space
        if len(rows := identity.distinct(space, x, radius, key)) == 0:
            return orbit_sets.empty(self._dynamics, x.shape[1]), owners
        route, x = self.sample.at(owners := owners[rows]).route, identity.from_first_point(space, x[rows])
        fresh, rows, plain = examination.polished(self._dynamics, route, x)
        unusual[(owners := owners[rows])[~plain]] = True
        real = plain & identity.is_prime(space, fresh.points, np.minimum(fresh.radius, identity.DEFAULT_RADIUS))
        real &= space.contains(fresh.points, fresh.radius[:, None, None])
        real[known.matches(fresh.points, fresh.radius, key := fresh.key + _APART * owners)[0]] = False
        rows = np.flatnonzero(real)[identity.distinct(space, fresh.points[real], fresh.radius[real], key[real])]
        return fresh[rows], owners[rows]

    def _round(
        self, state: Period, orders: Orders, offered: tuple[np.ndarray, Seeds], unusual: np.ndarray, turn: int
    ) -> tuple[Period, np.ndarray, np.ndarray]:
        """Return the state after a round, and its new orbits' owners and points."""
        known, batches = orders.request.known, self._batches(orders)
        jobs = [*(batch.seeds(turn) for batch in batches), *[iter([offered])] * bool(len(offered[0]))]
        outcomes = devices.spread(lambda job: self._closed(known, list(job)), jobs)
        hits, tried = state.orbit_set.hits.copy(), np.zeros(len(state.tallies), int)
        # A neighbour's orbit may have come from this value, so it is no evidence that the search finds that again.
        for outcome in outcomes[: len(batches)]:
            hits[outcome.met] += 1
            tried, unusual[outcome.singular > 0] = tried + outcome.tried, True
        offers = state.offers + sum(np.array([outcome.tried, outcome.closed]) for outcome in outcomes[len(batches) :])
        rough = [np.concatenate(part) for part in zip(*(outcome.rough for outcome in outcomes))]
        fresh, new = self._admitted(known, rough, unusual)
        both, owners = OrbitSet.joined([replace(state.orbit_set, hits=hits), fresh]), np.append(state.owners, new)
        order, tallies = np.lexsort((both.lyapunov, owners)), list(state.tallies)
        state, changed = Period(both[order], owners[order], tallies, offers), set(new.tolist())
        ends = np.searchsorted(state.owners, np.arange(len(tallies) + 1))
        for row in changed.union(orders.rows.tolist()):
            tally = (tallies[row] or Tally()).after(int(tried[row]), row in changed)
            verdict = census.verdict_of(state.orbit_set.hits[ends[row] : ends[row + 1]], tally, 1, _MOST_ROUNDS)
            tallies[row] = replace(tally, ended=CONVERGED if verdict == CONVERGED else None)
        return state, new, fresh.points

    def _verified(self, state: Period) -> OrbitSet:
        """Return the orbits with the errors of those that pass the probe at once."""

        def errors(rows: np.ndarray) -> np.ndarray:
            some, owners = state.orbit_set[rows], state.owners[rows]
            images, route = self._images(some.points, owners), self.sample.at(owners).route
            response, _ = examination.answered(self._dynamics, route, some, images, probe.KICK)
            return verify.plain_errors(self._dynamics, some, response)

        if kinks.may_kink(self.stack.stepper) or not len(state.owners):
            return state.orbit_set
        chunks = orbit_sets.chunks(self._dynamics, len(state.owners), state.orbit_set.period)
        return replace(state.orbit_set, error=np.concatenate(devices.spread(errors, chunks, on_host=True)))
