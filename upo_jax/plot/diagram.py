"""A branch of orbits against its parameter, with its bifurcations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from upo_jax.analysis.continuation.branch import BRANCH_POINT, FOLD, NEIMARK_SACKER, PERIOD_DOUBLING, Branch
from upo_jax.errors import InputError, InputTypeError
from upo_jax.orbits import display
from upo_jax.orbits.orbit import Orbit, flattened
from upo_jax.plot import canvas
from upo_jax.systems import checks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {"lyapunov": "Lyapunov exponent", "time": "time"}
_KINDS = (FOLD, PERIOD_DOUBLING, BRANCH_POINT, NEIMARK_SACKER)
_LINES = {"stable": "-", "elliptic": "-", "unstable": "--", "marginal": ":"}


def branch(branch: Branch | Sequence[Branch], *, quantity: int | str = 0, ax: Axes | None = None) -> Axes:
    """Plot a branch against its parameter, dashed where the orbit is unstable, and mark its bifurcations.

    Args:
        branch: What `follow` returned, or a list of such branches.
        quantity: The index of a coordinate, drawn for each of the orbit's points; or "lyapunov" or "time".
        ax: The axes to draw on; by default, a new figure's.

    Examples:
        >>> import upo_jax as upo
        >>> logistic = upo.builtin("logistic")
        >>> ax = upo.plot.branch(upo.follow(logistic, upo.refine(logistic, [0.7])[0], "r", 2.5))
        >>> ax.figure.savefig("branch.png")  # doctest: +SKIP
    """
    branches: list[Any] = list(branch) if isinstance(branch, list | tuple) else [branch]
    if not branches or not all(isinstance(each, Branch) for each in branches):
        raise InputTypeError(f"Expected a branch, which upo.follow returns, or a list of them, but got {branch!r:.60}.")
    if len({(each.parameter, len(each.wrap)) for each in branches}) > 1:
        raise InputError("These branches differ in their parameter or their dimension. Plot those of one at a time.")
    first, found = branches[0], [b for each in branches for b in each.bifurcations]
    (label, modulus), ax = described(first.wrap, quantity), canvas.axes(ax)
    for name, line in _LINES.items():
        if paths := [path for each in branches for path in _paths(each, quantity, name)]:
            paths = [np.vstack([canvas.broken(path, [0, modulus or 0]), [np.nan, np.nan]]) for path in paths]
            ax.plot(*np.concatenate(paths).T, color="C0", ls=line, lw=1.4 if len(branches) == 1 else 1, label=name)
    for index, kind in enumerate(_KINDS, start=1):
        if marks := [(b.value, y) for b in found if b.kind == kind for y in _heights(b.orbit, quantity)]:
            ax.plot(*np.transpose(marks), **canvas.style(index), ls="", label=kind, zorder=3)
    if quantity == "lyapunov":
        ax.axhline(0, color="0.6", lw=0.8, zorder=1)
    ax.set_xlabel(first.parameter, **canvas.plain())
    ax.set_ylabel(label)
    periods = display.name_periods(sorted({each.orbits[0].period for each in branches}))
    canvas.set_title(ax, f"{first.system}, {periods.lower()}")
    if any(len(each) > 1 for each in branches):
        canvas.legend(ax)
    else:
        canvas.note(ax, f"no step was taken: {first.ended}")
    return ax


def described(wrap: Sequence[float | None], quantity: int | str) -> tuple[str, float | None]:
    """Return a quantity's label, and its modulus if it is an angle."""
    if not isinstance(quantity, str):
        index = checks.whole_number(quantity, "quantity", len(wrap) - 1, least=0)
        return f"x[{index}]", wrap[index]
    if quantity not in _QUANTITIES:
        raise InputError(f'quantity must be the index of a coordinate, "lyapunov" or "time", but is {quantity!r:.60}.')
    return _QUANTITIES[quantity], None


def _heights(orbit: Orbit, quantity: int | str) -> np.ndarray:
    return np.array([getattr(orbit, quantity)]) if isinstance(quantity, str) else flattened(orbit).points[:, quantity]


def _paths(branch: Branch, quantity: int | str, wanted: str) -> list[np.ndarray]:
    """Return a path (n, 2) for each point of the orbit, along each run of steps of one stability."""
    heights = np.array([_heights(orbit, quantity) for orbit in branch.orbits])
    # A step that ends at a bifurcation has the stability of its other end.
    growth = np.abs([orbit.lyapunov for orbit in branch.orbits])
    stability = np.array(
        [branch.orbits[i + (growth[i + 1] > growth[i])].stability for i in range(len(branch) - 1)], str
    )
    steps = np.flatnonzero(stability == wanted)
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1) if len(steps) else []
    rows = [slice(run[0], run[-1] + 2) for run in runs]
    return [np.stack([branch.values[part], y], axis=1) for part in rows for y in heights[part].T]
