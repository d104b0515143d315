"""Batches that several hosts would each compute alike are computed by whichever comes to them first.

A batch is named by a digest of what goes into it, with orbits' keys standing for their points. So a host takes only
what it would have computed itself. What does not arrive in time it does compute itself. So no result depends on the
other hosts, and none waits for a dead one.

A host may also `reserve` a long piece of work, which the others then leave until last, and `deliver` its result.
"""

import hashlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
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
# The multiples of this lie evenly in the unit interval, however many are taken.
_GOLDEN = (5**0.5 - 1) / 2
# Batches that together take fewer seconds than this are computed sooner than they are claimed and passed on.
WORTH_SHARING = 0.05


class Exchange(Protocol):
    """Where the hosts leave their batches."""

    workers: int  # how many they can all compute at once
    leading: bool  # whether this host stores the work in hand, or only helps
    reserved: set[str]  # this host's lasting claims
    pace: dict[str, float]  # the seconds that each kind of batch last took

    def claim(self, name: str, lasting: bool = False) -> bool:
        """Return whether this host is the first to come to a batch. A `lasting` one is kept until the work ends."""

    def publish(self, name: str, arrays: Arrays) -> None: ...

    def fetch(self, name: str) -> Arrays | None: ...

    def free(self, since: float) -> None:
        """Remove this host's large batches from a time on, if all hosts have taken them."""


_exchange: ContextVar[Exchange | None] = ContextVar("exchange", default=None)


@contextmanager
def through(exchange: Exchange | None) -> Iterator[None]:
    """Share this thread's batches. Those within a batch stay with its host."""
    token = _exchange.set(exchange)
    try:
        yield
    finally:
        _exchange.reset(token)


@contextmanager
def briefly() -> Iterator[None]:
    """Keep the batches within no longer than the hosts need them. One that comes back must compute them again."""
    start = time.monotonic()
    yield
    if (exchange := _exchange.get()) is not None:
        exchange.free(start)


def digest(*parts: Any) -> str:
    """Return a name for arrays and plain values."""
    total = hashlib.sha256()
    for part in parts:
        total.update(repr((part.shape, part.dtype) if isinstance(part, np.ndarray) else part).encode())
        if isinstance(part, np.ndarray):
            total.update(np.ascontiguousarray(part).data)
    return total.hexdigest()[:32]


def leads() -> bool:
    """Return whether this host stores the work in hand, or only helps another."""
    return (exchange := _exchange.get()) is None or exchange.leading


def reserve(name: str) -> bool:
    """Return whether this host is the first to come to a long piece of work."""
    return (exchange := _exchange.get()) is None or exchange.claim(name, lasting=True)


def deliver(name: str, arrays: Mapping[str, np.ndarray]) -> None:
    """Give the other hosts the result of a piece of work, if this one reserved it."""
    if (exchange := _exchange.get()) is not None and name in exchange.reserved:
        exchange.publish(name, [np.array(list(arrays)), *arrays.values()])


def delivered(name: str) -> dict[str, np.ndarray] | None:
    """Return the result of a piece of work that was reserved, if it has come."""
    arrays = None if (exchange := _exchange.get()) is None else exchange.fetch(name)
    return None if arrays is None else dict(zip(arrays[0].tolist(), arrays[1:]))


def spread(
    task: Callable[[Item], Arrays], items: Iterable[Item], inputs: Callable[[Item], Any], *, on_host: bool = False
) -> list[Arrays]:
    """Do what `devices.spread` does, with the other hosts. `inputs(item)` is a tuple of all that decides its result."""
    items, exchange = list(items), _exchange.get()
    if exchange is None or len(items) < 2:  # to wait for a single batch is no quicker than to compute it
        return devices.spread(task, items, on_host=on_host)
    kind, seconds = task.__qualname__, list[float]()

    def timed(item: Item) -> Arrays:
        start, arrays = time.monotonic(), task(item)
        seconds.append(time.monotonic() - start)
        return arrays

    if exchange.pace.get(kind, math.inf) * len(items) < WORTH_SHARING:
        results = devices.spread(timed, items, on_host=on_host)
    else:
        # Neighbouring batches cost alike, and some far more than others. So each run is drawn from all of them.
        order = np.argsort(np.arange(len(items)) * _GOLDEN % 1)
        mixed = _shared(exchange, timed, [items[k] for k in order], lambda item: (kind, *inputs(item)), on_host)
        results = [mixed[k] for k in np.argsort(order)]
    if seconds:
        exchange.pace[kind] = sum(seconds) / len(seconds)
    return results


def _shared(
    exchange: Exchange, task: Callable[[Item], Arrays], items: list[Item], inputs: Callable[[Item], Any], on_host: bool
) -> list[Arrays]:
    seconds = [0.0]

    def claimed(run: list[Item]) -> tuple[list[Item], str, Arrays | None]:
        if not exchange.claim(name := digest(*(part for item in run for part in inputs(item)))):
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

    jobs = devices.spread(claimed, _runs(items, exchange.workers), on_host=on_host)
    patience = time.monotonic() + max(seconds)  # by then, this host could have done it too
    return [arrays for run in devices.spread(collected, jobs, on_host=on_host) for arrays in run]


def _runs(items: list[Item], workers: int) -> Iterator[list[Item]]:
    """A claim takes milliseconds, so batches are claimed in runs. Those shrink, and all workers end together."""
    while items:
        count = 1 + len(items) // (_RUNS * workers)
        yield items[:count]
        items = items[count:]
