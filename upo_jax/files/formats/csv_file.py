"""The .csv format: comment lines, one header row, and one row for each point. For spreadsheets.

Rows carry their orbit's and point's numbers, so their order does not matter. The comment lines give the
number of orbits and a check sum for each column, so nothing can be lost or changed unnoticed.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from upo_jax.files import text_table
from upo_jax.files.formats import csv_checks, csv_notes, header
from upo_jax.files.formats.contents import Contents, Twists, complex_from
from upo_jax.files.formats.csv_rows import Table
from upo_jax.files.formats.entries import completed, entries_of
from upo_jax.files.reading import Unreadable
from upo_jax.orbits.records import Provenance
from upo_jax.systems.conditions.claims import MAX_SHIFTS

_KEYS = ["orbit", "period", "point"]
_ENTRIES = (
    "format",
    "format_version",
    "provenance",
    "reports",
    "symmetries",
    "proofs",
    "histories",
    "supports",
    "scan",
    "size",
    "checks",
)
_ERROR = "lyapunov_error"


def write(file: BinaryIO, contents: Contents) -> None:
    dim, m = contents.points.shape[1], contents.multipliers.shape[1]
    entries = entries_of(contents)
    entries["size"] = {"orbits": len(contents.period), "dim": dim, "multipliers": m}
    details = _details(
        m, _twist_names(contents.provenance) * bool(contents.words), errors=not np.isnan(contents.lyapunov_error).all()
    )
    entries["checks"] = csv_checks.sums(_columns(contents, details))
    scanned = _scanned(contents)
    names = [*_KEYS, *_coordinates(dim), "lyapunov", *details, "stability", *scanned]
    file.write("\n".join([*csv_notes.to_lines(entries), ",".join(names), ""]).encode("ascii"))
    file.writelines(rows.encode("ascii") for rows in _rows(contents, details, list(scanned.values())))


def read(file: BinaryIO) -> Contents:
    lines = text_table.lines(file.read())
    entries, table = csv_notes.from_lines(lines, _ENTRIES), Table.find(lines)
    if table is not None and "format" not in entries:
        raise Unreadable("its '# format' line is missing", "Keep the lines that begin with # in the file.")
    provenance, reports = header.decode(entries)
    if table is None:
        raise Unreadable("it is cut short, or has lost its header row 'orbit,period,point,...'")
    count, dim, m = _size(entries, table)
    checks = header.entry(entries, "checks", dict)
    if bool(words := header.words_of(entries)) != ("symmetry" in checks):
        raise Unreadable("its '# symmetries' line is missing", "Keep the lines that begin with # in the file.")
    twists = _twist_names(provenance) * bool(words)
    names = _details(m, twists, errors=_ERROR in checks)
    numbers, rows, details = table.numbers(_KEYS + _coordinates(dim), names)
    _check_cells(numbers, rows)
    details = details[np.argsort(rows[rows[:, 2] == 0, 0])]
    shifts = details[:, 3 + 3 * m : 2 + 3 * m + len(twists)]
    order = np.lexsort((rows[:, 2], rows[:, 0]))
    contents = Contents(
        provenance,
        reports,
        period=_periods(numbers[order], *rows[order, :3].T.astype(np.int64), count=count),
        time=details[:, 0],
        residual=details[:, 1],
        points=rows[order, 3:],
        multipliers=complex_from(details[:, 2 : 2 + 2 * m]),
        exponents=details[:, 2 + 2 * m : 2 + 3 * m].copy(),
        lyapunov_error=details[:, -1] if _ERROR in names else np.full(len(details), np.nan),
        twists=Twists(words, details[:, 2 + 3 * m], shifts if provenance.shift_count else shifts[:, 0])
        if words
        else None,
    )
    if caveat := csv_checks.verify(_columns(contents, names), checks):
        contents = replace(contents, caveat=caveat, rounded=True, lyapunov_error=np.full(len(details), np.nan))
    return completed(contents, entries)


def _coordinates(dim: int) -> list[str]:
    return [f"x{k}" for k in range(dim)]


def _twist_names(provenance: Provenance) -> list[str]:
    return ["symmetry", *([f"shift{k}" for k in range(min(provenance.shift_count, MAX_SHIFTS))] or ["shift"])]


def _details(m: int, twists: list[str], errors: bool) -> list[str]:
    """Name the columns that only an orbit's first row fills; repeating them would triple the file."""
    multipliers = [f"multiplier{k}_{part}" for k in range(m) for part in ("re", "im")]
    exponents = [f"exponent{k}" for k in range(m)]
    return ["time", "residual", *multipliers, *exponents, *twists, *[_ERROR] * errors]


