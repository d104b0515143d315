"""A branch of orbits against its parameter, with its bifurcations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from upo_jax.analysis.continuation.branch import BRANCH_POINT, FOLD, NEIMARK_SACKER, PERIOD_DOUBLING, Branch
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits.orbit import Orbit
from upo_jax.plot import canvas
from upo_jax.systems import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {"lyapunov": "Lyapunov exponent", "time": "time"}
_KINDS = (FOLD, PERIOD_DOUBLING, BRANCH_POINT, NEIMARK_SACKER)
_LINES = {"stable": "-", "elliptic": "-", "unstable": "--", "marginal": ":"}


def branch(branch: Branch, *, quantity: int | str = 0, ax: Axes | None = None) -> Axes:
    """Plot a branch against its parameter, dashed where the orbit is unstable, and mark its bifurcations.

    Args:
        branch: What `follow` returned.
        quantity: The index of a coordinate, drawn for each of the orbit's points; or "lyapunov" or "time".
        ax: The axes to draw on; by default, a new figure's.

    Example:
        >>> import upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> ax = upo.plot.branch(upo.follow(logistic, upo.refine(logistic, [0.7])[0], "r", 2.5))
        >>> ax.figure.savefig("branch.png")  # doctest: +SKIP
    """
    if not isinstance(branch, Branch):
        raise InputTypeError(f"Expected a branch, which upo.follow returns, but got {branch!r:.60}.")
    label, modulus = _described(branch, quantity)
    heights, ax = np.array([_heights(orbit, quantity) for orbit in branch.orbits]), canvas.axes(ax)
    _draw_lines(ax, branch, heights, modulus)
    for index, kind in enumerate(_KINDS, start=1):
        if marks := [(b.value, y) for b in branch.bifurcations if b.kind == kind for y in _heights(b.orbit, quantity)]:
            ax.plot(*np.transpose(marks), **canvas.style(index), ls="", label=kind, zorder=3)
    if quantity == "lyapunov":
        ax.axhline(0, color="0.6", lw=0.8, zorder=1)
    ax.set_xlabel(branch.parameter, **canvas.plain())
    ax.set_ylabel(label)
    canvas.set_title(ax, f"{branch.system}, period {branch.orbits[0].period}")
    if len(branch) > 1:
        canvas.legend(ax)
    else:
        canvas.note(ax, f"no step was taken: {branch.ended}")
    return ax


def _described(branch: Branch, quantity: int | str) -> tuple[str, float | None]:
    """Return a quantity's label, and its modulus if it is an angle."""
    if not isinstance(quantity, str):
        index = checks.whole_number(quantity, "quantity", len(branch.wrap) - 1, least=0)
        return f"x[{index}]", branch.wrap[index]
    if quantity not in _QUANTITIES:
        raise InputError(f'quantity must be the index of a coordinate, "lyapunov" or "time", but is {quantity!r:.60}.')
    return _QUANTITIES[quantity], None


def _heights(orbit: Orbit, quantity: int | str) -> np.ndarray:
    return np.array([getattr(orbit, quantity)]) if isinstance(quantity, str) else orbit.points[:, quantity]


def _draw_lines(ax: Axes, branch: Branch, heights: np.ndarray, modulus: float | None) -> None:
    """Draw each run of steps of one stability, for heights (orbits, lines)."""
    # A step that ends at a bifurcation has the stability of its other end.
    growth = np.abs([orbit.lyapunov for orbit in branch.orbits])
    stability = np.array([branch.orbits[i + (growth[i + 1] > growth[i])].stability for i in range(len(branch) - 1)])
    for name, line in _LINES.items():
        steps = np.flatnonzero(stability == name)
        runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1) if len(steps) else []
        rows = [slice(run[0], run[-1] + 2) for run in runs]
        paths = [np.stack([branch.values[part], y], axis=1) for part in rows for y in heights[part].T]
        if paths := [np.vstack([canvas.broken(path, [0, modulus or 0]), [np.nan, np.nan]]) for path in paths]:
            ax.plot(*np.concatenate(paths).T, color="C0", ls=line, lw=1.4, label=name)
