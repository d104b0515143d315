"""Where a search looks: starting points on the attractor, on any saddle around it, and in a box."""

from functools import cached_property, reduce
from typing import Any

import numpy as np

from upo_jax.backend import devices
from upo_jax.search import population
from upo_jax.search.budget import budget_of
from upo_jax.search.return_sample import ReturnSample, return_sample_of
from upo_jax.solve.linear import applied, weighted
from upo_jax.systems.dynamics import Dynamics
from upo_jax.systems.routes import in_precision

# Without bounds, starts are scattered this far beyond the trajectory's range, in extents, and a
# trajectory that goes past the reach has escaped.
_MARGINS = (0.05, 3.0)
_REACH = 10.0
# The populations that map the attractor sample: the natural measure, and the one that keeps to saddles.
SURVEY_BETAS = (0.0, -1.0)
SURVEY_JITTER = 1e-4
SURVEY_STEPS = 32
# The length of the pieces of trajectory that are kept.
TRAIL = 12
# The usual stretching is measured on one of this many lanes, and is taken to be at least this.
_LANES_PER_SAMPLE = 4
_LEAST_STRETCHING = 0.05


class AttractorSample:
    """A system's dynamics, with the stepper that the devices run and a supply of starts."""

    def __init__(self, dynamics: Dynamics, seed: int, dtype: str) -> None:
        self.dynamics = dynamics
        self.space = dynamics.space
        self.route = dynamics.route.anew()
        self.stepper = in_precision(dynamics.cheap, dtype, self.route, dynamics.samples).routed(self.route)
        self.lanes = population.walkers_of(self.stepper)
        self.budget = budget_of(dynamics)
        self._seed = seed
        beyond = 0 if self.space.bounds is not None else _REACH
        self.reach = dynamics.box + beyond * self.space.extent[:, None] * np.array([-1, 1])

    def redrawn(self, rng: np.random.Generator) -> "AttractorSample":
        """Return another sample of the same system."""
        other = AttractorSample(self.dynamics, int(rng.integers(2**63)), self.stepper.dtype.name)
        other.survey()
        return other

    def scattered(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return points drawn evenly from the bounds, or else from boxes round the trajectory."""
        spread = np.ones((count, 1))
        if self.space.bounds is None:
            spread += 2 * log_uniform(rng, *_MARGINS, count)[:, None]
        offset = spread * rng.uniform(-0.5, 0.5, (count, self.dynamics.dim))
        offset *= np.ptp(self.dynamics.box, axis=1) / self.space.extent
        return self.space.moved(np.broadcast_to(self.dynamics.box.mean(axis=1), offset.shape), offset)

    def evolve(
        self, starts: np.ndarray, steps: int, beta: float, jitter: float, rng: np.random.Generator
    ) -> population.Paths:
        """Follow walkers within reach."""
        return population.evolve(self.stepper, self.route, starts, self.reach, steps, beta, jitter, rng)

    @cached_property
    def landmarks(self) -> np.ndarray:
        """Points (n, dim) that are known to lie among the orbits."""
        attractor, survivors = self.dynamics.attractor, self.dynamics.survivors
        return attractor if len(attractor) or survivors is None else survivors[:, 0]

    def _surveyed(self, beta: float, rng: np.random.Generator) -> np.ndarray:
        starts, attractor = self.scattered(rng, self.lanes), self.landmarks
        if len(attractor):
            known = self.lanes if beta == 0 else self.lanes // 2
            starts[:known] = attractor[rng.integers(len(attractor), size=known)]
        paths = self.evolve(starts, SURVEY_STEPS, beta, SURVEY_JITTER, rng)
        return paths.stretches(SURVEY_STEPS * 3 // 4, TRAIL).astype(float)

    @cached_property
    def trails(self) -> np.ndarray:
        """Pieces of trajectory (n, TRAIL, dim) from a few populations, begun on the attractor and around it."""
        rngs = np.random.default_rng(self._seed).spawn(len(SURVEY_BETAS))
        return np.concatenate(devices.spread(lambda job: self._surveyed(*job), zip(SURVEY_BETAS, rngs)))

    @cached_property
    def return_sample(self) -> ReturnSample:
        """Many single returns."""
        rng = np.random.default_rng([self._seed, 1])
        dynamics: Any = self.dynamics
        return return_sample_of(dynamics, self.starts(rng, TRAIL * self.lanes, scattered=0), rng)

    @cached_property
    def visited(self) -> np.ndarray:
        """The ends (n, dim) of the trails that have not escaped."""
        return self.trails[self.within_reach(self.trails[:, -1]), -1]

    @cached_property
    def stretching(self) -> float:
        """The log of the factor by which a usual step stretches, or a little if it does not."""
        jacobians = self.dynamics.cheap.linearise(self.trails[: self.lanes // _LANES_PER_SAMPLE].T)[2]
        tangent, sizes = np.cbrt(np.arange(1, self.dynamics.dim + 1))[:, None] * np.ones(jacobians.shape[-1]), []
        for jacobian in np.moveaxis(jacobians, 2, 0):
            tangent = applied(jacobian, tangent)
            sizes.append(np.log(np.abs(tangent).max(axis=0)))
        rates = np.nan_to_num((sizes[-1] - sizes[TRAIL // 4]) / (TRAIL - 1 - TRAIL // 4))
        return max(float(np.median(rates)), _LEAST_STRETCHING)

    def survey(self) -> None:
        """Make the trails now, on all devices, so that no batch has to."""
        _ = self.visited

    def starts(self, rng: np.random.Generator, count: int, scattered: float) -> np.ndarray:
        """Return points (count, dim) of trajectories in random order, a given share scattered instead."""
        if len(self.visited) == 0:
            return self.scattered(rng, count)
        starts = self.visited.take(rng.integers(len(self.visited), size=count), axis=0)
        if some := int(scattered * count):
            starts[rng.permutation(count)[:some]] = self.scattered(rng, some)
        return starts

    def within_reach(self, points: np.ndarray) -> np.ndarray:
        """Return which points (..., dim) have not escaped."""
        inside = ((x >= low) & (x <= high) for x, (low, high) in zip(np.moveaxis(points, -1, 0), self.reach))
        return reduce(np.logical_and, inside)


def log_uniform(rng: np.random.Generator, low: float, high: float, count: int) -> np.ndarray:
    """Return numbers between low and high, spread evenly over the orders of magnitude."""
    return low * (high / low) ** rng.random(count)


def labels_of(cells: np.ndarray) -> np.ndarray:
    """Return a number for each row of whole numbers (n, axes), which only equal rows share."""
    return weighted(cells, np.cbrt(np.arange(2, cells.shape[1] + 2) + np.pi))


def firsts(cells: np.ndarray) -> np.ndarray:
    """Return the rows of whole numbers (n, axes) that are the first of their kind, in their order."""
    return np.sort(np.unique(labels_of(cells), return_index=True)[1])
