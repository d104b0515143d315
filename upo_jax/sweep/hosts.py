"""Several hosts, joined by `jax.distributed`. They talk only at the start; then each has its own periods."""

import ipaddress
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from upo_jax.errors import InputError, UpoError

Result = TypeVar("Result")

# Every message has one size, so that one kernel serves them all. It has a bit for each possible period.
_MESSAGE_BYTES = 2048
# A catalogue's cost grows by about this factor with each period; Henon's by 1.6, and a full shift's by 2.
_CATALOGUE_GROWTH = 1.7


def join(coordinator: str | None, count: int | None, index: int | None) -> None:
    """Join the other hosts at an address, or with no arguments, as Slurm, MPI or a TPU slice describes them."""
    # JAX's own handler would swallow SIGTERM until the sweep sets its handler.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            cluster_detection_method=None if coordinator is None else "deactivate",
            # JAX listens on every interface unless told otherwise.
            coordinator_bind_address=coordinator if coordinator and _is_loopback(coordinator) else None,
        )
    except (ValueError, RuntimeError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        remedy = (
            "Check that --coordinator is host 0's address, with a port that is free there"
            if coordinator
            else "Start every host with srun or mpirun, or give each --coordinator, --hosts and --host-index"
        )
        raise InputError(f"Cannot join the other hosts: {cause}. {remedy}.") from error
    with _chatter_to_stderr():
        jax.devices()  # every host must start its backends, even one that is about to fail


def leave() -> None:
    """End the connection, on all hosts at once, so that from now on none is ended by another's death."""
    jax.distributed.shutdown()


def together(action: Callable[[], Result]) -> Result:
    """Run an action on every host. If any fails all do, and so none is left waiting."""
    if jax.process_count() == 1:
        return action()
    try:
        result = action()
    except Exception as error:
        _gathered((str(error) if isinstance(error, UpoError) else repr(error)).encode(errors="replace"))
        raise
    for host, message in enumerate(_gathered(b"")):
        if message:
            raise InputError(f"Host {host} cannot begin: {message.decode(errors='replace')}")
    return result


def all_equal(digest: bytes) -> bool:
    """Return whether every host gave the same digest."""
    return jax.process_count() == 1 or len(set(_gathered(digest))) == 1


def union(periods: list[int]) -> list[int]:
    """Return the periods that any host gave."""
    if jax.process_count() == 1:
        return periods
    masks = _gathered(sum(1 << period for period in periods).to_bytes(_MESSAGE_BYTES, "little"))
    bits = [np.unpackbits(np.frombuffer(mask, np.uint8), bitorder="little") for mask in masks]
    return sorted({period for row in bits for period in np.flatnonzero(row).tolist()})


def deal(periods: list[int], hosts: int, catalogue: bool) -> list[list[int]]:
    """Return each host's periods, rising. The dearest period left goes to the host that has the least work."""
    shares: list[list[int]] = [[] for _ in range(hosts)]
    loads, longest = [0.0] * hosts, max(periods, default=0)
    for period in sorted(periods, reverse=True):
        host = min(range(hosts), key=lambda host: (loads[host], len(shares[host])))
        shares[host].insert(0, period)
        loads[host] += _CATALOGUE_GROWTH ** (period - longest) if catalogue else period
    return shares


def _gathered(message: bytes) -> list[bytes]:
    """Return every host's message, less any zero bytes at its end."""
    padded = np.frombuffer(message[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0"), np.uint8)
    with _chatter_to_stderr():
        return [row.tobytes().rstrip(b"\0") for row in np.asarray(multihost_utils.process_allgather(padded))]


@contextmanager
def _chatter_to_stderr() -> Iterator[None]:
    """Gloo announces its connections on standard output, which is for results."""
    sys.stdout.flush()
    stdout = os.dup(1)
    try:
        os.dup2(2, 1)
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


def _is_loopback(address: str) -> bool:
    name = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"
