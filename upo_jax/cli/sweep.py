"""`upo sweep`."""

import re
from typing import Any

import click

from upo_jax.cli import options, output
from upo_jax.sweep import hosts
from upo_jax.sweep.api import CHECKPOINT_EVERY, Sweep


def _numbers(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    if text is not None and not re.fullmatch(r"\d{1,4}(,\d{1,4})*", text):
        raise click.BadParameter(f"{text!r} is no list of numbers. Write it as 0,1.")
    return None if text is None else [int(number) for number in text.split(",")]


@click.command()
@options.system
@options.period(required=False)
@options.max_time
@options.count
@options.everything
@options.param
@options.method
@options.effort
@options.seed
@options.dtype
@options.time_limit
@click.option("--out", required=True, metavar="FOLDER", help="Where the results and checkpoints are stored.")
@options.as_json
@click.option(
    "--checkpoint-every",
    type=float,
    default=CHECKPOINT_EVERY,
    show_default=True,
    metavar="SECONDS",
    help="The least time between checkpoints within a period.",
)
@click.option("--distributed", is_flag=True, help="Share the work within a Slurm or MPI job, or a TPU slice.")
@click.option("--coordinator", metavar="HOST:PORT", help="Host 0's address, to join by hand or under Open MPI 5.")
@click.option("--hosts", "host_count", type=click.IntRange(1, hosts.MOST_HOSTS), metavar="N", help="How many hosts.")
@click.option("--host-index", type=click.IntRange(0), metavar="K", help="This host's number, from 0.")
@click.option("--gpus", callback=_numbers, metavar="0,1", help="This host's GPUs; by default, its share of them.")
@click.option("--wait", type=float, metavar="SECONDS", help=f"How late a host may be.  [default: {hosts.WAIT:g}]")
def sweep(
    name: str,
    periods: list[int] | None,
    count: int | None,
    everything: bool,
    params: dict[str, Any],
    method: str | None,
    out: str,
    as_json: bool,
    distributed: bool,
    coordinator: str | None,
    host_count: int | None,
    host_index: int | None,
    gpus: list[int] | None,
    wait: float | None,
    **settings: Any,
) -> int:
    """Search many periods, storing the work in a folder. The same command resumes.

    More periods, a larger count or more effort extend the folder, and `upo show FOLDER` reads it at any time.
    """
    options.check_extent(periods, settings["max_time"])
    wanted = options.wanted(count, everything, method, settings["effort"])
    by_hand = [flag is not None for flag in (coordinator, host_count, host_index)]
    if distributed and any(by_hand[1:]):
        raise click.UsageError("--distributed finds the hosts itself. Leave out --hosts and --host-index.")
    if not distributed and any(by_hand) and not all(by_hand):
        raise click.UsageError("--coordinator, --hosts and --host-index go together. Give all three.")
    if host_count is not None and host_index is not None and host_index >= host_count:
        raise click.UsageError(f"--host-index is {host_index}, but {host_count} hosts are numbered from 0.")
    if not (joined := distributed or all(by_hand)) and (gpus, wait) != (None, None):
        raise click.UsageError("--gpus and --wait are for several hosts. Add --distributed, or --coordinator.")

    def checked() -> Sweep:
        system = options.system_named(name, params)
        return Sweep(team, system, periods, out, wanted, method or "auto", progress=None, **settings)

    try:
        if joined:  # before the user's file can start JAX on every GPU
            hosts.join_hosts(coordinator, host_count, host_index, gpus=gpus, wait=hosts.WAIT if wait is None else wait)
        team = hosts.team()
        orbits = team.together(checked).run()
    except KeyboardInterrupt:
        click.echo("upo: interrupted. The same command resumes.", err=True)
        return output.INTERRUPTED_STATUS
    if team.host == 0:
        output.show(orbits, as_json, whole=False)
    return 0
