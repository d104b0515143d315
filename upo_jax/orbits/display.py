"""Results as tables, in text and in HTML."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from html import escape

import numpy as np

from upo_jax.orbits.columns import Listing
from upo_jax.orbits.orbit import Orbit, known_digits, known_places
from upo_jax.orbits.records import EFFORT_LIMIT, REMEDIES, Provenance, Report
from upo_jax.systems.stepper import SMALL_DIM

_MOST_ROWS = 60
_MOST_COORDINATES = 4
_MOST_DOUBTS = 3
_MOST_VOTES = 5
_MOST_FATES = 20
# So that two digits of a radius are never less than it.
_ROUNDED_UP = 1.05


def title(provenance: Provenance) -> str:
    """Return the system's name with its parameters, on one line."""
    params = ", ".join(f"{name}={short(value)}" for name, value in provenance.params.items())
    return printable(f"{provenance.system}({params})" if params else provenance.system)


def text(orbits: Listing, provenance: Provenance, reports: Sequence[Report], most: int | None = _MOST_ROWS) -> str:
    """Return a ranked table of at most `most` orbits, with the evidence and any notes under it."""
    lines = [_heading(orbits, provenance)]
    for table in _tables(orbits, provenance, reports, most):
        lines += ["", *aligned(table)]
    remarks = _remarks(orbits, provenance, reports)
    return "\n".join(lines + ["", *remarks] if remarks else lines)


def aligned(table: list[list[str]]) -> list[str]:
    """Return a table's lines."""
    widths = [max(map(len, column)) for column in zip(*table)]
    return ["  ".join(map(str.rjust, row, widths)) for row in table]


def html(orbits: Listing, provenance: Provenance, reports: Sequence[Report]) -> str:
    """Return what `text` does, for a notebook."""

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = [f"<p>{escape(_heading(orbits, provenance))}</p>"]
    for header, *body in _tables(orbits, provenance, reports, _MOST_ROWS):
        parts.append("<table>" + row(header, "th") + "".join(row(cells, "td") for cells in body) + "</table>")
    return "\n".join(parts + [f"<p>{escape(note)}</p>" for note in _remarks(orbits, provenance, reports)])


def _remarks(orbits: Listing, provenance: Provenance, reports: Sequence[Report]) -> list[str]:
    remarks = notes(reports) + proof_notes(orbits, reports)
    remarks += ["Orbits that some shift fixes point by point are not sought."] * (
        provenance.shifts > provenance.leading
    )
    if provenance.impacts and provenance.max_time is not None:
        remarks.append("With impacts, a search by duration finds only the orbits that meet its section.")
    if provenance.fit_error is not None:
        remarks.append(
            f"These are a model's orbits, where the data come near. Its held-out error is {provenance.fit_error:.2%} "
            "of their standard deviation. 'refits' is the most that an exponent moves in fits to half of them. "
            "'followed' counts the stretches that keep to an orbit for a turn and two steps, to within the noise; the "
            "nearest is 'within' that share of the standard deviation."
        )
    hard = provenance.kind != "map" and (len(provenance.extent) > SMALL_DIM or provenance.shifts or provenance.impacts)
    if hard and any(report.missing is not None for report in reports):
        remarks.append("In such a flow orbits are easily missed, the very unstable first; join several seeds.")
    return remarks


def proven_periods(orbits: Listing, reports: Sequence[Report]) -> list[int]:
    """Return the periods that are proven to be complete, and whose orbits are all here, proven for one map."""
    listed = Counter({period: len(part) for period, part in orbits.parts.items()})
    proven = Counter((o.period, o.proof.subject) for o in orbits.special() if o.proof)
    return [
        r.period for r in reports if r.proven_within and r.found == listed[r.period] == proven[r.period, r.proven_for]
    ]


