"""`upo sweep`."""

from typing import Any

import click

from upo_jax.cli import hosts, options, output
from upo_jax.sweep.api import Sweep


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
@hosts.options
def sweep(
    name: str,
    periods: list[int] | None,
    count: int | None,
    everything: bool,
    params: dict[str, Any],
    method: str | None,
    out: str,
    as_json: bool,
    **settings: Any,
) -> int:
    """Search many periods, storing the work in a folder. The same command resumes.

    More periods, a larger count or more effort extend the folder, and `upo show FOLDER` reads it at any time.
    """
    options.check_extent(periods, settings["max_time"])
    wanted = options.wanted(count, everything, method, settings["effort"])

    def checked() -> Sweep:
        system = options.system_named(name, params)
        return Sweep(team, system, periods, out, wanted, method or "auto", progress=None, **settings)

    try:
        team = hosts.team_of(settings)
        orbits = team.together(checked).run()
    except KeyboardInterrupt:
        click.echo("upo: interrupted. The same command resumes.", err=True)
        return output.INTERRUPTED_STATUS
    if team.host == 0:
        output.show(orbits, as_json, whole=False)
    return 0
