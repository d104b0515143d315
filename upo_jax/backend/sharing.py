"""Batches that several hosts would each compute alike are computed by whichever comes to them first.

A batch is named by a digest of all that goes into it, so a host takes only what it would have computed itself. What
does not arrive in time it does compute itself. So no result depends on the other hosts, and none waits for a dead one.
"""

import hashlib
import io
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


class Exchange(Protocol):
    """Where the hosts leave their batches."""

    def claim(self, name: str) -> bool:
        """Return whether this host is the first to come to a batch."""

    def publish(self, name: str, data: bytes) -> None: ...

    def fetch(self, name: str) -> bytes | None: ...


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

    def claimed(item: Item) -> tuple[Item, str, Arrays | None]:
        if not exchange.claim(name := digest(task.__qualname__, *inputs(item))):
            return item, name, None
        start, arrays = time.monotonic(), task(item)
        exchange.publish(name, _packed(arrays))
        seconds.append(time.monotonic() - start)
        return item, name, arrays

    def collected(job: tuple[Item, str, Arrays | None]) -> Arrays:
        item, name, arrays = job
        while arrays is None:
            if (data := exchange.fetch(name)) is not None:
                return _unpacked(data)
            if time.monotonic() > patience:
                return task(item)
            time.sleep(_POLL)
        return arrays

    jobs = devices.spread(claimed, items, on_host=on_host)
    patience = time.monotonic() + max(seconds)  # by then, this host could have done it too
    return devices.spread(collected, jobs, on_host=on_host)


def _packed(arrays: Arrays) -> bytes:
    file = io.BytesIO()
    for array in arrays:
        np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
    return file.getvalue()


def _unpacked(data: bytes) -> Arrays:
    file, arrays = io.BytesIO(data), []
    while file.tell() < len(data):
        arrays.append(np.lib.format.read_array(file, allow_pickle=False))
    return arrays
