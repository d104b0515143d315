"""`upo plot`."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import click

from upo_jax import plot as plots
from upo_jax.cli import options
from upo_jax.errors import FileError, InputError, UpoError, UpoWarning
from upo_jax.files import atomic
from upo_jax.files.reading import as_path
from upo_jax.loading import load
from upo_jax.orbits import large
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.membership import check_orbits
from upo_jax.orbits.records import NOT_SEARCHED
from upo_jax.orbits.scan import Scan
from upo_jax.plot import canvas
from upo_jax.systems import gallery
from upo_jax.systems.base import System, model_of

_SUFFIXES = (".png", ".pdf", ".svg")
_DPI = 150
# This many orbits tell whether a system is the result's.
_TRIED = 16


def _coordinates(context: click.Context, option: click.Parameter, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} names no coordinates. Count from 0, as in 0,2.") from None


@click.command()
@click.argument("path")
@click.option(
    "--kind", type=click.Choice(["orbits", "field", "exponents", "ladder"]), default="orbits", show_default=True
)
@click.option("--system", "name", metavar="SYSTEM", help="Draw this system's attractor; a built-in one is recognised.")
@options.period(required=False, help="Plot only these periods.")
@click.option("--coordinates", callback=_coordinates, metavar="I,J", help="One to three coordinates, counted from 0.")
@click.option("--out", metavar="FILE", help="A .png, .pdf or .svg file.  [default: a .png beside PATH]")
def plot(
    path: str, kind: str, name: str | None, periods: list[int] | None, coordinates: list[int] | None, out: str | None
) -> None:
    """Plot a result file, or a sweep's folder, and print the picture's name.

    The kinds are the orbits over their attractor, the field along the first of them, their exponents against period,
    and the search's progress as lambda falls. A scan is drawn against its parameter.
    """
    if kind == "field" and coordinates is not None:
        raise click.UsageError("--kind field takes no --coordinates. Leave them out.")
    if kind not in ("orbits", "field") and (name is not None or coordinates is not None):
        raise click.UsageError(f"--kind {kind} takes neither --system nor --coordinates. Leave them out.")
    if isinstance(stored := load(path), Scan):
        _plot_scan(stored.of_period(periods) if periods else stored, path, kind, name, coordinates, out)
        return
    orbits = _of_periods(stored, periods, path)
    target = _destination(as_path(path), kind, out)
    if kind == "orbits":
        system = _recognised(orbits) if name is None else _named(name, orbits)
        ax = plots.orbits(orbits, system, coordinates=coordinates)
    elif kind == "field":
        if not orbits or (system := _recognised(orbits) if name is None else _named(name, orbits)) is None:
            raise InputError("--kind field needs an orbit, and its --system.")
        ax = plots.field(orbits[0], system)
    else:
        ax = plots.exponents(orbits) if kind == "exponents" else plots.ladder(orbits)
    save_picture(ax, target)
    click.echo(target)


def _plot_scan(
    scan: Scan, path: str, kind: str, name: str | None, coordinates: list[int] | None, out: str | None
) -> None:
    if kind in ("ladder", "field") or len(coordinates or [0]) != 1:
        raise click.UsageError("A scan is drawn by one of its --coordinates, or with --kind exponents.")
    target, system = _destination(as_path(path), kind, out), None
    if kind == "orbits" and (orbits := next(filter(None, scan), None)):
        system = _recognised(orbits) if name is None else _named(name, orbits)
    save_picture(plots.scan(scan, system, quantity=(coordinates or [0])[0] if kind == "orbits" else "lyapunov"), target)
    click.echo(target)


def _of_periods(orbits: Orbits, periods: list[int] | None, path: str) -> Orbits:
    if periods is None:
        return orbits
    chosen = orbits.of_period(*periods)
    if all(report.ended == NOT_SEARCHED for report in chosen.reports) and not chosen:
        raise InputError(f"{path} holds none of those periods. `upo show` lists what it has.")
    return chosen


def _destination(source: Path, kind: str, out: str | None) -> Path:
    if out is not None:
        target = as_path(out)
    elif source.is_dir():
        folder = source.resolve()  # "." has no name
        target = folder.parent / f"{folder.name}_{kind}.png"
    else:
        target = source.with_name(f"{source.stem}_{kind}.png")
    return picture_path(target)


def picture_path(target: Path) -> Path:
    """Return `target` if a picture can be drawn and written there."""
    if target.suffix.lower() not in _SUFFIXES:
        raise FileError(f"Cannot write {target}: a picture's name ends in .png, .pdf or .svg.")
    atomic.check_writable(target)
    os.environ["MPLBACKEND"] = "agg"  # a file needs no display, and an inherited backend may not even exist here
    canvas.pyplot()
    return target


def save_picture(ax: Any, target: Path) -> None:
    """Write the figure of `ax`, whole or not at all, and close it."""
    picture = io.BytesIO()
    try:
        ax.figure.savefig(picture, format=target.suffix[1:].lower(), dpi=_DPI)
    finally:
        canvas.pyplot().close(ax.figure)
    with atomic.replacing(target) as file:
        file.write(picture.getvalue())


def _recognised(orbits: Orbits) -> System | None:
    """Return the built-in system that a result came from, if any. A name in a file is never run as code."""
    try:
        system = gallery.builtin(orbits.provenance.system, **orbits.provenance.params)
        _check(system, orbits)
        return system
    except UpoError:
        pass
    message = "The orbits are of no built-in system, so they are drawn alone. For the attractor, give --system."
    warnings.warn(message, UpoWarning, stacklevel=1)
    return None


def _named(name: str, orbits: Orbits) -> System:
    """Return the system that the user named, at the result's parameters."""
    system = options.system_of(orbits, name, {})
    _check(system, orbits)
    return system


def _check(system: System, orbits: Orbits) -> None:
    if (kind := model_of(system).kind) != orbits.provenance.kind:
        raise InputError(f"These orbits do not close under {system.name}, a {kind}. Give their own system.")
    if model_of(system).matrix_free:
        for orbit in listing_of(orbits)[:1]:
            large.links_of(system, orbit)
        return
    check_orbits(system, orbits[:: len(orbits) // _TRIED + 1])