def proof_notes(orbits: Listing, reports: Sequence[Report]) -> list[str]:
    """Return what is proven, and why the rest is not."""
    claims, complete = defaultdict(list), set(proven_periods(orbits, reports))
    for report in reports:
        if report.period in complete:
            box = " x ".join(f"[{low!r}, {high!r}]" for low, high in report.proven_within[:_MOST_COORDINATES])
            more = " x ..." * (len(report.proven_within) > _MOST_COORDINATES)
            claims[f"proven. Each orbit exists, and {box}{more} holds no other."].append(report.period)
        elif report.unproven:
            claims[f"not proven to be complete. {report.unproven}"].append(report.period)
    told = {report.period for report in reports if report.unproven}
    for orbit in orbits.special():
        if orbit.proof is not None and not orbit.proof and orbit.period not in told:
            claims[f"an orbit has no proof. {orbit.proof.reason}"].append(orbit.period)
    return [f"{name_periods(sorted(set(periods)))}: {printable(claim)}" for claim, periods in claims.items()]


def notes(reports: Sequence[Report]) -> list[str]:
    """Return what a reader must know before citing the orbits."""
    remarks = limits(reports)
    if empty := [r.period for r in reports if r.found == 0 and r.converged]:
        remarks.append(f"{name_periods(empty)}: no orbit found.")
    remarks += fates(reports)
    if any(r.wanted is not None and r.found for r in reports):
        remarks.append("These are the best found; a search cannot prove that no less unstable orbit exists.")
    return remarks


def fates(reports: Sequence[Report]) -> list[str]:
    """Return what became of the guesses that gave no orbit, or one far from them."""
    told = [
        f"Guess {number}{f', at period {r.period},' * (len(reports) > 1)} {printable(fate)}"
        + (f" {distance:.1e} of the attractor's size." if 0 < distance < np.inf else ".")
        for r in reports
        for number, fate, distance in r.guesses
    ]
    return told[:_MOST_FATES] + ["See `guesses` in the reports for more."] * (len(told) > _MOST_FATES)


def limits(reports: Sequence[Report]) -> list[str]:
    """Return a sentence for each way in which some periods ended short of their stopping rule, and for doubts."""
    sentences = [
        f"{name_periods([r.period for r in reports if r.ended == ended])}: {printable(REMEDIES.get(ended, ended))}."
        for ended in dict.fromkeys(r.ended for r in reports if not r.converged)
    ]
    if votes := [f"{r.agreed} of {r.replicas} at period {r.period}" for r in reports if r.ended == EFFORT_LIMIT]:
        more = "; see `agreed` in the reports for more" if len(votes) > _MOST_VOTES else ""
        sentences.append(f"Replicas that found the best orbits: {', '.join(votes[:_MOST_VOTES])}{more}.")
    doubts = [
        f"period {r.period}, exponent about {exponent:z.3f}, through ({_coordinates(point)})"
        for r in reports
        for exponent, point in r.doubts
    ]
    if returns := [f"period {r.period}, through ({_coordinates(x)})" for r in reports for x in r.returns]:
        more = "; see `returns` in the reports for more" if len(returns) > _MOST_DOUBTS else ""
        sentences.append(f"Close returns of the data with no orbit: {'; '.join(returns[:_MOST_DOUBTS])}{more}.")
    if doubts:
        more = "; see `doubts` in the reports for more" if len(doubts) > _MOST_DOUBTS else ""
        sentences.append(f"In doubt: {'; '.join(doubts[:_MOST_DOUBTS])}{more}.")
    return sentences


def _coordinates(point: tuple[float, ...]) -> str:
    return ", ".join([f"{x:z.6g}" for x in point[:_MOST_COORDINATES]] + ["..."] * (len(point) > _MOST_COORDINATES))


def _heading(orbits: Listing, provenance: Provenance) -> str:
    details = [f"method {provenance.method}"]
    if provenance.seed is not None:
        details.append(f"seed {provenance.seed}")
    if provenance.max_multiplier is not None:
        details.append(f"multipliers up to {provenance.max_multiplier:g}")
    if provenance.max_time is not None:
        details.append(f"times up to {provenance.max_time:g}")
    if provenance.section:
        details.append(f"section {provenance.section}")
    if classes := [f"{provenance.order} symmetries"] * (provenance.order > 1) + ["shifts"] * provenance.shifts:
        details.append(f"up to {' and '.join(classes)}")
    count = f"{len(orbits)} orbit{'' if len(orbits) == 1 else 's'}"
    return printable(f"{count} of {title(provenance)}; {', '.join(details)}")


