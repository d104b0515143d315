"""`upo fit`."""

from pathlib import Path

import click

from upo_jax import plot
from upo_jax.analysis.fitting import fit as fitting
from upo_jax.analysis.fitting import storage
from upo_jax.cli import options, output
from upo_jax.cli.plot import picture_path, save_picture
from upo_jax.files.reading import as_path
from upo_jax.files.series import read_series
from upo_jax.search.api import find_all


@click.command()
@click.argument("path")
@click.option(
    "--column", "columns", multiple=True, help="A column's name, or its number from 1; repeat it for channels."
)
@click.option("--peaks", is_flag=True, help="Fit the map of a smooth signal's successive maxima.")
@click.option("--dim", type=int, help="The map's dimension.  [default: from the data]")
@click.option("--delay", type=int, default=1, show_default=True, help="The samples in one step of the map.")
@options.seed
@options.period(required=False, help="Also list the map's orbits of these periods.")
@click.option("--out", metavar="FILE.json", help="Save the map. Other commands take that file as SYSTEM.")
@click.option("--plot", "picture", metavar="FILE.png", help="Draw the data's return map, the fit and any orbits.")
def fit(
    path: str,
    columns: tuple[str, ...],
    peaks: bool,
    dim: int | None,
    delay: int,
    seed: int,
    periods: list[int] | None,
    out: str | None,
    picture: str | None,
) -> int:
    """Learn a map from measurements in a text or .npy file."""
    if out is not None:
        storage.check_destination(out)
        if Path(out).expanduser().resolve() == Path(path).expanduser().resolve():
            raise click.UsageError("--out names the file of measurements. Give another name.")
    target = None if picture is None else picture_path(as_path(picture))
    fitted = fitting.of_series(fitting.checked_series(read_series(path, columns)), dim, delay, peaks, seed)
    click.echo(repr(fitted))
    if out is not None:
        fitted.save(out)
    orbits = None if periods is None else find_all(fitted, periods, seed=seed)
    if target is not None:
        save_picture(plot.fit(fitted, orbits), target)
    return 0 if orbits is None else output.deliver(orbits, None, as_json=False)
