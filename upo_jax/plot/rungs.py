"""The ladder's progress: what a search knew after each value of lambda."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.collection import Orbits
from upo_jax.orbits.records import Report
from upo_jax.plot import canvas
from upo_jax.plot.arguments import title_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each quantity's column in `Report.rungs`, and its label.
_QUANTITIES = {"lyapunov": (2, "lowest exponent known"), "known": (1, "orbits known")}
# Exponents that differ only by rounding must make a flat line, which the axis does not magnify.
_DECIMALS = 9
_MARGIN = 1.5
# A ladder whose lambdas span less than this factor has a tick at each rung.
_SHORT_LADDER = 40


def ladder(orbits: Orbits, *, quantity: str = "lyapunov", ax: Axes | None = None) -> Axes:
    """Plot each period's progress as the search lowered lambda, from `Report.rungs`.

    With method="stabilize" every lambda is there. Other searches skip values, repeat them, and know orbits
    from other sources too; a repeated value shows what was known after its last visit.

    Args:
        orbits: A search's result.
        quantity: "lyapunov" for the lowest exponent known, or "known" for the number of orbits known.
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> ax = upo.plot.ladder(upo.least_unstable(upo.builtin("henon"), 7, method="stabilize"))
        >>> ax.figure.savefig("ladder.png")  # doctest: +SKIP
    """
    if not isinstance(orbits, Orbits):
        raise InputTypeError(f"The steps of lambda are recorded in a search's whole result, but got {orbits!r:.60}.")
    if not isinstance(quantity, str) or quantity not in _QUANTITIES:
        raise InputError(f"Unknown quantity {quantity!r}. Choose from {', '.join(_QUANTITIES)}.")
    reports = [report for report in orbits.reports if report.rungs]
    if not reports:
        raise InputError('This result records no stabilised iteration. Search with the method "stabilize".')
    ax, (column, label) = canvas.axes(ax), _QUANTITIES[quantity]
    for report, style in zip(reports, _styles(ax, reports)):
        ax.plot(*_progress(report, column), drawstyle="steps-post", label=f"period {report.period}", **style)
    if len(reports) <= canvas.MOST_NAMED:
        canvas.legend(ax)
    if quantity == "known":
        ax.set_ylim(bottom=0)
        ax.yaxis.set_major_locator(canvas.pyplot().MaxNLocator(integer=True))
    elif all(lowest is None for report in reports for *_, lowest in report.rungs):
        canvas.note(ax, "no orbits")
    _lambda_axis(ax, [step for report in reports for step, *_ in report.rungs])
    ax.set_ylabel(label)
    canvas.set_title(ax, title_of(orbits))
    return ax


def _progress(report: Report, column: int) -> tuple[list[float], np.ndarray]:
    """Return each lambda once, falling, and the value after it; NaN while no orbit is known."""
    latest = {rung[0]: rung[column] for rung in report.rungs}
    steps = sorted(latest, reverse=True)
    return steps, np.array([latest[step] for step in steps], float).round(_DECIMALS)


def _lambda_axis(ax: Axes, steps: list[float]) -> None:
    """Let lambda fall to the right, as it does in time."""
    ax.set(xscale="log", xlim=(_MARGIN * max(steps), min(steps) / _MARGIN), xlabel=r"$\lambda$")
    if max(steps) < _SHORT_LADDER * min(steps):
        # A logarithmic axis this short would label its minor ticks, and they overlap.
        ticks = sorted(set(steps))
        ax.set_xticks(ticks, [f"{step:.3g}" for step in ticks])
        ax.set_xticks([], minor=True)


def _styles(ax: Axes, reports: list[Report]) -> list[dict[str, Any]]:
    if len(reports) <= canvas.MOST_NAMED:
        return [canvas.style(index) for index in range(len(reports))]
    periods = np.array([report.period for report in reports])
    scale = canvas.colour_bar(ax, periods.min(), periods.max(), "period", whole=True)
    return [{"color": colour, "marker": "."} for colour in scale.to_rgba(periods)]
