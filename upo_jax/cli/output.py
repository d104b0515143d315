"""How a command hands over its result."""

import click

from upo_jax.files import results as files
from upo_jax.orbits import display
from upo_jax.orbits import scan as scans
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.records import INTERRUPTED
from upo_jax.orbits.scan import Scan

# What a shell reports for a process ended by Ctrl-C.
INTERRUPTED_STATUS = 130


def show(orbits: Orbits, as_json: bool, whole: bool = True) -> None:
    """Print orbits as JSON or as a table, which is abridged unless `whole`."""
    parts = listing_of(orbits), orbits.provenance, orbits.reports
    click.echo(files.to_json(*parts) if as_json else display.text(*parts, most=None) if whole else repr(orbits))


def deliver(orbits: Orbits, out: str | None, as_json: bool) -> int:
    """Save and print a search's result, and return the exit status. If saving fails, all of it is printed."""
    saved = False
    try:
        if out is not None:
            orbits.save(out)
            saved = True
    finally:
        show(orbits, as_json, whole=not saved)
    return INTERRUPTED_STATUS if any(report.ended == INTERRUPTED for report in orbits.reports) else 0


def deliver_scan(scan: Scan, out: str | None, as_json: bool, whole: bool) -> None:
    """Save a scan, and print it as JSON, or as a table of its counts that is abridged unless `whole`."""
    try:
        if out is not None:
            scan.save(out)
    finally:
        click.echo(files.scan_to_json(scan) if as_json else scans.text(scan, None) if whole else repr(scan))
