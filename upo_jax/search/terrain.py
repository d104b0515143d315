"""Where a search looks: starting points on the attractor, on any saddle around it, and in a box."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from upo_jax.backend import devices
from upo_jax.loops.shelf import Shelf
from upo_jax.search import population
from upo_jax.systems.dynamics import Dynamics

# Without bounds, starts are scattered this far beyond the trajectory's range, in extents, and a
# trajectory that goes past the reach has escaped.
_MARGINS = (0.05, 3.0)
_REACH = 10.0
# The populations that map the terrain: the natural measure, and the one that keeps to saddles.
_SURVEY_BETAS = (0.0, -1.0)
_SURVEY_JITTER = 1e-4
_SURVEY_STEPS = 32


class Terrain:
    """A system's dynamics, with the stepper that the devices run and a supply of starts."""

    def __init__(self, dynamics: Dynamics, seed: int, dtype: str) -> None:
        self.dynamics = dynamics
        self.space = dynamics.space
        self.stepper = dynamics.cheap.on(devices.platform(), dtype)
        self.lanes = population.lanes_of(self.stepper)
        self._seed = seed
        beyond = 0 if self.space.bounds is not None else _REACH
        self.reach = dynamics.box + beyond * self.space.extent[:, None] * np.array([-1, 1])

    def scattered(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return points drawn evenly from the bounds, or else from boxes round the trajectory."""
        spread = np.ones((count, 1))
        if self.space.bounds is None:
            spread += 2 * log_uniform(rng, *_MARGINS, count)[:, None]
        offset = spread * rng.uniform(-0.5, 0.5, (count, self.dynamics.dim))
        return self.space.moved(np.broadcast_to(self.dynamics.box.mean(axis=1), offset.shape), offset)

    def evolve(self, starts: np.ndarray, steps: int, beta: float, jitter: float, seed: int) -> population.Paths:
        """Follow one population within reach."""
        return population.evolve(self.stepper, starts, self.reach, steps, beta, jitter, seed)

    @cached_property
    def surveys(self) -> list[population.Paths]:
        """The later history of a few populations, begun on the attractor and around it."""
        rng, attractor = np.random.default_rng(self._seed), self.dynamics.attractor
        jobs = []
        for beta in _SURVEY_BETAS:
            starts = self.scattered(rng, self.lanes)
            if len(attractor):
                known = self.lanes if beta == 0 else self.lanes // 2
                starts[:known] = attractor[rng.integers(len(attractor), size=known)]
            jobs.append((starts, _SURVEY_STEPS, beta, _SURVEY_JITTER, int(rng.integers(2**32))))
        return devices.spread(lambda job: self.evolve(*job), jobs)

    def stretches(self, rng: np.random.Generator, count: int, length: int) -> np.ndarray:
        """Return up to `count` pieces of trajectory (n, length, dim), for a length of at most 16."""
        share = -(-count // len(self.surveys))
        step, lane = (rng.integers(_SURVEY_STEPS * 3 // 4, _SURVEY_STEPS, share), rng.integers(self.lanes, size=share))
        pieces = np.concatenate([paths.stretches(step, lane, length) for paths in self.surveys])[:count]
        return pieces[self.within_reach(pieces).all(axis=1)]

    def starts(self, rng: np.random.Generator, count: int, scattered: float) -> np.ndarray:
        """Return points (count, dim) of trajectories in random order, a given share scattered instead."""
        visited = self.stretches(rng, count - int(scattered * count), 1)[:, 0]
        return rng.permutation(np.concatenate([visited, self.scattered(rng, count - len(visited))]))

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        """Return which points (..., dim) have not escaped."""
        return ((points >= self.reach[:, 0]) & (points <= self.reach[:, 1])).all(axis=-1)

    def follow(self, starts: np.ndarray, steps: int) -> np.ndarray:
        """Return the trajectories (n, steps + 1, dim) of starts (n, dim), in float64."""
        chunks = np.array_split(starts, min(devices.cores(), 1 + len(starts) // self.dynamics.cheap.rule.width))
        return np.concatenate(devices.spread(lambda x: self.dynamics.cheap.follow(x, steps), chunks, on_host=True))

    def loops_from(self, points: np.ndarray, period: int) -> np.ndarray:
        """Return one period of the trajectories of points that may lie anywhere, even off a section."""
        lead = int(self.dynamics.section is not None)
        return self.follow(points, period - 1 + lead)[:, lead:]


@dataclass(frozen=True)
class Request:
    """What a proposer is given. It returns about `size` candidate loops (n, period, dim)."""

    terrain: Terrain
    rng: np.random.Generator
    size: int
    shelf: Shelf  # what is known at this period
    shorter: Mapping[int, Shelf]  # and at shorter ones
    greedy: bool  # whether the least unstable orbits are wanted, or all of them

    @property
    def period(self) -> int:
        return self.shelf.period

    def nothing(self) -> np.ndarray:
        """Return no candidates."""
        return self.shelf.loops[:0]

    def favourites(self, count: int) -> np.ndarray:
        """Return rows of the shelf worth varying: the best if greedy, else those that are rarely met."""
        weight = 1 / (4 + np.arange(len(self.shelf))) if self.greedy else 1 / self.shelf.hits**2.0
        return self.rng.choice(len(self.shelf), count, p=weight / weight.sum())


def log_uniform(rng: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    """Return numbers between low and high, spread evenly over the orders of magnitude."""
    return low * (high / low) ** rng.random(count)


def rolled(loops: np.ndarray, first: np.ndarray, length: int) -> np.ndarray:
    """Return `length` points of each loop (n, period, dim), from its index `first` on, going round."""
    count, period, dim = loops.shape
    index = np.arange(count)[:, None] * period + (first[:, None] + np.arange(length)) % period
    return loops.reshape(-1, dim).take(index, axis=0)
