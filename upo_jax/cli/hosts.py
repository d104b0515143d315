"""The options of a command that stores its work in a folder, and may share it between hosts."""

import functools
import re
from collections.abc import Callable
from typing import Any

import click

from upo_jax.sweep import hosts
from upo_jax.sweep.api import CHECKPOINT_EVERY
from upo_jax.sweep.team import Team


def _numbers(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    if text is not None and not re.fullmatch(r"\d{1,4}(,\d{1,4})*", text):
        raise click.BadParameter(f"{text!r} is no list of numbers. Write it as 0,1.")
    return None if text is None else [int(number) for number in text.split(",")]


_OPTIONS = [
    click.option(
        "--checkpoint-every",
        type=float,
        default=CHECKPOINT_EVERY,
        show_default=True,
        metavar="SECONDS",
        help="The least time between checkpoints.",
    ),
    click.option("--distributed", is_flag=True, help="Share the work within a Slurm or MPI job, or a TPU slice."),
    click.option("--coordinator", metavar="HOST:PORT", help="Host 0's address, to join by hand or under Open MPI 5."),
    click.option(
        "--hosts", "host_count", type=click.IntRange(1, hosts.MOST_HOSTS), metavar="N", help="How many hosts."
    ),
    click.option("--host-index", type=click.IntRange(0), metavar="K", help="This host's number, from 0."),
    click.option("--gpus", callback=_numbers, metavar="0,1", help="This host's GPUs; by default, its share of them."),
    click.option("--wait", type=float, metavar="SECONDS", help=f"How late a host may be.  [default: {hosts.WAIT:g}]"),
]


def options(command: Callable[..., Any]) -> Any:
    """Add the options to a command."""
    return functools.reduce(lambda command, option: option(command), reversed(_OPTIONS), command)


def team_of(settings: dict[str, Any], stores: bool = True) -> Team:
    """Take the hosts' options out of a command's, and join. That must come before a user's file can start JAX."""
    names = "distributed", "coordinator", "host_count", "host_index", "gpus", "wait"
    distributed, coordinator, host_count, host_index, gpus, wait = map(settings.pop, names)
    by_hand = [flag is not None for flag in (coordinator, host_count, host_index)]
    if distributed and any(by_hand[1:]):
        raise click.UsageError("--distributed finds the hosts itself. Leave out --hosts and --host-index.")
    if not distributed and any(by_hand) and not all(by_hand):
        raise click.UsageError("--coordinator, --hosts and --host-index go together. Give all three.")
    if host_count is not None and host_index is not None and host_index >= host_count:
        raise click.UsageError(f"--host-index is {host_index}, but {host_count} hosts are numbered from 0.")
    if not (joined := distributed or all(by_hand)) and (gpus, wait) != (None, None):
        raise click.UsageError("--gpus and --wait are for several hosts. Add --distributed, or --coordinator.")
    if joined and not stores:
        raise click.UsageError("Hosts share their work through a folder. Give one with --folder.")
    if joined:
        hosts.join_hosts(coordinator, host_count, host_index, gpus=gpus, wait=hosts.WAIT if wait is None else wait)
    return hosts.team()
