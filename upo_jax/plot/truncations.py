"""How a cycle expansion's estimate converges as orbits are added."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from upo_jax.analysis.averages.estimate import Estimate, figures
from upo_jax.errors import InputError, InputTypeError
from upo_jax.plot import canvas
from upo_jax.systems import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(
    estimates: Estimate | Iterable[Estimate], *, reference: float | None = None, ax: Axes | None = None
) -> Axes:
    """Plot what each truncation gives against its number of orbits, with the error as a band.

    Args:
        estimates: What a method of `CycleExpansion` returned, or up to ten such to compare.
        reference: A value known otherwise. The distance from it is then drawn, on a logarithmic axis.
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> ax = upo.plot.convergence(upo.CycleExpansion(logistic, upo.find_all(logistic, range(1, 7))).lyapunov())
        >>> ax.figure.savefig("convergence.png")  # doctest: +SKIP
    """
    listed = _listed(estimates)
    if reference is not None and checks.real_array(reference, "reference").ndim:
        raise InputError(f"reference must be one number, but is {reference!r:.60}.")
    ax, names = canvas.axes(ax), list(dict.fromkeys(estimate.name for estimate in listed))
    for index, estimate in enumerate(listed):
        _draw(ax, estimate, reference, canvas.style(index), f"{estimate.name}, " if len(names) > 1 else "")
    quantity = names[0] if len(names) == 1 else "estimate"
    ax.set_ylabel(quantity if reference is None else f"|{quantity} - {float(reference):.7g}|", **canvas.plain())
    ax.set_xlabel("prime orbits")
    if not any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        canvas.note(ax, "no truncation has a result" if reference is None else "no distance to show")
    else:
        ax.set(xscale="log", yscale="linear" if reference is None else "log")
    ax.legend(loc="best")
    return ax


def _listed(estimates: Any) -> list[Estimate]:
    listed = list(estimates) if isinstance(estimates, Iterable) else [estimates]
    if not listed or not all(isinstance(estimate, Estimate) for estimate in listed):
        raise InputTypeError(f"Expected estimates, such as expansion.lyapunov(), but got {estimates!r:.60}.")
    if len(listed) > canvas.MOST_NAMED:
        raise InputError(f"One plot tells {canvas.MOST_NAMED} estimates apart, but got {len(listed)}. Give fewer.")
    return listed


def _draw(ax: Axes, estimate: Estimate, reference: float | None, style: dict[str, Any], prefix: str) -> None:
    values = estimate.values if reference is None else np.abs(estimate.values - reference)
    if reference is not None:
        values = np.where(values > 0, values, np.nan)
    label = f"{prefix}by {estimate.truncation}: {figures(estimate).replace('+-', '±')}"
    ax.plot(estimate.counts[estimate.counts > 0], values[estimate.counts > 0], **style, lw=1, label=label)
    if reference is None and np.isfinite(estimate.error):
        low, high = estimate.value - estimate.error, estimate.value + estimate.error
        ax.axhspan(low, high, color=style["color"], alpha=0.15, lw=0)
