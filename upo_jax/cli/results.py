"""`upo show` and `upo systems`."""

import warnings

import click

from upo_jax.cli import options, output
from upo_jax.errors import UpoWarning
from upo_jax.loading import load
from upo_jax.orbits import display
from upo_jax.orbits.scan import Scan
from upo_jax.systems import gallery


@click.command()
@click.argument("path")
@options.period(required=False, help="Show only these periods.")
@options.out
@options.as_json
def show(path: str, periods: list[int] | None, out: str | None, as_json: bool) -> None:
    """Print a result file, or the folder of a sweep or a scan."""
    if isinstance(orbits := load(path), Scan):
        output.deliver_scan(orbits.of_period(periods) if periods else orbits, out, as_json, whole=not out)
        return
    if periods:
        held = sorted({orbit.period for orbit in orbits} | {report.period for report in orbits.reports})
        if absent := sorted(set(periods) - set(held)):  # silence would pass for a period with no orbits
            has = display.name_periods(held).lower() if held else "none"
            warnings.warn(f"{display.name_periods(absent)}: not in {path}, which has {has}.", UpoWarning, stacklevel=1)
        orbits = orbits.of_period(*periods)
    if out:
        orbits.save(out)
    output.show(orbits, as_json, whole=not out)


@click.command()
def systems() -> None:
    """List the built-in systems."""
    for name, equations in gallery.descriptions().items():
        system = gallery.builtin(name)
        params = " ".join(f"{key}={value:.10g}" for key, value in system.params.items())
        click.echo(f"{name}\n    {equations}\n    dimension {system.dim}; {params}")
