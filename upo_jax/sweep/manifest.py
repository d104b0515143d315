"""`sweep.json`: what a folder was made with, and what its latest sweep asked for."""

import json
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from upo_jax.files import atomic
from upo_jax.files.formats import header, scans
from upo_jax.files.reading import Unreadable, opened, shown
from upo_jax.orbits.records import UNFINISHED, Provenance, Report
from upo_jax.systems.base import System, model_of

FORMAT, SCAN_FORMAT = "upo-jax sweep", "upo-jax scan folder"
# Raise this only when an older reader would misread a folder.
VERSION = 1

_REMEDY = "Restore it from a copy, or sweep into a new folder; each file in results/ still opens by itself."


@dataclass(frozen=True)
class Manifest:
    """A sweep's settings.

    Attributes:
        provenance: The system's name and parameters, and the seed, method and version.
        region: The system's x0, bounds and wrap as the user gave them, as JSON data.
        periods: The periods asked for, rising.
        count: The number of orbits asked for at each, or None for all.
        effort: The effort asked for.
        scan: For a scan, its `params`, and the most rows in a `block`, as JSON data.
    """

    provenance: Provenance
    region: dict[str, Any]
    periods: list[int]
    count: int | None
    effort: int = 1
    scan: dict[str, Any] | None = None

    def unbegun(self, period: int) -> Report:
        """Return the report of a period that was asked for and has no result yet."""
        return Report(period, UNFINISHED, self.count, effort=self.effort)

    def is_served(self, report: Report) -> bool:
        """Return whether a period has ended, with at least the count and the effort that are asked for."""
        return report.ended != UNFINISHED and (report.wanted or 0) >= (self.count or 0) and report.effort >= self.effort

    def settings(self) -> dict[str, Any]:
        """Return, by the user's names, the settings that every sweep of one folder must share."""
        origin = self.provenance
        values = self.scan and json.dumps(self.scan.get("params"), sort_keys=True).encode()
        return {
            "scanned values": values
            and f"{', '.join(sorted((self.scan or {})['params']))} (#{zlib.crc32(values):08x})",
            "the scan's periods, count and effort": self.scan and [self.periods, self.count, self.effort],
            "kind": origin.kind,
            "dimension": len(origin.extent),
            "parameters": dict(sorted(origin.params.items())),
            "x0": self.region.get("x0"),
            "bounds": self.region.get("bounds"),
            # The provenance also holds the angles that were found, unless the region has no wrap of its own.
            "wrap": self.region.get("wrap", list(origin.wrap)),
            "symmetries, shift and conserved": [origin.order, origin.shifts, origin.conserved],
            "a state's shape and type, and shifts": [list(origin.shape), origin.is_complex, origin.shift_count],
            "a map's time, and impacts": [origin.timed, origin.impacts],
            "goal": "all orbits (--all)" if self.count is None else "the least unstable orbits (--count)",
            "max_time": origin.max_time,
            "method": origin.method,
            "seed": origin.seed,
            "dtype": origin.dtype,
        }

    def difference(self, other: "Manifest") -> str | None:
        """Say how this manifest's settings differ from another's, if they do."""
        for (name, ours), theirs in zip(self.settings().items(), other.settings().values()):
            if ours != theirs:
                return f"{name} {shown(ours)}, not {shown(theirs)}"
        return None


def region_of(system: System) -> dict[str, Any]:
    """Return a system's x0, bounds and wrap as the user gave them."""
    model = model_of(system)
    region = {name: a if a is None else a.tolist() for name, a in (("x0", model.x0), ("bounds", model.bounds))}
    return region | {"wrap": [m or None for m in model.wrap.tolist()]}


def write(path: Path, manifest: Manifest) -> None:
    """Write a manifest, whole or not at all."""
    document = {
        "format": FORMAT if manifest.scan is None else SCAN_FORMAT,
        "format_version": VERSION,
        "periods": manifest.periods,
        "count": manifest.count,
        "effort": manifest.effort,
        "region": manifest.region,
        "result": header.encode(manifest.provenance, []),
    } | ({} if manifest.scan is None else {"scan": manifest.scan})
    entries = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in document.items())
    with atomic.replacing(path) as file:
        file.write(f"{{\n{entries}\n}}\n".encode())


def read(path: Path) -> Manifest:
    """Return the manifest in a file, or raise a FileError that names it."""
    with opened(path) as file:
        try:
            document = header.parse(file.read().decode(errors="replace"))
            if _version(document) <= VERSION:
                return _decoded(document)
        except Unreadable as fault:
            raise Unreadable(fault.cause, _REMEDY) from None
        raise Unreadable(
            f"it has format version {_version(document)}, and this upo-jax reads up to {VERSION}",
            "Please upgrade upo-jax.",
        )


def _version(document: Any) -> int:
    if not isinstance(document, dict) or document.get("format") not in (FORMAT, SCAN_FORMAT):
        raise Unreadable("it is not the manifest of a sweep")
    return header.entry(document, "format_version", int)


def _decoded(document: dict[str, Any]) -> Manifest:
    provenance, _ = header.decode(header.entry(document, "result", dict))
    periods = header.entry(document, "periods", list)
    if not all(type(period) is int and period > 0 for period in periods):
        raise Unreadable(f"its periods cannot be {shown(periods)}")
    count = None if document.get("count", 0) is None else header.entry(document, "count", int)
    effort = header.entry({"effort": 1} | document, "effort", int)
    scan = header.entry(document, "scan", dict) if document["format"] == SCAN_FORMAT else None
    if scan is not None:
        scans.values_of(header.entry(scan, "params", dict))
        if header.entry(scan, "block", int) < 1:
            raise Unreadable(f"its blocks cannot have {scan['block']} rows")
    return Manifest(provenance, header.entry(document, "region", dict), periods, count, effort, scan)
