"""`Orbits`, the result of every search."""

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from upo_jax.backend.layout import Layout
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits import display
from upo_jax.orbits.columns import Listing
from upo_jax.orbits.orbit import Orbit, shaped
from upo_jax.orbits.records import NOT_SEARCHED, Provenance, Report, space_of, with_layout, withdrawn
from upo_jax.orbits.table import Table, table_of
from upo_jax.solve import identity
from upo_jax.systems import checks

# Exponents this many times their errors apart are those of two orbits.
_ERRORS_APART = 100
# In extents: how well the points of a large system's orbit are placed along it.
_ALIKE = 1e-6

_MORE_ORBITS = "It was joined with a result that has other orbits, so is of another map or other bounds."
_OTHER_MAPS = (
    "The results that were joined are not recorded as proven for one function with the same parameters. Search them "
    "together."
)

_writers: list[Callable[..., None]] = []


class SelectionError(InputError, IndexError):
    """A mask or an index does not fit what it selects from."""


def save_with(write: Callable[..., None]) -> None:
    """Give `Orbits.save` its writer. The formats know the result types, which need not know them."""
    _writers.append(write)


class Orbits(Sequence[Orbit]):
    """An immutable sequence of orbits, sorted by period and then by Lyapunov exponent.

    `a | b` is the union of two results for one system, with each orbit once. A slice, a mask or a list of indices
    selects some orbits, which stay sorted, and keep the search's reports.

    Attributes:
        provenance: The system's name and parameters, and the seed, method and version.
        reports: How each period's search ended, and its evidence, by rising period.
    """

    def __init__(
        self, orbits: Iterable[Orbit] = (), provenance: Provenance | None = None, reports: Iterable[Report] = ()
    ) -> None:
        self._provenance = provenance or Provenance()
        orbits = orbits if isinstance(orbits, Sequence) else list(orbits)
        if orbits and not self._provenance.shape and not isinstance(orbits, Listing) and np.ndim(orbits[0].points) > 1:
            self._provenance = with_layout(self._provenance, Layout.of(orbits[0].points))
        self._orbits = listing_of(orbits)
        self._reports = tuple(sorted(reports, key=lambda report: report.period))

    @property
    def provenance(self) -> Provenance:
        return self._provenance

    @property
    def reports(self) -> tuple[Report, ...]:
        return self._reports

    @property
    def converged(self) -> bool:
        """Whether every period ended by its stopping rule and not by a limit. Evidence, and no proof."""
        return all(report.converged for report in self._reports)

    @property
    def proven(self) -> bool:
        """Whether each orbit is proven, and the bounds hold no other of these periods: for one map, and one region."""
        periods = {report.period for report in self._reports} | set(self._orbits.parts)
        claims = {(report.proven_for, report.proven_within) for report in self._reports}
        return len(claims) == 1 and periods == set(display.proven_periods(self._orbits, self._reports))

    def of_period(self, period: int | Iterable[int], *more: int) -> "Orbits":
        """Return the orbits of one period, or of several. One that was not searched gets a report that says so."""
        periods = periods_in(period, *more)
        absent = periods - {*self._orbits.parts, *(report.period for report in self._reports)}
        return Orbits(
            Listing(part for period, part in self._orbits.parts.items() if period in periods),
            self._provenance,
            [*(r for r in self._reports if r.period in periods), *(Report(p, NOT_SEARCHED) for p in absent)],
        )

    def union(self, other: "Orbits") -> "Orbits":
        """Return the orbits of both results, each once."""
        if not isinstance(other, Orbits):
            raise InputTypeError(f"A union needs two Orbits, but got {type(other).__name__}.")
        if not other and not other.reports:
            other = Orbits((), self._provenance)
        elif not self and not self.reports:
            return other | self
        provenance = _joint_provenance(self._provenance, other.provenance)
        if self and other and self[0].points.shape[1:] != other[0].points.shape[1:]:
            raise InputError("These orbits differ in dimension. Join results of one system only.")
        orbits: list[Orbit] = []
        others: Sequence[Orbit] = listing_of(other)
        if provenance.leading:
            others = [b for b in others if not any(are_alike(a, b, provenance) for a in self._orbits)]
        ours = set(map(id, self._orbits))
        standing = [r for a, b in ((self, other), (other, self)) for r in _upheld(a) if not _outdone(r, a, b)]
        reports = {r.period: r for r in [*self._reports, *other.reports, *sorted(standing, key=_strength)]}
        for period, group in groupby(listing_of([*self._orbits, *others]), key=lambda orbit: orbit.period):
            kept = list(group)
            kept = kept if provenance.leading else _each_once(kept, provenance, ours)
            orbits += kept
            if period in reports and len(kept) > reports[period].found:
                reports[period] = replace(withdrawn(reports[period], _MORE_ORBITS), found=len(kept))
        subjects = {o.proof.subject for part in (self, other) for o in listing_of(part).special() if o.proof}
        if len(subjects | {report.proven_for for report in standing if report.proven_within}) > 1:
            reports = {period: withdrawn(report, _OTHER_MAPS) for period, report in reports.items()}
        return Orbits(orbits, provenance, reports.values())

    __or__ = union

    def table(self) -> Table:
        """Return columns with a row for each orbit, as `pandas.DataFrame` takes them.

        They are `period`, `time`, `lyapunov`, `lyapunov_error`, the leading `multiplier`, `stability` and `residual`;
        `symmetry` and `shift` if any orbit has one; and the first point's coordinates, `x0`, `x1` and so on, unless the
        system is large. Several shifts are `shift0`, `shift1` and so on.
        """
        return table_of(self._orbits.parts.values(), len(self._provenance.extent))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a .npz, .json or .csv file, whole or not at all."""
        _writers[-1](path, self._orbits, self._provenance, self._reports)

    def __len__(self) -> int:
        return len(self._orbits)

    def __iter__(self) -> Iterator[Orbit]:
        return map(self._shaped, self._orbits)

    def _shaped(self, orbit: Orbit) -> Orbit:
        origin = self._provenance
        return shaped(orbit, Layout(origin.shape, origin.is_complex)) if origin.shape else orbit

    @overload
    def __getitem__(self, index: int) -> Orbit: ...  # type: ignore[overload-overlap]

    @overload
    def __getitem__(self, index: slice | ArrayLike) -> "Orbits": ...

    def __getitem__(self, index: Any) -> "Orbit | Orbits":
        if isinstance(index, slice):
            return Orbits(self._orbits[index], self._provenance, self._reports)
        if is_several(index):
            return Orbits(self._orbits.selected(rows_of(index, len(self))), self._provenance, self._reports)
        return self._shaped(self._orbits[index])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Orbits):
            return NotImplemented
        return len(self) == len(other) and all(a is b or a == b for a, b in zip(self, other))

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        return display.text(self._orbits, self._provenance, self._reports)

    def _repr_html_(self) -> str:
        return display.html(self._orbits, self._provenance, self._reports)


def listing_of(*groups: Iterable[Orbit]) -> Listing:
    """Return the orbits of some results or other groups, in order, and still as columns where they were."""
    return Listing(group._orbits if isinstance(group, Orbits) else group for group in groups)


def is_several(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)


def periods_in(first: Any, *more: Any) -> set[int]:
    """Return the periods that the arguments of `of_period` name."""
    return set(map(_period, [*(first if is_several(first) else [first]), *more]))


def _period(period: Any) -> int:
    """A table's column may hold a period as a float."""
    whole = isinstance(period, float | np.floating) and float(period).is_integer()
    return checks.whole_number(int(period) if whole else period, "period", 2**63, least=-(2**63))


