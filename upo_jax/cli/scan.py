"""`upo scan`."""

from typing import Any

import click
import numpy as np

from upo_jax.cli import hosts, options, output
from upo_jax.orbits.records import INTERRUPTED
from upo_jax.scan.api import Scanning
from upo_jax.scan.layout import MAX_VALUES


def _values(text: str) -> np.ndarray:
    if text.count(":") == 2:
        first, last, count = text.split(":")
        if not 0 < int(count) <= MAX_VALUES:
            raise click.BadParameter(f"{count} values are too few or too many. Give 1 to {MAX_VALUES:,}.")
        return np.linspace(float(first), float(last), int(count))
    parts = text.split(",")
    return np.array(
        [int(part) if all(p.strip().lstrip("-").isdigit() for p in parts) else float(part) for part in parts]
    )


def _varied(_: click.Context, __: click.Parameter, texts: tuple[str, ...]) -> dict[str, np.ndarray]:
    varied: dict[str, np.ndarray] = {}
    for text in texts:
        name, values = (part.strip() for part in text.partition("=")[::2])
        if name in varied:
            raise click.BadParameter(f"{name} is varied twice. Give all its values at once.")
        try:
            varied[name] = _values(values)
        except ValueError:
            raise click.BadParameter(f"{text!r} gives no values. Write a=1.0:1.4:40, or a=1.2,1.3,1.4.") from None
    return varied


@click.command()
@options.system
@click.option(
    "--vary",
    "varied",
    multiple=True,
    required=True,
    callback=_varied,
    metavar="NAME=VALUES",
    help="FIRST:LAST:NUMBER, or a list with commas. Repeat it to vary several together.",
)
@options.period()
@click.option("--count", type=int, help="Find only so many of the least unstable orbits of each period.")
@options.everything
@options.param
@options.bounds
@options.effort
@options.seed
@options.dtype
@options.time_limit
@options.out
@click.option("--folder", metavar="FOLDER", help="Store the work there as it goes. The same command resumes.")
@options.as_json
@hosts.options
def scan(
    name: str,
    varied: dict[str, np.ndarray],
    periods: list[int],
    count: int | None,
    everything: bool,
    params: dict[str, Any],
    bounds: list[list[float]] | None,
    out: str | None,
    folder: str | None,
    as_json: bool,
    **settings: Any,
) -> int:
    """Find every orbit of each period, or the least unstable, at many values of the parameters."""
    wanted = options.wanted(count, everything or count is None, None, settings["effort"])

    def checked() -> Scanning:
        system = options.within(options.system_named(name, params), bounds)
        return Scanning(team, system, varied, periods, wanted, folder, progress=None, **settings)

    try:
        team = hosts.team_of(settings, stores=folder is not None)
        scanning = team.together(checked)
        if team.host:
            scanning.contribute()
            return 0
        result = scanning.run()
    except KeyboardInterrupt:
        click.echo("upo: interrupted." + " The same command resumes." * (folder is not None), err=True)
        return output.INTERRUPTED_STATUS
    output.deliver_scan(result, out, as_json, whole=not (out or folder))
    return output.INTERRUPTED_STATUS * any(r.ended == INTERRUPTED for orbits in result for r in orbits.reports)
