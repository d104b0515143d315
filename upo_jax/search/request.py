"""What a proposer is given and what it returns, and how several fill one batch on a device."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from upo_jax.backend import devices, rewrite, sharing, tiles
from upo_jax.backend.resident import Resident
from upo_jax.loops import lanes as batches
from upo_jax.loops.closing import Catch, Closer
from upo_jax.loops.frame import Frame
from upo_jax.loops.shelf import Shelf
from upo_jax.loops.sieve import Known
from upo_jax.search.library import Library
from upo_jax.search.terrain import Terrain

# However dear the steps, a proposer makes up to this many candidates at a time.
_LEAST_ORDER = 128


class Offer(NamedTuple):
    """A batch with a proposer's candidates in their tiles. They need not close, and lanes with NaN are dropped."""

    batch: Any
    origins: np.ndarray | None = None  # (size,) the row of the shelf that each was made from
    kicks: np.ndarray | None = None  # (size, dim): each first moves this far, along its response to this kick


@dataclass(frozen=True)
class Request:
    """A proposer is to put `size` candidate loops into `batch`, from the tile `first` on."""

    terrain: Terrain
    frame: Frame
    rng: np.random.Generator
    shelf: Shelf  # what is known at this period
    known: Resident[Known]  # the same on the devices
    library: Library  # what is known at shorter ones
    greedy: bool  # whether the least unstable orbits are wanted, or all of them
    favour: np.ndarray  # the running sum of the weights with which known orbits are varied
    longest: float = np.inf  # the duration beyond which no orbit is wanted
    size: int = 0
    first: int = 0
    batch: Any = None

    @property
    def period(self) -> int:
        return self.shelf.period

    def counts(self, *more: int) -> np.ndarray:
        """Return a kernel's whole numbers: the period, the first tile, the tile after the last, and any more."""
        return np.array([self.period, self.first, self.first + self.frame.tiles_for(self.size), *more], np.int32)

    def tiled(self, values: np.ndarray, dtype: Any = None) -> np.ndarray:
        """Return values (size, ...) as (tiles, ..., lanes), each in its candidate's lane."""
        return self.frame.tiled(values, self.first, dtype)

    def run(self, kernel: Callable[..., Any], *operands: Any) -> Any:
        """Return `kernel(frame, batch, *operands)`."""
        return devices.compiled(kernel)(self.frame, self.batch, *operands)

    def offered(self, loops: np.ndarray) -> Offer:
        """Offer loops (size, period, dim) from the host."""
        batch, (tile, lane) = np.array(self.batch), np.divmod(np.arange(len(loops)), self.frame.lanes)
        batch[self.first + tile, : self.period, :, lane] = loops
        return Offer(jax.device_put(batch))

    def favourites(self, count: int) -> np.ndarray:
        """Return rows of the shelf worth varying."""
        return np.searchsorted(self.favour[:-1], self.favour[-1] * self.rng.random(count))

    def varied(self) -> Offer:
        """Offer favourites as they are, each begun at a random point."""
        rows = self.favourites(self.size)
        picks = self.tiled(np.stack([rows, self.rng.integers(self.period, size=self.size)], axis=1), np.int32)
        return Offer(self.run(recall, self.known.here().points, picks, self.counts()), rows)


Proposer = Callable[[Request], Offer]
Order = tuple[Proposer, int]


@devices.donating(1)
@rewrite.kept_single
def recall(frame: Frame, batch: jax.Array, points: jax.Array, picks: jax.Array, counts: jax.Array) -> jax.Array:
    """The kernel: copy known loops. `picks` is (tiles, 2, lanes): a row, and the place to begin at."""

    def recalled(_: jax.Array, pick: jax.Array) -> jax.Array:
        return frame.cycled(points, pick[0] * counts[0], counts[0], frame.places(pick[1]))

    return tiles.over(recalled, counts[1:], frame.for_cpu, batch, picks)


def _packed(closer: Closer, orders: Sequence[Order]) -> Iterator[list[Order]]:
    """Yield the orders of each batch. They never depend on the number of devices."""
    frame, batch = closer.frame, list[Order]()
    most = min(frame.size, max(closer.share, _LEAST_ORDER))
    for propose, total in orders:
        whole = getattr(propose, "indivisible", False)
        while total > 0:
            free = frame.size - frame.lanes * sum(frame.tiles_for(size) for _, size in batch)
            busy = sum(size for _, size in batch) >= closer.share or any(hasattr(p, "fills_a_core") for p, _ in batch)
            if batch and (free < (total if whole else 1) or busy):
                yield batch
                batch, free = [], frame.size
            batch.append((propose, size := min(total, free, free if whole else most)))
            total -= size
    if batch:
        yield batch


def fulfil(request: Request, closer: Closer, orders: Sequence[Order]) -> Catch:
    """Have each proposer make its number of candidates, and close them, on all devices."""
    frame, packed = closer.frame, list(_packed(closer, orders))

    def run(job: tuple[list[Order], np.random.Generator]) -> sharing.Arrays:
        lanes, first, used = batches.empty(frame), 0, 0
        marks = batches.marks_of(lanes)
        for propose, size in job[0]:
            offer = propose(replace(request, rng=job[1], size=size, first=first, batch=lanes.loops))
            used = first * frame.lanes + size
            mine = np.divmod(np.arange(used - size, used), frame.lanes)
            marks.status[mine], marks.origin[mine] = batches.GOING, -1 if offer.origins is None else offer.origins
            if offer.kicks is not None:
                marks.push[mine], lanes.monodromy[mine[0], :, 0, mine[1]] = np.abs(offer.kicks).max(axis=1), offer.kicks
            lanes, first = lanes._replace(loops=offer.batch), frame.tiles_for(used)
        return closer(lanes, used).columns()

    def inputs(job: tuple[list[Order], np.random.Generator]) -> tuple[Any, ...]:
        """The generator's state stands for the seed, the task, the round and the batch."""
        return job[1].bit_generator.state, [size for _, size in job[0]], request.shelf.key, request.favour

    return closer.nothing().joined(sharing.spread(run, zip(packed, request.rng.spawn(len(packed))), inputs))
