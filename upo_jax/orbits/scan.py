"""`Scan`, the results of one search at many values of the parameters."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.errors import InputError
from upo_jax.orbits import display
from upo_jax.orbits.collection import Orbits, is_several, listing_of, periods_in, rows_of
from upo_jax.orbits.records import FAILED, REMEDIES
from upo_jax.orbits.table import Table, table_of, with_parameters

# A printed scan shows so many rows and periods.
_MOST_ROWS, _MOST_PERIODS = 40, 14

_writers: list[Callable[..., None]] = []


def save_with(write: Callable[..., None]) -> None:
    """Give `Scan.save` its writer."""
    _writers.append(write)


class Scan(Sequence[Orbits]):
    """An immutable sequence with one `Orbits` for each row of parameters. A slice, a mask or indices select some.

    Attributes:
        params: The values of each parameter that was scanned, one for each row.
        errors: For each row, why it could not be searched, as when x0 escapes; or None. Its periods end "failed".
    """

    def __init__(
        self, params: Mapping[str, ArrayLike], results: Iterable[Orbits], errors: Iterable[str | None] | None = None
    ) -> None:
        self._params, self._results = {name: np.array(values) for name, values in params.items()}, tuple(results)
        self._errors = (None,) * len(self._results) if errors is None else tuple(errors)
        if {len(self._errors), *(len(np.atleast_1d(values)) for values in self._params.values())} != {len(self)}:
            raise InputError("A scan needs one value of each parameter, and one error or None, for each result.")
        for values in self._params.values():
            values.flags.writeable = False

    @property
    def params(self) -> Mapping[str, np.ndarray]:
        return MappingProxyType(self._params)

    @property
    def errors(self) -> tuple[str | None, ...]:
        return self._errors

    @property
    def converged(self) -> bool:
        """Whether every period of every row ended by its stopping rule."""
        return all(orbits.converged for orbits in self._results)

    def of_period(self, period: int | Iterable[int], *more: int) -> "Scan":
        """Return the scan of some periods alone."""
        periods = periods_in(period, *more)
        return Scan(self._params, (orbits.of_period(periods) for orbits in self._results), self._errors)

    def table(self) -> Table:
        """Return a row for each orbit: the parameters, the columns of `Orbits.table`, and how its period `ended`."""
        parts = [(orbits, part) for orbits in self._results for part in listing_of(orbits).parts.values()]
        dim = max((len(orbits.provenance.extent) for orbits in self._results), default=0)
        table = table_of((part for _, part in parts), dim)
        endings = [next((r.ended for r in orbits.reports if r.period == part[0].period), "") for orbits, part in parts]
        table["ended"] = np.repeat(np.array(endings, str), [len(part) for _, part in parts] or 0)
        rows = np.repeat(np.arange(len(self)), list(map(len, self._results)) or 0)
        return with_parameters({name: values[rows] for name, values in self._params.items()}, table)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz, .json or .csv file, whole or not at all. `load` reads it."""
        _writers[-1](path, self)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Orbits: ...  # type: ignore[overload-overlap]

    @overload
    def __getitem__(self, index: slice | ArrayLike) -> "Scan": ...

    def __getitem__(self, index: Any) -> "Orbits | Scan":
        if not (isinstance(index, slice) or is_several(index)):
            return self._results[index]  # type: ignore[no-any-return]
        rows = np.arange(len(self))[index] if isinstance(index, slice) else rows_of(index, len(self))
        params = {name: values[rows] for name, values in self._params.items()}
        return Scan(params, (self._results[k] for k in rows), (self._errors[k] for k in rows))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scan):
            return NotImplemented
        ours, theirs = ({name: values.tolist() for name, values in scan.params.items()} for scan in (self, other))
        return ours == theirs and self._results == other._results

    def __hash__(self) -> int:
        return hash(self._results)

    def __reduce__(self) -> tuple[Any, ...]:
        return Scan, (self._params, self._results, self._errors)

    def __repr__(self) -> str:
        return text(self, _MOST_ROWS)


def label_of(params: Mapping[str, np.ndarray], row: int) -> str:
    """Return a row's values in words."""
    return ", ".join(f"{name}={display.short(values[row].tolist())}" for name, values in params.items())


def limits(scan: Scan, but: str = "") -> list[str]:
    """Return a sentence for each way, but one, in which rows ended short of their stopping rule."""
    rows: dict[str, list[int]] = {}
    for row, orbits in enumerate(scan):
        for ended in {report.ended for report in orbits.reports if not report.converged} - {but}:
            rows.setdefault(ended, []).append(row)
    sentences = []
    for ended, some in sorted(rows.items()):
        why = f"it was not searched. {scan.errors[some[0]]}" if ended == FAILED else f"{REMEDIES.get(ended, ended)}."
        where = f"At {len(some)} of {len(scan)} values, first at {label_of(scan.params, some[0])}"
        sentences.append(display.printable(f"{where}: {why}"))
    return sentences


def text(scan: Scan, most: int | None) -> str:
    """Return the numbers of orbits by period, for at most so many rows, and what a reader must know."""
    if not scan:
        return "A scan of no values"
    periods, origin = sorted({report.period for orbits in scan for report in orbits.reports}), scan[0].provenance
    shown = periods if most is None else periods[-_MOST_PERIODS:]
    table = [[*map(display.printable, scan.params), *map(str, shown), "all", "ended"]]
    for row in np.unique(np.linspace(0, len(scan) - 1, min(most or len(scan), len(scan))).astype(int)):
        parts, endings = listing_of(scan[row]).parts, {r.ended for r in scan[row].reports if not r.converged}
        counts = [*(len(parts.get(period, ())) for period in shown), len(scan[row])]
        values = (display.short(values[row].tolist(), 8) for values in scan.params.values())
        table.append([*values, *map(str, counts), display.printable(", ".join(sorted(endings)) or "converged")])
    heading = f"{sum(map(len, scan))} orbits of {origin.system} at {len(scan)} values; method {origin.method}"
    notes = [f"{len(table) - 1} of the values are shown."] * (len(table) <= len(scan)) + limits(scan)
    if len({orbits.provenance.section for orbits in scan} - {None}) > 1:
        notes.append("Each value has a section of its own, by which it counts periods. To share one, give it.")
    lines = [display.printable(heading), "", "Orbits by period:", *display.aligned(table)]
    return "\n".join(lines + [""] * bool(notes) + notes)
