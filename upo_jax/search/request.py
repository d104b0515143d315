"""What a seeding method is given and what it returns, and how several fill one batch."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from upo_jax.backend import executor, sharing
from upo_jax.search.attractor_sample import AttractorSample
from upo_jax.search.library import Library
from upo_jax.solve.closing import Closer, Outcome
from upo_jax.solve.identity import Index
from upo_jax.solve.orbit_set import OrbitSet

# However expensive the steps, a seeding method makes up to this many candidates at a time.
_LEAST_ORDER = 128


class Seeds(NamedTuple):
    """A seeding method's candidates. They need not close, and those with NaN are dropped."""

    points: np.ndarray  # (n, period, dim)
    origins: np.ndarray | None = None  # (n,) the row of the orbit set that each was made from
    kicks: np.ndarray | None = None  # (n, dim): each first moves this far, along its response to this kick


@dataclass(frozen=True)
class Request:
    """A seeding method is to make about `size` candidates."""

    sample: AttractorSample
    rng: np.random.Generator
    orbit_set: OrbitSet  # what is known at this period
    known: Index  # the same, as the search's stepper closes it
    library: Library  # what is known at shorter ones
    greedy: bool  # whether the least unstable orbits are wanted, or all of them
    favour: np.ndarray  # the running sum of the weights with which known orbits are varied
    longest: float = np.inf  # the duration beyond which no orbit is wanted
    size: int = 0

    @property
    def period(self) -> int:
        return self.orbit_set.period

    @property
    def dim(self) -> int:
        return self.sample.dynamics.dim

    def favourites(self, count: int) -> np.ndarray:
        """Return rows of the orbit set worth varying, rising, so that memory is read in order."""
        return np.searchsorted(self.favour[:-1], self.favour[-1] * np.sort(self.rng.random(count)))


SeedingMethod = Callable[[Request], Seeds]
Order = tuple[SeedingMethod, int]


class Job(NamedTuple):
    """What one batch is made from."""

    orders: list[Order]
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class Given:
    """Seeds: candidates from elsewhere, such as the orbits at a parameter's value close by."""

    points: np.ndarray

    indivisible: ClassVar[bool] = True

    def __call__(self, request: Request) -> Seeds:
        return Seeds(self.points.astype(request.sample.stepper.dtype))


def _packed(share: int, orders: Sequence[Order]) -> Iterator[list[Order]]:
    """Yield the orders of each batch. They never depend on the number of devices."""
    batch, most = list[Order](), max(share, _LEAST_ORDER)
    for method, total in orders:
        parts = 1 if getattr(method, "indivisible", False) else -(-total // most)
        for part in range(parts if total else 0):
            size = (total + part) // parts
            if batch and (sum(size for _, size in batch) + size > share or hasattr(batch[-1][0], "fills_a_core")):
                yield batch
                batch = []
            batch.append((method, size))
    if batch:
        yield batch


def joined(parts: list[Seeds]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the candidates, the origins and the kicks of several methods' seeds."""
    origins = [np.full(len(x), -1) if rows is None else rows for x, rows, _ in parts]
    kicks = [np.zeros(x.shape[::2]) if kick is None else kick for x, _, kick in parts]
    candidates = np.concatenate([seeds.points for seeds in parts]) if len(parts) > 1 else parts[0].points
    return candidates, np.concatenate(origins), np.concatenate(kicks)


def jobs_of(request: Request, share: int, orders: Sequence[Order]) -> list[Job]:
    """Divide a round's orders into batches, given the number of candidates that are worth a core."""
    packed = list(_packed(executor.breadth(sum(size for _, size in orders) / share) * share, orders))
    return [*map(Job, packed, request.rng.spawn(len(packed)))]


def fulfil(request: Request, closer: Closer, jobs: Sequence[Job], known: OrbitSet) -> list[Outcome]:
    """Make and close batches on all devices, and return their outcomes. The closer drops the orbits of `known`."""
    state = functools.cache(lambda: sharing.digest(known.key, request.favour))

    def run(job: Job) -> sharing.Arrays:
        seeds = [method(replace(request, rng=job.rng, size=size)) for method, size in job.orders]
        return closer(*joined(seeds)).columns()

    def inputs(job: Job) -> tuple[object, ...]:
        """The generator's state stands for the seed, the task, the round and the batch."""
        return job.rng.bit_generator.state, [size for _, size in job.orders], state()

    return [*map(Outcome.from_columns, sharing.spread(run, jobs, inputs))] or [closer.nothing()]
