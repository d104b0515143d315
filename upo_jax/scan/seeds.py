"""A catalogue's seeding methods, for many values of the parameters in each launch."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from upo_jax.search import population
from upo_jax.search.attractor_sample import SURVEY_BETAS, SURVEY_JITTER, SURVEY_STEPS, TRAIL, AttractorSample
from upo_jax.search.request import Request, Seeds
from upo_jax.search.seeds import returns, swaps
from upo_jax.search.seeds.partners import partners
from upo_jax.search.seeds.scatter import scatter
from upo_jax.search.seeds.splices import splices
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.stack import Stack

# A value's population has a number of walkers within this range, and goes at most so many steps beyond the period.
_WALKERS, _MOST_STEPS = (64, 256), 128
# Its trails are those that end at the last few steps of a survey.
_ENDS = 2


class Sample:
    """Pieces of trajectory at each value of a stack."""

    def __init__(self, stack: Stack, members: list[Dynamics], seed: int) -> None:
        boxes, rng = np.array([dynamics.box for dynamics in members]), np.random.default_rng(seed)
        union = replace(members[0], box=np.stack([boxes[..., 0].min(axis=0), boxes[..., 1].max(axis=0)], axis=1))
        vars(union)["route"] = members[0].route
        self.stack, self.whole, rows = stack, AttractorSample(union, seed, "float64"), np.arange(len(members))
        trails = []
        for beta in SURVEY_BETAS:
            starts = self.whole.scattered(rng, len(rows) * _WALKERS[1]).reshape(len(rows), -1, union.dim)
            for own, attractor in zip(starts, (dynamics.attractor for dynamics in members)):
                if known := len(attractor) and len(own) // (1 + (beta != 0)):
                    own[:known] = attractor[rng.integers(len(attractor), size=known)]
            paths = self.evolved(rows, starts, SURVEY_STEPS, (beta, SURVEY_JITTER), rng)
            trails.append(paths.stretches(SURVEY_STEPS - _ENDS, TRAIL).reshape(len(rows), -1, TRAIL, union.dim))
        self.trails = np.concatenate(trails, axis=1)  # (values, n, TRAIL, dim)
        self.whole.trails = np.concatenate(self.trails)
        self.whole.survey()

    def at(self, owners: np.ndarray) -> AttractorSample:
        """Return the sample of all values, with a route for lanes at some of them."""
        sample = copy.copy(self.whole)
        sample.route = self.stack.route(sample.route, owners)
        return sample

    def evolved(
        self, rows: np.ndarray, starts: np.ndarray, steps: int, kind: tuple[float, float], rng: np.random.Generator
    ) -> population.Paths:
        """Follow one population at each of some values."""
        return population.in_lanes(self.stack.stepper, self.at(rows).route, starts, self.whole.reach, steps, kind, rng)

    def pools(self, request: Request) -> np.ndarray:
        """Return (values, n, TRAIL, dim): the stretches from which swaps are made."""
        rng, library = request.rng, request.library
        pools = self.trails[:, rng.integers(self.trails.shape[1], size=2 * swaps.POOL)]
        for row, counts in enumerate(library.count.reshape(len(pools), -1)):
            if len(longest := row * len(counts) + np.flatnonzero(counts)[-swaps.RECENT :]):
                pools[row, ::2] = library.stretches(rng, longest[rng.integers(len(longest), size=swaps.POOL)], TRAIL)
        return pools  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Orders:
    """One batch of a round. The request holds the orbits of all values, by value."""

    sample: Sample
    request: Request
    owners: np.ndarray  # of its orbits
    pools: np.ndarray
    rows: np.ndarray  # the values that this batch is for
    sizes: np.ndarray  # of their rounds
    least: np.ndarray

    def _for(self, owners: np.ndarray) -> Request:
        return replace(self.request, sample=self.sample.at(owners), size=len(owners))

    def _favourites(self, owners: np.ndarray) -> np.ndarray:
        """Return an orbit of each owner that is worth varying."""
        first, end = (np.searchsorted(self.owners, owners, side) for side in ("left", "right"))  # type: ignore[call-overload]
        low, high = np.append(0, self.request.favour)[[first, end]]
        drawn = np.searchsorted(self.request.favour, low + (high - low) * self.request.rng.random(len(owners)))
        return np.clip(drawn, first, end - 1)  # type: ignore[no-any-return]

    def _returns(self, size: int, turn: int) -> tuple[np.ndarray, Seeds]:
        request, trails, ends = self.request, self.sample.trails, size * self.request.sample.budget.ends
        walkers = int(np.clip(ends // returns.FEWEST_STEPS, *_WALKERS))
        steps = request.period + int(np.clip(ends // walkers, returns.FEWEST_STEPS, _MOST_STEPS))
        chosen = request.rng.integers(trails.shape[1:3], size=(len(self.rows), walkers, 2))
        starts, kind = (
            trails[self.rows[:, None], chosen[..., 0], chosen[..., 1]],
            returns.EVEN[turn % len(returns.EVEN)],
        )
        paths = self.sample.evolved(self.rows, starts, steps, kind, request.rng)
        points = returns.harvested(request.sample.stepper, paths, request.period, size * len(self.rows))
        return np.repeat(self.rows, size), Seeds(points)

    def seeds(self, turn: int) -> Iterator[tuple[np.ndarray, Seeds]]:
        """Yield each method's owners and seeds, in the shares of a catalogue's round."""
        request, rows = self.request, self.rows
        returned, spliced, swapped, pushed = (np.int64(share * self.sizes) for share in request.sample.budget.shares)
        yield self._returns(int(returned.mean()), turn)
        yield (owners := np.repeat(rows, np.maximum(self.least, self.sizes // 8))), scatter(self._for(owners))
        if len(owners := np.repeat(rows, spliced * request.library.splits[rows].any(axis=1))):
            yield owners, splices(self._for(owners), owners)
        has_orbits = np.isin(rows, self.owners)
        if len(owners := np.repeat(rows, np.maximum(self.least // 2, pushed) * has_orbits)):
            yield owners, partners(self._for(owners), self._favourites(owners))
        if len(tiles := np.repeat(np.arange(len(rows)), -(-swapped // swaps.TILE) * has_orbits * (request.period > 2))):
            owners, stretches = np.repeat(rows[tiles], swaps.TILE), np.concatenate(self.pools[rows])
            windows = tiles * self.pools.shape[1] + request.rng.integers(swaps.POOL + 1, size=len(tiles))
            yield owners, swaps.swapped(request, self._favourites(owners), stretches, windows)