def _detail_values(contents: Contents, names: list[str]) -> np.ndarray:
    parts = contents.multipliers.view(np.float64)
    twists: Any = () if contents.twists is None else contents.twists[1:]
    columns = [contents.time, contents.residual, parts, contents.exponents, *twists, contents.lyapunov_error]
    return np.column_stack(columns)[:, : len(names)]


def _columns(contents: Contents, details: list[str]) -> dict[str, np.ndarray]:
    names = _coordinates(contents.points.shape[1]) + details
    return dict(zip(names, [*contents.points.T, *_detail_values(contents, details).T]))


def _scanned(contents: Contents) -> dict[str, np.ndarray]:
    """Return each orbit's values of a scan's scalar parameters, for the spreadsheet's sake."""
    if contents.scan is None:
        return {}
    counts, params = [row["orbits"] for row in contents.scan["rows"]], contents.scan["params"]
    scalar = {re.sub(r"(?a)\W", "_", name): values for name, values in params.items() if np.ndim(values) == 1}
    return {f"param_{name}": np.repeat(values, counts) for name, values in scalar.items()}


def _rows(contents: Contents, names: list[str], scanned: list[np.ndarray]) -> Iterator[str]:
    """Yield the rows of one orbit at a time."""
    for index, (orbit, details) in enumerate(zip(contents.orbits(), _detail_values(contents, names).tolist())):
        start, lyapunov, stability = f"{index},{orbit.period}", float(orbit.lyapunov), orbit.stability
        stability += "".join(f",{values[index].item()!r}" for values in scanned)
        first = f"{lyapunov!r},{','.join(map(repr, details))},{stability}\n"
        later = f"{lyapunov!r},{',' * len(details)}{stability}\n"
        yield "".join(
            f"{start},{k},{','.join(map(repr, point))},{later if k else first}"
            for k, point in enumerate(orbit.points.tolist())
        )


def _size(entries: dict[str, Any], table: Table) -> tuple[int, int, int]:
    size = header.entry(entries, "size", dict)
    count, dim, m = (header.entry(size, name, int) for name in ("orbits", "dim", "multipliers"))
    if min(count, dim, m) < 0 or max(dim, m) > len(table.names):
        raise Unreadable(f"line {table.header_line} does not have the columns that '# size' calls for")
    return count, dim, m


def _check_cells(numbers: np.ndarray, rows: np.ndarray) -> None:
    keys = rows[:, :3]
    sound = np.isfinite(rows)
    sound[:, :3] &= (keys == np.rint(keys)) & (keys >= [0, 1, 0]) & (keys < 2**31)
    for row, column in np.argwhere(~sound)[:1]:
        name = (_KEYS + _coordinates(rows.shape[1]))[column]
        raise Unreadable(f"line {numbers[row]} cannot have {rows[row, column]:g} in column '{name}'")


def _periods(
    numbers: np.ndarray, orbit: np.ndarray, period: np.ndarray, point: np.ndarray, *, count: int
) -> np.ndarray:
    """Return each orbit's period, given sorted rows that hold every point of every orbit once."""
    present, starts, sizes = np.unique(orbit, return_index=True, return_counts=True)
    first = np.repeat(starts, sizes)
    repeated = (np.diff(orbit, prepend=-1) == 0) & (np.diff(point, prepend=-1) == 0)
    faults = {
        "repeats point {point} of orbit {orbit}": repeated,
        "has orbit {orbit}, but only {count} orbits were saved": orbit >= count,
        "gives orbit {orbit} period {period}, unlike its other rows": period != period[first],
        "has point {point} in an orbit of period {period}": point >= period,
        "begins orbit {orbit}, which has lost some of its {period} rows": np.repeat(sizes, sizes) != period,
    }
    for fault, wrong in faults.items():
        for i in np.flatnonzero(wrong)[:1]:
            cause = fault.format(orbit=orbit[i], period=period[i], point=point[i], count=count)
            raise Unreadable(f"line {numbers[i]} {cause}")
    if len(present) != count:
        raise Unreadable(f"it has {len(present)} of its {count} orbits: it is cut short, or rows were deleted")
    return sizes.astype(np.int64)
