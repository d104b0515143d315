"""A scan in a file: the orbits of all rows in turn, and one entry of the header that divides them."""

from dataclasses import replace
from typing import Any

import numpy as np

from upo_jax.files.formats import consistency, header
from upo_jax.files.formats.contents import Contents
from upo_jax.files.reading import Unreadable
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.records import Provenance
from upo_jax.orbits.scan import Scan

VERSION = 1


def packed(scan: Scan) -> Contents:
    """Return what a file holds of a scan."""
    rows = [
        {"orbits": len(orbits), "error": error} | header.encode(orbits.provenance, list(orbits.reports))
        for orbits, error in zip(scan, scan.errors)
    ]
    parts = [part for orbits in scan for part in listing_of(orbits).parts.values()]
    contents = Contents.of_parts(parts, next((orbits.provenance for orbits in scan if orbits), Provenance()), [])
    return replace(contents, scan={"version": VERSION, "params": header.plain(dict(scan.params)), "rows": rows})


def values_of(params: dict[str, Any], count: int | None = None) -> dict[str, np.ndarray]:
    """Return the values of the scanned parameters, from JSON data."""
    try:
        arrays = {name: np.array(values) for name, values in params.items()}
        lengths = {len(values) for values in arrays.values()} | ({count} - {None})
    except (TypeError, ValueError):
        lengths = set()
    if len(lengths) != 1 or any(values.dtype.kind not in "biuf" for values in arrays.values()):
        raise Unreadable("its parameters do not have one value for each row of the scan")
    return arrays


def unpacked(contents: Contents) -> Scan:
    """Return the scan that `packed` made contents of."""
    entry = contents.scan or {}
    if (version := header.entry(entry, "version", int)) > VERSION:
        raise Unreadable(f"its scan has version {version}, and this upo-jax reads up to {VERSION}", "Please upgrade.")
    origins = list(map(header.decode, rows := header.entry(entry, "rows", list)))
    counts = [header.entry(row, "orbits", int) for row in rows]
    if sum(counts) != len(contents.period) or min(counts, default=0) < 0:
        raise Unreadable(f"it has {len(contents.period)} orbits, but its rows call for {sum(counts)}")
    results = []
    for row, own in enumerate(contents.divided(counts, origins)):
        if not own.rounded and (fault := consistency.fault(own)):
            raise Unreadable(f"its row {row} is inconsistent: {fault}", "Use the original file, or search again.")
        results.append(Orbits(own.orbits(), own.provenance, own.reports))
    errors = [None if row.get("error") is None else header.entry(row, "error", str) for row in rows]
    return Scan(values_of(header.entry(entry, "params", dict), len(rows)), results, errors)
