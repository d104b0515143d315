"""The .json format: strict JSON in ASCII, with one orbit on each line. For other languages."""

import json
from itertools import chain
from typing import Any, BinaryIO

import numpy as np

from upo_jax.files import text_table
from upo_jax.files.formats import header
from upo_jax.files.formats.contents import Contents, Twists, complex_from
from upo_jax.files.formats.entries import completed, entries_of
from upo_jax.files.reading import Unreadable, shown
from upo_jax.orbits.orbit import Orbit

_REQUIRED = ("period", "time", "residual", "points", "multipliers", "exponents")


def text(contents: Contents) -> str:
    """Return the whole document."""
    entries = entries_of(contents)
    entries["orbits"] = (_encoded(orbit, bool(contents.words)) for orbit in contents.orbits())
    parts = []
    for name, value in entries.items():
        if name in ("reports", "orbits"):
            parts.append(f'  "{name}": [' + ",".join(f"\n    {json.dumps(v)}" for v in value) + "\n  ]")
        else:
            parts.append(f'  "{name}": {json.dumps(value)}')
    return "{\n" + ",\n".join(parts) + "\n}"


def write(file: BinaryIO, contents: Contents) -> None:
    file.write(text(contents).encode("ascii"))
    file.write(b"\n")


def read(file: BinaryIO) -> Contents:
    document = header.parse(text_table.decode(file.read()))
    provenance, reports = header.decode(document)
    orbits = header.entry(document, "orbits", list)
    if not orbits:
        return completed(Contents.of([], provenance, reports), document)
    for index, orbit in enumerate(orbits):
        _check_layout(index, orbit)
    column = {name: [orbit[name] for orbit in orbits] for name in _REQUIRED}
    for name, padding in (("multipliers", ["nan", 0]), ("exponents", "nan")) if provenance.leading else ():
        rows = [row if isinstance(row, list) else [row] for row in column[name]]
        column[name] = [row + [padding] * (max(map(len, rows)) - len(row)) for row in rows]
    pairs = _floats(column["multipliers"], "multipliers", ndim=3)
    if pairs.shape[2] != 2:
        raise Unreadable("its multipliers are not pairs [real, imaginary]")
    contents = Contents(
        provenance,
        reports,
        period=np.array(column["period"], np.int64),
        time=_floats(column["time"], "time", ndim=1),
        residual=_floats(column["residual"], "residual", ndim=1),
        points=_floats(list(chain.from_iterable(column["points"])), "points", ndim=2),
        multipliers=complex_from(pairs.reshape(len(orbits), -1)),
        exponents=_floats(column["exponents"], "exponents", ndim=2),
        lyapunov_error=_floats([orbit.get("lyapunov_error", "nan") for orbit in orbits], "lyapunov_error", ndim=1),
        twists=_twists(orbits, provenance.shift_count) if "symmetries" in document else None,
    )
    return completed(contents, document)


def _twists(orbits: list[dict[str, Any]], shifts: int) -> Twists | None:
    words = [header.word_of(orbit.get("symmetry")) for orbit in orbits]
    return Twists.of(words, _floats([orbit.get("shift") for orbit in orbits], "shift", ndim=1 + bool(shifts)))


def _encoded(orbit: Orbit, twisted: bool) -> dict[str, Any]:
    exponents = header.plain(orbit.exponents)
    return {
        "period": orbit.period,
        "time": orbit.time,
        "lyapunov": exponents[0],
        **({} if np.isnan(orbit.lyapunov_error) else {"lyapunov_error": header.plain(orbit.lyapunov_error)}),
        "stability": orbit.stability,
        **({"symmetry": list(orbit.symmetry), "shift": orbit.shift} if twisted else {}),
        "residual": header.plain(orbit.residual),
        "points": orbit.points.tolist(),
        "multipliers": header.plain(orbit.multipliers.view(np.float64).reshape(-1, 2)),
        "exponents": exponents,
    }


def _check_layout(index: int, orbit: object) -> None:
    if not isinstance(orbit, dict):
        raise Unreadable(f"orbit {index} cannot be {shown(orbit)}")
    if absent := [name for name in _REQUIRED if name not in orbit]:
        raise Unreadable(f"orbit {index} lacks its '{absent[0]}'")
    period, points = orbit["period"], orbit["points"]
    if not isinstance(points, list) or isinstance(period, bool) or period != len(points):
        raise Unreadable(f"orbit {index} has period {shown(period)}, but not that number of points")


def _floats(nested: list[Any], name: str, ndim: int) -> np.ndarray:
    """Return nested lists as an array. NumPy alone would take null for NaN, and true for 1."""
    shape, flat = [len(nested)], nested
    for _ in range(ndim - 1):
        if set(map(type, flat)) != {list} or len(set(map(len, flat))) != 1:
            raise Unreadable(f"its orbits' '{name}' are not lists of one shape")
        shape.append(len(flat[0]))
        flat = list(chain.from_iterable(flat))
    for value in flat:
        if type(value) not in (float, int) and value not in header.NOT_FINITE:
            raise Unreadable(f"an orbit's '{name}' holds {shown(value)}, which is no number")
    try:
        return np.fromiter(map(float, flat), np.float64, len(flat)).reshape(shape)
    except OverflowError:
        raise Unreadable(f"an orbit's '{name}' holds an integer too large for a float") from None
