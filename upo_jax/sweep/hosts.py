"""Joining several hosts by `jax.distributed`."""

import atexit
import ipaddress
import itertools
import json
import os
import re
import sys
import threading
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax

from upo_jax.errors import InputError, InputTypeError
from upo_jax.search import settings
from upo_jax.sweep import gpus as cards
from upo_jax.sweep import link
from upo_jax.sweep.board import Board, Link, PrivateBoard
from upo_jax.sweep.team import Team

WAIT = 900.0
MOST_HOSTS = 2**20

# A host says that it is waiting after this many seconds.
_NOTICE = 5.0
_LAST_PORT = 65535
_LONGEST_WAIT = 10**6


class _Joined(NamedTuple):
    board: Board
    host: int
    size: int
    wait: float


_joined: _Joined | None = None
_teams = itertools.count()


def join_hosts(
    coordinator: str | None = None,
    hosts: int | None = None,
    index: int | None = None,
    *,
    gpus: Iterable[int] | None = None,
    wait: float = WAIT,
) -> int:
    """Join the processes that are to share this one's sweeps, and return its number among them.

    Call it once on every host, before any other use of JAX, and in place of `jax.distributed.initialize`.

    Args:
        coordinator: Host 0's address, as "10.0.0.1:7777". Slurm, Open MPI 4 and a TPU slice need none.
        hosts: The number of hosts, unless a launcher gives it.
        index: This host's number, from 0, unless a launcher gives it.
        gpus: The GPUs to use, counted among those that the host sees. By default, hosts that see the same ones
            split them.
        wait: How many seconds a host may be late.

    Raises:
        InputError: The port is taken, or a host does not come.
    """
    global _joined
    if _joined is not None or jax.distributed.is_initialized():
        raise InputError("The hosts are joined already. Call join_hosts once, and not jax.distributed.initialize.")
    chosen, wait = _gpus_of(gpus), _wait_of(wait)
    options = _options(coordinator, hosts, index)
    process = Link()
    atexit.register(process.close)
    notice = f"upo: waiting up to {wait:g} s for the other hosts. If their sweep has ended, run it again on all or one."
    timer = threading.Timer(_NOTICE, print, [notice], {"file": sys.stderr, "flush": True})
    timer.start()
    try:
        host, size = process("join", options | {"initialization_timeout": int(2 * wait) + 60}, seconds=wait)
    except BaseException as error:
        process.close()
        if isinstance(error, RuntimeError):
            raise InputError(_explained(str(error), coordinator, wait)) from None
        raise
    finally:
        timer.cancel()
    _joined = _Joined(Board(process), host, size, wait)
    everyone = team()
    sights = [json.loads(sight) for sight in everyone.gathered(json.dumps(cards.seen()))]
    everyone.together(lambda: cards.take(chosen, sights, host))
    return host


def team() -> Team:
    """Return the hosts of a new sweep. Every host calls this equally often."""
    if _joined is None and not jax.distributed.is_initialized() and jax.process_count() > 1:
        join_hosts()  # a TPU slice's hosts know of each other unasked
    joined = _joined or _Joined(PrivateBoard(), 0, 1, WAIT)
    if _joined is None and jax.distributed.is_initialized():
        board = Board(lambda name, *arguments: getattr(link.own_client(), name)(*arguments))
        joined = _Joined(board, jax.process_index(), jax.process_count(), WAIT)
    return Team(joined.board, f"upo/{next(_teams)}", *joined[1:])


def _options(coordinator: str | None, hosts: int | None, index: int | None) -> dict[str, Any]:
    """Return the arguments of `jax.distributed.initialize`, which finds out those that are None."""
    if coordinator is not None:
        match = re.fullmatch(r"\S+:(\d{1,5})", coordinator) if isinstance(coordinator, str) else None
        if not (match and 0 < int(match[1]) <= _LAST_PORT):
            raise InputError(f"{coordinator!r:.60} is no address. Write HOST:PORT, as in 10.0.0.1:7777.")
    if (hosts is None) != (index is None) or (hosts is not None and coordinator is None):
        raise InputError("To join by hand, give the coordinator, the number of hosts and this host's index.")
    # JAX knows Open MPI only by an address that version 5 no longer sets.
    if hosts is None and "OMPI_COMM_WORLD_SIZE" in os.environ and "OMPI_MCA_orte_hnp_uri" not in os.environ:
        if coordinator is None and "JAX_COORDINATOR_ADDRESS" not in os.environ:
            raise InputError("Open MPI 5 does not say where rank 0 runs. Give its HOST:PORT as the coordinator.")
        hosts, index = (int(os.environ[f"OMPI_COMM_WORLD_{name}"]) for name in ("SIZE", "RANK"))
    if hosts is not None and not (type(hosts) is type(index) is int and 0 <= index < hosts <= MOST_HOSTS):
        raise InputError(f"The host's index is {index!r:.20} of {hosts!r:.20}. Number n hosts from 0 to n - 1.")
    return {
        "coordinator_address": coordinator,
        "num_processes": hosts,
        "process_id": index,
        "cluster_detection_method": None if hosts is None else "deactivate",
        # JAX listens on every interface unless told otherwise.
        "coordinator_bind_address": coordinator if coordinator and _is_loopback(coordinator) else None,
    }


def _explained(fault: str, coordinator: str | None, wait: float) -> str:
    cause = fault.partition("\n")[0].rstrip(".")
    remedy = "Start every host with srun or mpirun, or give each --coordinator, --hosts and --host-index"
    if "cannot listen" in cause:
        remedy = "Give every host a --coordinator with another port"
    elif cause.startswith("DEADLINE"):
        cause = f"not all of them came{f' to {coordinator}' if coordinator else ''} within {wait:g} s"
        remedy = "Check that each has begun, and can reach host 0's port; or raise --wait"
    elif "connection ended" in cause:
        remedy = "Check that host 0 is running, and that each host has an index of its own"
    return f"Cannot join the other hosts: {cause}. {remedy}."


def _wait_of(wait: Any) -> float:
    try:
        seconds = settings.seconds_of(wait)
    except InputError:
        seconds = None
    if seconds is None:
        raise InputError(f"wait must be a number of seconds above 0, but is {wait!r:.60}.")
    return min(seconds, _LONGEST_WAIT)


def _gpus_of(gpus: Any) -> list[int] | None:
    if gpus is None:
        return None
    numbers = list(gpus) if isinstance(gpus, Iterable) else []
    if not numbers or not all(type(number) is int and number >= 0 for number in numbers):
        raise InputTypeError(f"gpus must be a list of numbers from 0, such as [0, 1], but is {gpus!r:.60}.")
    return sorted(set(numbers))


def _is_loopback(address: str) -> bool:
    name = address.rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(name).is_loopback
    except ValueError:
        return name == "localhost"
