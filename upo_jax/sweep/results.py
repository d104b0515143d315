"""A sweep's orbits: an ordinary result file for each period, which every later release can open."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from upo_jax.errors import FileError
from upo_jax.files import results as files
from upo_jax.files.passing import is_passing, retried
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.conversion import rechecked
from upo_jax.orbits.records import UNFINISHED
from upo_jax.sweep.manifest import Manifest
from upo_jax.systems.dynamics import Dynamics

_NAME = re.compile(r"period-(\d{5})\.npz")
_REMEDY = "If there is no other way, delete that file and run the sweep again: it redoes that period alone."


class Results:
    """The result files in one folder."""

    def __init__(self, folder: Path) -> None:
        self.path = folder
        self._merits: dict[int, tuple[bool, int, float]] = {}  # of what was stored from here, to save reading it

    def periods(self) -> list[int]:
        """Return the periods that have a result, finished or not."""
        try:
            names = retried(lambda: os.listdir(self.path))
        except FileNotFoundError:
            return []
        except OSError as error:
            raise FileError(f"Cannot read {self.path}: {error.strerror}. Check the permissions.") from error
        return sorted(int(match[1]) for match in map(_NAME.fullmatch, names) if match)

    def longest_with_orbits(self) -> int:
        """Return the longest period at which an orbit is stored, or 0."""
        return next((period for period in reversed(self.periods()) if len(self._read(period))), 0)

    def lacking(self, manifest: Manifest) -> list[int]:
        """Return the periods asked for that have no finished and verified result, or one for less."""
        stored = set(self.periods())
        return [p for p in manifest.periods if p not in stored or not _final(self._read(p), manifest)]

    def verify(self, period: int, manifest: Manifest, dynamics: Dynamics | None) -> bool:
        """Verify a period's orbits if they were stored without that. Return whether it needs no search."""
        if not self._path(period).exists():
            return False
        orbits = self._read(period)
        if dynamics is not None and not _verified(orbits):
            (report,), true = orbits.reports, rechecked(dynamics, orbits)
            if manifest.count is not None and manifest.count <= len(true) < len(orbits):
                report = replace(report, wanted=len(true))
            elif len(true) != len(orbits):
                report = replace(report, ended=UNFINISHED)
            orbits = Orbits(true, orbits.provenance, [replace(report, found=len(true))])
            orbits.save(self._path(period))
        return _final(orbits, manifest)

    def store(self, orbits: Orbits) -> None:
        """Store one period's orbits, unless they are unfinished and would displace a better result."""
        (report,) = orbits.reports
        period, path, merit = report.period, self._path(report.period), _merit(orbits)
        if report.ended == UNFINISHED and path.exists():
            if period not in self._merits:
                self._merits[period] = _merit(self._read(period))
            if merit < self._merits[period]:
                return
        orbits.save(path)
        self._merits[period] = merit

    def everything(self, manifest: Manifest) -> Orbits:
        """Return all that is stored. Periods that fall short of the manifest are reported as unfinished."""
        return self._joined(manifest, {*self.periods(), *manifest.periods}, None)

    def asked(self, manifest: Manifest) -> Orbits:
        """Return just the manifest's periods, with no more orbits than its count."""
        return self._joined(manifest, manifest.periods, manifest.count)

    def _joined(self, manifest: Manifest, periods: Iterable[int], most: int | None) -> Orbits:
        stored, asked = set(self.periods()), set(manifest.periods)
        parts = [self._read(period)[:most] for period in sorted(stored.intersection(periods))]
        reports = [manifest.unbegun(period) for period in asked - stored]
        for part in parts:
            (report,) = part.reports
            if report.period in asked and not manifest.is_served(report):
                report = replace(report, ended=UNFINISHED, wanted=manifest.count)
            reports.append(replace(report, found=len(part), wanted=most or report.wanted))
        versions = "+".join(sorted({part.provenance.version for part in parts}))
        provenance = replace(manifest.provenance, version=versions or manifest.provenance.version)
        return Orbits(listing_of(*parts), provenance, reports)

    def _read(self, period: int) -> Orbits:
        try:
            orbits = Orbits(*retried(lambda: files.read(self._path(period))))
        except FileError as error:
            raise FileError(f"{error} {'Try again.' if is_passing(error) else _REMEDY}") from error
        if [report.period for report in orbits.reports] != [period]:
            raise FileError(f"Cannot read {self._path(period)}: it is not the result of period {period}. {_REMEDY}")
        return orbits

    def _path(self, period: int) -> Path:
        return self.path / f"period-{period:05d}.npz"


def _verified(orbits: Orbits) -> bool:
    return not any(np.isnan(errors).any() for errors in listing_of(orbits).column("lyapunov_error"))


def _final(orbits: Orbits, manifest: Manifest) -> bool:
    return manifest.is_served(orbits.reports[0]) and _verified(orbits)


def _merit(orbits: Orbits) -> tuple[bool, int, float]:
    total = sum(float(np.asarray(exponents)[:, 0].sum()) for exponents in listing_of(orbits).column("exponents"))
    return orbits.reports[0].ended != UNFINISHED, len(orbits), -total