def _tables(
    orbits: Listing, provenance: Provenance, reports: Sequence[Report], most: int | None
) -> list[list[list[str]]]:
    tables = [_orbit_table(orbits, provenance, most)] if orbits else []
    if catalogued := [r for r in reports if r.missing is not None]:
        header = ["period", "found", "candidates", "since last new", "seen once", "est. missing", "ended"]
        rows = [
            [*map(str, (r.period, r.found, r.candidates, r.quiet, r.seen_once)), f"{r.missing:.1f}", r.ended]
            for r in catalogued
        ]
        tables.append([header, *([printable(cell) for cell in row] for row in rows)])
    if replicated := [r for r in reports if r.replicas > 1]:
        rows = [[*map(str, (r.period, r.replicas, r.agreed)), printable(r.ended)] for r in replicated]
        tables.append([["period", "replicas", "agreed", "ended"], *rows])
    return tables


def _orbit_table(orbits: Listing, provenance: Provenance, most: int | None) -> list[list[str]]:
    timed, fitted = provenance.kind != "map" or provenance.timed, provenance.fit_error is not None
    shown = min(orbits[0].points.shape[1], _MOST_COORDINATES)
    header = [
        "period",
        "rank",
        *(["time"] if timed else []),
        "lyapunov",
        *["refits"] * fitted,
        "multiplier",
        "stability",
        *["followed", "within"] * fitted,
    ]
    twisted, shifted = (any(getattr(orbit, name) for orbit in orbits.special()) for name in ("symmetry", "shift"))
    proofs = any(orbit.proof is not None for orbit in orbits.special())
    header += (
        ["proven within"] * proofs + ["symmetry"] * twisted + ["shift"] * shifted + [f"x[{k}]" for k in range(shown)]
    )
    table, count = [header], len(orbits)
    cut = most is not None and count > most // 2 * 2
    for index in (
        [*range(most // 2), -1, *range(count - most // 2, count)] if most is not None and cut else range(count)
    ):
        if index < 0:
            table.append(["..."] * len(header))
            continue
        orbit = orbits[index]
        table.append(
            [str(orbit.period), str(orbits.rank(index))]
            + [known_digits(orbit.time, provenance.leading * orbit.residual * orbit.time, 9)] * timed
            + [*(_of_fit(orbit) if fitted else _of_system(orbit)), orbit.stability]
            + ([str(orbit.support.count), f"{orbit.support.distance:.1%}"] if orbit.support else ["-", "-"]) * fitted
            + [f"{orbit.proof.radius * _ROUNDED_UP:.1e}" if orbit.proof else "no proof"] * proofs
            + [",".join(map(str, orbit.symmetry)) or "-"] * twisted
            + [",".join(f"{angle:z.8f}" for angle in np.ravel(orbit.shift))] * shifted
            + [f"{x:z#.9g}" for x in orbit.points[0, :shown]]
        )
    return table


def _of_system(orbit: Orbit) -> list[str]:
    return [known_digits(orbit.lyapunov, orbit.lyapunov_error, 9), _multiplier(orbit)]


def _of_fit(orbit: Orbit) -> list[str]:
    """The error has a column of its own, so the digits go on as far as it shows."""
    rho = orbit.multipliers[0]
    return [f"{orbit.lyapunov:z.4f}", f"{orbit.lyapunov_error:.4f}", f"{rho if rho.imag else rho.real:.3g}"]


def _multiplier(orbit: Orbit) -> str:
    rho = orbit.multipliers[0]
    figures = known_places(orbit.lyapunov_error * orbit.time, 6 if rho.imag else 8)
    return f"{rho if rho.imag else rho.real:.{figures}g}" if figures > 0 else "?"


def name_periods(periods: list[int]) -> str:
    """Return rising periods in words, such as "Periods 3-5, 8"."""
    runs = np.split(periods, np.flatnonzero(np.diff(periods) != 1) + 1)
    spans = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"Period{'s' if len(periods) > 1 else ''} {spans}"


def short(value: object, digits: int = 12) -> str:
    """Return a parameter's value in a few characters."""
    shown = f"{value:.{digits}g}" if isinstance(value, float) else str(value)
    return shown if len(shown) <= 40 else shown[:37] + "..."


def printable(line: str) -> str:
    """Keep text that came from a file from steering the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