def rows_of(index: Any, count: int) -> np.ndarray:
    """Return the distinct places, rising, that a mask or some indices select among so many."""
    rows = np.asarray(index)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "biu"):
        raise InputTypeError(f"A selection must be a slice, a mask or a list of integers, but is {index!r:.60}.")
    if rows.dtype == bool and len(rows) != count:
        raise SelectionError(f"The mask has {len(rows)} entries, but there are {count} to select from.")
    if rows.dtype != bool and len(outside := rows[(rows >= count) | (rows < -count)]):
        raise SelectionError(f"The index {outside[0]} is out of range: there are {count} to select from.")
    return np.flatnonzero(rows) if rows.dtype == bool else np.unique(rows.astype(int) % max(count, 1))


def _upheld(orbits: Orbits) -> list[Report]:
    """Return the reports, with no claim to a proof where some of its orbits have been left out."""
    proven = set(display.proven_periods(listing_of(orbits), orbits.reports))
    return [r if r.period in proven else withdrawn(r, r.unproven) for r in orbits.reports]


def _outdone(report: Report, own: Orbits, other: Orbits) -> bool:
    """Whether another result has a better orbit than a ranking's best, which voids that ranking's evidence."""
    if report.wanted is None:
        return False
    ours, theirs = (next(iter(orbits.of_period(report.period)), None) for orbits in (own, other))
    if ours is None or theirs is None:
        return False
    return theirs.lyapunov < ours.lyapunov - _ERRORS_APART * (ours.lyapunov_error + theirs.lyapunov_error)


