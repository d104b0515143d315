"""What every format says besides its orbits, as strict JSON data: version, provenance and reports."""

import functools
import json
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import MISSING, fields
from types import NoneType, UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from upo_jax.errors import InputTypeError
from upo_jax.files.reading import Unreadable, shown
from upo_jax.orbits.proof import Proof
from upo_jax.orbits.records import Provenance, Report
from upo_jax.orbits.support import Support
from upo_jax.systems.conditions.group import Word

FORMAT = "upo-jax orbits"
SCAN_FORMAT = "upo-jax scan"
FIT_FORMAT = "upo-jax fitted map"
# Raise this only when an older reader would misread a file. It ignores fields that it does not know.
VERSION = 3
# What each version added to the provenance. A result is written in the lowest that it needs.
_ADDED = {2: ("order", "shifts", "conserved"), 3: ("shape", "is_complex", "shift_count", "leading", "timed", "impacts")}

# Strict JSON has no such numbers, so they are written as these strings.
NOT_FINITE = ("inf", "-inf", "nan")
# A parameter may itself be the string "inf", so there the number is written {"$float": "inf"}.
_TAG = "$float"

_hints: Any = functools.cache(get_type_hints)

_Record = TypeVar("_Record", Provenance, Report, Proof, Support)


def encode(provenance: Provenance, reports: list[Report], words: Sequence[Word] = ()) -> dict[str, Any]:
    """Return the header. `words` are the symmetries that orbits end on, if any ends on one or on a shift."""
    origin = plain(vars(provenance)) | {"params": plain(provenance.params, tagged=True)}
    needed = (k for k, names in _ADDED.items() if any(getattr(provenance, n) != getattr(Provenance, n) for n in names))
    version = max([1 + bool(words), *needed])
    later = {name for k, names in _ADDED.items() if k > version for name in names}
    return {
        "format": FORMAT,
        "format_version": version,
        "provenance": {name: value for name, value in origin.items() if name not in later},
        "reports": [plain(_stored(report)) for report in reports],
    } | ({"symmetries": plain(words)} if words else {})


def _stored(report: Report) -> dict[str, Any]:
    rare = ("guesses", "returns", *["proven_for"] * (not report.proven_within))
    return {name: value for name, value in vars(report).items() if name != "route" and (value or name not in rare)}


def word_of(value: Any) -> Word:
    """Return JSON data as an orbit's symmetry."""
    with suppress(ValueError):
        if min(word := _typed(value, tuple[int, ...]), default=0) >= 0:
            return word
    raise Unreadable(f"an orbit's symmetry cannot be {shown(value)}")


def words_of(header: dict[str, Any]) -> list[Word]:
    """Return the symmetries that a header lists."""
    return list(map(word_of, entry({"symmetries": []} | header, "symmetries", list)))


def decode(header: object) -> tuple[Provenance, list[Report]]:
    """Return the provenance and the reports, from a header of this format and a known version."""
    if isinstance(header, dict) and header.get("format") == FIT_FORMAT:
        raise Unreadable("it is a fitted map", "Open it with upo.FittedMap.load, or give it to the command as SYSTEM.")
    if not isinstance(header, dict) or header.get("format") not in (FORMAT, SCAN_FORMAT):
        raise Unreadable("it is not a result of upo-jax", "Give a file written by Orbits.save or by --out.")
    version = entry(header, "format_version", int)
    if version > VERSION:
        raise Unreadable(
            f"it has format version {version}, and this upo-jax reads up to {VERSION}", "Please upgrade upo-jax."
        )
    if version < 1:
        raise Unreadable(f"there is no format version {version}")
    provenance = record(Provenance, entry(header, "provenance", dict))
    if not all(0 < length < math.inf for length in provenance.extent):
        raise Unreadable(f"the system's extent {shown(provenance.extent)} is not positive and finite")
    return provenance, [record(Report, report) for report in entry(header, "reports", list)]


def entry(data: dict[str, Any], name: str, kind: type) -> Any:
    """Return an entry that must be present, and of this type."""
    if name not in data:
        raise Unreadable(f"its entry '{name}' is missing")
    try:
        return _typed(data[name], kind)
    except ValueError:
        raise Unreadable(f"its entry '{name}' cannot be {shown(data[name])}") from None


def parse(text: str) -> Any:
    """Return JSON text's data."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise Unreadable(f"its JSON is cut short or damaged at {place} ({error.msg})") from None
    except (ValueError, RecursionError):
        raise Unreadable("its JSON has an endless number or endless nesting") from None


def plain(value: Any, tagged: bool = False) -> Any:
    """Return a value as strict JSON data."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item, tagged) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, tagged) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {_TAG: str(value)} if tagged else str(value)
    if isinstance(value, str | int | float | None):
        return value
    raise InputTypeError(f"Cannot save {shown(value)} in a file. Use real numbers, text, or lists of them.")


def _untagged(value: Any) -> Any:
    if isinstance(value, dict):
        if len(value) == 1 and value.get(_TAG) in NOT_FINITE:
            return float(value[_TAG])
        return {key: _untagged(item) for key, item in value.items()}
    return [_untagged(item) for item in value] if isinstance(value, list) else value


def record(cls: type[_Record], data: object) -> _Record:
    """Build a record by its own annotations, so that a new field needs no change here."""
    label = cls.__name__.lower()
    if not isinstance(data, dict):
        raise Unreadable(f"a {label} cannot be {shown(data)}")
    hints, values = _hints(cls), {}
    for field in fields(cls):
        if field.name in data:
            try:
                values[field.name] = _typed(data[field.name], hints[field.name])
            except (ValueError, OverflowError, RecursionError):
                raise Unreadable(f"a {label}'s '{field.name}' cannot be {shown(data[field.name])}") from None
        elif field.default is MISSING and field.default_factory is MISSING:
            raise Unreadable(f"a {label} lacks its '{field.name}'")
    return cls(**values)


def _typed(value: Any, hint: Any) -> Any:
    """Return JSON data as the annotated type, or raise ValueError."""
    if type(value) is hint:
        return value
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is UnionType:
        return None if value is None and NoneType in arguments else _typed(value, arguments[0])
    if origin is tuple and isinstance(value, list):
        hints = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(_typed(item, inner) for item, inner in zip(value, hints, strict=True))
    if origin is dict and isinstance(value, dict):
        return {key: _untagged(item) for key, item in value.items()}
    if hint is float and (type(value) is int or value in NOT_FINITE):
        return float(value)
    if hint is int and type(value) is float and value.is_integer():  # JSON has one kind of number
        return int(value)
    raise ValueError
