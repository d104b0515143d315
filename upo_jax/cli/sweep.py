"""`upo sweep`."""

import re
from typing import Any

import click
import jax

from upo_jax.cli import options, output
from upo_jax.sweep import hosts
from upo_jax.sweep.api import CHECKPOINT_EVERY, Sweep

_LAST_PORT = 65535


def _address(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    if text is not None and not ((match := re.fullmatch(r"\S+:(\d{1,5})", text)) and 0 < int(match[1]) <= _LAST_PORT):
        raise click.BadParameter(f"{text!r} is no address. Write HOST:PORT, as in 10.0.0.1:7777.")
    return text


def _join(distributed: bool, coordinator: str | None, count: int | None, index: int | None) -> bool:
    """Join the other hosts if the flags name any, and return whether they do."""
    given = [flag is not None for flag in (coordinator, count, index)]
    if not distributed and not any(given):
        return False
    if distributed and any(given):
        raise click.UsageError(
            "--distributed finds the hosts itself. Leave out --coordinator, --hosts and --host-index."
        )
    if any(given) and not all(given):
        raise click.UsageError("--coordinator, --hosts and --host-index go together. Give all three.")
    if count is not None and index is not None and index >= count:
        raise click.UsageError(f"--host-index is {index}, but {count} hosts are numbered 0 to {count - 1}.")
    hosts.join(coordinator, count, index)
    return True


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
@click.option("--distributed", is_flag=True, help="Share the periods with the other hosts of a Slurm job or TPU slice.")
@click.option("--coordinator", callback=_address, metavar="HOST:PORT", help="Or join by hand: host 0's address.")
@click.option("--hosts", "host_count", type=click.IntRange(1, 2**20), metavar="N", help="The number of hosts.")
@click.option("--host-index", type=click.IntRange(0), metavar="K", help="This host's number, from 0.")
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
    **settings: Any,
) -> int:
    """Search many periods, storing the work in a folder. The same command resumes.

    More periods, a larger count or more effort extend the folder, and `upo show FOLDER` reads it at any time.
    """
    options.check_extent(periods, settings["max_time"])
    wanted = options.wanted(count, everything, method, settings["effort"])
    joined = _join(distributed, coordinator, host_count, host_index)  # before the user's file can start a backend

    def checked() -> Sweep:
        system = options.system_named(name, params)
        return Sweep(system, periods, out, wanted, method or "auto", progress=None, **settings)

    try:
        orbits = hosts.together(checked).run(on_agreement=hosts.leave if joined else lambda: None)
    except KeyboardInterrupt:
        click.echo("upo: interrupted. The same command resumes.", err=True)
        return output.INTERRUPTED_STATUS
    if jax.process_index() == 0:
        output.show(orbits, as_json, whole=False)
    return 0
