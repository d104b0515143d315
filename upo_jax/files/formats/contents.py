"""A result as the flat arrays that every format stores, and the checks that all of them pass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError
from upo_jax.files.reading import Unreadable
from upo_jax.orbits.collection import Orbits, listing_of
from upo_jax.orbits.columns import Columns, Listing
from upo_jax.orbits.orbit import Orbit
from upo_jax.orbits.proof import Proof
from upo_jax.orbits.records import Provenance, Report
from upo_jax.orbits.support import Support
from upo_jax.systems.conditions.group import Word

# Each array's type and number of axes.
ARRAYS: dict[str, tuple[type, int]] = {
    "period": (np.int64, 1),
    "time": (np.float64, 1),
    "residual": (np.float64, 1),
    "points": (np.float64, 2),
    "multipliers": (np.complex128, 2),
    "exponents": (np.float64, 2),
    "lyapunov_error": (np.float64, 1),
}


class Twists(NamedTuple):
    """What carries the orbits' starts to their ends."""

    words: list[Word]
    symmetry: np.ndarray  # (n,) indices of those
    shift: np.ndarray  # (n,), or (n, shifts) for a list of them

    @classmethod
    def of(cls, symmetries: Sequence[Word], shifts: np.ndarray) -> "Twists | None":
        """Return None if every orbit ends where it began."""
        words = {word: index for index, word in enumerate(sorted(set(symmetries)))}
        indices = np.array([words[word] for word in symmetries], np.int64)
        return cls(list(words), indices, shifts) if any(words) or shifts.any() or shifts.ndim > 1 else None