def _strength(report: Report) -> tuple[bool, bool, bool, float, int]:
    return (
        report.ended != NOT_SEARCHED,
        bool(report.proven_within),
        report.converged,
        np.inf if report.wanted is None else report.wanted,
        report.found,
    )


def _each_once(orbits: list[Orbit], provenance: Provenance, ours: set[int]) -> list[Orbit]:
    """Return one copy of each orbit; by choice a proven or verified one. `ours` holds one result's ids."""

    def twins(a: Orbit, b: Orbit) -> bool:
        """Whether verified orbits that float64 would confuse, as just past a fold, are known to differ."""
        errors = a.lyapunov_error + b.lyapunov_error
        together = (id(a) in ours) == (id(b) in ours) and not np.isnan(errors)
        half = np.array([identity.SMALLEST_RADIUS / 2])
        if together and not len(identity.Index(space, a.points[None], half).matches(b.points[None], half)[0]):
            return True
        opposite = not np.isnan(errors) and bool(identity.are_opposite(a.multipliers, b.multipliers))
        return opposite or abs(a.lyapunov - b.lyapunov) > _ERRORS_APART * errors

    candidates = np.stack([orbit.points for orbit in orbits])
    space, radius = space_of(provenance, candidates.shape[2]), np.array([_radius(orbit) for orbit in orbits])
    groups: defaultdict[int, list[Orbit]] = defaultdict(list)
    pairs = zip(orbits, identity.representatives(space, candidates, radius))
    for orbit, leader in sorted(pairs, key=lambda pair: (not pair[0].proof, math.isnan(pair[0].lyapunov_error))):
        if all(twins(orbit, other) for other in groups[leader]):
            groups[leader].append(orbit)
    return [orbit for group in groups.values() for orbit in group]


def are_alike(a: Orbit, b: Orbit, provenance: Provenance) -> bool:
    """Return whether two orbits with only their leading multipliers are one. One may have a slight peak more."""
    radius = _ALIKE + _ERRORS_APART * (a.residual + b.residual)
    errors = np.nan_to_num(a.lyapunov_error + b.lyapunov_error, nan=np.inf)
    if abs(a.time - b.time) > radius * a.time or abs(a.lyapunov - b.lyapunov) > _ERRORS_APART * errors:
        return False
    space = space_of(provenance, a.points.shape[1])
    gaps = (np.abs(space.difference(x.points, y.points[0])).max(axis=1).min() for x, y in ((a, b), (b, a)))
    return bool(min(gaps) <= radius)


def _radius(orbit: Orbit) -> float:
    """Bound an orbit's error from its residual, which a multiplier near 1 amplifies."""
    with np.errstate(all="ignore"):
        nearest = np.nanmin(np.abs(orbit.multipliers - 1), initial=1.0)
        spread = 100 * max(orbit.residual, np.finfo(float).eps) / nearest
    return float(np.clip(spread, identity.DEFAULT_RADIUS, identity.LARGEST_RADIUS))


def _joint_provenance(a: Provenance, b: Provenance) -> Provenance:
    # A search that was stopped within its survey has no units and no section.
    a, b = (
        p if p.extent or p.section else replace(p, extent=q.extent, wrap=p.wrap or q.wrap, section=q.section)
        for p, q in ((a, b), (b, a))
    )
    for name in (
        "system",
        "kind",
        "params",
        "section",
        "order",
        "shifts",
        "shift_count",
        "conserved",
        "timed",
        "impacts",
    ):
        if getattr(a, name) != getattr(b, name):
            raise InputError(
                f"These results differ in {name}: {getattr(a, name)!r} and {getattr(b, name)!r}. "
                "Join results of one system only."
            )
    methods = dict.fromkeys(a.method.split("+") + b.method.split("+"))
    cutoff = max((p.max_multiplier for p in (a, b) if p.max_multiplier is not None), default=None)
    time = max((p.max_time for p in (a, b) if p.max_time is not None), default=None)
    seed = a.seed if a.seed == b.seed else None
    return replace(a, seed=seed, method="+".join(methods), max_multiplier=cutoff, max_time=time)
