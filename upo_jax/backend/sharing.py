"""Batches that several hosts would each compute alike are computed by whichever comes to them first.

A batch is named by a digest of what goes into it, with orbits' keys standing for their points. So a host takes only
what it would have computed itself. What does not arrive in time it does compute itself. So no result depends on the
other hosts, and none waits for a dead one.
"""

import hashlib
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import numpy as np

from upo_jax.backend import devices

Item = TypeVar("Item")
Arrays = Sequence[np.ndarray]

# A batch that another host has begun is asked for this often, in seconds.
_POLL = 0.005
# A run is a worker's share of the batches that are left, divided by this.
_RUNS = 2


class Exchange(Protocol):
    """Where the hosts leave their batches."""

    workers: int  # how many they can all compute at once

    def claim(self, name: str) -> bool:
        """Return whether this host is the first to come to a batch."""

    def publish(self, name: str, arrays: Arrays) -> None: ...

    def fetch(self, name: str) -> Arrays | None: ...


_exchange: ContextVar[Exchange | None] = ContextVar("exchange", default=None)


@contextmanager
def through(exchange: Exchange | None) -> Iterator[None]:
    """Share this thread's batches. Those within a batch stay with its host."""
    token = _exchange.set(exchange)
    try:
        yield
    finally:
        _exchange.reset(token)


def digest(*parts: Any) -> str:
    """Return a name for arrays and plain values."""
    total = hashlib.sha256()
    for part in parts:
        total.update(repr((part.shape, part.dtype) if isinstance(part, np.ndarray) else part).encode())
        if isinstance(part, np.ndarray):
            total.update(np.ascontiguousarray(part).data)
    return total.hexdigest()[:32]


def spread(
    task: Callable[[Item], Arrays], items: Iterable[Item], inputs: Callable[[Item], Any], *, on_host: bool = False
) -> list[Arrays]:
    """Do what `devices.spread` does, with the other hosts. `inputs(item)` is a tuple of all that decides its result."""
    if (exchange := _exchange.get()) is None:
        return devices.spread(task, items, on_host=on_host)
    seconds = [0.0]

    def claimed(run: list[Item]) -> tuple[list[Item], str, Arrays | None]:
        if not exchange.claim(name := digest(task.__qualname__, *(part for item in run for part in inputs(item)))):
            return run, name, None
        start, arrays = time.monotonic(), [array for item in run for array in task(item)]
        exchange.publish(name, arrays)
        seconds.append(time.monotonic() - start)
        return run, name, arrays

    def collected(job: tuple[list[Item], str, Arrays | None]) -> list[Arrays]:
        run, name, arrays = job
        own: list[Arrays] = []
        while arrays is None and (arrays := exchange.fetch(name)) is None:
            if time.monotonic() < patience:
                time.sleep(_POLL)
                continue
            own.append(task(run[len(own)]))  # the rest may yet arrive
            if len(own) == len(run):
                return own
        each = len(arrays) // len(run)
        return [arrays[k * each : (k + 1) * each] for k in range(len(run))]

    jobs = devices.spread(claimed, _runs(list(items), exchange.workers), on_host=on_host)
    patience = time.monotonic() + max(seconds)  # by then, this host could have done it too
    return [arrays for run in devices.spread(collected, jobs, on_host=on_host) for arrays in run]


def _runs(items: list[Item], workers: int) -> Iterator[list[Item]]:
    """A claim takes milliseconds, so batches are claimed in runs. Those shrink, and all workers end together."""
    while items:
        count = 1 + len(items) // (_RUNS * workers)
        yield items[:count]
        items = items[count:]