@dataclass(frozen=True, eq=False)
class Contents:
    """What a file holds. Arrays that do not describe orbits raise Unreadable."""

    provenance: Provenance
    reports: list[Report]
    period: np.ndarray  # (n,)
    time: np.ndarray  # (n,)
    residual: np.ndarray  # (n,)
    points: np.ndarray  # (sum of the periods, dim), one orbit after another
    multipliers: np.ndarray  # (n, m); where only the leading are known, a row may end in NaN
    exponents: np.ndarray  # (n, m)
    lyapunov_error: np.ndarray  # (n,); NaN where the file has none
    caveat: str | None = None  # what the reader should be warned of
    twists: Twists | None = None
    proofs: Sequence[Proof | None] = ()  # one for each orbit, or none
    rounded: bool = False  # as by a spreadsheet
    scan: dict[str, Any] | None = None  # what divides the orbits among the rows of a scan
    histories: Sequence[np.ndarray | None] = ()  # one for each orbit, or none
    supports: Sequence[Support | None] = ()  # likewise

    def __post_init__(self) -> None:
        self._check_shapes()
        if len(self.period):
            self._check_widths()
            self._check_values()

    @classmethod
    def of(cls, orbits: Sequence[Orbit], provenance: Provenance, reports: Sequence[Report]) -> "Contents":
        """Pack orbits for saving, and refuse those that could not be loaded again."""
        parts = list(listing_of(orbits).parts.values()) if isinstance(orbits, Orbits | Listing) else [orbits]
        return cls.of_parts(parts, provenance, reports)

    @classmethod
    def of_parts(cls, parts: list[Sequence[Orbit]], provenance: Provenance, reports: Sequence[Report]) -> "Contents":
        """Do what `of` does, for the orbits of several groups in a row."""
        parts = _padded(parts) if provenance.leading else parts
        kinds = [orbit for part in parts for orbit in (part[:1] if isinstance(part, Columns) else part)]
        if len({(o.points.shape[1:], o.multipliers.shape, o.exponents.shape) for o in kinds}) > 1:
            raise InputError("These orbits differ in dimension. Save the results of one system at a time.")
        if any(len(orbit.points) != orbit.period for orbit in kinds):
            raise InputError("An orbit's period is not its number of points. Save orbits from a search.")
        arrays: dict[str, np.ndarray] = {}
        for name, (dtype, ndim) in ARRAYS.items():
            columns = [_column(part, name) for part in parts if len(part)]
            columns = columns or [np.empty((0,) * ndim)]
            arrays[name] = np.asarray(np.concatenate(columns) if len(columns) > 1 else columns[0], dtype)
        special = any(o.symmetry or o.shift or o.support or o.proof is not None or o.history is not None for o in kinds)
        if {np.shape(o.shift) for o in kinds} - {(provenance.shift_count,) if provenance.shift_count else ()}:
            raise InputError("These orbits' shifts do not fit their provenance. Save a result, or a selection from it.")
        each = [orbit for part in parts for orbit in part] if special else []
        twists = Twists.of([tuple(o.symmetry) for o in each], np.array([o.shift for o in each], float))
        try:
            return cls(
                provenance,
                list(reports),
                **arrays,
                caveat=None,
                twists=twists,
                proofs=[o.proof for o in each],
                rounded=False,
                scan=None,
                histories=[o.history for o in each],
                supports=[o.support for o in each],
            )
        except Unreadable as fault:
            raise InputError(f"Cannot save these orbits: {fault.cause}. Leave out what is wrong.") from None

    @property
    def starts(self) -> np.ndarray:
        """The row of `points` at which each orbit begins."""
        return np.cumsum(self.period) - self.period

    @property
    def words(self) -> list[Word]:
        return [] if self.twists is None else self.twists.words

    def orbits(self) -> Sequence[Orbit]:
        """Unpack the orbits."""
        rise, lyapunov = np.diff(self.period), self.exponents[:, :1].ravel()
        in_order = ((rise > 0) | ((rise == 0) & (lyapunov[:-1] <= lyapunov[1:]))).all()
        plain = self.twists is None and not (self.provenance.leading or any(self.supports))
        if in_order and plain and not any(proof is not None for proof in self.proofs):
            cuts = np.flatnonzero(np.diff(self.period, prepend=0, append=0)).tolist()
            return Listing(map(self._columns, self.starts[cuts[:-1]], map(slice, cuts, cuts[1:])))
        scalars = (
            array.tolist() for array in (self.starts, self.period, self.time, self.residual, self.lyapunov_error)
        )
        twists: list[Any] = [((), 0.0)] * len(self.period)
        if self.twists is not None:
            shifts = (tuple(shift) if isinstance(shift, list) else shift for shift in self.twists.shift.tolist())
            twists = [(self.words[int(k)], shift) for k, shift in zip(self.twists.symmetry, shifts)]
        twists = [(*twist, *more) for twist, *more in zip_longest(twists, self.proofs, self.histories, self.supports)]
        spectra: list[Any] = [
            (row[:m], logs[:m]) for row, logs, m in zip(self.multipliers, self.exponents, self.known.sum(axis=1))
        ]
        return [
            Orbit(self.points[start : start + period], period, time, spectrum[0], spectrum[1], residual, error, *twist)
            for start, period, time, residual, error, spectrum, twist in zip(*scalars, spectra, twists)
        ]

    @property
    def known(self) -> np.ndarray:
        """Which entries (n, m) of `multipliers` and `exponents` hold one."""
        padding = np.logical_and.accumulate(np.isnan(self.exponents)[:, ::-1], axis=1)[:, ::-1]
        return ~padding | (np.arange(padding.shape[1]) == 0) if self.provenance.leading else ~padding | True

    def divided(self, counts: list[int], origins: list[tuple[Provenance, list[Report]]]) -> Iterator["Contents"]:
        """Yield the contents of each of several results, with so many orbits."""
        ends, starts = np.cumsum([0, *counts]), np.cumsum([0, *self.period])
        for first, end, (provenance, reports) in zip(ends, ends[1:], origins):
            own: dict[str, Any] = {name: getattr(self, name)[first:end] for name in ARRAYS}
            own["points"], own["proofs"] = self.points[starts[first] : starts[end]], self.proofs[first:end]
            own["supports"] = self.supports[first:end]
            twists = self.twists and Twists(self.words, *(column[first:end] for column in self.twists[1:]))
            yield replace(self, provenance=provenance, reports=reports, twists=twists, scan=None, **own)

    def _columns(self, start: int, rows: slice) -> Columns:
        count, period = rows.stop - rows.start, self.period[rows.start]
        points = self.points[start : start + count * period].reshape(count, period, -1)
        others = self.time, self.multipliers, self.exponents, self.residual, self.lyapunov_error
        return Columns(points, *(column[rows] for column in others))

    def _check_shapes(self) -> None:
        for name, (_, ndim) in ARRAYS.items():
            array = getattr(self, name)
            if array.ndim != ndim:
                raise Unreadable(f"'{name}' has shape {array.shape}, but should have {ndim} axes")
            rows = sum(self.period.tolist()) if name == "points" else len(self.period)
            if len(array) != rows:
                raise Unreadable(f"'{name}' has {len(array)} rows, but the periods call for {rows}")
        count = self.provenance.shift_count
        shapes = [self.period.shape, (*self.period.shape, count) if count else self.period.shape]
        if self.twists is not None and [array.shape for array in self.twists[1:]] != shapes:
            raise Unreadable("'symmetry' and 'shift' do not have one number for each orbit")

    def _check_widths(self) -> None:
        dim, m, origin = self.points.shape[1], self.multipliers.shape[1], self.provenance
        # Orbits that were put together by hand carry no record of their system's conditions.
        fewest = dim - 1 - max(origin.shifts, origin.shift_count) - origin.conserved if origin.extent else 1
        if self.exponents.shape[1] != m or not (m >= 1 if origin.leading else max(fewest, 1) <= m <= dim):
            raise Unreadable(f"{m} multipliers and {self.exponents.shape[1]} exponents do not fit dimension {dim}")
        for name in ("extent", "wrap"):
            if (length := len(getattr(origin, name))) not in (0, dim, origin.leading and name == "extent"):
                raise Unreadable(f"the points have dimension {dim}, but the system's {name} has {length}")
        if origin.shape and (min(origin.shape) < 1 or Layout(origin.shape, origin.is_complex).dim != dim):
            raise Unreadable(f"the points have dimension {dim}, but a state has the shape {origin.shape}")
        for period, history in zip(self.period, self.histories):
            if history is not None and not (history.ndim == 3 and history.shape[::2] == (period, dim)):
                raise Unreadable("a history does not fit its orbit")

    def _check_values(self) -> None:
        def require(sound: np.ndarray, fault: str) -> None:
            if not sound.all():
                raise Unreadable(f"orbit {np.argmin(sound)} has {fault}")

        require(self.period >= 1, "a period below 1")
        finite = np.logical_and.reduceat(np.isfinite(self.points).ravel(), self.starts * self.points.shape[1])
        require(finite, "a point that is not finite")
        require(np.isfinite(self.time) & (self.time > 0), "a time that is not positive and finite")
        require(self.residual >= 0, "a residual that is negative or NaN")
        require(~(np.isnan(self.exponents) & self.known).any(axis=1), "an exponent that is NaN")
        require(~(self.lyapunov_error < 0), "an error that is negative")
        if self.twists is not None:
            require(np.isin(self.twists.symmetry, np.arange(len(self.words))), "a symmetry that is not listed")
            require(
                np.isfinite(self.twists.shift).reshape(len(self.period), -1).all(axis=1), "a shift that is not finite"
            )


def _padded(parts: list[Sequence[Orbit]]) -> list[Sequence[Orbit]]:
    """Return orbits with as many multipliers as the one that has most."""
    most = max((len(orbit.exponents) for part in parts for orbit in part), default=0)

    def padded(row: np.ndarray) -> np.ndarray:
        return np.append(row, np.full(most - len(row), np.nan))

    return [[replace(o, multipliers=padded(o.multipliers), exponents=padded(o.exponents)) for o in p] for p in parts]


def _column(orbits: Sequence[Orbit], name: str) -> np.ndarray:
    if not isinstance(orbits, Columns):
        return (np.concatenate if name == "points" else np.array)([getattr(orbit, name) for orbit in orbits])  # type: ignore[operator, no-any-return]
    count, period, dim = orbits.points.shape
    if name == "period":
        return np.full(count, period)
    return orbits.points.reshape(-1, dim) if name == "points" else getattr(orbits, name)


def complex_from(pairs: np.ndarray) -> np.ndarray:
    """Return (n, m) complex numbers from (n, 2 m) real and imaginary parts, in turn."""
    # Arithmetic, as in re + 1j * im, would turn an infinity into NaN and lose the sign of a zero.
    return np.ascontiguousarray(pairs, np.float64).view(np.complex128)
